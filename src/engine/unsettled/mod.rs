//! Counts the receipts that never came back, without remembering any one of them.
//!
//! Receipts that expire at about the same time share a *deadline*. Each replica adds up those that it
//! issues and those that it settles, and adds the difference to the deadline's tally in the store.
//! Once the deadline has passed, one replica writes off what is missing, and counts it in the metrics.

mod tally;

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::counters::{CounterStore, Counters, Purpose};
use crate::limit::{Millis, SECOND};
use crate::policy::{Name, Policy};
use crate::store::StoreError;
use crate::telemetry::{DomainMetrics, EstimateCause};
use crate::thread_shard;
pub use tally::is_tally;
use tally::{Step, Tally};

const SHARDS: usize = 16;
/// How long the other replicas get to write their part of a tally, before it is reviewed.
const GRACE: Millis = 3 * SECOND / 2;

/// A receipt whose reservation is an estimate.
pub struct OpenReceipt<'a> {
    pub domain: &'a Name,
    pub route: &'a Name,
    pub decided: Millis,
    pub expires: Millis,
    /// It stays in this process, which settles it however long the response takes.
    pub is_own: bool,
}

/// What this replica has yet to add to a tally.
#[derive(Clone, Copy, Default, PartialEq)]
struct Pending {
    /// Receipts issued, less those settled.
    open: i64,
    /// The same for this process's own receipts. Those that are still open at the deadline are not
    /// lost, and are then taken out of the tally.
    own: i64,
}

/// Aligned so that threads share no cache line.
#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<HashMap<Tally, Pending>>);

/// How far this replica has reviewed a domain's tallies.
#[derive(Clone, Copy)]
struct Progress {
    until: Millis,
    /// The shortest that the domain has had, so that a reload leaves no deadline out.
    step: Step,
}

/// Gathers this replica's open receipts, and reviews those of all replicas.
pub struct OpenReceipts {
    counters: Counters,
    pending: [Shard; SHARDS],
    progress: Mutex<HashMap<Name, Progress>>,
    /// When the store last failed. The other replicas could probably not write then either.
    failed_at: Mutex<Millis>,
}

impl OpenReceipts {
    pub fn new(counters: Counters) -> Self {
        Self {
            counters,
            pending: Default::default(),
            progress: Mutex::default(),
            failed_at: Mutex::default(),
        }
    }

    /// Notes that a receipt was issued, if `change` is 1, or that it came back, if it is -1.
    pub fn add(&self, receipt: &OpenReceipt<'_>, change: i64) {
        // This follows from the receipt alone, since a reload may have changed `settle_within`.
        let step = Step::of(receipt.expires - receipt.decided);
        let tally = Tally {
            domain: receipt.domain.clone(),
            route: receipt.route.clone(),
            deadline: step.deadline_after(receipt.expires),
            step,
        };
        let more = Pending {
            open: change,
            own: if receipt.is_own { change } else { 0 },
        };
        self.keep(tally, more);
    }

    fn keep(&self, tally: Tally, more: Pending) {
        let shard = &self.pending[thread_shard::own(SHARDS)];
        more.add_to(&mut shard.0.lock(), tally);
    }

    /// Writes what has been gathered to the store. What it does not take is kept for the next time.
    pub async fn flush(&self, now: Millis) {
        let mut gathered = HashMap::new();
        for shard in &self.pending {
            for (tally, pending) in shard.0.lock().drain() {
                pending.add_to(&mut gathered, tally);
            }
        }
        let mut is_failing = false;
        for (tally, mut pending) in gathered {
            if tally.kept_until() <= now {
                continue;
            }
            if tally.deadline <= now {
                pending.open -= pending.own;
                pending.own = 0;
            }
            if pending.open != 0 && !is_failing {
                match self.write(&tally, pending.open, now).await {
                    Ok(_) => pending.open = 0,
                    Err(_) => is_failing = true,
                }
            }
            if pending != Pending::default() {
                self.keep(tally, pending);
            }
        }
        if is_failing {
            *self.failed_at.lock() = now;
        }
    }

    /// Adds to a route's tally and to its domain's. A review reads the latter, and the former only
    /// to say where the receipts were lost.
    async fn write(&self, of_route: &Tally, open: i64, now: Millis) -> Result<bool, StoreError> {
        let of_domain = Tally {
            route: Name::default(),
            ..of_route.clone()
        };
        let mut charges = [of_domain.change(open), of_route.change(open)];
        self.counters
            .apply(&mut charges, now, Purpose::Auxiliary)
            .await
    }

    /// Counts the policy's receipts whose deadline has passed, unless another replica has. Call
    /// [`Self::flush`] first.
    pub async fn review(&self, policy: &Policy, metrics: &DomainMetrics, now: Millis) {
        let step = Step::of(policy.settle_within);
        let mut progress = match self.progress.lock().get(&policy.domain) {
            Some(progress) => *progress,
            None if policy.routes.iter().any(|route| route.settles) => Progress { until: 0, step },
            None => return,
        };
        progress.step = progress.step.min(step);

        let due = now - GRACE;
        let has_just_failed = (due..=now).contains(&*self.failed_at.lock());
        if !has_just_failed {
            let tallies = progress.tallies_due(&policy.domain, due);
            match self.write_off(&tallies, policy, metrics, now).await {
                Ok(()) => progress.until = due,
                Err(_) => *self.failed_at.lock() = now,
            }
        }
        self.progress.lock().insert(policy.domain.clone(), progress);
    }

    /// Counts what these tallies miss. It is safe to repeat.
    async fn write_off(
        &self,
        tallies: &[Tally],
        policy: &Policy,
        metrics: &DomainMetrics,
        now: Millis,
    ) -> Result<(), StoreError> {
        let readings = tally::read(&self.counters, tallies, now).await?;
        for (tally, reading) in tallies.iter().zip(readings) {
            if reading.missing() == 0 {
                continue;
            }
            let routes = self.routes_with_missing(policy, tally, now).await?;
            let mut claim = [tally.write_off(reading)];
            let is_first = self
                .counters
                .apply(&mut claim, now, Purpose::Auxiliary)
                .await?;
            if is_first {
                metrics.record_estimates(&routes, EstimateCause::Unsettled, reading.missing(), now);
            }
        }
        Ok(())
    }

    /// The names of the routes that a domain's tally misses receipts of, with commas between them.
    async fn routes_with_missing(
        &self,
        policy: &Policy,
        of_domain: &Tally,
        now: Millis,
    ) -> Result<String, StoreError> {
        let mut tallies = Vec::new();
        for route in policy.routes.iter().filter(|route| route.settles) {
            tallies.push(Tally {
                route: route.name.clone(),
                ..of_domain.clone()
            });
        }
        let readings = tally::read(&self.counters, &tallies, now).await?;
        let mut names = Vec::new();
        for (tally, reading) in tallies.iter().zip(readings) {
            if reading.missing() > 0 {
                names.push(tally.route.as_str());
            }
        }
        Ok(names.join(","))
    }
}

impl Pending {
    fn add_to(self, all: &mut HashMap<Tally, Self>, tally: Tally) {
        let sum = all.entry(tally).or_default();
        sum.open += self.open;
        sum.own += self.own;
    }
}

impl Progress {
    /// The domain's tallies that are still kept, have not been reviewed, and have a deadline up to `due`.
    fn tallies_due(self, domain: &Name, due: Millis) -> Vec<Tally> {
        let step = self.step;
        let mut deadline = step.deadline_after(self.until.max(due - step.kept_for()));
        let mut tallies = Vec::new();
        while deadline <= due {
            tallies.push(Tally {
                domain: domain.clone(),
                route: Name::default(),
                deadline,
                step,
            });
            deadline = step.deadline_after(deadline);
        }
        tallies
    }
}
