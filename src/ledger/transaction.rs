//! Keeps a charge and its usage in the same save of the data folder.

use parking_lot::RwLockReadGuard;

use super::journal::Journal;
use super::record::{Alert, Line};
use super::sums::Sums;
use crate::digest::Digest;

/// The only way to write to the journal. Begin it before charging the counters, and drop it once
/// the usage has been added.
///
/// A data folder saves the counters and the journal in one transaction of its file. That save takes
/// its last changes only while no `SharedTransaction` is open, so a crash never keeps a charge
/// without its usage, or usage without its charge. With any other back end this locks nothing.
///
/// A waiting save keeps new ones from beginning, so a thread must never have two open. That holds
/// even though one stays open across an `await`: a data folder's counters are in memory, so the task
/// never yields there. Never pair a journal that locks with counters that can wait.
pub struct SharedTransaction<'j> {
    journal: &'j Journal,
    _holds_off_saving: Option<RwLockReadGuard<'j, ()>>,
}

impl<'j> SharedTransaction<'j> {
    pub fn begin(journal: &'j Journal) -> Self {
        Self {
            journal,
            _holds_off_saving: journal.save_lock.as_ref().map(|lock| lock.read()),
        }
    }

    /// Adds `sums` to a line. `is_listed` says that the operator knows its subject.
    pub fn add(&self, line: &Line<&str>, is_listed: bool, sums: &Sums) {
        self.journal.add(line, is_listed, sums);
    }

    /// Raises the alert with this id, unless this replica already has.
    pub fn alert(&self, id: Digest, describe: impl FnOnce() -> Alert) {
        self.journal.alert(id, describe);
    }
}
