//! The state of any kind of limit.

use serde::{Deserialize, Serialize};

use super::Millis;
use super::kinds::{allowance, balance, ban, bucket, hold, once, sliding, window};

/// What is stored for one key. The order of variants and fields is the disk format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum State {
    #[default]
    Empty,
    Bucket(bucket::Use),
    Window(window::Use),
    Sliding(sliding::Use),
    Allowance(allowance::Use),
    // The larger states are boxed, so that a `State` stays at 32 bytes.
    Hold(Box<hold::Use>),
    Once(once::Use),
    Balance(Box<balance::Use>),
    Ban(Box<ban::Use>),
    /// A state that came from Redis, and whose kind is not yet known.
    Untyped(Box<Untyped>),
}

/// Four numbers, which may be a bucket, a sliding window or an allowance. Redis does not record
/// which, so the first limit that reads it decides.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Untyped {
    /// The expiry, the use, and two whose meaning depends on the kind.
    pub(super) numbers: [i64; 4],
    pub(super) in_whole_units: bool,
}

impl Untyped {
    pub fn expires(&self) -> Millis {
        let [expires, ..] = self.numbers;
        expires
    }
}

/// The `per` of a bucket or a sliding window, which decides when its states expire.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LimitPeriod {
    pub is_bucket: bool,
    pub length: Millis,
}

impl State {
    /// Makes the state last long enough for a limit whose period has grown `from` a shorter one.
    ///
    /// A key does not tell which limit it belongs to, so other limits' states may be made to last
    /// longer too. That changes none of their answers.
    pub fn lengthen(&mut self, from: Millis, to: LimitPeriod) {
        match self {
            Self::Bucket(used) if to.is_bucket => used.lengthen(from, to.length),
            Self::Sliding(used) if !to.is_bucket => used.lengthen(from, to.length),
            _ => {}
        }
    }

    /// Whether this is a [`Once`] mark rather than a counter.
    pub fn is_mark(&self) -> bool {
        matches!(self, Self::Once(_))
    }

    /// From this time on the state says nothing and can be dropped.
    pub fn expires(&self) -> Millis {
        match self {
            Self::Empty => 0,
            Self::Bucket(used) => used.expires(),
            Self::Window(used) => used.expires(),
            Self::Sliding(used) => used.expires(),
            Self::Allowance(used) => used.expires(),
            Self::Hold(used) => used.expires(),
            Self::Once(used) => used.expires(),
            Self::Balance(used) => used.expires(),
            Self::Ban(used) => used.expires(),
            Self::Untyped(used) => used.expires(),
        }
    }
}
