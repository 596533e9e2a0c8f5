//! Runs the background work of the front end for envoyproxy/ratelimit: xDS and StatsD.

use std::sync::Arc;

use tokio::task::{JoinError, spawn_blocking};

use crate::ratelimit::metrics::statsd;
use crate::ratelimit::xds::{self, Answer, Resources};
use crate::server::shared::Shared;

pub fn start(shared: &Arc<Shared>) {
    tokio::spawn(follow_xds(shared.clone()));
    if let Some(options) = &shared.config.monitoring.statsd
        && let Some(counters) = shared.limiter.ratelimit.metrics.dotted()
    {
        let sending = statsd::send_until(options.clone(), counters.clone(), shared.closing.clone());
        // Tracked, so that the shutdown waits for the last counts to be sent.
        shared.background_tasks.spawn(sending);
    }
}

async fn follow_xds(shared: Arc<Shared>) {
    if let Some(options) = &shared.config.xds {
        let metrics = &shared.limiter.ratelimit.metrics;
        xds::follow(options, metrics, |files| apply(shared.clone(), files)).await;
    }
}

/// Puts a configuration in force. The first that is accepted makes the server ready.
async fn apply(shared: Arc<Shared>, files: Resources) -> Result<Answer, JoinError> {
    let owner = shared.clone();
    let reload = move || {
        owner
            .reloader
            .apply_xds(&owner.limiter, &owner.config, files)
    };
    if let Err(mistakes) = spawn_blocking(reload).await? {
        return Ok(Answer::Refused(mistakes));
    }
    shared.review_health().await;
    shared.health.set_ready(true).await;
    Ok(Answer::Accepted)
}
