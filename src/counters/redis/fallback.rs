//! Answers a batch when Redis does not, and puts it in the backlog.

use std::io;

use parking_lot::Mutex;

use super::backlog::{Answered, Backlog, Entry, Unfinished};
use super::last_seen::LastSeen;
use crate::counters::charge::{Charge, ChargeResult, Mode, Purpose};
use crate::counters::interface::{Applied, Terms};
use crate::counters::memory::{Caps, MemoryCounters};
use crate::limit::{Fallback, Millis, Op, Verdict};
use crate::random::{UniqueIds, random};
use crate::store::StoreError;

/// What one replica needs to go on by itself.
pub struct LocalFallback {
    /// Only those that were charged during an outage.
    pub counters: MemoryCounters,
    last_seen: LastSeen,
    mark_ids: UniqueIds,
}

impl LocalFallback {
    pub fn new(caps: Caps) -> io::Result<Self> {
        Ok(Self {
            counters: MemoryCounters::new(caps, u64::from_le_bytes(random()?), false),
            last_seen: LastSeen::default(),
            mark_ids: UniqueIds::new()?,
        })
    }

    /// Takes in Redis's answer to a batch, so that a later outage starts from there.
    pub fn learn(&self, charges: &[Charge], now: Millis, backlog: &Mutex<Backlog>) {
        for charge in charges {
            self.last_seen.remember(charge, now);
            // Once nothing is owed, Redis has all that was counted here, and the local counter is
            // stale. A mark stays, since `last_seen` keeps none.
            if self.counters.len() > 0 && !charge.is_mark() && !backlog.lock().is_owed(charge.key) {
                self.counters.forget(charge.key);
            }
        }
    }

    /// Answers as `terms.fallback` says, and leaves the backlog to make Redis agree with the answer.
    pub fn answer(
        &self,
        charges: &mut [Charge],
        now: Millis,
        terms: Terms,
        unfinished: Unfinished,
        backlog: &Mutex<Backlog>,
    ) -> Applied {
        // Copied first, since undoing the part that Redis applied needs the results that it gave.
        let mut owed = charges.to_vec();
        for charge in charges.iter_mut() {
            charge.result = ChargeResult::default();
        }
        let mut applied = Applied::failed(unfinished.error.clone());
        let mut replay_mark = None;
        if let Some(until) = terms.replay_mark_until {
            let id = self.mark_ids.next();
            let home = charges.first().map(|charge| charge.key);
            replay_mark = Some(Charge::mark(id, until, home));
            applied.replay_mark = Some(id);
        }

        if terms.fallback == Fallback::Deny {
            // A request that costs nothing passes whatever the counters say.
            applied.admitted = charges.iter().all(|charge| charge.op == Op::Read);
        } else {
            match self.apply_locally(charges, now, terms, replay_mark.clone()) {
                Ok(admitted) => {
                    applied.admitted = admitted;
                    // `allow` shows no limits. It refuses only for a mark, which the caller must see.
                    applied.has_readings = !admitted || terms.fallback == Fallback::Local;
                }
                Err(full) => applied.failure = Some(full),
            }
        }
        if terms.purpose == Purpose::DryRun {
            return applied;
        }

        let answered = if applied.admitted {
            // A replay forces its charges, so one in shadow mode that was left out here must not go.
            for (place, charge) in charges.iter().enumerate() {
                if !charge.lands() && !unfinished.applied.contains(&place) {
                    owed[place].op = Op::Read;
                }
            }
            Answered::Served {
                replay_mark: replay_mark.map(Box::new),
            }
        } else {
            Answered::Refused
        };
        backlog
            .lock()
            .add(Entry::new(owed, now, unfinished, answered));
        applied
    }

    fn apply_locally(
        &self,
        charges: &mut [Charge],
        now: Millis,
        terms: Terms,
        replay_mark: Option<Charge>,
    ) -> Result<bool, StoreError> {
        // Marks hold even under `allow`, or a retry would be charged again.
        let is_waived = |charge: &Charge| terms.fallback == Fallback::Allow && !charge.is_mark();
        // The replay mark is set here too, for a settlement that comes to this replica meanwhile.
        let mut local: Vec<_> = charges.iter().cloned().chain(replay_mark).collect();
        for charge in &mut local {
            self.counters
                .resume(charge.key, now, || self.last_seen.state(charge));
            if is_waived(charge) {
                charge.mode = Mode::Force;
            }
        }
        let admitted = match self.counters.apply_now(&mut local, now, terms.purpose) {
            // Full memory is no reason to refuse, when the counters decide nothing.
            Err(_) if terms.fallback == Fallback::Allow => true,
            admitted => admitted?,
        };
        for (charge, local) in charges.iter_mut().zip(local) {
            charge.result = local.result;
            if is_waived(charge) {
                charge.result.verdict = Verdict::Fits;
            }
        }
        Ok(admitted)
    }
}
