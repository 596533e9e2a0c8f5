//! Everything that an expression can read.

use crate::limit::{Micros, Millis};
use crate::policy::pattern::Pattern;
use crate::policy::value::attribute::{Assignment, Attribute, AttributeSet, Value};
use crate::policy::{Name, Ratio};

/// One request's values. The later fields are filled in as they become known.
#[derive(Clone, Debug, Default)]
pub struct Inputs<'a> {
    /// The value of each attribute, in the order of `attributes`.
    values: Vec<Value<'a>>,
    /// The table cells that are overridden. If a cell is there twice, the later one wins.
    pub cells: Vec<Assignment>,
    /// The call's `hits_addend`, or 1 if it has none.
    pub hits: i64,
    /// The route that matched, or that is being tried.
    pub route: Option<RouteInputs<'a>>,
    /// The policy's declarations of the attributes.
    pub attributes: &'a [Attribute],
    /// When the request was decided.
    pub now: Millis,
    pub cost: Ratio,
    pub response: Response,
}

/// What an expression can read of the request's route.
#[derive(Clone, Copy, Debug)]
pub struct RouteInputs<'a> {
    pub name: &'a str,
    /// The pattern that the path matched, if the route has any.
    pub pattern: Option<&'a Pattern>,
}

/// What is known of the response. By default, nothing is.
#[derive(Clone, Debug, Default)]
pub struct Response {
    pub status: Option<u16>,
    /// What is known of each of the policy's measures, in their order. It is empty until a
    /// settlement.
    pub measures: Vec<Finding>,
}

impl Response {
    /// Whether it has come, with a status that says that it is no success.
    pub fn has_failure_status(&self) -> bool {
        const FIRST_FAILURE_STATUS: u16 = 300;
        self.status
            .is_some_and(|status| status >= FIRST_FAILURE_STATUS)
    }
}

/// What a settlement knows of one measure.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding {
    Reported(Ratio),
    /// This much has been seen, and more was cut off or unreadable.
    Partial(Ratio),
    /// The whole response has been read, and does not have it.
    Absent,
    /// It was looked for, but the response was cut, or it or this figure was unreadable.
    Unknown,
    /// The caller that settles has said nothing of it.
    LeftOut,
}

impl Finding {
    /// The amount that has been seen, if any has.
    pub fn amount(self) -> Option<Ratio> {
        match self {
            Self::Reported(amount) | Self::Partial(amount) => Some(amount),
            Self::Absent | Self::Unknown | Self::LeftOut => None,
        }
    }
}

impl<'a> Inputs<'a> {
    /// Each attribute starts at its default.
    pub fn new(attributes: &'a [Attribute]) -> Self {
        Self {
            values: attributes
                .iter()
                .map(|attribute| attribute.default.borrowed())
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

    /// Returns the first of `wanted` that has no value.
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

    /// Returns the row of its table that an attribute names.
    pub fn row(&self, index: usize) -> Option<usize> {
        self.values[index].row()
    }
}

/// What a reply's templates can read besides the [`Inputs`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Answer<'a> {
    pub now: Millis,
    /// The limit that `limit.` means in a template.
    pub limit: Option<&'a LimitStatus>,
    /// The limits that `limits.NAME.` can name.
    pub limits: &'a [LimitStatus],
    /// The status, code, message and wait are what `refusal.` reads.
    pub status: u16,
    pub code: &'a str,
    pub message: &'a str,
    pub retry_after: Millis,
    /// How many of the subject's requests were refused in the last 24 hours.
    pub refusals: i64,
    /// How many of those were refused with 429.
    pub rate_limited: i64,
}

impl<'a> Answer<'a> {
    /// Returns the limit at a position in the policy, or for `None` the one that `limit.` means. A
    /// limit in shadow mode cannot be named.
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
    /// Its position among the policy's limits.
    pub position: usize,
    /// The policy's `limit`.
    pub size: Micros,
    /// The most that can be in use: a bucket's burst, or the size with what was granted.
    pub capacity: Micros,
    pub used: Micros,
    pub remaining: Micros,
    /// What a balance has drawn in this period beyond its capacity.
    pub overage: Micros,
    /// It is a ban that is in force, until `reset`.
    pub is_banned: bool,
    /// When the use is back at zero; `None` if time alone does not bring it there.
    pub reset: Option<Millis>,
    /// When the oldest request in a sliding window stops counting; otherwise as `reset`.
    pub next: Option<Millis>,
    /// The policy's `per`, for a limit that has one.
    pub window: Option<Millis>,
    /// What the request drew, or would have drawn.
    pub amount: Micros,
    /// The request did not fit.
    pub exceeded: bool,
    /// The limit counts, but refuses nothing.
    pub shadow: bool,
}
