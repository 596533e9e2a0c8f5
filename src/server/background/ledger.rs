//! Keeps the ledger: deposits this replica's usage, and takes its turn at the upkeep.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::server::shared::Shared;

/// How often each job runs. With the time that a deposit takes, usage is stored within a second.
const PERIOD: Duration = Duration::from_millis(500);
/// How often a job that waits for its next run looks whether the server is closing.
const CLOSING_CHECK_PAUSE: Duration = Duration::from_millis(50);

/// Starts the deposits and the upkeep. Each has its own thread, so that a long upkeep does not
/// hold up a deposit.
pub fn start(shared: &Arc<Shared>) {
    let can_deposit = Arc::new(AtomicBool::new(true));
    // A data folder takes the deposits with its saves.
    if !shared.limiter.stores.journal.is_saved_with_counters() {
        let can_deposit = can_deposit.clone();
        repeat(shared, move |shared| deposit(shared, &can_deposit));
    }
    let mut upkeep = Upkeep {
        is_in_use: false,
        can_deposit,
    };
    repeat(shared, move |shared| upkeep.run(shared));
}

/// Runs `work` every period until the server closes, on a thread that may block.
fn repeat(shared: &Arc<Shared>, mut work: impl FnMut(&Shared) + Send + 'static) {
    let owner = shared.clone();
    shared.background_tasks.spawn_blocking(move || {
        while !owner.closing.is_cancelled() {
            let started = Instant::now();
            work(&owner);
            while started.elapsed() < PERIOD && !owner.closing.is_cancelled() {
                std::thread::sleep(CLOSING_CHECK_PAUSE);
            }
        }
    });
}

/// Stores what the journal has, and notes in `can_deposit` whether that worked.
fn deposit(shared: &Shared, can_deposit: &AtomicBool) {
    let deposited = shared.limiter.stores.ledger.deposit();
    can_deposit.store(deposited.is_ok(), Relaxed);
    let error = deposited.err().map(|error| error.to_string());
    shared.health.record("writing the ledger", error);
}

/// The job that publishes and sums what has been deposited.
struct Upkeep {
    /// Some policy has had a ledger. This stays set even if a reload takes the ledger away, so
    /// that what was deposited before is still published.
    is_in_use: bool,
    /// Whether the latest deposit worked. One gauge shows the health of both jobs.
    can_deposit: Arc<AtomicBool>,
}

impl Upkeep {
    fn run(&mut self, shared: &Shared) {
        let limiter = &shared.limiter;
        if !self.is_in_use && limiter.catalog.has_ledger() {
            self.is_in_use = true;
            if !limiter.stores.ledger.is_durable() {
                tracing::warn!(
                    "the ledger ends with this process; give --data-dir or --redis to keep it"
                );
            }
        }
        let kept = if self.is_in_use {
            limiter.stores.ledger.upkeep()
        } else {
            Ok(())
        };
        let is_well = kept.is_ok() && self.can_deposit.load(Relaxed);
        limiter
            .metrics
            .set("weir_ledger_healthy", &[], is_well.into());
        let error = kept.err().map(|error| error.to_string());
        shared.health.record("keeping the ledger", error);
    }
}
