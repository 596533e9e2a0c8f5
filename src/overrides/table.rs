//! Overrides and kill switches set at run time. Every replica holds them all, so reading one
//! costs no call to Redis.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use hashbrown::HashMap;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::digest::Digest;
use crate::store::StoreError;

/// So many that growing or copying one holds up no decision.
const PARTS: usize = 4096;

/// Stored as JSON, on disk and in Redis.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Override {
    pub domain: String,
    /// Whom or what it is for, as it may be shown: `api_key=sha256:...` or `route=trade`.
    pub target: String,
    pub name: String,
    pub value: String,
}

impl Override {
    pub const SWITCH: &str = "disabled";

    pub fn is_switch(&self) -> bool {
        self.name == Self::SWITCH && self.target.starts_with("route=")
    }
}

/// Sets the setting `name` of `owner`, or clears it.
#[derive(Clone, Debug)]
pub struct Change {
    pub owner: Digest,
    pub name: String,
    pub entry: Option<Override>,
}

/// The settings of one owner.
pub type Owned = Arc<[Override]>;
type Part = HashMap<Digest, Owned>;

pub struct OverrideTable {
    count: AtomicUsize,
    version: AtomicU64,
    parts: Box<[RwLock<Part>]>,
    /// Owners changed since the last save, if there is a saver. Also the writers' lock.
    unsaved: Mutex<Option<BTreeSet<Digest>>>,
}

/// Settings being read back from storage.
pub struct Loading(Vec<Part>, usize);

impl Default for Loading {
    fn default() -> Self {
        Self(vec![Part::default(); PARTS], 0)
    }
}

impl Loading {
    pub fn add(&mut self, owner: Digest, entry: Override) {
        self.1 = self.1.saturating_add_signed(put(
            &mut self.0[part_of(owner)],
            owner,
            &entry.name.clone(),
            Some(entry),
        ));
    }
}

impl Default for OverrideTable {
    fn default() -> Self {
        Self {
            count: 0.into(),
            version: 0.into(),
            parts: (0..PARTS).map(|_| RwLock::default()).collect(),
            unsaved: None.into(),
        }
    }
}

/// It rises with the owner, so that listing the parts in turn gives one order.
fn part_of(owner: Digest) -> usize {
    (owner.bits() >> (u128::BITS - PARTS.ilog2())) as usize
}

/// Returns by how many the settings grew.
fn put(part: &mut Part, owner: Digest, name: &str, entry: Option<Override>) -> isize {
    let before = part.remove(&owner).unwrap_or_default();
    let after: Owned = before
        .iter()
        .filter(|known| known.name != name)
        .cloned()
        .chain(entry)
        .collect();
    let grown = after.len() as isize - before.len() as isize;
    if !after.is_empty() {
        part.insert(owner, after);
    }
    grown
}

impl OverrideTable {
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn len(&self) -> usize {
        self.count.load(Relaxed)
    }

    pub fn of(&self, owner: Digest) -> Option<Owned> {
        self.parts[part_of(owner)].read().get(&owner).cloned()
    }

    /// Each owner after `last` with its settings, in order.
    pub fn after(&self, last: Option<Digest>) -> impl Iterator<Item = (Digest, Owned)> {
        self.parts[last.map_or(0, part_of)..]
            .iter()
            .flat_map(move |part| {
                let mut owners: Vec<_> = part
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

    pub fn change(&self, changes: Vec<Change>, most: usize) -> Result<(), StoreError> {
        let mut unsaved = self.unsaved.lock();
        let is_known = |change: &Change| {
            self.of(change.owner)
                .is_some_and(|own| own.iter().any(|s| s.name == change.name))
        };
        let added = changes
            .iter()
            .filter(|change| change.entry.is_some() && !is_known(change))
            .count();
        if added > 0 && self.count.load(Relaxed) + added > most {
            return Err(StoreError::TooManyOverrides);
        }
        for Change { owner, name, entry } in changes {
            let grown = put(&mut self.parts[part_of(owner)].write(), owner, &name, entry);
            self.count.store(
                self.count.load(Relaxed).saturating_add_signed(grown),
                Relaxed,
            );
            unsaved.as_mut().map(|unsaved| unsaved.insert(owner));
        }
        self.version.fetch_add(1, Relaxed);
        Ok(())
    }

    pub fn replace_all(&self, Loading(parts, count): Loading) {
        let _writing = self.unsaved.lock();
        self.parts.iter().zip(parts).for_each(|(slot, part)| {
            // Freed only once the lock is released.
            let _old = std::mem::replace(&mut *slot.write(), part);
        });
        self.count.store(count, Relaxed);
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
