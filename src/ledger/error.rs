//! Why the ledger could not answer.

use crate::store::StoreError;

/// The server turns each of these into a status code of its own.
#[derive(Debug, thiserror::Error)]
pub enum LedgerError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("the ledger cannot be read: {0}")]
    Damaged(String),
    /// The question is wrong, and the message says how.
    #[error("{0}")]
    Invalid(String),
    /// What was asked for is no longer kept.
    #[error("{0}")]
    Gone(String),
}

impl From<postcard::Error> for LedgerError {
    fn from(error: postcard::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}
