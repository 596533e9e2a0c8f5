//! Lifetime allowance that can be earned, with a higher ceiling and a trickle past it.

use serde::{Deserialize, Serialize};

use crate::limit::{
    CLOCK_TOLERANCE, Machine, Micros, Millis, NEVER, Op, Reading, UNIT, UNLIMITED, Verdict, raised,
};

/// The rule of an allowance. If a charge passes as a trickle, its refund tag is the time of the
/// next trickle; otherwise it is zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Allowance {
    /// The limit before anything is earned.
    pub base: Micros,
    /// Earnings count in whole units, rounded down.
    pub whole: bool,
    pub ceiling: Ceiling,
    /// Past the ceiling one unit passes this often; zero for none.
    pub trickle: Millis,
}

/// How far a route may go past the limit: the use may reach `min(limit + plus, limit * times)`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ceiling {
    pub plus: Micros,
    pub times: Option<i64>,
}

impl Ceiling {
    /// The ceiling of a route that may not go past the limit.
    pub const THE_LIMIT: Self = Self {
        plus: 0,
        times: None,
    };
}

/// The stored state of an allowance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Use {
    pub(in crate::limit) used: Micros,
    pub(in crate::limit) earned: Micros,
    /// The earliest time at which another request may pass beyond the ceiling.
    pub(in crate::limit) next_trickle: Millis,
}

impl Use {
    pub fn expires(&self) -> Millis {
        if self.used == 0 && self.earned == 0 {
            0
        } else {
            NEVER
        }
    }
}

impl Allowance {
    /// Returns the base with what has been earned.
    fn limit(&self, state: &Use) -> Micros {
        // Earnings are stored exactly and rounded only here, so that fractions add up.
        let earned = if self.whole {
            state.earned / UNIT * UNIT
        } else {
            state.earned
        };
        raised(self.base, earned)
    }

    fn is_under_ceiling(&self, state: &Use, need: Micros) -> bool {
        let limit = self.limit(state);
        let Ceiling { plus, times } = self.ceiling;
        let multiple = times.map_or(UNLIMITED, |times| limit.saturating_mul(times));
        limit == UNLIMITED || state.used <= raised(limit, plus).min(multiple) - need
    }

    /// Whether there is a trickle, and the request is small enough for it.
    fn can_trickle(&self, need: Micros) -> bool {
        self.trickle > 0 && (1..=UNIT).contains(&need)
    }
}

impl Machine for Allowance {
    type Use = Use;

    fn check(&self, state: &Use, now: Millis, need: Micros) -> Verdict {
        if self.is_under_ceiling(state, need) {
            Verdict::Fits
        } else if !self.can_trickle(need) {
            Verdict::Full
        } else if now >= state.next_trickle {
            Verdict::Fits
        } else {
            Verdict::Wait(state.next_trickle - now)
        }
    }

    fn apply(&self, state: &mut Use, now: Millis, op: Op) -> Millis {
        let mut refund_tag = 0;
        match op {
            Op::Take { amount, need } => {
                if self.can_trickle(need) && !self.is_under_ceiling(state, need) {
                    state.next_trickle = now + self.trickle;
                    refund_tag = state.next_trickle;
                }
                state.used = state.used.saturating_add(amount);
            }
            Op::Refund { amount, refund_tag } => {
                state.used = (state.used - amount).max(0);
                // If the refunded request was the latest to trickle, its turn is given back too.
                if refund_tag == state.next_trickle {
                    state.next_trickle = 0;
                }
            }
            Op::Release(amount) => state.used = (state.used - amount).max(0),
            Op::Grant(amount) => state.earned = state.earned.saturating_add(amount),
            _ => {}
        }
        refund_tag
    }

    fn clock_corrected(&self, state: &Use, now: Millis) -> Option<Use> {
        let next_trickle = now + self.trickle;
        (state.next_trickle > next_trickle + CLOCK_TOLERANCE).then_some(Use {
            next_trickle,
            ..*state
        })
    }

    fn read(&self, state: &Use, _now: Millis) -> Reading {
        Reading::new(state.used, self.limit(state), NEVER)
    }
}
