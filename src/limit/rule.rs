//! Any kind of limit.

use super::{Allowance, Balance, Ban, Bucket, Hold, Micros, Once, Sliding, UNIT, Window};

/// A limit with its sizes worked out for one request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    Bucket(Bucket),
    Window(Window),
    Sliding(Sliding),
    Allowance(Allowance),
    Hold(Hold),
    Once(Once),
    Balance(Balance),
    Ban(Ban),
}

impl Rule {
    /// Returns what the policy calls its `limit`.
    pub fn size(&self) -> Micros {
        match self {
            Self::Bucket(Bucket { rate: size, .. })
            | Self::Window(Window { limit: size, .. })
            | Self::Sliding(Sliding { limit: size, .. })
            | Self::Allowance(Allowance { base: size, .. })
            | Self::Balance(Balance { limit: size, .. })
            | Self::Ban(Ban { limit: size, .. })
            | Self::Hold(Hold { limit: size, .. }) => *size,
            Self::Once(_) => UNIT,
        }
    }
}
