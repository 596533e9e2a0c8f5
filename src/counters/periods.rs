//! Finds the limits whose period has grown.
//!
//! The state of a bucket or a sliding window expires one period after its last use. When a reload
//! makes the period longer, states that were written under the shorter one must be kept for longer.

use std::collections::BTreeMap;

use crate::digest::Digest;
use crate::limit::{LimitPeriod, Millis};

/// The length of each limit's period, by the limit's id.
pub type Periods = BTreeMap<Digest, Millis>;

/// The period of one bucket or sliding window.
#[derive(Clone, Copy, PartialEq)]
pub struct NamedPeriod {
    pub limit: Digest,
    pub period: LimitPeriod,
}

/// A change from a shorter period to a longer one.
#[derive(Clone, Copy)]
pub struct Growth {
    pub from: Millis,
    pub to: LimitPeriod,
}

/// Each different growth from the periods `before` to those of `now`.
pub fn grown(before: &Periods, now: &[NamedPeriod]) -> Vec<Growth> {
    let mut growths = Vec::new();
    for named in now {
        // Zero is what Redis answers for a limit that it has not heard of.
        let from = before.get(&named.limit).copied().unwrap_or(0);
        if (1..named.period.length).contains(&from) {
            growths.push(Growth {
                from,
                to: named.period,
            });
        }
    }
    // A key does not tell whose it is, so a growth applies to all states of its kind and old
    // period. A sliding window's state is changed only once, so the longest is the one to keep.
    growths.sort_by_key(|growth| (growth.to.is_bucket, growth.from, -growth.to.length));
    growths.dedup_by_key(|growth| (growth.to.is_bucket, growth.from));
    growths
}
