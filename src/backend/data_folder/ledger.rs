//! The shelf in the data folder: a table in the file that has the counters.

use std::sync::Arc;

use parking_lot::Mutex;
use redb::{
    Database, ReadableDatabase, ReadableTable, TableDefinition, TableError, WriteTransaction,
};

use super::{Disk, DiskError, Failure};
use crate::store::{INBOX, Item, StoreError};

/// Absent until a ledger is kept.
const SHELF: TableDefinition<&str, &[u8]> = TableDefinition::new("shelf");
/// The batches' sizes, so that listing them does not read them.
const INBOX_SIZES: TableDefinition<&str, u64> = TableDefinition::new("parcels");

/// Reads while a save is under way. It has no database after a failed write, until the next good one.
#[derive(Clone, Default)]
pub struct Reader(pub Arc<Mutex<Option<Arc<Database>>>>);

impl From<DiskError> for StoreError {
    fn from(error: DiskError) -> Self {
        Self::Disk(error.to_string())
    }
}

impl Reader {
    fn with<T>(
        &self,
        read: impl FnOnce(redb::ReadTransaction) -> Result<T, Failure>,
    ) -> Result<T, StoreError> {
        let database = self
            .0
            .lock()
            .clone()
            .ok_or_else(|| Failure::from("saving has failed"));
        let found = database.and_then(|database| read(database.begin_read()?));
        found.map_err(|error| StoreError::Disk(format!("the data folder cannot be read: {error}")))
    }

    pub fn read(&self, names: &[String]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        self.with(|read| {
            let table = match read.open_table(SHELF) {
                Err(TableError::TableDoesNotExist(_)) => return Ok(vec![None; names.len()]),
                table => table?,
            };
            names
                .iter()
                .map(|name| Ok(table.get(&**name)?.map(|own| own.value().into())))
                .collect()
        })
    }

    pub fn inbox(&self) -> Result<Vec<(String, usize)>, StoreError> {
        self.with(|read| {
            let table = match read.open_table(INBOX_SIZES) {
                Err(TableError::TableDoesNotExist(_)) => return Ok(Vec::new()),
                table => table?,
            };
            let batches = table
                .iter()?
                .map(|row| row.map(|(name, size)| (name.value().into(), size.value() as usize)));
            Ok(batches.collect::<Result<_, _>>()?)
        })
    }
}

pub fn put<'i>(
    transaction: &WriteTransaction,
    items: impl Iterator<Item = (&'i String, Option<&'i Vec<u8>>)>,
) -> Result<(), Failure> {
    let mut items = items.peekable();
    if items.peek().is_none() {
        return Ok(());
    }
    let mut shelf = transaction.open_table(SHELF)?;
    let mut batches = transaction.open_table(INBOX_SIZES)?;
    for (name, value) in items {
        match value {
            Some(value) => drop(shelf.insert(&**name, &**value)?),
            None => drop(shelf.remove(&**name)?),
        }
        match value {
            _ if !name.starts_with(INBOX) => {}
            Some(value) => drop(batches.insert(&**name, value.len() as u64)?),
            None => drop(batches.remove(&**name)?),
        }
    }
    Ok(())
}

impl Disk {
    pub fn reader(&self) -> Reader {
        self.database.clone()
    }

    /// A commit that fails may have landed all the same. So the items then go with the next save,
    /// and nothing is read until they have.
    pub fn write_shelf(&mut self, items: Vec<Item>) -> Result<(), DiskError> {
        let database = self.database.0.lock().clone();
        let database = database.ok_or_else(|| self.cannot_save("an earlier save has failed"))?;
        let write = || -> Result<(), Failure> {
            let transaction = database.begin_write()?;
            put(
                &transaction,
                items.iter().map(|(name, value)| (name, value.as_ref())),
            )?;
            Ok(transaction.commit()?)
        };
        write().map_err(|problem| {
            *self.database.0.lock() = None;
            self.unsaved_items.extend(items);
            self.cannot_save(problem)
        })
    }
}
