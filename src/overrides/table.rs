//! This replica's copy of all overrides, which decisions read.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use hashbrown::HashMap;
use parking_lot::{Mutex, RwLock};

use super::entry::{Change, Override};
use crate::digest::Digest;
use crate::store::StoreError;

/// So many that growing or copying one holds up no decision.
const SHARDS: usize = 4096;

/// The overrides of one owner.
pub type Owned = Arc<[Override]>;
type Shard = HashMap<Digest, Owned>;

/// Overrides by their owner, in shards that each have a lock.
pub struct OverrideTable {
    count: AtomicUsize,
    version: AtomicU64,
    shards: Box<[RwLock<Shard>]>,
    /// Owners changed since the last save, if a data folder saves them. Also the writers' lock.
    unsaved: Mutex<Option<BTreeSet<Digest>>>,
}

/// A whole table's contents while they are read back, which decisions do not see until it is complete.
pub struct Loading {
    shards: Vec<Shard>,
    count: usize,
}

impl Default for Loading {
    fn default() -> Self {
        Self {
            shards: vec![Shard::default(); SHARDS],
            count: 0,
        }
    }
}

impl Loading {
    pub fn add(&mut self, change: Change) {
        let growth = apply(&mut self.shards[shard_of(change.owner)], change);
        self.count = self.count.saturating_add_signed(growth);
    }
}

impl Default for OverrideTable {
    fn default() -> Self {
        Self {
            count: 0.into(),
            version: 0.into(),
            shards: (0..SHARDS).map(|_| RwLock::default()).collect(),
            unsaved: None.into(),
        }
    }
}

/// It rises with the owner, so that listing the shards in turn gives one order.
fn shard_of(owner: Digest) -> usize {
    (owner.bits() >> (u128::BITS - SHARDS.ilog2())) as usize
}

/// Returns by how many overrides the shard grew.
fn apply(shard: &mut Shard, change: Change) -> isize {
    // Decisions may hold the old list, so it is replaced and never edited.
    let before = shard.remove(&change.owner).unwrap_or_default();
    let others = before.iter().filter(|known| known.name != change.name);
    let after: Owned = others.cloned().chain(change.entry).collect();
    let growth = after.len() as isize - before.len() as isize;
    if !after.is_empty() {
        shard.insert(change.owner, after);
    }
    growth
}

impl OverrideTable {
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn len(&self) -> usize {
        self.count.load(Relaxed)
    }

    pub fn of(&self, owner: Digest) -> Option<Owned> {
        self.shards[shard_of(owner)].read().get(&owner).cloned()
    }

    /// Each owner after `last` with its overrides, in order.
    pub fn after(&self, last: Option<Digest>) -> impl Iterator<Item = (Digest, Owned)> {
        let first_shard = last.map_or(0, shard_of);
        self.shards[first_shard..].iter().flat_map(move |shard| {
            // Copied, so that no lock is held while the caller works.
            let mut owners: Vec<_> = shard
                .read()
                .iter()
                .map(|(owner, own)| (*owner, own.clone()))
                .collect();
            owners.retain(|(owner, _)| Some(*owner) > last);
            owners.sort_unstable_by_key(|(owner, _)| *owner);
            owners
        })
    }

    /// Grows with every change.
    pub fn version(&self) -> u64 {
        self.version.load(Relaxed)
    }

    fn would_add(&self, change: &Change) -> bool {
        let has_name = |own: Owned| own.iter().any(|known| known.name == change.name);
        change.entry.is_some() && !self.of(change.owner).is_some_and(has_name)
    }

    /// As [`super::OverrideStore::commit`].
    pub(super) fn change(&self, changes: Vec<Change>, most: usize) -> Result<(), StoreError> {
        let mut unsaved = self.unsaved.lock();
        let added = changes
            .iter()
            .filter(|change| self.would_add(change))
            .count();
        // A table that is over a lowered cap can still be edited and cleared.
        if added > 0 && self.len() + added > most {
            return Err(StoreError::TooManyOverrides);
        }
        for change in changes {
            let owner = change.owner;
            let growth = apply(&mut self.shards[shard_of(owner)].write(), change);
            self.count
                .store(self.len().saturating_add_signed(growth), Relaxed);
            if let Some(unsaved) = &mut *unsaved {
                unsaved.insert(owner);
            }
        }
        self.version.fetch_add(1, Relaxed);
        Ok(())
    }

    pub fn replace_all(&self, loaded: Loading) {
        let _writing = self.unsaved.lock();
        for (slot, shard) in self.shards.iter().zip(loaded.shards) {
            // Bound to a name, so that it is freed only once the lock is released.
            let _old = std::mem::replace(&mut *slot.write(), shard);
        }
        self.count.store(loaded.count, Relaxed);
        self.version.fetch_add(1, Relaxed);
    }

    /// The owners changed since the last call. The first call starts the tracking.
    pub fn take_unsaved(&self) -> BTreeSet<Digest> {
        self.unsaved
            .lock()
            .replace(BTreeSet::new())
            .unwrap_or_default()
    }
}
