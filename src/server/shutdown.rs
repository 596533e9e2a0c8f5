//! Shutting down, in an order that loses no accepted call and no usage.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::export::otlp;
use super::shared::{Shared, run_blocking};
use crate::counters::CounterStore;
use crate::net::workers::Workers;
use crate::store::StoreError;

/// How long decisions on a subscriber's connection get before its stream is ended.
const SUBSCRIBER_GRACE: Duration = Duration::from_millis(200);
/// After `closing`, exchanges get this long to settle, and then connections as long to end.
const CLOSING_TIMEOUT: Duration = Duration::from_secs(2);
const CONNECTIONS_POLL_PAUSE: Duration = Duration::from_millis(10);
const BACKLOG_POLL_PAUSE: Duration = Duration::from_millis(20);
const DEPOSIT_RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Stops serving, and hands the stores all that is still only in memory.
pub async fn run(shared: &Arc<Shared>, workers: &Workers) -> Result<(), StoreError> {
    tracing::info!("shutting down");
    drain(shared).await;
    await_backlog(shared).await;
    await_ledger(shared).await;
    otlp::finish(shared).await;
    // Before the workers stop, since one of them may be running the connection to Redis.
    shared.limiter.engine.refusals.flush().await;
    let now = shared.limiter.clock.now();
    shared.limiter.engine.open_receipts.flush(now).await;
    workers.stop();
    shared.limiter.stores.backend.save()
}

/// Fails the health checks first, then lets accepted calls finish, and ends the usage streams last,
/// so that they include those calls.
async fn drain(shared: &Shared) {
    let hub = &shared.limiter.engine.observers.hub;
    shared.health.stop().await;
    // Load balancers need a while to notice, and send calls until they have.
    sleep(shared.config.drain_delay).await;
    shared.draining.cancel();

    // A subscriber keeps its connection open until `closing`, so those are not waited for yet.
    let only_subscribers_left = connections_fall_to(shared, || hub.subscribers());
    let calls_ended = timeout(shared.config.shutdown_timeout, only_subscribers_left).await;
    if hub.subscribers() > 0 {
        // A subscriber's own connection may still be carrying decisions.
        sleep(SUBSCRIBER_GRACE).await;
    }

    shared.closing.cancel();
    shared.exchanges.close();
    let _ = timeout(CLOSING_TIMEOUT, shared.exchanges.wait()).await;
    let streams_ended = timeout(CLOSING_TIMEOUT, connections_fall_to(shared, || 0)).await;
    if calls_ended.is_err() || streams_ended.is_err() {
        let connections = open_connections(shared);
        tracing::warn!(connections, "some calls did not end in time");
    }
}

fn open_connections(shared: &Shared) -> usize {
    shared.grpc_connections.len() + shared.http_connections.len()
}

/// Waits until at most `most()` connections are open. That number may change meanwhile.
async fn connections_fall_to(shared: &Shared, most: impl Fn() -> usize) {
    while open_connections(shared) > most() {
        sleep(CONNECTIONS_POLL_PAUSE).await;
    }
}

/// Gives Redis until the shutdown's timeout to take what it is owed.
async fn await_backlog(shared: &Shared) {
    let counters = &shared.limiter.stores.counters;
    let end = Instant::now() + shared.config.shutdown_timeout;
    while counters.status().backlog > 0 && Instant::now() < end {
        sleep(BACKLOG_POLL_PAUSE).await;
    }
    let calls = counters.status().backlog;
    if calls > 0 {
        tracing::error!(calls, "stopping with calls that have not reached Redis");
    }
}

/// Lets the ledger's upkeep give up its leases, and gives Redis the last of the usage.
async fn await_ledger(shared: &Arc<Shared>) {
    let end = Instant::now() + shared.config.shutdown_timeout;
    shared.background_tasks.close();
    let _ = timeout_at(end, shared.background_tasks.wait()).await;
    // Such a journal goes with the last save.
    if shared.limiter.stores.journal.is_saved_with_counters() {
        return;
    }
    loop {
        let owner = shared.clone();
        let deposited = run_blocking(move || owner.limiter.stores.ledger.deposit()).await;
        if matches!(deposited, Ok(Ok(()))) {
            return;
        }
        if Instant::now() >= end {
            tracing::error!("stopping with usage that has not reached the ledger");
            return;
        }
        sleep(DEPOSIT_RETRY_PAUSE).await;
    }
}
