//! Token bucket with continuous, exact refill.

use num_integer::Integer as _;
use serde::{Deserialize, Serialize};

use crate::limit::{
    CLOCK_TOLERANCE, Machine, Micros, Millis, NEVER, Op, Reading, UNLIMITED, Verdict,
};

/// The rule of a token bucket. Its refund tag is the time at which the charge would be refilled.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bucket {
    /// How much is refilled in one `period`.
    pub rate: Micros,
    /// The most that the bucket holds, which a policy calls its `burst`.
    pub size: Micros,
    /// This is in milliseconds, and is never zero.
    pub period: u32,
}

/// The stored state of a bucket. The use at time `at` is exactly `used - carry / period`.
// Packed so that `State`, tag included, is 32 bytes.
/// What has been taken from a bucket and has not refilled yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[repr(C, packed(4))]
pub struct Use {
    pub(in crate::limit) used: Micros,
    pub(in crate::limit) at: Millis,
    /// When the bucket will be full again, at the rate that was in force at `at`.
    pub(in crate::limit) full_at: Millis,
    /// The remainder of the last refill's division, which is kept so that refills never drift.
    pub(in crate::limit) carry: u32,
}

impl Use {
    pub fn expires(&self) -> Millis {
        self.full_at
    }

    /// Makes the state last as it would have, had its period been `to` rather than `from`.
    pub fn lengthen(&mut self, from: Millis, to: Millis) {
        let wait = (self.full_at - self.at) as u128 * to as u128;
        self.full_at = (self.at as u128 + wait.div_ceil(from as u128)).min(NEVER as u128) as Millis;
    }
}

impl Bucket {
    /// Returns the state as of `now`. The caller must work out `full_at` again if it changes the
    /// use.
    fn refilled(&self, state: &Use, now: Millis) -> Use {
        // If the clock has stepped back, the same stretch of time must not refill the bucket twice.
        let at = now.max(state.at);
        if state.used == 0 || self.rate == UNLIMITED {
            return Use {
                at,
                ..Use::default()
            };
        }
        // A reload may have shortened the period since the carry was written.
        let carry = state.carry.min(self.period - 1);
        if at == state.at {
            return Use { carry, ..*state };
        }
        // This is in millionths times `period`, so that nothing is rounded.
        let gained = (at - state.at) as u128 * self.rate as u128 + u128::from(carry);
        if gained >= state.used as u128 * u128::from(self.period) {
            return Use {
                at,
                ..Use::default()
            };
        }
        let (whole, carry) = gained.div_rem(&self.period.into());
        Use {
            used: state.used - whole as Micros,
            at,
            carry: carry as u32,
            ..*state
        }
    }

    /// Returns how much of a charge is still to be refilled, given that it would all be by
    /// `full_at`.
    ///
    /// Only that much can be refunded. Time has made good the rest, and refunding it too would let
    /// late receipts add up to a larger burst.
    fn unrefilled(&self, full_at: Millis, now: Millis) -> Micros {
        if full_at == NEVER {
            return UNLIMITED;
        }
        let refill = (full_at - now).max(0) as u128 * self.rate as u128 / u128::from(self.period);
        refill.min(UNLIMITED as u128) as Micros
    }

    /// Returns when `amount` more will have been refilled.
    fn refilled_at(&self, state: &Use, amount: Micros) -> Millis {
        if self.rate == 0 {
            return NEVER;
        }
        let owed = amount as u128 * u128::from(self.period) - u128::from(state.carry);
        let wait = owed.div_ceil(self.rate as u128).min(NEVER as u128) as Millis;
        (state.at + wait).min(NEVER)
    }
}

impl Machine for Bucket {
    type Use = Use;

    fn check(&self, state: &Use, now: Millis, need: Micros) -> Verdict {
        if need > self.size {
            return Verdict::TooLarge;
        }
        // Refilling can only help, so there is no need to work it out if the request fits already.
        if state.used <= self.size - need {
            return Verdict::Fits;
        }
        let state = self.refilled(state, now);
        let excess = state.used - (self.size - need);
        if excess <= 0 || self.size == UNLIMITED {
            return Verdict::Fits;
        }
        // The state expires at `full_at`, so no wait is longer, even if the rate has been lowered.
        match self.refilled_at(&state, excess).min(state.full_at) {
            NEVER => Verdict::Full,
            time => Verdict::Wait(time - now),
        }
    }

    fn apply(&self, state: &mut Use, now: Millis, op: Op) -> Millis {
        let mut next = self.refilled(state, now);
        next.used = match op {
            Op::Take { .. } if self.rate == UNLIMITED => 0,
            Op::Take { amount, .. } => next.used.saturating_add(amount),
            Op::Refund { amount, refund_tag } => {
                next.used - amount.min(self.unrefilled(refund_tag, next.at))
            }
            Op::Release(amount) | Op::Grant(amount) => next.used - amount,
            _ => return 0,
        };
        *state = match next.used {
            ..=0 => Use::default(),
            used => Use {
                full_at: self.refilled_at(&next, used),
                ..next
            },
        };
        state.full_at
    }

    fn clock_corrected(&self, state: &Use, now: Millis) -> Option<Use> {
        let full_at = if state.full_at == NEVER {
            NEVER
        } else {
            state.full_at - (state.at - now)
        };
        (state.at > now + CLOCK_TOLERANCE).then_some(Use {
            at: now,
            full_at,
            ..*state
        })
    }

    fn read(&self, state: &Use, now: Millis) -> Reading {
        let state = self.refilled(state, now);
        let reset = match state.used {
            0 => now,
            used => self.refilled_at(&state, used).min(state.full_at),
        };
        Reading::new(state.used, self.size, reset)
    }
}
