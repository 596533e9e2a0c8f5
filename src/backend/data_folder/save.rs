//! Writes the file: one transaction for each save, and what to do when one fails.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redb::{Database, ReadTransaction, ReadableDatabase, WriteTransaction};

use super::counters::CounterLog;
use super::folder::{Failure, Folder, folder_error};
use super::ledger;
use super::load::{META, OVERRIDES, State};
use super::pace::Pace;
use crate::digest::Digest;
use crate::ledger::UsageBatch;
use crate::ledger::paged::values::{Item, batch_name};
use crate::random::random;
use crate::store::{Secret, StoreError};

/// The file, while it is good. After a failed write redb must open it again, which the next save
/// does; until then nothing is read. Clones share the one file.
#[derive(Clone, Default)]
pub struct OpenDatabase(Arc<Mutex<Option<Arc<Database>>>>);

impl OpenDatabase {
    fn get(&self) -> Option<Arc<Database>> {
        self.0.lock().clone()
    }

    fn set(&self, database: Option<Arc<Database>>) {
        *self.0.lock() = database;
    }

    pub fn read<T>(
        &self,
        read: impl FnOnce(&ReadTransaction) -> Result<T, Failure>,
    ) -> Result<T, StoreError> {
        let attempt = || -> Result<T, Failure> {
            let database = self.get().ok_or("saving has failed")?;
            read(&database.begin_read()?)
        };
        attempt()
            .map_err(|error| StoreError::Disk(format!("the data folder cannot be read: {error}")))
    }
}

/// The file's one writer. It remembers all that the file still lacks, until a save has committed.
pub struct Saver {
    pub database: OpenDatabase,
    folder: Folder,
    pace: Pace,
    pub log: CounterLog,
    unsaved_owners: BTreeSet<Digest>,
    /// The ledger's writes that failed, and so may or may not have landed.
    unsaved_items: BTreeMap<String, Option<Vec<u8>>>,
    saved_key: Secret,
    /// Random for each start. With `deposited` it names the batches.
    process: String,
    deposited: u64,
}

impl Saver {
    /// `log` and `state` are what the folder's file holds.
    pub fn new(folder: Folder, log: CounterLog, state: &State) -> Result<Self, Failure> {
        let pace = Pace::default();
        let database = OpenDatabase::default();
        database.set(Some(folder.database(&pace)?.into()));
        Ok(Self {
            database,
            folder,
            pace,
            log,
            unsaved_owners: BTreeSet::new(),
            unsaved_items: BTreeMap::new(),
            saved_key: state.signing_keys.current(),
            process: hex::encode(random::<8>()?),
            deposited: 0,
        })
    }

    /// For up to `pauses_for`, it makes way for other threads every so often.
    pub fn save(&mut self, state: &State, pauses_for: Duration) -> Result<(), StoreError> {
        self.pace.start(pauses_for);
        self.unsaved_owners
            .append(&mut state.overrides.take_unsaved());
        let mut batches = Vec::new();
        let Err(problem) = self.write(state, &mut batches) else {
            return Ok(());
        };
        self.database.set(None);
        // The batches may have landed, and their contents will come again from the journal. So the
        // next save removes them.
        for name in self.names_of(&batches) {
            self.unsaved_items.insert(name, None);
        }
        state.journal.give_back(batches);
        self.log.forget_changes(&state.counters);
        Err(self.cannot_save(problem))
    }

    /// Writes the ledger's values in a transaction of their own.
    pub fn write_ledger(&mut self, items: Vec<Item>) -> Result<(), StoreError> {
        let Some(database) = self.database.get() else {
            return Err(self.cannot_save("an earlier save has failed"));
        };
        let write = || -> Result<(), Failure> {
            let transaction = database.begin_write()?;
            ledger::write(
                &transaction,
                items.iter().map(|item| (&item.name, item.value.as_ref())),
            )?;
            Ok(transaction.commit()?)
        };
        let Err(problem) = write() else { return Ok(()) };
        // A commit that fails may have landed all the same. So the items go with the next save,
        // and nothing is read until they have.
        self.database.set(None);
        for item in items {
            self.unsaved_items.insert(item.name, item.value);
        }
        Err(self.cannot_save(problem))
    }

    fn cannot_save(&self, problem: impl std::fmt::Display) -> StoreError {
        folder_error(&self.folder.path, format!("cannot save: {problem}"))
    }

    fn names_of(&self, batches: &[UsageBatch]) -> Vec<String> {
        let numbered = batches.iter().zip(self.deposited..);
        numbered
            .map(|(batch, number)| batch_name(batch, &self.process, number))
            .collect()
    }

    /// Leaves in `batches` what it has taken from the journal, which the caller needs if it fails.
    fn write(&mut self, state: &State, batches: &mut Vec<UsageBatch>) -> Result<(), Failure> {
        // Read before the counters, since the periods must not be newer than the states.
        let periods = state.counters.periods().clone();
        let key = state.signing_keys.current();
        let has_changes = !self.unsaved_owners.is_empty()
            || self.saved_key != key
            || !state.journal.is_empty()
            || self.log.needs_saving(&state.counters);
        let database = match self.database.get() {
            Some(_) if !has_changes => return Ok(()),
            Some(database) => database,
            None => Arc::new(self.folder.database(&self.pace)?),
        };
        let transaction = database.begin_write()?;

        let mut counters = self.log.writer(&transaction, &state.counters, &self.pace)?;
        counters.write_groups()?;
        // Looked at between transactions, or a charge that was just written might have its usage
        // still on the way to the journal.
        if !state
            .journal
            .between_transactions(|| state.journal.is_empty())
        {
            counters.write_up_to_cut(&state.journal)?;
            *batches = state.journal.take();
        }
        let written = counters.finish();
        self.write_batches(&transaction, batches)?;
        self.write_overrides(&transaction, state)?;
        {
            let mut meta = transaction.open_table(META)?;
            meta.insert("periods", &*postcard::to_stdvec(&periods)?)?;
            meta.insert("signing_key", &key[..])?;
        }
        transaction.commit()?;

        self.log.commit(written);
        self.saved_key = key;
        self.deposited += batches.len() as u64;
        self.unsaved_owners.clear();
        self.unsaved_items.clear();
        self.database.set(Some(database));
        Ok(())
    }

    fn write_batches(
        &self,
        transaction: &WriteTransaction,
        batches: &[UsageBatch],
    ) -> Result<(), Failure> {
        let names = self.names_of(batches);
        let earlier = self
            .unsaved_items
            .iter()
            .map(|(name, value)| (name, value.as_ref()));
        let new = names
            .iter()
            .zip(batches)
            .map(|(name, batch)| (name, Some(&batch.bytes)));
        // The new ones go last, since they may have the names of some that a failed save left.
        ledger::write(transaction, earlier.chain(new))
    }

    fn write_overrides(
        &self,
        transaction: &WriteTransaction,
        state: &State,
    ) -> Result<(), Failure> {
        let mut table = transaction.open_table(OVERRIDES)?;
        for owner in &self.unsaved_owners {
            if let Some(list) = state.overrides.of(*owner) {
                table.insert(owner.0, &*serde_json::to_vec(&*list)?)?;
            } else {
                table.remove(owner.0)?;
            }
        }
        Ok(())
    }
}
