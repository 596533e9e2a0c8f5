//! Overrides and kill switches set at run time. Every replica holds them all, so reading one
//! costs no call to Redis.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;
use hashbrown::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::StoreError;
use crate::digest::Digest;

pub const MOST_SETTINGS: usize = 100_000;
/// A change copies one part.
const PARTS: usize = 256;

/// Stored as JSON, on disk and in Redis.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setting {
    pub domain: String,
    /// Whom or what it is for, as it may be shown: `api_key=sha256:...` or `route=trade`.
    pub target: String,
    pub name: String,
    pub value: String,
}

impl Setting {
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
    pub setting: Option<Setting>,
}

type Part = HashMap<Digest, Arc<Vec<Setting>>>;

pub struct Settings {
    count: AtomicUsize,
    version: AtomicU64,
    parts: Box<[ArcSwap<Part>]>,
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
    pub fn add(&mut self, owner: Digest, setting: Setting) {
        self.1 = self.1.saturating_add_signed(put(
            &mut self.0[part_of(owner)],
            owner,
            &setting.name.clone(),
            Some(setting),
        ));
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            count: 0.into(),
            version: 0.into(),
            parts: (0..PARTS).map(|_| ArcSwap::default()).collect(),
            unsaved: None.into(),
        }
    }
}

fn part_of(owner: Digest) -> usize {
    owner.0[15].into()
}

/// Returns by how many the settings grew.
fn put(part: &mut Part, owner: Digest, name: &str, setting: Option<Setting>) -> isize {
    let own = Arc::make_mut(part.entry(owner).or_default());
    let before = own.len();
    own.retain(|known| known.name != name);
    own.extend(setting);
    let after = own.len();
    if after == 0 {
        part.remove(&owner);
    }
    after as isize - before as isize
}

impl Settings {
    pub fn is_empty(&self) -> bool {
        self.count.load(Relaxed) == 0
    }

    pub fn of(&self, owner: Digest) -> Option<Arc<Vec<Setting>>> {
        self.parts[part_of(owner)].load().get(&owner).cloned()
    }

    /// Each with its owner.
    pub fn all(&self) -> Vec<(Digest, Setting)> {
        let parts: Vec<_> = self.parts.iter().map(ArcSwap::load_full).collect();
        let owners = parts.iter().flat_map(|part| part.iter());
        owners
            .flat_map(|(owner, own)| own.iter().map(|setting| (*owner, setting.clone())))
            .collect()
    }

    /// Grows with every change.
    pub fn version(&self) -> u64 {
        self.version.load(Relaxed)
    }

    pub(super) fn change(&self, changes: Vec<Change>, most: usize) -> Result<(), StoreError> {
        let mut unsaved = self.unsaved.lock();
        let is_known = |change: &Change| {
            self.of(change.owner).is_some_and(|own| own.iter().any(|s| s.name == change.name))
        };
        let added =
            changes.iter().filter(|change| change.setting.is_some() && !is_known(change)).count();
        if added > 0 && self.count.load(Relaxed) + added > most {
            return Err(StoreError::TooManySettings);
        }
        for Change { owner, name, setting } in changes {
            let slot = &self.parts[part_of(owner)];
            let mut part = Part::clone(&slot.load());
            let grown = put(&mut part, owner, &name, setting);
            slot.store(part.into());
            self.count.store(self.count.load(Relaxed).saturating_add_signed(grown), Relaxed);
            unsaved.as_mut().map(|unsaved| unsaved.insert(owner));
        }
        self.version.fetch_add(1, Relaxed);
        Ok(())
    }

    pub(super) fn replace_all(&self, Loading(parts, count): Loading) {
        let _writing = self.unsaved.lock();
        self.parts.iter().zip(parts).for_each(|(slot, part)| slot.store(part.into()));
        self.count.store(count, Relaxed);
        self.version.fetch_add(1, Relaxed);
    }

    /// The owners changed since the last call. The first call starts the tracking.
    pub(super) fn take_unsaved(&self) -> BTreeSet<Digest> {
        self.unsaved.lock().replace(BTreeSet::new()).unwrap_or_default()
    }
}
