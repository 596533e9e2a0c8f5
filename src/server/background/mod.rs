//! The work that goes on beside the calls.

mod changes;
mod delivery;
mod housekeeping;
mod ledger;
mod ratelimit;
mod webhook;

use std::io;
use std::sync::Arc;

use tokio::signal::unix::Signal;

use super::shared::Shared;

/// Starts every background task. `hangup` is the signal that forces a reload.
pub fn start(shared: &Arc<Shared>, hangup: Signal) -> io::Result<()> {
    tokio::spawn(housekeeping::sweep(shared.clone()));
    tokio::spawn(housekeeping::send_heartbeats(shared.clone()));
    tokio::spawn(housekeeping::share_with_replicas(shared.clone()));
    let unsettled = housekeeping::count_unsettled(shared.clone());
    shared.background_tasks.spawn(unsettled);
    tokio::spawn(changes::watch_files(shared.clone(), hangup));
    tokio::spawn(changes::follow_up(shared.clone()));
    ratelimit::start(shared);
    tokio::spawn(housekeeping::sample_rates(shared.clone()));
    ledger::start(shared);
    delivery::start(shared)?;
    let backend = shared.limiter.stores.backend.clone();
    backend.start(shared.limiter.clock.clone(), shared.closing.clone())
}
