//! Breaks a save into short spells of work.
//!
//! Where the saving thread shares a core with one that answers calls, the scheduler would give it
//! several milliseconds at a time, and every call would wait that long.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redb::backends::FileBackend;
use redb::{BackendError, StorageBackend};

const WORK: Duration = Duration::from_micros(300);
const REST: Duration = Duration::from_micros(600);
/// The kernel hands all that is unsynced to the disk in one go, so little is left to pile up.
const MOST_UNSYNCED: usize = 256 << 10;

/// The work since the last rest.
#[derive(Clone, Copy, Debug)]
struct Spell {
    started: Instant,
    /// From then on the save is late, and does whatever is quickest.
    deadline: Instant,
    unsynced: usize,
}

impl Spell {
    fn needs_rest(self, now: Instant) -> bool {
        now >= self.started + WORK && now < self.deadline
    }

    /// Counts a write, and says whether to sync after it.
    fn wrote(&mut self, bytes: usize, now: Instant) -> bool {
        self.unsynced += bytes;
        let is_due = self.unsynced >= MOST_UNSYNCED && now < self.deadline;
        if is_due {
            self.unsynced = 0;
        }
        is_due
    }
}

/// Clones share one pace.
#[derive(Clone, Debug, Default)]
pub struct Pace(Arc<Mutex<Option<Spell>>>);

impl Pace {
    /// Takes rests for up to `pauses_for` from now.
    pub fn start(&self, pauses_for: Duration) {
        let started = Instant::now();
        *self.0.lock() = Some(Spell {
            started,
            deadline: started + pauses_for,
            unsynced: 0,
        });
    }

    /// Rests if it is time to. The caller must hold no shard's lock.
    pub fn keep(&self) {
        let mut spell = self.0.lock();
        if let Some(spell) = spell
            .as_mut()
            .filter(|spell| spell.needs_rest(Instant::now()))
        {
            std::thread::sleep(REST);
            spell.started = Instant::now();
        }
    }

    fn wrote(&self, bytes: usize) -> bool {
        self.0
            .lock()
            .as_mut()
            .is_some_and(|spell| spell.wrote(bytes, Instant::now()))
    }
}

/// A file that keeps the pace, which is how the work inside redb is broken up.
#[derive(Debug)]
pub struct PacedFile {
    pub file: FileBackend,
    pub pace: Pace,
}

impl StorageBackend for PacedFile {
    fn len(&self) -> Result<u64, BackendError> {
        self.file.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.pace.keep();
        self.file.read(offset, out)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.pace.keep();
        self.file.write(offset, data)?;
        if self.pace.wrote(data.len()) {
            self.file.sync_data()
        } else {
            Ok(())
        }
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.file.set_len(length)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.file.sync_data()
    }

    fn close(&self) -> Result<(), BackendError> {
        self.file.close()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rests_and_syncs_break_up_a_save_until_it_is_late() {
        let started = Instant::now();
        let mut spell = Spell {
            started,
            deadline: started + 10 * WORK,
            unsynced: 0,
        };
        let rests =
            [WORK / 2, WORK, 9 * WORK, 10 * WORK].map(|took| spell.needs_rest(started + took));
        assert_eq!(rests, [false, true, true, false]);
        let syncs =
            [0, 1, 2, 10].map(|spells| spell.wrote(MOST_UNSYNCED / 2, started + spells * WORK));
        assert_eq!(syncs, [false, true, false, false]);
    }
}
