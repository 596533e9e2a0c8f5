//! What every kind of limit is asked, and what it answers.

use super::units::{Micros, Millis, UNLIMITED};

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
    pub(super) fn new(used: Micros, capacity: Micros, reset: Millis) -> Self {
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
pub(super) trait Machine {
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
