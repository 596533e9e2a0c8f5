//! Everything that an expression can read.

use super::attribute::{Assignment, Value};
use super::{Name, Ratio};
use crate::limit::{Micros, Millis};

/// One request's values. The later fields are filled in as they become known.
#[derive(Debug)]
pub struct Facts<'a> {
    /// One for each of the policy's attributes.
    pub values: Vec<Value<'a>>,
    /// Overridden table cells; the last one for a cell wins.
    pub cells: Vec<Assignment>,
    pub hits: Ratio,
    pub cost: Ratio,
    /// After the response: its status, then each of the policy's measures.
    pub response: Vec<Option<Ratio>>,
}

/// What a reply's templates can read besides the [`Facts`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Answer<'a> {
    pub now: Millis,
    pub limit: Option<&'a LimitStatus>,
    pub status: u16,
    pub code: &'a str,
    pub message: &'a str,
    pub retry_after: i64,
    pub refusals: i64,
    pub rate_limited: i64,
}

/// One limit as a caller sees it. A limit that counts whole units shows whole numbers: use is
/// rounded up and what remains is rounded down.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LimitStatus {
    pub name: Name,
    /// The policy's `limit`.
    pub size: Micros,
    /// The most that can be in use: a bucket's burst, or the size with what was granted.
    pub capacity: Micros,
    pub used: Micros,
    pub remaining: Micros,
    /// When the use is back at zero; `None` if time alone does not bring it there.
    pub reset: Option<Millis>,
    /// When the oldest request in a sliding window stops counting; otherwise as `reset`.
    pub next: Option<Millis>,
    pub window: Option<Millis>,
    /// What the request drew, or would have.
    pub amount: Micros,
    pub exceeded: bool,
    pub shadow: bool,
}
