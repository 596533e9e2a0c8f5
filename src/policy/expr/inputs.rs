//! Everything that an expression can read.

use crate::limit::{Micros, Millis};
use crate::policy::pattern::Pattern;
use crate::policy::value::attribute::{Assignment, Attribute, AttributeSet, Value};
use crate::policy::{Name, Ratio};

/// One request's values. The later fields are filled in as they become known.
#[derive(Clone, Debug, Default)]
pub struct Inputs<'a> {
    /// One for each attribute.
    values: Vec<Value<'a>>,
    /// Overridden table cells; the last one for a cell wins.
    pub cells: Vec<Assignment>,
    pub hits: i64,
    /// The route's name and the pattern that matched, if it has one.
    pub route: Option<(&'a str, Option<&'a Pattern>)>,
    pub attributes: &'a [Attribute],
    /// When the request was decided.
    pub now: Millis,
    pub cost: Ratio,
    /// After the response: its status, then each of the policy's measures.
    pub response: Vec<Option<Ratio>>,
}

impl<'a> Inputs<'a> {
    /// Each attribute starts at its default.
    pub fn new(attributes: &'a [Attribute]) -> Self {
        Self {
            values: attributes
                .iter()
                .map(|own| own.default.borrowed())
                .collect(),
            attributes,
            ..Self::default()
        }
    }

    pub fn set(&mut self, index: usize, value: Value<'a>) {
        self.values[index] = value;
    }

    pub fn get(&self, index: usize) -> &Value<'a> {
        &self.values[index]
    }

    pub fn has(&self, index: usize) -> bool {
        !matches!(self.values[index], Value::Missing)
    }

    /// The first of `wanted` that has no value.
    pub fn first_missing(&self, wanted: AttributeSet) -> Option<usize> {
        wanted.iter().find(|index| !self.has(*index))
    }

    pub fn text(&self, index: usize) -> Option<&[u8]> {
        if let Value::Text(text) = &self.values[index] {
            Some(text)
        } else {
            None
        }
    }

    pub fn row(&self, index: usize) -> Option<usize> {
        if let Value::Row(row) = self.values[index] {
            Some(row)
        } else {
            None
        }
    }
}

/// What a reply's templates can read besides the [`Inputs`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Answer<'a> {
    pub now: Millis,
    /// The one that `limit.` means, and all that can be named.
    pub limit: Option<&'a LimitStatus>,
    pub limits: &'a [LimitStatus],
    pub status: u16,
    pub code: &'a str,
    pub message: &'a str,
    pub retry_after: Millis,
    pub refusals: i64,
    pub rate_limited: i64,
}

impl<'a> Answer<'a> {
    /// The limit at a position in the policy, or else the usual one.
    pub fn limit(&self, position: Option<usize>) -> Option<&'a LimitStatus> {
        let Some(position) = position else {
            return self.limit;
        };
        self.limits
            .iter()
            .find(|limit| limit.position == position && !limit.shadow)
    }
}

/// One limit as a caller sees it. A limit that counts whole units shows whole numbers: use is
/// rounded up and what remains is rounded down.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LimitStatus {
    pub name: Name,
    /// In its policy.
    pub position: usize,
    /// The policy's `limit`.
    pub size: Micros,
    /// The most that can be in use: a bucket's burst, or the size with what was granted.
    pub capacity: Micros,
    pub used: Micros,
    pub remaining: Micros,
    /// Of a balance: what this period has drawn beyond its capacity.
    pub overage: Micros,
    /// It is a ban that is in force, until `reset`.
    pub is_banned: bool,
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
