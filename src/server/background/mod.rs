//! The work that goes on beside the calls.

mod delivery;
mod ledger;
mod ratelimit;
mod webhook;

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::signal::unix::Signal;
use tokio::task::{spawn_blocking, yield_now};
use tokio::time::{sleep, timeout};

use super::shared::Shared;
use crate::counters::CounterStore;
use crate::counters::SHARDS;
use crate::overrides::Override;

const HEARTBEAT_PAUSE: Duration = Duration::from_millis(250);
const FILE_POLL_PAUSE: Duration = Duration::from_millis(400);
/// Together these sweep every shard in about five seconds.
const SWEEP_PAUSE: Duration = Duration::from_millis(40);
const SHARDS_IN_A_SWEEP: usize = 8;

pub fn start(shared: &Arc<Shared>, hangup: Signal) -> std::io::Result<()> {
    tokio::spawn(sweep(shared.clone()));
    tokio::spawn(beat(shared.clone()));
    tokio::spawn(share(shared.clone()));
    tokio::spawn(watch_files(shared.clone(), hangup));
    tokio::spawn(follow_changes(shared.clone()));
    ratelimit::start(shared);
    tokio::spawn(sample_rates(shared.clone()));
    ledger::start(shared);
    delivery::start(shared)?;
    let limiter = &shared.limiter;
    limiter
        .stores
        .backend
        .clone()
        .start(limiter.clock.clone(), shared.closing.clone())
}

async fn sweep(shared: Arc<Shared>) {
    let limiter = &shared.limiter;
    for shard in (0..SHARDS).cycle() {
        limiter.stores.counters.sweep(shard, limiter.clock.now());
        if shard.is_multiple_of(SHARDS_IN_A_SWEEP) {
            limiter.metrics.upkeep();
            sleep(SWEEP_PAUSE).await;
        } else {
            yield_now().await;
        }
    }
}

async fn beat(shared: Arc<Shared>) {
    let limiter = &shared.limiter;
    loop {
        let _ = timeout(HEARTBEAT_PAUSE, limiter.stores.backend.wants_heartbeat()).await;
        // The store logs when it starts and stops failing.
        let is_well = limiter
            .stores
            .backend
            .heartbeat(&limiter.clock)
            .await
            .is_ok();
        shared.review_health().await;
        // While a slot migrates, every call asks for another heartbeat.
        sleep(if is_well {
            HEARTBEAT_PAUSE / 25
        } else {
            HEARTBEAT_PAUSE / 2
        })
        .await;
    }
}

/// Writes to the store what other replicas' look-ups need.
async fn share(shared: Arc<Shared>) {
    let shares_heaviest =
        shared.config.admin_token.is_some() && shared.limiter.stores.backend.is_shared();
    for second in (0..3).cycle() {
        sleep(Duration::from_secs(1)).await;
        shared.limiter.engine.refusals.flush().await;
        if shares_heaviest && second == 0 {
            let _ = crate::admin::heaviest(&shared.limiter).await;
        }
    }
}

async fn sample_rates(shared: Arc<Shared>) {
    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    loop {
        seconds.tick().await;
        let domains = shared.limiter.catalog.all();
        shared.rates.add(
            domains
                .iter()
                .map(|own| (own.name.clone(), own.metrics.sample()))
                .collect(),
        );
    }
}

/// After a change of policy or of settings: reports orphans, and lengthens what Redis holds.
async fn follow_changes(shared: Arc<Shared>) {
    let limiter = &shared.limiter;
    let mut checked = None;
    let mut reported = 0;
    let mut next_check = Instant::now();
    loop {
        let versions = Some((
            shared.reloader.status().loaded_at,
            limiter.stores.overrides.table.version(),
        ));
        let started = Instant::now();
        if started >= next_check && std::mem::replace(&mut checked, versions) != versions {
            let owner = shared.clone();
            let orphans = spawn_blocking(move || crate::admin::orphans(&owner.limiter, ""))
                .await
                .unwrap_or_default();
            limiter
                .metrics
                .set("weir_orphaned_settings", &[], orphans.len());
            if let Some(first) = orphans.first().filter(|_| orphans.len() != reported) {
                let Override {
                    domain,
                    target,
                    name,
                    value,
                } = &first.entry;
                tracing::warn!(
                    count = orphans.len(),
                    first = format!("{domain} {target}: {name}={value}"),
                    "orphaned overrides or switches have no effect; `weir admin policy` lists them"
                );
            }
            reported = orphans.len();
            // A million overrides take a while to look through, and may change all the time.
            next_check = started + 30 * started.elapsed();
        }
        // The store reports when Redis fails, and the work waits for the next turn.
        let _ = limiter
            .stores
            .counters
            .finish_setting_periods(limiter.clock.now())
            .await;
        sleep(FILE_POLL_PAUSE).await;
    }
}

async fn watch_files(shared: Arc<Shared>, mut hangup: Signal) {
    loop {
        let is_forced = timeout(FILE_POLL_PAUSE, hangup.recv()).await.is_ok();
        let shared = shared.clone();
        let poll = move || {
            shared
                .reloader
                .poll(&shared.limiter, &shared.config, is_forced);
            let Some(reloaded) = shared.tls.as_ref().and_then(|tls| tls.reload()) else {
                return;
            };
            let result = if reloaded.is_ok() {
                "success"
            } else {
                "failure"
            };
            shared
                .limiter
                .metrics
                .count("weir_certificate_reloads_total", &[("result", result)]);
            match reloaded {
                Ok(()) => tracing::info!("certificates reloaded"),
                Err(error) => {
                    tracing::error!(error, "the new certificates are refused; the old ones stay")
                }
            }
        };
        let _ = spawn_blocking(poll).await;
    }
}
