//! The data folder: saves the state that is in memory to a redb file, behind the hot path.
//!
//! The counters, the overrides and the journal are saved in one transaction, twice a second. A
//! crash loses what came after the last one, and leaves the three in agreement; see
//! [`crate::ledger::SharedTransaction`].

mod counters;
mod folder;
mod ledger;
mod load;
mod pace;
mod save;
#[cfg(test)]
mod tests;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::interface::Backend;
use crate::clock::Clock;
use crate::counters::memory::Caps;
use crate::ledger::paged::values::{Deposited, Item, Job, ValueStore};
use crate::limit::Millis;
use crate::store::{StoreError, Trouble};
use crate::telemetry::Metrics;
use folder::{Failure, Folder, folder_error};
use load::{Loaded, State};
use save::{OpenDatabase, Saver};

/// From one save's start to the next's. With the time that one takes, this stays inside the promised second.
const SAVE_PERIOD: Duration = Duration::from_millis(500);
/// A save that has taken this long stops making way for calls.
const SAVE_PAUSES_FOR: Duration = Duration::from_millis(300);

/// An open data folder. It is the [`Backend`], and keeps the ledger's values as well.
pub struct DataFolder {
    pub state: State,
    saver: Mutex<Saver>,
    /// The saver's, here so that the ledger can be read while a save is under way.
    database: OpenDatabase,
    trouble: Trouble,
    metrics: Metrics,
}

impl DataFolder {
    /// Locks the folder, creating it if need be, and reads all that is still live at `now`.
    pub fn open(
        path: &Path,
        caps: Caps,
        now: Millis,
        metrics: Metrics,
    ) -> Result<Self, StoreError> {
        let open = || -> Result<_, Failure> {
            let folder = Folder::claim(path, load::initialize)?;
            let Loaded { state, log } = load::load(&folder, caps, now)?;
            let saver = Saver::new(folder, log, &state)?;
            Ok(Self {
                state,
                database: saver.database.clone(),
                saver: saver.into(),
                trouble: Trouble::default(),
                metrics,
            })
        };
        open().map_err(|problem| folder_error(path, problem))
    }

    /// Writes what has changed, making way for other threads until `pauses_for` has passed.
    fn save_with_pauses(&self, pauses_for: Duration) -> Result<(), StoreError> {
        let saved = self.saver.lock().save(&self.state, pauses_for);
        self.trouble.record(self.name(), saved.as_ref().err());
        saved
    }

    fn keep_saving(&self, closing: &CancellationToken) {
        while !closing.is_cancelled() {
            let started = Instant::now();
            if self.save_with_pauses(SAVE_PAUSES_FOR).is_err() {
                self.metrics.count("weir_save_failures_total", &[]);
                // Reopening the file after a failure reads much of it.
                std::thread::sleep(3 * SAVE_PERIOD);
            }
            std::thread::sleep(SAVE_PERIOD.saturating_sub(started.elapsed()));
        }
    }
}

impl Backend for DataFolder {
    fn name(&self) -> &'static str {
        "disk"
    }

    fn is_durable(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, _: Clock, closing: CancellationToken) -> io::Result<()> {
        let thread = std::thread::Builder::new().name("weir-save".into());
        thread.spawn(move || self.keep_saving(&closing))?;
        Ok(())
    }

    fn trouble(&self) -> Option<String> {
        self.trouble.current()
    }

    fn save(&self) -> Result<(), StoreError> {
        self.save_with_pauses(Duration::ZERO)
    }
}

impl ValueStore for DataFolder {
    /// The journal is never stored without the counters.
    fn deposit(&self) -> Result<(), StoreError> {
        self.save()
    }

    fn inbox(&self) -> Result<Vec<Deposited>, StoreError> {
        self.database.read(ledger::inbox)
    }

    fn read(&self, names: &[String]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        self.database
            .read(|transaction| ledger::read(transaction, names))
    }

    fn write(&self, _: Job, _: &str, items: Vec<Item>) -> Result<(), StoreError> {
        // An empty write only renews the lease, and here none lapses.
        if items.is_empty() {
            return Ok(());
        }
        self.saver.lock().write_ledger(items)
    }
}
