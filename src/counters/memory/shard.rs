//! One shard: a hash table with linear probing, whose slots hold the entries themselves.
//!
//! `hashbrown` doubles when it grows, so a key would take up to 112 bytes. This table grows by a
//! quarter at most, which keeps it to 75.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::LazyLock;

use foldhash::fast::RandomState;

use crate::counters::key::Key;
use crate::limit::{Millis, State};

type Entry = (Key, State);

const WORD: usize = u64::BITS as usize;

/// Counters by their keys, and which of them have changed since the last save.
#[derive(Default)]
pub struct Shard {
    /// At most four fifths full, so every search ends.
    slots: Box<[Option<Entry>]>,
    /// One bit for each slot, or none at all if the store is not saved.
    unsaved: Box<[u64]>,
    len: usize,
    is_saved: bool,
}

/// At least `count`, and as many as fill a block of the allocator, which has four sizes for each
/// power of two.
fn slots_for(count: usize) -> usize {
    let bytes = count.max(4) * size_of::<Option<Entry>>();
    bytes.next_multiple_of(1 << (bytes.ilog2() - 2)) / size_of::<Option<Entry>>()
}

impl Shard {
    pub fn new(is_saved: bool) -> Self {
        Self {
            is_saved,
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn slots(&self) -> usize {
        self.slots.len()
    }

    /// Where the search for `key` starts. It rises with the hash, so growing copies in order.
    fn start(&self, key: Key) -> usize {
        // Secret, so that nobody can choose keys that crowd together.
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);
        ((u128::from(HASHER.hash_one(key)) * self.slots.len() as u128) >> u64::BITS) as usize
    }

    fn after(&self, at: usize) -> usize {
        if at + 1 == self.slots.len() {
            0
        } else {
            at + 1
        }
    }

    /// The key's slot and its state, or else the free slot where it belongs.
    fn search(&self, key: Key) -> (usize, Option<&State>) {
        let mut at = self.start(key);
        while let Some(Some((own, state))) = self.slots.get(at) {
            if *own == key {
                return (at, Some(state));
            }
            at = self.after(at);
        }
        (at, None)
    }

    /// The key's position, which holds until a key is added or removed, and its state.
    pub fn find(&self, key: Key) -> Option<(usize, &State)> {
        let (at, state) = self.search(key);
        Some((at, state?))
    }

    pub fn state(&self, at: Option<usize>) -> &State {
        at.and_then(|at| self.slots[at].as_ref())
            .map_or(&State::Empty, |(_, state)| state)
    }

    /// The state at a position that [`Self::find`] gave, which is marked as unsaved.
    pub fn state_mut(&mut self, at: usize) -> Option<&mut State> {
        self.set_unsaved(at, true);
        self.slots[at].as_mut().map(|(_, state)| state)
    }

    pub fn set_unsaved(&mut self, at: usize, is_unsaved: bool) {
        if let Some(word) = self.unsaved.get_mut(at / WORD) {
            *word = *word & !(1 << (at % WORD)) | u64::from(is_unsaved) << (at % WORD);
        }
    }

    fn is_unsaved(&self, at: usize) -> bool {
        self.unsaved
            .get(at / WORD)
            .is_some_and(|word| word >> (at % WORD) & 1 == 1)
    }

    /// Adds a key that is not there, and returns its position.
    pub fn insert(&mut self, key: Key, state: State) -> usize {
        if 5 * (self.len + 1) > 4 * self.slots.len() {
            self.resize(slots_for(self.slots.len() + 1));
        }
        self.put((key, state))
    }

    fn put(&mut self, entry: Entry) -> usize {
        let (at, _) = self.search(entry.0);
        self.slots[at] = Some(entry);
        self.len += 1;
        at
    }

    fn resize(&mut self, slots: usize) {
        let words = if self.is_saved {
            slots.div_ceil(WORD)
        } else {
            0
        };
        let empty = Self {
            slots: (0..slots).map(|_| None).collect(),
            unsaved: vec![0; words].into(),
            ..Self::new(self.is_saved)
        };
        let mut old = std::mem::replace(self, empty);
        for from in 0..old.slots.len() {
            if let Some(entry) = old.slots[from].take() {
                let to = self.put(entry);
                self.set_unsaved(to, old.is_unsaved(from));
            }
        }
    }

    /// Later entries move up into the gap, unless that is before the start of their search.
    pub fn remove(&mut self, mut gap: usize) {
        self.slots[gap] = None;
        self.len -= 1;
        let mut at = self.after(gap);
        while let Some((key, _)) = self.slots[at] {
            // In the order of a search that has come as far as `at`, round the end if need be.
            let order = |slot: usize| (slot <= at, slot);
            if order(self.start(key)) <= order(gap) {
                self.slots.swap(gap, at);
                self.set_unsaved(gap, self.is_unsaved(at));
                gap = at;
            }
            at = self.after(at);
        }
        self.set_unsaved(gap, false);
    }

    /// Drops the entries among `positions` that expired by `time`. One that is unsaved stays until
    /// it is saved, or a restart would bring back its older state.
    pub fn sweep(
        &mut self,
        positions: Range<usize>,
        time: Millis,
        mut dropping: impl FnMut(&State),
    ) {
        for at in positions.start..positions.end.min(self.slots.len()) {
            // Removing an entry may move another into its slot.
            while let Some((_, state)) = &self.slots[at]
                && state.expires() <= time
                && !self.is_unsaved(at)
            {
                dropping(state);
                self.remove(at);
            }
        }
    }

    /// For a change that moves a state's expiry, if it does anything.
    pub fn change_live(&mut self, now: Millis, mut change: impl FnMut(&mut State)) {
        for at in 0..self.slots.len() {
            let Some((_, state)) = self.slots[at]
                .as_mut()
                .filter(|(_, state)| state.expires() > now)
            else {
                continue;
            };
            let before = state.expires();
            change(state);
            if state.expires() != before {
                self.set_unsaved(at, true);
            }
        }
    }

    /// Gives back memory once most keys have gone.
    pub fn shrink(&mut self) {
        if self.slots.len() > 16 + 3 * self.len {
            self.resize(slots_for(self.len + self.len / 2 + 1));
        }
    }

    /// Visits the unsaved entries, or all of them, and marks them saved.
    pub fn save(&mut self, all: bool, mut visit: impl FnMut(&Entry)) {
        for (slots, word) in self.slots.chunks(WORD).zip(&mut self.unsaved) {
            let mut unsaved = std::mem::take(word);
            if all {
                for entry in slots.iter().flatten() {
                    visit(entry);
                }
                continue;
            }
            while unsaved != 0 {
                if let Some(entry) = &slots[unsaved.trailing_zeros() as usize] {
                    visit(entry);
                }
                // Clears the lowest bit that is set.
                unsaved &= unsaved - 1;
            }
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.slots.iter().flatten()
    }

    pub fn unsaved_count(&self) -> usize {
        self.unsaved
            .iter()
            .map(|word| word.count_ones() as usize)
            .sum()
    }
}
