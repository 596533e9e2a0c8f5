//! The ledger's values in the file.

use redb::{ReadTransaction, ReadableTable, TableDefinition, TableError, WriteTransaction};

use super::folder::Failure;
use crate::ledger::paged::values::{Deposited, INBOX};

// The tables' names are part of the format. Both are absent until a ledger is kept.
const VALUES: TableDefinition<&str, &[u8]> = TableDefinition::new("shelf");
/// The sizes of the batches in the inbox, so that listing them does not read them.
const INBOX_SIZES: TableDefinition<&str, u64> = TableDefinition::new("parcels");

pub fn read(
    transaction: &ReadTransaction,
    names: &[String],
) -> Result<Vec<Option<Vec<u8>>>, Failure> {
    let table = match transaction.open_table(VALUES) {
        Err(TableError::TableDoesNotExist(_)) => return Ok(vec![None; names.len()]),
        table => table?,
    };
    let mut values = Vec::new();
    for name in names {
        values.push(
            table
                .get(name.as_str())?
                .map(|found| found.value().to_vec()),
        );
    }
    Ok(values)
}

pub fn inbox(transaction: &ReadTransaction) -> Result<Vec<Deposited>, Failure> {
    let table = match transaction.open_table(INBOX_SIZES) {
        Err(TableError::TableDoesNotExist(_)) => return Ok(Vec::new()),
        table => table?,
    };
    let mut batches = Vec::new();
    for row in table.iter()? {
        let (name, size) = row?;
        batches.push(Deposited {
            name: name.value().into(),
            size: size.value() as usize,
        });
    }
    Ok(batches)
}

/// Sets each name to its value, or removes it if it has none.
pub fn write<'i>(
    transaction: &WriteTransaction,
    items: impl Iterator<Item = (&'i String, Option<&'i Vec<u8>>)>,
) -> Result<(), Failure> {
    let mut items = items.peekable();
    // Opening the tables would create them.
    if items.peek().is_none() {
        return Ok(());
    }
    let mut values = transaction.open_table(VALUES)?;
    let mut sizes = transaction.open_table(INBOX_SIZES)?;
    for (name, value) in items {
        let name = name.as_str();
        let is_batch = name.starts_with(INBOX);
        if let Some(value) = value {
            values.insert(name, value.as_slice())?;
            if is_batch {
                sizes.insert(name, value.len() as u64)?;
            }
        } else {
            values.remove(name)?;
            if is_batch {
                sizes.remove(name)?;
            }
        }
    }
    Ok(())
}
