//! The back ends that can keep Weir's state: memory, a data folder and Redis.
//!
//! [`Stores::open`] is the one place that chooses among them. All else works through the interfaces
//! of the counters, the overrides and the ledger, and through [`interface::Backend`] for what is left.

mod data_folder;
mod interface;
mod redis;
mod stores;
#[cfg(test)]
pub mod testing;

pub use stores::{
    DEFAULT_MAX_KEYS, DEFAULT_MAX_MARKS, DEFAULT_MAX_OVERRIDES, Location, StoreOptions, Stores,
};
