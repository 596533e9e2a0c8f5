//! Why a look-up, a settlement or a change failed. A decision never does.

use crate::ledger::LedgerError;
use crate::store::StoreError;

/// The server turns each of these into a status code of its own.
#[derive(Debug, thiserror::Error)]
pub enum EngineError {
    #[error("{0}")]
    UnknownDomain(String),
    /// What was asked is wrong, and the message says how.
    #[error("{0}")]
    Invalid(String),
    #[error("the usage token is missing, altered or expired")]
    Forbidden,
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Ledger(#[from] LedgerError),
}
