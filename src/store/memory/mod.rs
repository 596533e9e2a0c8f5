//! The sharded in-memory store.

mod shard;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::{Charge, Key, Purpose, StoreError};
use crate::limit::{Millis, SECOND, State};
use shard::Shard;

const SHARD_BITS: u32 = 10;
pub const SHARDS: usize = 1 << SHARD_BITS;
/// A sweep holds a lock for at most this many entries.
const SWEEP_SLICE: usize = 512;
/// Expired state is kept this long, for a call that read the clock just before it expired.
const GRACE: Millis = 2 * SECOND;

/// Two cache lines each, so that neighbouring locks share none.
#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(T);

pub struct MemoryStore {
    shards: Box<[Padded<Mutex<Shard>>]>,
    /// Secret, so that nobody can choose keys that all land in one shard.
    seed: u64,
    keys: Padded<AtomicUsize>,
    max_keys: usize,
    is_saved: bool,
}

/// Where a charge's state is: which of the held locks, and the position in that shard.
type Place = (usize, Option<usize>);

impl MemoryStore {
    /// `is_saved` says that a saver collects changes, so sweeps must leave those to it.
    pub fn new(max_keys: usize, seed: u64, is_saved: bool) -> Self {
        let shards = (0..SHARDS).map(|_| Padded::default()).collect();
        Self { shards, seed, keys: Padded::default(), max_keys, is_saved }
    }

    pub fn len(&self) -> usize {
        self.keys.0.load(Relaxed)
    }

    fn shard_of(&self, key: Key) -> usize {
        (u64::from(key.home()).wrapping_mul(self.seed | 1) >> (64 - SHARD_BITS)) as usize
    }

    pub(super) fn lock(&self, shard: usize) -> MutexGuard<'_, Shard> {
        self.shards[shard].0.lock()
    }

    /// Applies all the charges or none, and says which.
    pub fn apply(
        &self,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
    ) -> Result<bool, StoreError> {
        let Some(home) = charges.first().map(|charge| charge.key.home()) else { return Ok(true) };
        if charges.iter().all(|charge| charge.key.home() == home) {
            let mut held = [self.lock(self.shard_of(charges[0].key))];
            return self.apply_locked(&mut held, |_| 0, charges, now, purpose);
        }
        // Every caller locks in ascending order, so none can deadlock.
        let mut order: SmallVec<[usize; 8]> =
            charges.iter().map(|c| self.shard_of(c.key)).collect();
        order.sort_unstable();
        order.dedup();
        let mut held: SmallVec<[_; 8]> = order.iter().map(|shard| self.lock(*shard)).collect();
        let lock_of = |key| order.partition_point(|shard| *shard < self.shard_of(key));
        self.apply_locked(&mut held, lock_of, charges, now, purpose)
    }

    fn apply_locked(
        &self,
        held: &mut [MutexGuard<'_, Shard>],
        lock_of: impl Fn(Key) -> usize,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
    ) -> Result<bool, StoreError> {
        // All are found before any is read, so that their cache misses overlap.
        let mut places = SmallVec::<[Place; 8]>::new();
        for charge in charges.iter() {
            let lock = lock_of(charge.key);
            places.push((lock, held[lock].find(charge.key)));
        }
        let (mut admitted, mut new_keys) = (true, 0);
        for (charge, &(lock, at)) in charges.iter_mut().zip(&places) {
            let state = at.map_or(&State::Empty, |at| held[lock].state(at));
            charge.outcome.verdict = charge.rule.check(state, now, charge.op);
            admitted &= !charge.refuses();
            new_keys += usize::from(at.is_none() && charge.lands() && charge.op.creates_state());
        }
        if !admitted || purpose == Purpose::DryRun {
            for (charge, &(lock, at)) in charges.iter_mut().zip(&places) {
                let state = at.map_or(&State::Empty, |at| held[lock].state(at));
                if admitted && charge.lands() {
                    land(charge, &mut state.clone(), now);
                } else {
                    charge.outcome.reading = charge.rule.read(state, now);
                }
            }
            return Ok(admitted);
        }

        self.reserve(new_keys, purpose)?;
        for (index, &(lock, mut at)) in places.iter().enumerate() {
            let (earlier, rest) = charges.split_at_mut(index);
            let (charge, shard) = (&mut rest[0], &mut held[lock]);
            if earlier.iter().any(|other| other.key == charge.key) {
                at = shard.find(charge.key);
                let state = at.map_or(&State::Empty, |at| shard.state(at));
                charge.outcome.verdict = charge.rule.check(state, now, charge.op);
            }
            if at.is_none() && charge.lands() && charge.op.creates_state() {
                at = Some(shard.insert(charge.key));
                new_keys -= 1;
            }
            match at {
                Some(at) if charge.lands() => land(charge, shard.state_mut(at), now),
                Some(at) => charge.outcome.reading = charge.rule.read(shard.state(at), now),
                None => charge.outcome.reading = charge.rule.read(&State::Empty, now),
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
        let mut end = self.lock(shard).len();
        while end > 0 {
            let start = end.saturating_sub(SWEEP_SLICE);
            let mut held = self.lock(shard);
            let before = held.len();
            held.sweep(start..end, now - GRACE, self.is_saved);
            self.keys.0.fetch_sub(before - held.len(), Relaxed);
            MutexGuard::unlock_fair(held);
            end = start;
        }
        self.lock(shard).shrink();
    }

    /// Puts back saved state, whatever the cap: live state is never dropped.
    pub(super) fn restore(&self, key: Key, state: State, now: Millis) {
        let mut shard = self.lock(self.shard_of(key));
        let at = match shard.find(key) {
            Some(at) => at,
            None if state.expires() <= now => return,
            None => {
                self.keys.0.fetch_add(1, Relaxed);
                shard.insert(key)
            }
        };
        *shard.state_mut(at) = state;
    }
}

fn land(charge: &mut Charge, state: &mut State, now: Millis) {
    charge.outcome.stamp = charge.rule.apply(state, now, charge.op);
    charge.outcome.reading = charge.rule.read(state, now);
}
