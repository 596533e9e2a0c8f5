//! The sharded in-memory store.

mod shard;
mod take;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use prefetch_index::prefetch_index;
use smallvec::SmallVec;

use super::{Charge, Key, Purpose, StoreError};
use crate::limit::{Millis, SECOND, State};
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
    keys: Padded<AtomicUsize>,
    max_keys: usize,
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
        Self { shards, seed, keys: Padded::default(), max_keys }
    }

    pub fn len(&self) -> usize {
        self.keys.0.load(Relaxed)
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
        let mut places = SmallVec::<[Option<usize>; 8]>::new();
        let (mut admitted, mut new_keys) = (true, 0);
        for charge in charges.iter_mut() {
            let found = held.shard_of(charge.key).find(charge.key);
            let state = found.map_or(&State::Empty, |(_, state)| state);
            charge.outcome.verdict = charge.rule.check(state, now, charge.op);
            places.push(found.map(|(at, _)| at));
            admitted &= !charge.refuses();
            new_keys += usize::from(found.is_none() && charge.lands() && charge.op.creates_state());
        }
        if !admitted || purpose == Purpose::DryRun {
            only_read(held, charges, &places, admitted, now);
            return Ok(admitted);
        }

        let reserved = new_keys;
        self.reserve(reserved, purpose)?;
        for (index, &(mut place)) in places.iter().enumerate() {
            let (earlier, [charge, ..]) = charges.split_at_mut(index) else { break };
            let shard = held.shard_of(charge.key);
            // Adding a key can move the others.
            if new_keys < reserved || earlier.iter().any(|other| other.key == charge.key) {
                place = check_again(shard, charge, now);
            }
            if place.is_none() && charge.lands() && charge.op.creates_state() {
                place = Some(shard.insert(charge.key, State::Empty));
                new_keys -= 1;
            }
            match place.filter(|_| charge.lands()).and_then(|at| shard.state_mut(at)) {
                Some(state) => land(charge, state, now),
                None => read(charge, shard.state(place), now),
            }
        }
        if new_keys > 0 {
            // One new key was named twice.
            self.keys.0.fetch_sub(new_keys, Relaxed);
        }
        Ok(true)
    }

    fn reserve(&self, new_keys: usize, purpose: Purpose) -> Result<(), StoreError> {
        if new_keys == 0 {
            return Ok(());
        }
        let cap = match purpose {
            Purpose::Decision | Purpose::DryRun => self.max_keys,
            Purpose::Settlement => self.max_keys.saturating_add(self.max_keys / 8 + 1024),
            Purpose::Statistics => self.max_keys / 2,
        };
        let grown = |keys: usize| Some(keys + new_keys).filter(|keys| *keys <= cap);
        self.keys.0.fetch_update(Relaxed, Relaxed, grown).map(drop).map_err(|_| StoreError::Full)
    }

    /// Reclaims one shard's expired state, a slice at a time so that no decision waits long.
    pub fn sweep(&self, shard: usize, now: Millis) {
        let mut held = self.lock(shard);
        for start in (0..held.slots()).step_by(SWEEP_SLICE) {
            let before = held.len();
            held.sweep(start..start + SWEEP_SLICE, now - GRACE);
            if held.len() < before {
                self.keys.0.fetch_sub(before - held.len(), Relaxed);
            }
            MutexGuard::bump(&mut held);
        }
        held.shrink();
    }

    /// Puts back saved state, whatever the cap: live state is never dropped.
    pub(super) fn restore(&self, key: Key, state: State, now: Millis) {
        let mut shard = self.lock(self.shard_of(key));
        if let Some((older, _)) = shard.find(key) {
            shard.remove(older);
            self.keys.0.fetch_sub(1, Relaxed);
        }
        if state.expires() > now {
            shard.insert(key, state);
            self.keys.0.fetch_add(1, Relaxed);
        }
    }
}

/// Answers as if the charges had landed, if they were `admitted`, and changes nothing.
#[inline(never)]
fn only_read(
    held: &mut impl Held,
    charges: &mut [Charge],
    places: &[Option<usize>],
    admitted: bool,
    now: Millis,
) {
    for (charge, place) in charges.iter_mut().zip(places) {
        let state = held.shard_of(charge.key).state(*place);
        if admitted && charge.lands() {
            land(charge, &mut state.clone(), now);
        } else {
            read(charge, state, now);
        }
    }
}

/// For a key that an earlier charge of the batch may have changed, made or moved. Returns its place.
#[inline(never)]
fn check_again(shard: &Shard, charge: &mut Charge, now: Millis) -> Option<usize> {
    let place = shard.find(charge.key).map(|(at, _)| at);
    charge.outcome.verdict = charge.rule.check(shard.state(place), now, charge.op);
    place
}

fn read(charge: &mut Charge, state: &State, now: Millis) {
    charge.outcome.reading = charge.rule.read(state, now);
}

#[inline(always)]
fn land(charge: &mut Charge, state: &mut State, now: Millis) {
    let Charge { rule, op, outcome, .. } = charge;
    outcome.stamp = rule.apply_and_read(state, now, *op, &mut outcome.reading);
}
