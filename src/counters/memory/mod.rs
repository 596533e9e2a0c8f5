//! Counters in this process's memory, in shards that each have a lock.

mod shard;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::charge::{Charge, Purpose, Room};
use super::interface::{Applied, CounterStore, Properties, Status, Terms};
use super::key::Key;
use super::periods::{NamedPeriod, Periods, grown};
use crate::limit::{LARGEST_LIMIT, Millis, Op, SECOND, State};
use crate::store::StoreError;
use shard::Shard;

const SHARD_BITS: u32 = 10;
pub const SHARDS: usize = 1 << SHARD_BITS;
/// A sweep holds a lock for at most this many slots.
const SWEEP_SLICE: usize = 512;
/// Expired state is kept this long, for a call that read the clock just before it expired.
const GRACE: Millis = 2 * SECOND;

/// The values of `--max-keys` and `--max-marks`.
#[derive(Clone, Copy)]
pub struct Caps {
    pub keys: usize,
    pub marks: usize,
}

/// The counters of a single process, which a data folder may save. With Redis, those of an outage.
pub struct MemoryCounters {
    shards: Box<[Mutex<Shard>]>,
    /// Secret, so that nobody can choose keys that all land in one shard.
    seed: u64,
    /// How many counters there are, marks aside.
    keys: AtomicUsize,
    marks: AtomicUsize,
    caps: Caps,
    /// Those under which the states were written.
    periods: Mutex<Periods>,
}

/// The room that a batch needs.
struct Needed {
    /// How many counters it may add.
    keys: usize,
    /// How many the store may have with them.
    cap: usize,
}

/// The locked shards of one batch.
struct Locked<'s> {
    store: &'s MemoryCounters,
    /// The shards' numbers, ascending, and their locks in the same order.
    numbers: SmallVec<[usize; 4]>,
    locks: SmallVec<[MutexGuard<'s, Shard>; 4]>,
}

impl Locked<'_> {
    fn shard_of(&mut self, key: Key) -> &mut Shard {
        let wanted = self.store.shard_of(key);
        &mut self.locks[self.numbers.partition_point(|number| *number < wanted)]
    }
}

impl CounterStore for MemoryCounters {
    fn properties(&self) -> Properties {
        Properties {
            largest_fractional: LARGEST_LIMIT,
            answers_at_once: true,
            caps_keys: true,
        }
    }

    async fn apply(
        &self,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
    ) -> Result<bool, StoreError> {
        self.apply_now(charges, now, purpose)
    }

    /// Memory always answers, if only that it is full, so it needs no fallback.
    async fn apply_or_fall_back(
        &self,
        charges: &mut [Charge],
        now: Millis,
        terms: Terms,
    ) -> Applied {
        match self.apply_now(charges, now, terms.purpose) {
            Ok(admitted) => Applied::exactly(admitted),
            Err(full) => Applied::failed(full),
        }
    }

    fn has_room_for_marks(&self) -> bool {
        self.marks() < self.caps.marks
    }

    fn set_periods(&self, periods: &[NamedPeriod], now: Millis) {
        // Held throughout, so that a save never writes the new periods beside the old states.
        let mut known = self.periods.lock();
        for growth in grown(&known, periods) {
            for shard in 0..SHARDS {
                self.lock(shard)
                    .change_live(now, |state| state.lengthen(growth.from, growth.to));
            }
        }
        *known = periods
            .iter()
            .map(|named| (named.limit, named.period.length))
            .collect();
    }

    async fn finish_setting_periods(&self, _: Millis) -> Result<(), StoreError> {
        Ok(())
    }

    fn sweep(&self, shard: usize, now: Millis) {
        let mut locked = self.lock(shard);
        for start in (0..locked.slots()).step_by(SWEEP_SLICE) {
            locked.sweep(start..start + SWEEP_SLICE, now - GRACE, |state| {
                self.count_of(state).fetch_sub(1, Relaxed);
            });
            // Lets in any decision that is waiting for this shard.
            MutexGuard::bump(&mut locked);
        }
        locked.shrink();
    }

    fn status(&self) -> Status {
        Status {
            live_keys: self.len(),
            live_marks: self.marks(),
            ..Status::default()
        }
    }

    fn export<E: From<StoreError>>(
        &self,
        now: Millis,
        mut each: impl FnMut(Vec<(Key, State)>) -> Result<(), E>,
    ) -> Result<(), E> {
        for shard in 0..SHARDS {
            // Copied, since `each` may wait for a slow client, and decisions need the lock.
            let mut entries: Vec<_> = self.lock(shard).entries().cloned().collect();
            entries.retain(|(_, state)| state.expires() > now);
            if !entries.is_empty() {
                each(entries)?;
            }
        }
        Ok(())
    }

    fn import(&self, counters: Vec<(Key, State)>, now: Millis) -> Result<(), StoreError> {
        for (key, state) in counters {
            if state.expires() > now {
                self.restore(key, state, now);
            }
        }
        Ok(())
    }
}

impl MemoryCounters {
    /// `is_saved` says that a data folder collects the changes, so sweeps must leave those to it.
    pub fn new(caps: Caps, seed: u64, is_saved: bool) -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Shard::new(is_saved).into()).collect(),
            seed,
            keys: 0.into(),
            marks: 0.into(),
            caps,
            periods: Mutex::default(),
        }
    }

    /// How many counters there are, marks aside.
    pub fn len(&self) -> usize {
        self.keys.load(Relaxed)
    }

    fn marks(&self) -> usize {
        self.marks.load(Relaxed)
    }

    fn count_of(&self, state: &State) -> &AtomicUsize {
        if state.is_mark() {
            &self.marks
        } else {
            &self.keys
        }
    }

    pub fn periods(&self) -> MutexGuard<'_, Periods> {
        self.periods.lock()
    }

    pub fn shard_of(&self, key: Key) -> usize {
        // Multiply-shift hashing, which needs an odd multiplier.
        (u64::from(key.home()).wrapping_mul(self.seed | 1) >> (64 - SHARD_BITS)) as usize
    }

    pub fn lock(&self, shard: usize) -> MutexGuard<'_, Shard> {
        self.shards[shard].lock()
    }

    fn lock_all(&self, charges: &[Charge]) -> Locked<'_> {
        let mut locked = Locked {
            store: self,
            numbers: SmallVec::new(),
            locks: SmallVec::new(),
        };
        locked
            .numbers
            .extend(charges.iter().map(|charge| self.shard_of(charge.key)));
        // Every caller locks in ascending order, so none can deadlock.
        locked.numbers.sort_unstable();
        locked.numbers.dedup();
        locked
            .locks
            .extend(locked.numbers.iter().map(|shard| self.lock(*shard)));
        locked
    }

    /// [`CounterStore::apply`], for callers that are not asynchronous.
    pub fn apply_now(
        &self,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
    ) -> Result<bool, StoreError> {
        let locked = &mut self.lock_all(charges);
        // Everything is checked before anything lands, which is what makes it all or none.
        let mut admitted = true;
        let mut needed = Needed {
            keys: 0,
            cap: usize::MAX,
        };
        for charge in charges.iter_mut() {
            let has_state = check(locked.shard_of(charge.key), charge, now, purpose);
            admitted &= !charge.refuses();
            if !has_state && needs_key(charge) {
                needed.keys += 1;
                needed.cap = needed.cap.min(self.cap(charge.room, purpose));
            }
        }
        if !admitted || purpose == Purpose::DryRun {
            only_read(locked, charges, admitted, now);
            return Ok(admitted);
        }

        self.reserve(&needed)?;
        let added = self.land_all(locked, charges, now);
        // A charge that awaits its response was promised room, but adds no counter yet.
        if added < needed.keys {
            self.keys.fetch_sub(needed.keys - added, Relaxed);
        }
        Ok(true)
    }

    /// Lands an admitted batch, and returns how many counters that added.
    fn land_all(&self, locked: &mut Locked<'_>, charges: &mut [Charge], now: Millis) -> usize {
        let mut added = 0;
        for index in 0..charges.len() {
            let (earlier, [charge, ..]) = charges.split_at_mut(index) else {
                break;
            };
            let shard = locked.shard_of(charge.key);
            let mut place = shard.find(charge.key).map(|(at, _)| at);
            // An earlier charge has changed the state that this one was checked against.
            if earlier.iter().any(|other| other.key == charge.key) {
                charge.result.verdict = charge.rule.check(shard.state(place), now, charge.op);
            }
            if place.is_none() && charge.lands() && charge.op.creates_state() {
                place = Some(shard.insert(charge.key, State::Empty));
                if charge.is_mark() {
                    self.marks.fetch_add(1, Relaxed);
                } else {
                    added += 1;
                }
            }
            if charge.lands()
                && let Some(state) = place.and_then(|at| shard.state_mut(at))
            {
                land(charge, state, now);
            } else {
                read(charge, shard.state(place), now);
            }
        }
        added
    }

    /// How many counters the store may have once it has added one with this `room`.
    fn cap(&self, room: Room, purpose: Purpose) -> usize {
        let max_keys = self.caps.keys;
        match (room, purpose) {
            (Room::Assured, _) | (_, Purpose::Settlement | Purpose::Replay) => usize::MAX,
            (_, Purpose::Auxiliary) => max_keys / 2,
            (Room::Reserved, _) => max_keys.saturating_add(max_keys / 4 + 1024),
            (Room::Open, _) => max_keys,
        }
    }

    /// Counts the new keys before they are added, since other shards are being filled meanwhile.
    fn reserve(&self, needed: &Needed) -> Result<(), StoreError> {
        let grow = |all: usize| (all + needed.keys <= needed.cap).then_some(all + needed.keys);
        if needed.keys > 0 && self.keys.fetch_update(Relaxed, Relaxed, grow).is_err() {
            return Err(StoreError::Full);
        }
        Ok(())
    }

    pub(super) fn forget(&self, key: Key) {
        self.restore(key, State::Empty, 0);
    }

    /// Gives a key with no state the one that `known` has for it, if there is room.
    pub(super) fn resume(&self, key: Key, now: Millis, known: impl FnOnce() -> Option<State>) {
        let mut shard = self.lock(self.shard_of(key));
        if shard.find(key).is_none()
            && self.len() < self.caps.keys
            && let Some(state) = known().filter(|state| state.expires() > now)
        {
            self.count_of(&state).fetch_add(1, Relaxed);
            shard.insert(key, state);
        }
    }

    /// Puts back saved state, whatever the cap: live state is never dropped. One that has expired
    /// removes the key.
    pub fn restore(&self, key: Key, state: State, now: Millis) {
        let mut shard = self.lock(self.shard_of(key));
        if let Some((at, older)) = shard.find(key) {
            self.count_of(older).fetch_sub(1, Relaxed);
            shard.remove(at);
        }
        if state.expires() > now {
            self.count_of(&state).fetch_add(1, Relaxed);
            let at = shard.insert(key, state);
            shard.set_unsaved(at, true);
        }
    }
}

/// Fills in the charge's verdict, and says whether its key has a state.
fn check(shard: &mut Shard, charge: &mut Charge, now: Millis, purpose: Purpose) -> bool {
    let Some((at, state)) = shard.find(charge.key) else {
        charge.result.verdict = charge.rule.check(&State::Empty, now, charge.op);
        return false;
    };
    // A replay's time is in the past, so a newer state is no sign that the clock has jumped. An
    // imported state needs the correction all the same, since that is what gives it its kind.
    let corrected = if purpose != Purpose::Replay || matches!(state, State::Untyped(_)) {
        charge.rule.clock_corrected(state, now)
    } else {
        None
    };
    charge.result.verdict = charge
        .rule
        .check(corrected.as_ref().unwrap_or(state), now, charge.op);
    // Kept even for a refusal, or the wait that it is told of would never end.
    if purpose != Purpose::DryRun
        && let Some(corrected) = corrected
        && let Some(state) = shard.state_mut(at)
    {
        *state = corrected;
    }
    true
}

/// Whether it adds a counter where there is none, now or once its response is known.
fn needs_key(charge: &Charge) -> bool {
    let awaits_response = matches!(charge.op, Op::Take { need: 1.., .. });
    charge.lands() && (charge.op.creates_state() || awaits_response) && !charge.is_mark()
}

/// Answers as if the charges had landed, if they were `admitted`, and changes nothing.
fn only_read(locked: &mut Locked<'_>, charges: &mut [Charge], admitted: bool, now: Millis) {
    for charge in charges {
        let found = locked.shard_of(charge.key).find(charge.key);
        let state = found.map_or(&State::Empty, |(_, state)| state);
        let corrected = charge.rule.clock_corrected(state, now);
        let state = corrected.as_ref().unwrap_or(state);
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
