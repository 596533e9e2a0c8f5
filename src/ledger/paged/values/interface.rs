//! What a paged ledger needs of a back end.

use crate::ledger::batch::{BatchKind, UsageBatch};
use crate::store::StoreError;

/// What the names of batches start with.
pub const INBOX: &str = "inbox/";
/// What the names of batches of alerts start with.
const URGENT: &str = "inbox/urgent-";

/// Keeps bytes by name, and does not look inside them. Every method blocks.
///
/// The defaults suit a back end that only one process uses.
pub trait ValueStore: Send + Sync {
    /// Whether the values outlast this process.
    fn is_durable(&self) -> bool {
        true
    }

    /// Moves what the journal has to the inbox, once however often it fails.
    fn deposit(&self) -> Result<(), StoreError>;

    /// In the order of their names, and so each replica's in the order in which it deposited them.
    fn inbox(&self) -> Result<Vec<Deposited>, StoreError>;

    /// One for each name.
    fn read(&self, names: &[String]) -> Result<Vec<Option<Vec<u8>>>, StoreError>;

    /// Writes all the items or none, durably. A write that fails may have landed all the same.
    /// Renews the lease that `token` stands for, or fails as `Busy` if that has passed to another replica.
    fn write(&self, job: Job, token: &str, items: Vec<Item>) -> Result<(), StoreError>;

    /// How many bytes to gather for one write. Large by default, since a commit is what costs.
    fn best_write_size(&self) -> usize {
        4 << 20
    }

    /// A token for [`Self::write`], unless another process has the lease.
    fn take_lease(&self, _job: Job) -> Result<Option<String>, StoreError> {
        Ok(Some(String::new()))
    }

    fn end_lease(&self, _job: Job, _token: &str) {}
}

/// Work that one replica does at a time.
#[derive(Clone, Copy)]
pub enum Job {
    Upkeep,
    Delivery,
}

/// A change to one value.
pub struct Item {
    pub name: String,
    /// `None` removes it.
    pub value: Option<Vec<u8>>,
}

/// A batch in the inbox.
pub struct Deposited {
    pub name: String,
    /// In bytes.
    pub size: usize,
}

impl Item {
    pub fn put(name: String, value: Vec<u8>) -> Self {
        Self {
            name,
            value: Some(value),
        }
    }

    pub fn remove(name: String) -> Self {
        Self { name, value: None }
    }
}

impl Deposited {
    pub fn kind(&self) -> BatchKind {
        if self.name.starts_with(URGENT) {
            BatchKind::Alerts
        } else {
            BatchKind::Rows
        }
    }
}

/// The name in the inbox of the batch that has this `number` among one process's.
pub fn batch_name(batch: &UsageBatch, process: &str, number: u64) -> String {
    let prefix = match batch.kind {
        BatchKind::Rows => INBOX,
        BatchKind::Alerts => URGENT,
    };
    format!("{prefix}{process}-{number:012}")
}
