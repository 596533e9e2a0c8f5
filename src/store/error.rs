//! Why a store could not do what it was asked.

/// Operators see these messages in the log and in errors, so each says what to do where it can.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum StoreError {
    #[error("the store holds as much as --max-keys or --max-marks allows")]
    Full,
    #[error("Redis is unavailable: {0}")]
    Unavailable(String),
    #[error(
        "Redis holds format {0}, written by a newer Weir; upgrade, or use another --redis-prefix"
    )]
    NewerFormat(String),
    #[error("there are as many overrides as --max-overrides allows; clear some, or raise it")]
    TooManyOverrides,
    #[error("{0}")]
    Disk(String),
    /// Somebody else has the lease that the work needs.
    #[error("other work on the ledger is under way; try again")]
    Busy,
}
