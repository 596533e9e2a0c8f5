//! Keeps the ledger: deposits this replica's usage, and takes its turn at the upkeep.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::server::shared::Shared;

/// With the time that a deposit takes, this stays inside the promised second.
const PERIOD: Duration = Duration::from_millis(500);

/// Runs `work` every period until the server closes, on a thread that may block.
fn repeat(shared: &Arc<Shared>, mut work: impl FnMut(&Shared) + Send + 'static) {
    let owner = shared.clone();
    shared.background_tasks.spawn_blocking(move || {
        while !owner.closing.is_cancelled() {
            let started = Instant::now();
            work(&owner);
            while started.elapsed() < PERIOD && !owner.closing.is_cancelled() {
                std::thread::sleep(PERIOD / 10);
            }
        }
    });
}

pub fn start(shared: &Arc<Shared>) {
    let can_deposit = Arc::new(AtomicBool::new(true));
    // A data folder takes the deposits with its saves.
    if !shared.limiter.stores.journal.is_saved_with_counters() {
        let can_deposit = can_deposit.clone();
        repeat(shared, move |shared| {
            let error = shared
                .limiter
                .stores
                .ledger
                .deposit()
                .err()
                .map(|error| error.to_string());
            can_deposit.store(error.is_none(), Relaxed);
            shared.health.record("writing the ledger", error);
        });
    }
    let mut is_in_use = false;
    repeat(shared, move |shared| {
        let ledger = &shared.limiter.stores.ledger;
        // From then on for good, so that a reload leaves nothing in the inbox.
        if !is_in_use && shared.limiter.catalog.has_ledger() {
            is_in_use = true;
            if !shared.limiter.stores.backend.is_durable() {
                tracing::warn!(
                    "the ledger ends with this process; give --data-dir or --redis to keep it"
                );
            }
        }
        let error = is_in_use
            .then(|| ledger.upkeep().err())
            .flatten()
            .map(|error| error.to_string());
        let is_well = error.is_none() && can_deposit.load(Relaxed);
        shared
            .limiter
            .metrics
            .set("weir_ledger_healthy", &[], is_well.into());
        shared.health.record("keeping the ledger", error);
    });
}
