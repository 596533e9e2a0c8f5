//! The usual batch, in two short passes. While its counters exist, no key moves or comes twice.

use smallvec::SmallVec;

use super::MemoryStore;
use crate::limit::{Micros, Millis, Op, Verdict};
use crate::store::{Charge, Mode, Purpose, Take};

impl MemoryStore {
    /// Takes `amount` from all the counters or from none, and says which.
    #[inline(never)]
    pub fn take(&self, takes: &mut [Take], amount: Micros, now: Millis) -> bool {
        let mut places = [0; 4];
        let (Some(first), Some(places)) = (takes.first(), places.get_mut(..takes.len())) else {
            return self.take_as_charges(takes, amount, now);
        };
        let mut shard = self.lock(self.shard_of(first.key));
        for (take, place) in takes.iter().zip(&mut *places) {
            let Some((at, state)) = shard.find(take.key) else {
                drop(shard);
                return self.take_as_charges(takes, amount, now);
            };
            if take.rule.rewound(state, now).is_some()
                || take.rule.check(state, now, Op::take(amount)) != Verdict::Fits
            {
                return false;
            }
            *place = at;
        }
        for (take, place) in takes.iter_mut().zip(places) {
            if let Some(state) = shard.state_mut(*place) {
                take.rule.apply_and_read(state, now, Op::take(amount), &mut take.reading);
            }
        }
        true
    }

    #[inline(never)]
    fn take_as_charges(&self, takes: &mut [Take], amount: Micros, now: Millis) -> bool {
        let charge =
            |take: &Take| Charge::new(take.key, take.rule, Op::take(amount), Mode::Enforce);
        let mut charges: SmallVec<[_; 4]> = takes.iter().map(charge).collect();
        let applied = self.apply(&mut charges, now, Purpose::Decision);
        for (take, charge) in takes.iter_mut().zip(&charges) {
            take.reading = charge.outcome.reading;
        }
        applied == Ok(true)
    }
}
