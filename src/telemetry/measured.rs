//! The amount of a measure, as events and the ledger carry it.

use crate::limit::UNIT;
use crate::policy::Name;

/// What one or more responses reported for a measure.
#[derive(Clone, Debug, PartialEq)]
pub struct Measured {
    pub name: Name,
    pub millionths: i128,
    /// It may have a fraction, so it is shown as a decimal even when it has none.
    pub is_decimal: bool,
}

impl Measured {
    /// The amount without its fraction.
    pub fn whole(&self) -> u64 {
        u64::try_from(self.millionths / i128::from(UNIT)).unwrap_or(u64::MAX)
    }
}
