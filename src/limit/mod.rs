//! The limits: pure state machines over (state, now, amount).
//!
//! State records use, never capacity. The capacity arrives with each call in a [`Rule`], so a new
//! tier, override or policy applies at once. `counters/redis/lua` mirrors these machines, so a
//! change to one must be made in both.
//!
//! Each kind of limit has a file with two main types: its part of the [`Rule`], and the `Use` that
//! is stored.

mod allowance;
mod balance;
mod ban;
mod bucket;
pub mod fields;
mod hold;
mod once;
mod period;
mod sliding;
#[cfg(test)]
mod tests;
mod units;
mod window;

use serde::{Deserialize, Serialize};

pub use allowance::{Allowance, Ceiling};
pub use balance::Balance;
pub use ban::{Ban, Ladder};
pub use bucket::Bucket;
pub use hold::Hold;
pub use once::Once;
pub use period::{Anchor, Period, time_zone};
pub use sliding::Sliding;
pub use units::*;
pub use window::Window;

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

/// What to do while Redis cannot be reached.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Fallback {
    Allow,
    Deny,
    /// Go on from the use that this replica last saw.
    #[default]
    Local,
}

impl Fallback {
    /// Each choice under the name by which it is written.
    pub const ALL: [(&str, Self); 3] = [
        ("allow", Self::Allow),
        ("deny", Self::Deny),
        ("local", Self::Local),
    ];
}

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
    Untyped(Box<fields::Untyped>),
}

/// What a request does to a limit. Only `Take` can be refused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    /// Changes nothing.
    Read,
    /// Adds `amount` to the use if `need` is free. An overdraft needs less than it takes.
    Take { amount: Micros, need: Micros },
    /// Gives back part of the `Take` that returned `refund_tag`, if that still counts.
    Refund { amount: Micros, refund_tag: Millis },
    /// Lowers the current use.
    Release(Micros),
    /// Raises the capacity, or lowers the use of a limit that keeps no balance.
    Grant(Micros),
    /// Ends all the holdings of one holder.
    ReleaseAll,
    /// Keeps a holder's holdings from lapsing.
    Renew,
    /// Forgets the whole state.
    Reset,
}

impl Op {
    /// Makes a `Take` that needs all of its amount to be free.
    pub fn take(amount: Micros) -> Self {
        Self::Take {
            amount,
            need: amount,
        }
    }

    /// Returns the amount of a `Take`, and otherwise zero.
    pub fn taken(self) -> Micros {
        if let Self::Take { amount, .. } = self {
            amount
        } else {
            0
        }
    }

    /// Whether this can leave state behind where there was none.
    pub fn creates_state(self) -> bool {
        matches!(self, Self::Take { amount, .. } | Self::Grant(amount) if amount > 0)
    }
}

/// Whether a request fits a limit, and if not, what would help.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Verdict {
    #[default]
    Fits,
    /// The same request fits after this long.
    Wait(Millis),
    /// Something must be released or earned first; waiting does not help.
    Full,
    /// It would not fit even if the limit were unused.
    TooLarge,
}

/// A limit's figures at one instant.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Reading {
    /// This can be above `capacity`, after an overdraft or when the limit has been lowered.
    pub used: Micros,
    pub capacity: Micros,
    /// When the use is back at zero, or [`NEVER`].
    pub reset: Millis,
    /// When the oldest entry of a sliding window stops counting; `reset` for other kinds.
    pub next: Millis,
    /// What a balance has drawn in this period beyond its capacity. It is no part of `used`.
    pub overage: Micros,
}

impl Reading {
    fn new(used: Micros, capacity: Micros, reset: Millis) -> Self {
        Self {
            used,
            capacity,
            reset,
            next: reset,
            overage: 0,
        }
    }

    pub fn remaining(&self) -> Micros {
        match self.capacity {
            UNLIMITED => UNLIMITED,
            capacity => capacity - self.used.min(capacity),
        }
    }
}

/// The behaviour of one kind of limit. A state that has expired arrives as the default one.
trait Machine {
    /// What is stored for one key.
    type Use: Default;

    /// Says whether `need` is free.
    fn check(&self, state: &Self::Use, now: Millis, need: Micros) -> Verdict;
    /// Applies `op` whether it fits or not, and returns its refund tag.
    fn apply(&self, state: &mut Self::Use, now: Millis, op: Op) -> Millis;
    fn read(&self, state: &Self::Use, now: Millis) -> Reading;

    /// If `state` was written while the clock was far ahead, returns it as if it had been written
    /// `now`.
    fn clock_corrected(&self, _state: &Self::Use, _now: Millis) -> Option<Self::Use> {
        None
    }
}

/// Runs `$body!(machine, Variant)` for the machine inside a rule.
macro_rules! dispatch {
    ($rule:expr, $body:ident) => {
        match $rule {
            Rule::Bucket(machine) => $body!(machine, Bucket),
            Rule::Window(machine) => $body!(machine, Window),
            Rule::Sliding(machine) => $body!(machine, Sliding),
            Rule::Allowance(machine) => $body!(machine, Allowance),
            Rule::Hold(machine) => $body!(machine, Hold),
            Rule::Once(machine) => $body!(machine, Once),
            Rule::Balance(machine) => $body!(machine, Balance),
            Rule::Ban(machine) => $body!(machine, Ban),
        }
    };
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

// An expired state counts as empty in all of these, so no answer depends on when it is reclaimed.
impl Rule {
    /// Says whether `op` fits, without applying it.
    pub fn check(&self, state: &State, now: Millis, op: Op) -> Verdict {
        let Op::Take { need, .. } = op else {
            return Verdict::Fits;
        };
        macro_rules! check {
            ($machine:ident, $kind:ident) => {
                match state {
                    State::$kind(used) if used.expires() > now => $machine.check(used, now, need),
                    _ => $machine.check(&Default::default(), now, need),
                }
            };
        }
        dispatch!(self, check)
    }

    /// Returns the state to use in place of `state`, if that needs correcting.
    ///
    /// A state from the future becomes the same use as of `now`; left alone, it would count until
    /// the clock had caught up. An untyped state becomes the same use as this kind of limit keeps
    /// it.
    pub fn clock_corrected(&self, state: &State, now: Millis) -> Option<State> {
        if let State::Untyped(untyped) = state {
            let typed = untyped.typed_for(self)?;
            return Some(self.clock_corrected(&typed, now).unwrap_or(typed));
        }
        macro_rules! clock_corrected {
            ($machine:ident, $kind:ident) => {
                match state {
                    State::$kind(used) if used.expires() > now => $machine
                        .clock_corrected(used, now)
                        .map(|used| State::$kind(used.into())),
                    _ => None,
                }
            };
        }
        dispatch!(self, clock_corrected)
    }

    /// Applies `op` whatever the verdict, and returns its refund tag.
    pub fn apply(&self, state: &mut State, now: Millis, op: Op) -> Millis {
        macro_rules! apply {
            ($machine:ident, $kind:ident) => {
                match state {
                    State::$kind(used) if used.expires() > now => $machine.apply(used, now, op),
                    _ => {
                        let mut used = Default::default();
                        let refund_tag = $machine.apply(&mut used, now, op);
                        *state = State::$kind(used.into());
                        refund_tag
                    }
                }
            };
        }
        match op {
            Op::Read => 0,
            Op::Reset => {
                *state = State::Empty;
                0
            }
            _ => dispatch!(self, apply),
        }
    }

    /// Works out by how much `op` would change the overage that is owed, without applying it.
    pub fn overage_change(&self, state: &State, now: Millis, op: Op) -> Micros {
        match (self, state) {
            (Self::Balance(balance), State::Balance(used)) if used.expires() > now => {
                balance.change(&mut used.clone(), now, op)
            }
            (Self::Balance(balance), _) => balance.change(&mut Default::default(), now, op),
            _ => 0,
        }
    }

    pub fn read(&self, state: &State, now: Millis) -> Reading {
        macro_rules! read {
            ($machine:ident, $kind:ident) => {
                match state {
                    State::$kind(used) if used.expires() > now => $machine.read(used, now),
                    _ => $machine.read(&Default::default(), now),
                }
            };
        }
        dispatch!(self, read)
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
