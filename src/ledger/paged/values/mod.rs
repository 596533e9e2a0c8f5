//! Where a paged ledger keeps its values. The data folder's [`ValueStore`] is in `backend/`, with
//! the rest of its file.

mod interface;
mod lease;
mod memory;
mod redis;

pub use interface::{Deposited, INBOX, Item, Job, ValueStore, batch_name};
pub use lease::{Lease, Leases};
pub use memory::MemoryValues;
pub use redis::RedisValues;
