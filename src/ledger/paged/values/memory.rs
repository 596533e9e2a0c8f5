//! The ledger's values in memory, where they end with the process.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::interface::{Deposited, INBOX, Item, Job, ValueStore, batch_name};
use crate::ledger::journal::Journal;
use crate::ledger::outbox::Outbox;
use crate::store::StoreError;

/// The [`ValueStore`] of a server with no data folder and no Redis.
pub struct MemoryValues {
    values: Mutex<BTreeMap<String, Vec<u8>>>,
    outbox: Outbox,
}

impl MemoryValues {
    pub fn new(journal: Arc<Journal>) -> Self {
        Self {
            values: Mutex::default(),
            outbox: Outbox::new(journal),
        }
    }
}

impl ValueStore for MemoryValues {
    fn is_durable(&self) -> bool {
        false
    }

    fn deposit(&self) -> Result<(), StoreError> {
        self.outbox.deposit(|number, batch| {
            // There is only this process, so it needs no name.
            self.values
                .lock()
                .insert(batch_name(batch, "", number), batch.bytes.clone());
            Ok(())
        })
    }

    fn inbox(&self) -> Result<Vec<Deposited>, StoreError> {
        let values = self.values.lock();
        let batches = values
            .range(INBOX.to_owned()..)
            .take_while(|(name, _)| name.starts_with(INBOX));
        Ok(batches
            .map(|(name, bytes)| Deposited {
                name: name.clone(),
                size: bytes.len(),
            })
            .collect())
    }

    fn read(&self, names: &[String]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        Ok(names
            .iter()
            .map(|name| self.values.lock().get(name).cloned())
            .collect())
    }

    fn write(&self, _: Job, _: &str, items: Vec<Item>) -> Result<(), StoreError> {
        let mut values = self.values.lock();
        for Item { name, value } in items {
            if let Some(value) = value {
                values.insert(name, value);
            } else {
                values.remove(&name);
            }
        }
        Ok(())
    }
}
