//! What a policy asks of the ledger.

use serde::{Deserialize, Serialize};

use crate::limit::{DAY, Millis};

/// A policy's `ledger` section.
#[derive(Debug)]
pub struct LedgerTerms {
    /// The attributes of the policy's subject that are not dimensions.
    pub subject: Vec<usize>,
    /// The attributes that usage is broken down by, sorted by name.
    pub dimensions: Vec<usize>,
    pub retention: Retention,
    /// How many days the plan's own usage endpoint shows.
    pub history: i64,
}

/// How much of a domain's usage the ledger keeps. It is stored with the ledger, so the order of
/// the fields is part of the stored format.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Retention {
    /// How long the sums of each hour are kept.
    pub hours: Millis,
    /// How long the sums of each day are kept.
    pub days: Millis,
    /// How many unlisted subjects get rows of their own. Further ones are summed together.
    pub max_subjects: u64,
}

impl Default for Retention {
    fn default() -> Self {
        Self {
            hours: 7 * DAY,
            days: 400 * DAY,
            max_subjects: 200_000,
        }
    }
}
