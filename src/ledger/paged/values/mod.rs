//! The shelf: named values that the ledger keeps in the store, which does not look inside them.
//!
//! Any replica deposits batches in the inbox. Everything else is written under a lease. All of this
//! blocks, so it is for threads that decide nothing.

pub mod redis;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard};

use crate::store::{Backing, Store, StoreError};

/// What the names of batches start with.
pub const INBOX: &str = "inbox/";
pub const URGENT: &str = "inbox/urgent-";

/// A name and its value, or `None` to remove it.
pub type Item = (String, Option<Vec<u8>>);

pub struct UsageBatch {
    pub is_urgent: bool,
    pub bytes: Vec<u8>,
}

/// Where batches come from.
pub trait Outbox: Send + Sync {
    fn is_empty(&self) -> bool;
    /// Sets aside all that there is now. Decisions may be waiting, so this is quick.
    fn cut(&self);
    /// What has been set aside.
    fn take(&self) -> Vec<UsageBatch>;
    /// Takes back what could not be stored, and keeps it and all else within its bounds.
    fn give_back(&self, batches: Vec<UsageBatch>);
}

/// Work that one replica does at a time.
#[derive(Clone, Copy)]
pub enum Job {
    Upkeep,
    Delivery,
}

/// This process's part of the shelf.
#[derive(Default)]
pub struct Local {
    /// The whole shelf, if there is no data folder and no Redis.
    items: Mutex<BTreeMap<String, Vec<u8>>>,
    deposited: Mutex<u64>,
    duties: [Mutex<()>; 2],
    outbox: OnceLock<Arc<dyn Outbox>>,
    pub gate: RwLock<()>,
}

/// The right to write. On Redis it lapses unless it is used every few seconds.
pub struct Lease<'s> {
    store: &'s Store,
    job: Job,
    token: String,
    _local: MutexGuard<'s, ()>,
}

impl UsageBatch {
    pub fn name(&self, run: &str, number: u64) -> String {
        format!(
            "{}{run}-{number:012}",
            if self.is_urgent { URGENT } else { INBOX }
        )
    }
}

impl Local {
    pub fn outbox(&self) -> Option<&dyn Outbox> {
        self.outbox.get().map(|outbox| &**outbox)
    }
}

impl Store {
    pub fn connect_outbox(&self, outbox: Arc<dyn Outbox>) {
        let _ = self.shelf.outbox.set(outbox);
    }

    /// While this is held, no save separates what is charged from what is put in the outbox.
    pub fn together(&self) -> Option<RwLockReadGuard<'_, ()>> {
        matches!(self.backing, Backing::Disk(..)).then(|| self.shelf.gate.read())
    }

    /// Moves what the outbox has to the inbox, once however often it fails.
    pub fn deposit(&self) -> Result<(), StoreError> {
        let Some(outbox) = self.shelf.outbox() else {
            return Ok(());
        };
        match &self.backing {
            Backing::Disk(..) => Ok(self.save()?),
            Backing::Redis(redis) => redis.deposit(outbox),
            Backing::None => {
                let mut number = self.shelf.deposited.lock();
                outbox.cut();
                for batch in outbox.take() {
                    *number += 1;
                    self.shelf
                        .items
                        .lock()
                        .insert(batch.name("", *number), batch.bytes);
                }
                Ok(())
            }
        }
    }

    /// The name and size of each batch, in the order in which a replica deposited them.
    pub fn inbox(&self) -> Result<Vec<(String, usize)>, StoreError> {
        match &self.backing {
            Backing::Disk(_, reader) => reader.inbox(),
            Backing::Redis(redis) => redis.inbox(),
            Backing::None => {
                let items = self.shelf.items.lock();
                let batches = items
                    .range(INBOX.to_owned()..)
                    .take_while(|(name, _)| name.starts_with(INBOX));
                Ok(batches
                    .map(|(name, bytes)| (name.clone(), bytes.len()))
                    .collect())
            }
        }
    }

    pub fn read_shelf(&self, names: &[String]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
        match &self.backing {
            Backing::Disk(_, reader) => reader.read(names),
            Backing::Redis(redis) => redis.read_shelf(names),
            Backing::None => Ok(names
                .iter()
                .map(|name| self.shelf.items.lock().get(name).cloned())
                .collect()),
        }
    }

    /// Fails as `Busy` if somebody else still has it after `wait`.
    pub fn lease(&self, job: Job, wait: Duration) -> Result<Lease<'_>, StoreError> {
        let end = Instant::now() + wait;
        let local = self.shelf.duties[job as usize]
            .try_lock_until(end)
            .ok_or(StoreError::Busy)?;
        let mut token = String::new();
        while let Some(redis) = self.redis().filter(|_| token.is_empty()) {
            match redis.take_lease(job)? {
                Some(taken) => token = taken,
                None if Instant::now() >= end => return Err(StoreError::Busy),
                None => std::thread::sleep(Duration::from_millis(25)),
            }
        }
        Ok(Lease {
            store: self,
            job,
            token,
            _local: local,
        })
    }
}

impl Lease<'_> {
    /// All or none, and durably. After a failure it may be either.
    pub fn write(&self, items: Vec<Item>) -> Result<(), StoreError> {
        match &self.store.backing {
            Backing::Disk(..) if items.is_empty() => {}
            Backing::Disk(disk, _) => disk.lock().write_shelf(items)?,
            Backing::Redis(redis) => redis.write_shelf(self.job, &self.token, items)?,
            Backing::None => {
                let mut shelf = self.store.shelf.items.lock();
                for (name, value) in items {
                    match value {
                        Some(value) => shelf.insert(name, value),
                        None => shelf.remove(&name),
                    };
                }
            }
        }
        Ok(())
    }

    /// For items that need not land together. No one write is large.
    pub fn write_each(&self, items: impl IntoIterator<Item = Item>) -> Result<(), StoreError> {
        // Redis stops for a write, whereas the disk's cost is in the commit.
        let most = if self.store.can_wait() {
            256 << 10
        } else {
            4 << 20
        };
        let mut some = Vec::new();
        let mut size = 0;
        for item in items {
            size += 1024 + item.1.as_ref().map_or(0, Vec::len);
            some.push(item);
            if size >= most {
                self.write(std::mem::take(&mut some))?;
                size = 0;
            }
        }
        if some.is_empty() {
            Ok(())
        } else {
            self.write(some)
        }
    }

    pub fn renew(&self) -> Result<(), StoreError> {
        self.write(Vec::new())
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        // If this fails, it lapses.
        let _ = self
            .store
            .redis()
            .map(|redis| redis.end_lease(self.job, &self.token));
    }
}
