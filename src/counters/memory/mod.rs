//! The sharded in-memory store.

mod shard;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use crate::limit::{LimitPeriod, Millis, Op, Rule, SECOND, State};
use crate::store::{Charge, Key, Purpose, Room, StoreError};
use shard::Shard;

const SHARD_BITS: u32 = 10;
pub const SHARDS: usize = 1 << SHARD_BITS;
/// A sweep holds a lock for at most this many slots.
const SWEEP_SLICE: usize = 512;
/// Expired state is kept this long, for a call that read the clock just before it expired.
const GRACE: Millis = 2 * SECOND;

pub struct MemoryStore {
    shards: Box<[Mutex<Shard>]>,
    /// Secret, so that nobody can choose keys that all land in one shard.
    seed: u64,
    /// Counters, and apart from them single-use marks.
    keys: AtomicUsize,
    marks: AtomicUsize,
    max_keys: usize,
}

/// New counters, and how many the store may have with them.
#[derive(Clone, Copy)]
struct Needed {
    keys: usize,
    cap: usize,
}

/// The locked shards of one batch.
struct Held<'s> {
    store: &'s MemoryStore,
    /// The shards' numbers, ascending, and their locks.
    order: SmallVec<[usize; 4]>,
    locks: SmallVec<[MutexGuard<'s, Shard>; 4]>,
}

impl Held<'_> {
    fn shard_of(&mut self, key: Key) -> &mut Shard {
        let wanted = self.store.shard_of(key);
        &mut self.locks[self.order.partition_point(|shard| *shard < wanted)]
    }
}

impl MemoryStore {
    /// `is_saved` says that a saver collects changes, so sweeps must leave those to it.
    pub fn new(max_keys: usize, seed: u64, is_saved: bool) -> Self {
        let shards = (0..SHARDS).map(|_| Shard::new(is_saved).into()).collect();
        Self {
            shards,
            seed,
            keys: 0.into(),
            marks: 0.into(),
            max_keys,
        }
    }

    pub fn len(&self) -> usize {
        self.keys.load(Relaxed)
    }

    pub fn marks(&self) -> usize {
        self.marks.load(Relaxed)
    }

    fn count_of(&self, state: &State) -> &AtomicUsize {
        if state.is_mark() {
            &self.marks
        } else {
            &self.keys
        }
    }

    pub fn shard_of(&self, key: Key) -> usize {
        (u64::from(key.home()).wrapping_mul(self.seed | 1) >> (64 - SHARD_BITS)) as usize
    }

    pub fn lock(&self, shard: usize) -> MutexGuard<'_, Shard> {
        self.shards[shard].lock()
    }

    fn lock_all(&self, charges: &[Charge]) -> Held<'_> {
        // Every caller locks in ascending order, so none can deadlock.
        let mut held = Held {
            store: self,
            order: SmallVec::new(),
            locks: SmallVec::new(),
        };
        held.order
            .extend(charges.iter().map(|charge| self.shard_of(charge.key)));
        held.order.sort_unstable();
        held.order.dedup();
        held.locks
            .extend(held.order.iter().map(|shard| self.lock(*shard)));
        held
    }

    /// Applies all the charges or none, and says which.
    pub fn apply(
        &self,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
    ) -> Result<bool, StoreError> {
        let held = &mut self.lock_all(charges);
        let mut admitted = true;
        let mut room = Needed {
            keys: 0,
            cap: usize::MAX,
        };
        for charge in charges.iter_mut() {
            let shard = held.shard_of(charge.key);
            let found = shard.find(charge.key);
            let (place, state) =
                found.map_or((None, &State::Empty), |(at, state)| (Some(at), state));
            let is_current = purpose != Purpose::Replay || matches!(state, State::Untyped(_));
            let clock_corrected = charge
                .rule
                .clock_corrected(state, now)
                .filter(|_| is_current);
            charge.result.verdict =
                charge
                    .rule
                    .check(clock_corrected.as_ref().unwrap_or(state), now, charge.op);
            // Kept even for a refusal, or the wait that it is told of would never end.
            if let Some(clock_corrected) = clock_corrected.filter(|_| purpose != Purpose::DryRun)
                && let Some(state) = place.and_then(|at| shard.state_mut(at))
            {
                *state = clock_corrected;
            }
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
            let (earlier, [charge, ..]) = charges.split_at_mut(index) else {
                break;
            };
            let shard = held.shard_of(charge.key);
            let mut place = shard.find(charge.key).map(|(at, _)| at);
            if earlier.iter().any(|other| other.key == charge.key) {
                charge.result.verdict = charge.rule.check(shard.state(place), now, charge.op);
            }
            if place.is_none() && charge.lands() && charge.op.creates_state() {
                place = Some(shard.insert(charge.key, State::Empty));
                match charge.rule {
                    Rule::Once(_) => _ = self.marks.fetch_add(1, Relaxed),
                    _ => unused = unused.saturating_sub(1),
                }
            }
            match place
                .filter(|_| charge.lands())
                .and_then(|at| shard.state_mut(at))
            {
                Some(state) => land(charge, state, now),
                None => read(charge, shard.state(place), now),
            }
        }
        if unused > 0 {
            self.keys.fetch_sub(unused, Relaxed);
        }
        Ok(true)
    }

    fn cap(&self, room: Room, purpose: Purpose) -> usize {
        match (room, purpose) {
            (Room::Assured, _) | (_, Purpose::Settlement | Purpose::Replay) => usize::MAX,
            (_, Purpose::Statistics) => self.max_keys / 2,
            (Room::Reserved, _) => self.max_keys.saturating_add(self.max_keys / 4 + 1024),
            (Room::Open, _) => self.max_keys,
        }
    }

    fn reserve(&self, Needed { keys, cap }: Needed) -> Result<usize, StoreError> {
        let grown = |all: usize| Some(all + keys).filter(|all| *all <= cap);
        match keys == 0 || self.keys.fetch_update(Relaxed, Relaxed, grown).is_ok() {
            true => Ok(keys),
            false => Err(StoreError::Full),
        }
    }

    /// See [`State::lengthen`].
    pub fn lengthen(&self, from: Millis, to: LimitPeriod, now: Millis) {
        for shard in 0..SHARDS {
            self.lock(shard)
                .change_live(now, |state| state.lengthen(from, to));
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

    pub fn forget(&self, key: Key) {
        self.restore(key, State::Empty, 0);
    }

    /// Gives a key with no state the one that `known` has for it, if there is room.
    pub fn resume(&self, key: Key, now: Millis, known: impl FnOnce() -> Option<State>) {
        let mut shard = self.lock(self.shard_of(key));
        if shard.find(key).is_none()
            && self.len() < self.max_keys
            && let Some(state) = known().filter(|state| state.expires() > now)
        {
            self.count_of(&state).fetch_add(1, Relaxed);
            shard.insert(key, state);
        }
    }

    /// Puts back saved state, whatever the cap: live state is never dropped.
    pub fn restore(&self, key: Key, state: State, now: Millis) {
        let mut shard = self.lock(self.shard_of(key));
        if let Some((at, older)) = shard.find(key) {
            self.count_of(older).fetch_sub(1, Relaxed);
            shard.remove(at);
        }
        if state.expires() > now {
            self.count_of(&state).fetch_add(1, Relaxed);
            let at = shard.insert(key, state);
            shard.mark(at, true);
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
fn only_read(held: &mut Held<'_>, charges: &mut [Charge], admitted: bool, now: Millis) {
    for charge in charges {
        let found = held.shard_of(charge.key).find(charge.key);
        let state = found.map_or(&State::Empty, |(_, state)| state);
        let clock_corrected = charge.rule.clock_corrected(state, now);
        let state = clock_corrected.as_ref().unwrap_or(state);
        if admitted && charge.lands() {
            land(charge, &mut state.clone(), now);
        } else {
            read(charge, state, now);
        }
    }
}

fn read(charge: &mut Charge, state: &State, now: Millis) {
    charge.result.reading = charge.rule.read(state, now);
}

fn land(charge: &mut Charge, state: &mut State, now: Millis) {
    charge.result.overage = charge.rule.overage_change(state, now, charge.op);
    charge.result.refund_tag = charge.rule.apply(state, now, charge.op);
    read(charge, state, now);
}
