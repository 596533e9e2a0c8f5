//! The ledger: usage that one can bill from.
//!
//! ```text
//! decision -> journal --deposit--> inbox --seal--> stream of chunks --post--> pages of hours and days
//!             (memory)                                  '-> readers, delivery       '-> reports
//! ```
//!
//! Each step is safe to repeat, so a replica may die anywhere. Only the journal is touched by a
//! decision. The rest blocks.

mod journal;
#[cfg(test)]
mod journal_tests;
pub mod paged;
mod record;
mod rows;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::limit::{DAY, Millis};
use crate::policy::{Name, Retention};
use crate::store::{Store, StoreError};
use crate::telemetry::Metrics;
pub use journal::Journal;
pub use paged::export::Piece;
pub use paged::report::{Grouping, Interval, Query, ReportPage, Row, parse_time, this_month};
pub use record::{Alert, Chunk, Line, OTHERS, Record, Sums, pairs};

/// In every stored value but a batch, first.
const VERSION: u8 = 1;
/// Subjects are spread over this many pages of each period.
const PARTS: usize = 256;

#[derive(Clone, Copy)]
pub struct StreamOptions {
    pub keep_for: Millis,
    pub most_records: u64,
    /// Then records wait for their delivery, as long as there is room.
    pub is_delivered: bool,
}

impl Default for StreamOptions {
    fn default() -> Self {
        Self {
            keep_for: 7 * DAY,
            most_records: 5_000_000,
            is_delivered: false,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum LedgerError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("the ledger cannot be read: {0}")]
    Damaged(String),
    #[error("{0}")]
    Invalid(String),
    /// What was asked for is no longer kept.
    #[error("{0}")]
    Gone(String),
}

/// The stored ledger, for one piece of work.
pub struct Ledger<'l> {
    pub store: &'l Store,
    pub metrics: &'l Metrics,
    pub now: Millis,
    pub stream: StreamOptions,
    /// Of the domains whose policies have a ledger now.
    pub retentions: BTreeMap<Name, Retention>,
}

fn encode(value: &impl Serialize) -> Option<Vec<u8>> {
    // It cannot fail on values in memory, and is an `Option` only as the shelf wants it.
    Some(postcard::to_extend(value, vec![VERSION]).unwrap_or_default())
}

fn decode<'b, T: Deserialize<'b>>(bytes: &'b [u8]) -> Result<T, LedgerError> {
    let newer = || LedgerError::Damaged("it was written by a newer Weir".into());
    Ok(postcard::from_bytes(
        bytes.strip_prefix(&[VERSION]).ok_or_else(newer)?,
    )?)
}

fn decode_or_default<'b, T: Deserialize<'b> + Default>(
    bytes: &'b Option<Vec<u8>>,
) -> Result<T, LedgerError> {
    bytes.as_deref().map_or_else(|| Ok(T::default()), decode)
}

impl From<postcard::Error> for LedgerError {
    fn from(error: postcard::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}

fn random_id() -> Result<u64, LedgerError> {
    let bytes = crate::store::random().map_err(|error| LedgerError::Damaged(error.to_string()))?;
    Ok(u64::from_le_bytes(bytes))
}

impl Ledger<'_> {
    fn read_one(&self, name: &str) -> Result<Option<Vec<u8>>, LedgerError> {
        Ok(self.store.read_shelf(&[name.into()])?.pop().flatten())
    }
}
