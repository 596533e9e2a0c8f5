//! What every piece of work on the ledger needs, and how values are encoded.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::values::{Leases, ValueStore};
use crate::ledger::error::LedgerError;
use crate::ledger::interface::StreamOptions;
use crate::limit::Millis;
use crate::policy::{Name, Retention};
use crate::random::random;
use crate::telemetry::Metrics;

/// The first byte of every stored value but a batch.
const VERSION: u8 = 1;
/// What there is for each subject is spread over this many values, so that none grows large. The
/// first byte of a digest says which.
pub const PARTS: usize = 256;

/// The ledger as one piece of work sees it, with one time and one set of policies throughout.
pub struct Work<'l> {
    pub values: &'l dyn ValueStore,
    pub leases: &'l Leases,
    pub metrics: &'l Metrics,
    pub now: Millis,
    pub stream: StreamOptions,
    /// Of the domains whose policies have a ledger now.
    pub retentions: Arc<BTreeMap<Name, Retention>>,
}

impl Work<'_> {
    pub fn read_one(&self, name: &str) -> Result<Option<Vec<u8>>, LedgerError> {
        Ok(self.values.read(&[name.into()])?.pop().flatten())
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    // It cannot fail on values in memory.
    postcard::to_extend(value, vec![VERSION]).unwrap_or_default()
}

pub fn decode<'b, T: Deserialize<'b>>(bytes: &'b [u8]) -> Result<T, LedgerError> {
    let Some(contents) = bytes.strip_prefix(&[VERSION]) else {
        return Err(LedgerError::Damaged(
            "it was written by a newer Weir".into(),
        ));
    };
    Ok(postcard::from_bytes(contents)?)
}

/// For a value that is absent until something is put in it.
pub fn decode_or_default<'b, T: Deserialize<'b> + Default>(
    bytes: &'b Option<Vec<u8>>,
) -> Result<T, LedgerError> {
    match bytes {
        Some(bytes) => decode(bytes),
        None => Ok(T::default()),
    }
}

pub fn random_id() -> Result<u64, LedgerError> {
    let bytes = random().map_err(|error| LedgerError::Damaged(error.to_string()))?;
    Ok(u64::from_le_bytes(bytes))
}
