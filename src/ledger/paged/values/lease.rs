//! The right to write, which one thread of one replica has at a time for each job.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::interface::{Item, Job, ValueStore};
use crate::store::StoreError;

const RETRY_PAUSE: Duration = Duration::from_millis(25);
/// What an item costs a write beyond its value, in bytes.
const ITEM_OVERHEAD: usize = 1024;

/// Hands out leases. Threads of this process wait for each other here, and replicas in the store.
pub struct Leases {
    values: Arc<dyn ValueStore>,
    upkeep: Mutex<()>,
    delivery: Mutex<()>,
}

/// Ends when it is dropped. On Redis it also lapses unless it is used every few seconds.
pub struct Lease<'l> {
    values: &'l dyn ValueStore,
    job: Job,
    token: String,
    _in_this_process: MutexGuard<'l, ()>,
}

/// Gathers items that need not land together into writes of a good size.
pub struct Writer<'l> {
    lease: &'l Lease<'l>,
    items: Vec<Item>,
    size: usize,
}

impl Leases {
    pub fn new(values: Arc<dyn ValueStore>) -> Self {
        Self {
            values,
            upkeep: Mutex::default(),
            delivery: Mutex::default(),
        }
    }

    /// Fails as `Busy` if somebody else still has it after `wait`.
    pub fn take(&self, job: Job, wait: Duration) -> Result<Lease<'_>, StoreError> {
        let end = Instant::now() + wait;
        let lock = match job {
            Job::Upkeep => &self.upkeep,
            Job::Delivery => &self.delivery,
        };
        let locked = lock.try_lock_until(end).ok_or(StoreError::Busy)?;
        loop {
            if let Some(token) = self.values.take_lease(job)? {
                return Ok(Lease {
                    values: &*self.values,
                    job,
                    token,
                    _in_this_process: locked,
                });
            }
            if Instant::now() >= end {
                return Err(StoreError::Busy);
            }
            std::thread::sleep(RETRY_PAUSE);
        }
    }
}

impl Lease<'_> {
    /// As [`ValueStore::write`].
    pub fn write(&self, items: Vec<Item>) -> Result<(), StoreError> {
        self.values.write(self.job, &self.token, items)
    }

    pub fn renew(&self) -> Result<(), StoreError> {
        self.write(Vec::new())
    }

    pub fn writer(&self) -> Writer<'_> {
        Writer {
            lease: self,
            items: Vec::new(),
            size: 0,
        }
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.values.end_lease(self.job, &self.token);
    }
}

impl Writer<'_> {
    /// How many items are waiting.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn add(&mut self, item: Item) -> Result<(), StoreError> {
        self.size += ITEM_OVERHEAD + item.value.as_ref().map_or(0, Vec::len);
        self.items.push(item);
        if self.size >= self.lease.values.best_write_size() {
            self.flush()?;
        }
        Ok(())
    }

    /// Writes the items that are waiting. Without this, the last ones are never written.
    pub fn flush(&mut self) -> Result<(), StoreError> {
        if self.items.is_empty() {
            return Ok(());
        }
        self.size = 0;
        self.lease.write(std::mem::take(&mut self.items))
    }
}
