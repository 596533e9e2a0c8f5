//! Notices changes to the policies, the certificates and the overrides, and acts on them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::signal::unix::Signal;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::admin;
use crate::counters::CounterStore;
use crate::limit::Millis;
use crate::server::shared::Shared;

const POLL_PAUSE: Duration = Duration::from_millis(400);
/// Looking for orphans takes up at most one part in this many of the time.
const ORPHAN_CHECK_SPACING: u32 = 30;

/// Reloads the policies and the certificates when their files change. `hangup` reloads the policies
/// whether they have changed or not.
pub async fn watch_files(shared: Arc<Shared>, mut hangup: Signal) {
    loop {
        let is_forced = timeout(POLL_PAUSE, hangup.recv()).await.is_ok();
        let shared = shared.clone();
        let poll = move || {
            let reloader = &shared.reloader;
            reloader.poll(&shared.limiter, &shared.config, is_forced);
            reload_certificates(&shared);
        };
        let _ = spawn_blocking(poll).await;
    }
}

/// Does nothing unless their files have changed. Blocks.
fn reload_certificates(shared: &Shared) {
    let Some(reloaded) = shared.tls.as_ref().and_then(|tls| tls.reload()) else {
        return;
    };
    let result = if reloaded.is_ok() {
        "success"
    } else {
        "failure"
    };
    let metrics = &shared.limiter.metrics;
    metrics.count("weir_certificate_reloads_total", &[("result", result)]);
    match reloaded {
        Ok(()) => tracing::info!("certificates reloaded"),
        Err(error) => tracing::error!(error, "the new certificates are refused; the old ones stay"),
    }
}

/// Which policies and overrides are in force.
#[derive(Clone, Copy, PartialEq)]
struct Versions {
    policies_loaded_at: Millis,
    overrides: u64,
}

/// Does the slow work that follows a change of the policies or the overrides: looks for orphans,
/// and lengthens what Redis holds for a limit whose period has grown.
pub async fn follow_up(shared: Arc<Shared>) {
    let limiter = &shared.limiter;
    let mut checked = None;
    let mut orphans = 0;
    let mut next_check = Instant::now();
    loop {
        let versions = Versions {
            policies_loaded_at: shared.reloader.status().loaded_at,
            overrides: limiter.stores.overrides.table.version(),
        };
        let started = Instant::now();
        if started >= next_check && checked != Some(versions) {
            checked = Some(versions);
            orphans = check_orphans(&shared, orphans).await;
            // A million overrides take a while to look through, and may change all the time.
            next_check = started + ORPHAN_CHECK_SPACING * started.elapsed();
        }
        // The store logs when Redis fails, and the work waits for the next turn.
        let counters = &limiter.stores.counters;
        let _ = counters.finish_setting_periods(limiter.clock.now()).await;
        sleep(POLL_PAUSE).await;
    }
}

/// Counts the overrides and switches that the policies have no place for. It warns of them only if
/// their number is not the `previous_count`, so that the log does not repeat itself.
async fn check_orphans(shared: &Arc<Shared>, previous_count: usize) -> usize {
    let owner = shared.clone();
    let orphans = spawn_blocking(move || admin::orphans(&owner.limiter, ""))
        .await
        .unwrap_or_default();
    let count = orphans.len();
    let metrics = &shared.limiter.metrics;
    metrics.set("weir_orphaned_settings", &[], count);
    if count != previous_count
        && let Some(first) = orphans.first()
    {
        let entry = &first.entry;
        let first = format!(
            "{} {}: {}={}",
            entry.domain, entry.target, entry.name, entry.value
        );
        tracing::warn!(
            count,
            first,
            "orphaned overrides or switches have no effect; `weir admin policy` lists them"
        );
    }
    count
}
