//! One shard: entries packed densely in small chunks, and a hash index of their positions.
//!
//! A table holding the entries themselves would stand up to half empty and move them all when it
//! grew. Here only the 5-byte index slots have slack, and a sweep is a linear walk.

use std::hash::BuildHasher;
use std::sync::LazyLock;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::limit::{Millis, State};
use crate::store::Key;

/// One bit of `Chunk::unsaved` for each.
const CHUNK: usize = 64;

#[derive(Default)]
struct Chunk {
    entries: Vec<(Key, State)>,
    unsaved: u64,
}

#[derive(Default)]
pub struct Shard {
    index: HashTable<u32>,
    /// All but the last are full.
    chunks: Vec<Chunk>,
}

fn entry(chunks: &[Chunk], at: usize) -> &(Key, State) {
    &chunks[at / CHUNK].entries[at % CHUNK]
}

fn hash(key: Key) -> u64 {
    // One for all shards, which leaves a shard and its lock the size of a cache line.
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);
    HASHER.hash_one(key)
}

impl Shard {
    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// The key's position, and its state.
    #[inline(always)]
    pub fn find(&self, key: Key) -> Option<(u32, &State)> {
        let is_key = |at: &u32| entry(&self.chunks, *at as usize).0 == key;
        let at = *self.index.find(hash(key), is_key)?;
        Some((at, &entry(&self.chunks, at as usize).1))
    }

    pub fn state(&self, at: Option<u32>) -> &State {
        at.map_or(&State::Empty, |at| &entry(&self.chunks, at as usize).1)
    }

    /// Marks the entry as unsaved.
    pub fn state_mut(&mut self, at: u32) -> &mut State {
        let (chunk, at) = (&mut self.chunks[at as usize / CHUNK], at as usize % CHUNK);
        chunk.unsaved |= 1 << at;
        &mut chunk.entries[at].1
    }

    /// Adds a key that is not there, and returns its position.
    #[inline(never)]
    pub fn insert(&mut self, key: Key) -> u32 {
        if self.index.len() == self.index.capacity() {
            self.rebuild_index();
        }
        let Self { index, chunks } = self;
        let at = index.len();
        if at.is_multiple_of(CHUNK) {
            // The first chunk grows by itself, which keeps a nearly empty store small.
            let entries = Vec::with_capacity(if at == 0 { 0 } else { CHUNK });
            chunks.push(Chunk { entries, unsaved: 0 });
        }
        chunks[at / CHUNK].entries.push((key, State::Empty));
        index.insert_unique(hash(key), at as u32, |at| hash(entry(chunks, *at as usize).0));
        at as u32
    }

    /// Fills the gap with the last entry.
    fn remove(&mut self, at: usize) {
        let Self { index, chunks } = self;
        let last = index.len() - 1;
        if let Ok(slot) = index.find_entry(hash(entry(chunks, at).0), |i| *i as usize == at) {
            slot.remove();
        }
        let tail = &mut chunks[last / CHUNK];
        let unsaved = tail.unsaved >> (last % CHUNK) & 1;
        tail.unsaved &= !(1 << (last % CHUNK));
        let moved = tail.entries.pop();
        if tail.entries.is_empty() {
            chunks.pop();
        }
        let Some(moved) = moved.filter(|_| at != last) else { return };
        if let Some(slot) = index.find_mut(hash(moved.0), |i| *i as usize == last) {
            *slot = at as u32;
        }
        let chunk = &mut chunks[at / CHUNK];
        chunk.entries[at % CHUNK] = moved;
        chunk.unsaved = chunk.unsaved & !(1 << (at % CHUNK)) | unsaved << (at % CHUNK);
    }

    /// Drops the entries among `positions` that expired by `time`. With `keep_unsaved`, one stays
    /// until it is saved, or a restart would bring back its older state.
    pub fn sweep(&mut self, positions: std::ops::Range<usize>, time: Millis, keep_unsaved: bool) {
        for at in (positions.start..positions.end.min(self.len())).rev() {
            let unsaved = self.chunks[at / CHUNK].unsaved >> (at % CHUNK) & 1 == 1;
            if entry(&self.chunks, at).1.expires() <= time && !(keep_unsaved && unsaved) {
                self.remove(at);
            }
        }
    }

    /// Gives back the index's memory once most keys have gone.
    pub fn shrink(&mut self) {
        if self.index.capacity() > 64 + 8 * self.len() {
            self.rebuild_index();
        }
    }

    /// With room to grow. The table's own resizing would visit the entries in random order, which
    /// in a large store is a cache miss for each.
    #[cold]
    fn rebuild_index(&mut self) {
        let Self { index, chunks } = self;
        *index = HashTable::with_capacity(index.len() + index.len() / 4 + 1);
        for ((key, _), at) in chunks.iter().flat_map(|chunk| &chunk.entries).zip(0..) {
            index.insert_unique(hash(*key), at, |at| hash(entry(chunks, *at as usize).0));
        }
    }

    /// Visits the unsaved entries, or all of them, and marks them saved.
    pub fn save(&mut self, all: bool, mut visit: impl FnMut(&(Key, State))) {
        for chunk in &mut self.chunks {
            let unsaved = std::mem::take(&mut chunk.unsaved);
            if all {
                chunk.entries.iter().for_each(&mut visit);
            } else if unsaved != 0 {
                let changed =
                    chunk.entries.iter().enumerate().filter(|(i, _)| unsaved >> i & 1 == 1);
                changed.for_each(|(_, entry)| visit(entry));
            }
        }
    }

    pub fn unsaved_count(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.unsaved.count_ones() as usize).sum()
    }
}
