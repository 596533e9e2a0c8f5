//! Hands a journal's batches to a store one at a time, so that each lands once.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::batch::UsageBatch;
use super::journal::Journal;
use crate::store::StoreError;

/// Numbers a replica's batches, and keeps each until the store has confirmed it.
///
/// A write that fails may have landed all the same. So a batch is sent again unchanged and under
/// the same number, and the store ignores a number that it has had from this replica.
pub struct Outbox {
    journal: Arc<Journal>,
    queue: Mutex<Queue>,
}

/// The batches that have left the journal, and that the store has not confirmed.
#[derive(Default)]
struct Queue {
    unsent: VecDeque<UsageBatch>,
    /// The number of the latest batch that was confirmed. The first is 1.
    sent: u64,
}

impl Outbox {
    pub fn new(journal: Arc<Journal>) -> Self {
        Self {
            journal,
            queue: Mutex::default(),
        }
    }

    /// Gives `store` each batch and its number, until the journal is empty or `store` fails.
    pub fn deposit(
        &self,
        mut store: impl FnMut(u64, &UsageBatch) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let mut queue = self.queue.lock();
        self.journal.cut();
        // While earlier batches are stuck, newer usage stays in the journal, which can add it up
        // and keep it within bounds.
        if let Err(error) = queue.send(&mut store) {
            self.journal.compact();
            return Err(error);
        }
        queue.unsent = self.journal.take().into();
        queue.send(&mut store)
    }
}

impl Queue {
    fn send(
        &mut self,
        store: &mut impl FnMut(u64, &UsageBatch) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        while let Some(batch) = self.unsent.front() {
            store(self.sent + 1, batch)?;
            self.unsent.pop_front();
            self.sent += 1;
        }
        Ok(())
    }
}
