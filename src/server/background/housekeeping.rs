//! The small jobs that come round at a steady pace for as long as the server runs.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::yield_now;
use tokio::time::{interval, sleep, timeout};

use crate::admin;
use crate::counters::{CounterStore, SHARDS};
use crate::server::shared::Shared;

const SECOND: Duration = Duration::from_secs(1);
/// Together these two sweep every shard in about five seconds.
const SWEEP_PAUSE: Duration = Duration::from_millis(40);
const SHARDS_IN_A_SWEEP: usize = 8;
/// How long a heartbeat waits, unless a call asks for it sooner.
const HEARTBEAT_PAUSE: Duration = Duration::from_millis(250);
/// The least time between two heartbeats, after one that worked and after one that failed.
const REST_AFTER_SUCCESS: Duration = Duration::from_millis(10);
const REST_AFTER_FAILURE: Duration = Duration::from_millis(125);
/// A replica that is killed takes with it the receipts that it has issued and settled in this time.
const RECEIPTS_PAUSE: Duration = Duration::from_millis(250);
const SECONDS_BETWEEN_HEAVIEST: u32 = 3;

/// Frees the counters that have expired, one shard at a time.
pub async fn sweep(shared: Arc<Shared>) {
    let limiter = &shared.limiter;
    for shard in (0..SHARDS).cycle() {
        limiter.stores.counters.sweep(shard, limiter.clock.now());
        if shard.is_multiple_of(SHARDS_IN_A_SWEEP) {
            limiter.metrics.upkeep();
            sleep(SWEEP_PAUSE).await;
        } else {
            // This thread also accepts connections, which should not wait for several shards.
            yield_now().await;
        }
    }
}

/// Keeps the back end in touch with the outside, and the health checks in step with the back end.
pub async fn send_heartbeats(shared: Arc<Shared>) {
    let backend = &shared.limiter.stores.backend;
    loop {
        let _ = timeout(HEARTBEAT_PAUSE, backend.wants_heartbeat()).await;
        // The store logs when it starts and stops failing.
        let is_well = shared
            .limiter
            .stores
            .heartbeat(&shared.limiter.clock)
            .await
            .is_ok();
        shared.review_health().await;
        // While a slot migrates, every call asks for another heartbeat. The rest bounds their pace.
        let rest = if is_well {
            REST_AFTER_SUCCESS
        } else {
            REST_AFTER_FAILURE
        };
        sleep(rest).await;
    }
}

/// Writes to the store what other replicas' look-ups need: refusals, and the heaviest subjects.
pub async fn share_with_replicas(shared: Arc<Shared>) {
    let limiter = &shared.limiter;
    // Without an administrator's token, the heaviest subjects are not tracked.
    let shares_heaviest = shared.config.admin_token.is_some() && limiter.stores.backend.is_shared();
    for second in (0..SECONDS_BETWEEN_HEAVIEST).cycle() {
        sleep(SECOND).await;
        limiter.engine.refusals.flush().await;
        if shares_heaviest && second == 0 {
            // Asking for the list is what shares this replica's part of it.
            let _ = admin::heaviest(limiter).await;
        }
    }
}

/// Counts the receipts that have not come back in time.
pub async fn count_unsettled(shared: Arc<Shared>) {
    // What this replica has at the very end is written by the shutdown.
    while !shared.closing.is_cancelled() {
        shared.limiter.count_unsettled().await;
        let _ = timeout(RECEIPTS_PAUSE, shared.closing.cancelled()).await;
    }
}

/// Notes each domain's totals every second, from which its recent rates are worked out.
pub async fn sample_rates(shared: Arc<Shared>) {
    let mut seconds = interval(SECOND);
    loop {
        seconds.tick().await;
        let domains = shared.limiter.catalog.all();
        let samples = domains
            .iter()
            .map(|loaded| (loaded.name.clone(), loaded.metrics.sample()));
        shared.rates.add(samples.collect());
    }
}
