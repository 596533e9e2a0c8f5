//! What the three stores (counters, overrides and the ledger) have in common.

pub mod connection;
mod error;
mod signing;
mod trouble;

pub use error::StoreError;
pub use signing::{Secret, SigningKeys};
pub use trouble::Trouble;
