//! The sharded in-memory store.

mod shard;
mod take;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use prefetch_index::prefetch_index;
use smallvec::SmallVec;

use super::{Charge, Key, Purpose, Room, StoreError};
use crate::limit::{Millis, Op, Rule, SECOND, Span, State};
use crate::stripes::Padded;
use shard::Shard;

const SHARD_BITS: u32 = 10;
pub const SHARDS: usize = 1 << SHARD_BITS;
/// A sweep holds a lock for at most this many slots.
const SWEEP_SLICE: usize = 512;
/// Expired state is kept this long, for a call that read the clock just before it expired.
const GRACE: Millis = 2 * SECOND;

pub struct MemoryStore {
    shards: Box<[Padded<Mutex<Shard>>; SHARDS]>,
    /// Secret, so that nobody can choose keys that all land in one shard.
    seed: u64,
    /// Counters, and apart from them single-use marks.
    keys: Padded<AtomicUsize>,
    marks: Padded<AtomicUsize>,
    max_keys: usize,
}

/// New counters, and how many the store may have with them.
#[derive(Clone, Copy)]
struct Needed {
    keys: usize,
    cap: usize,
}

/// The locked shards of one batch.
trait Held {
    fn shard_of(&mut self, key: Key) -> &mut Shard;
}

impl Held for Shard {
    fn shard_of(&mut self, _: Key) -> &mut Shard {
        self
    }
}

struct Several<'s> {
    store: &'s MemoryStore,
    /// The shards' numbers, ascending, and their locks.
    order: SmallVec<[usize; 8]>,
    locks: SmallVec<[MutexGuard<'s, Shard>; 8]>,
}

impl Held for Several<'_> {
    fn shard_of(&mut self, key: Key) -> &mut Shard {
        let wanted = self.store.shard_of(key);
        &mut self.locks[self.order.partition_point(|shard| *shard < wanted)]
    }
}

impl MemoryStore {
    /// `is_saved` says that a saver collects changes, so sweeps must leave those to it.
    pub fn new(max_keys: usize, seed: u64, is_saved: bool) -> Self {
        let shards = Box::new(std::array::from_fn(|_| Padded(Shard::new(is_saved).into())));
        Self { shards, seed, keys: Padded::default(), marks: Padded::default(), max_keys }
    }

    pub fn len(&self) -> usize {
        self.keys.0.load(Relaxed)
    }

    pub fn marks(&self) -> usize {
        self.marks.0.load(Relaxed)
    }

    fn count_of(&self, state: &State) -> &AtomicUsize {
        if state.is_mark() { &self.marks.0 } else { &self.keys.0 }
    }

    pub(super) fn shard_of(&self, key: Key) -> usize {
        (u64::from(key.home()).wrapping_mul(self.seed | 1) >> (64 - SHARD_BITS)) as usize
    }

    pub(super) fn lock(&self, shard: usize) -> MutexGuard<'_, Shard> {
        self.shards[shard].0.lock()
    }

    #[inline(always)]
    pub fn anticipate_shard(&self, key: Key) {
        prefetch_index(&self.shards[..], self.shard_of(key));
    }

    /// In a large store a counter is seldom in the processor's cache. This lets it arrive while the
    /// request is being priced.
    #[inline(always)]
    pub fn anticipate(&self, keys: impl Iterator<Item = Key> + Clone) {
        let Some(first) = keys.clone().next() else { return };
        // Waiting for a busy shard would cost more than it saves.
        if let Some(shard) = self.shards[self.shard_of(first)].0.try_lock() {
            for key in keys {
                shard.prefetch(key);
            }
        }
    }

    /// Applies all the charges or none, and says which.
    pub fn apply(
        &self,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
    ) -> Result<bool, StoreError> {
        let [first, rest @ ..] = &*charges else { return Ok(true) };
        if rest.iter().any(|charge| charge.key.home() != first.key.home()) {
            return self.apply_across_shards(charges, now, purpose);
        }
        let mut shard = self.lock(self.shard_of(first.key));
        self.apply_locked(&mut *shard, charges, now, purpose)
    }

    #[inline(never)]
    fn apply_across_shards(
        &self,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
    ) -> Result<bool, StoreError> {
        // Every caller locks in ascending order, so none can deadlock.
        let mut order: SmallVec<[usize; 8]> =
            charges.iter().map(|c| self.shard_of(c.key)).collect();
        order.sort_unstable();
        order.dedup();
        let locks = order.iter().map(|shard| self.lock(*shard)).collect();
        self.apply_locked(&mut Several { store: self, order, locks }, charges, now, purpose)
    }

    #[inline(always)]
    fn apply_locked(
        &self,
        held: &mut impl Held,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
    ) -> Result<bool, StoreError> {
        let (mut admitted, mut room) = (true, Needed { keys: 0, cap: usize::MAX });
        for charge in charges.iter_mut() {
            let shard = held.shard_of(charge.key);
            let found = shard.find(charge.key);
            let (place, rewound) = (
                found.map(|(at, _)| at),
                found.and_then(|(_, state)| charge.rule.rewound(state, now)),
            );
            if let Some((state, rewound)) =
                rewound.and_then(|rewound| Some((shard.state_mut(place?)?, rewound)))
            {
                *state = rewound;
            }
            charge.outcome.verdict = charge.rule.check(shard.state(place), now, charge.op);
            admitted &= !charge.refuses();
            if place.is_none() && needs_key(charge) {
                room = Needed {
                    keys: room.keys + 1,
                    cap: room.cap.min(self.cap(charge.room, purpose)),
                };
            }
        }
        if !admitted || purpose == Purpose::DryRun {
            only_read(held, charges, admitted, now);
            return Ok(admitted);
        }

        let mut unused = self.reserve(room)?;
        for index in 0..charges.len() {
            let (earlier, [charge, ..]) = charges.split_at_mut(index) else { break };
            let shard = held.shard_of(charge.key);
            let mut place = shard.find(charge.key).map(|(at, _)| at);
            if earlier.iter().any(|other| other.key == charge.key) {
                charge.outcome.verdict = charge.rule.check(shard.state(place), now, charge.op);
            }
            if place.is_none() && charge.lands() && charge.op.creates_state() {
                place = Some(shard.insert(charge.key, State::Empty));
                match charge.rule {
                    Rule::Once(_) => _ = self.marks.0.fetch_add(1, Relaxed),
                    _ => unused = unused.saturating_sub(1),
                }
            }
            match place.filter(|_| charge.lands()).and_then(|at| shard.state_mut(at)) {
                Some(state) => land(charge, state, now),
                None => read(charge, shard.state(place), now),
            }
        }
        if unused > 0 {
            self.keys.0.fetch_sub(unused, Relaxed);
        }
        Ok(true)
    }

    fn cap(&self, room: Room, purpose: Purpose) -> usize {
        match (room, purpose) {
            (Room::Assured, _) | (_, Purpose::Settlement) => usize::MAX,
            (_, Purpose::Statistics) => self.max_keys / 2,
            (Room::Reserved, _) => self.max_keys.saturating_add(self.max_keys / 4 + 1024),
            (Room::Open, _) => self.max_keys,
        }
    }

    fn reserve(&self, Needed { keys, cap }: Needed) -> Result<usize, StoreError> {
        let grown = |all: usize| Some(all + keys).filter(|all| *all <= cap);
        match keys == 0 || self.keys.0.fetch_update(Relaxed, Relaxed, grown).is_ok() {
            true => Ok(keys),
            false => Err(StoreError::Full),
        }
    }

    /// See [`State::lengthen`].
    pub fn lengthen(&self, from: Millis, to: Span, now: Millis) {
        for shard in 0..SHARDS {
            self.lock(shard).change_live(now, |state| state.lengthen(from, to));
        }
    }

    /// Reclaims one shard's expired state, a slice at a time so that no decision waits long.
    pub fn sweep(&self, shard: usize, now: Millis) {
        let mut held = self.lock(shard);
        for start in (0..held.slots()).step_by(SWEEP_SLICE) {
            held.sweep(start..start + SWEEP_SLICE, now - GRACE, |state| {
                _ = self.count_of(state).fetch_sub(1, Relaxed)
            });
            MutexGuard::bump(&mut held);
        }
        held.shrink();
    }

    /// Puts back saved state, whatever the cap: live state is never dropped.
    pub(super) fn restore(&self, key: Key, state: State, now: Millis) {
        let mut shard = self.lock(self.shard_of(key));
        if let Some((at, older)) = shard.find(key) {
            self.count_of(older).fetch_sub(1, Relaxed);
            shard.remove(at);
        }
        if state.expires() > now {
            self.count_of(&state).fetch_add(1, Relaxed);
            shard.insert(key, state);
        }
    }
}

/// Whether it adds a counter where there is none, now or once its response is known.
fn needs_key(charge: &Charge) -> bool {
    let awaits_response = matches!(charge.op, Op::Take { need: 1.., .. });
    charge.lands()
        && (charge.op.creates_state() || awaits_response)
        && !matches!(charge.rule, Rule::Once(_))
}

/// Answers as if the charges had landed, if they were `admitted`, and changes nothing.
fn only_read(held: &mut impl Held, charges: &mut [Charge], admitted: bool, now: Millis) {
    for charge in charges {
        let found = held.shard_of(charge.key).find(charge.key);
        let state = found.map_or(&State::Empty, |(_, state)| state);
        let rewound = charge.rule.rewound(state, now);
        let state = rewound.as_ref().unwrap_or(state);
        if admitted && charge.lands() {
            land(charge, &mut state.clone(), now);
        } else {
            read(charge, state, now);
        }
    }
}

fn read(charge: &mut Charge, state: &State, now: Millis) {
    charge.outcome.reading = charge.rule.read(state, now);
}

#[inline(always)]
fn land(charge: &mut Charge, state: &mut State, now: Millis) {
    let Charge { rule, op, outcome, .. } = charge;
    outcome.stamp = rule.apply_and_read(state, now, *op, &mut outcome.reading);
}
