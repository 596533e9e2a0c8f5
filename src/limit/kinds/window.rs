//! Fixed window. [`crate::limit::Period`] says where each one ends.

use serde::{Deserialize, Serialize};

use crate::limit::{
    CLOCK_TOLERANCE, Machine, Micros, Millis, Op, Reading, UNLIMITED, Verdict, raised,
};

/// The rule of a fixed window. Its refund tag is the end of the window that was charged.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Window {
    pub limit: Micros,
    /// The end of a window that opens now. One that is in use keeps its own end, so neither a clock
    /// stepping back nor a new anchor opens a fresh one.
    pub end: Millis,
    /// No window of this limit lasts longer.
    pub longest: Millis,
}

/// The stored state of a fixed window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Use {
    pub(in crate::limit) used: Micros,
    /// Credit on top of the limit, which ends with this window.
    pub(in crate::limit) granted: Micros,
    pub(in crate::limit) end: Millis,
}

impl Use {
    pub fn expires(&self) -> Millis {
        if self.used == 0 && self.granted == 0 {
            0
        } else {
            self.end
        }
    }
}

impl Window {
    /// Returns when the window ends. Only use fixes that time. A grant does not, since whoever
    /// granted may not have known the anchor.
    fn end_of(&self, state: &Use) -> Millis {
        if state.used == 0 { self.end } else { state.end }
    }
}

impl Machine for Window {
    type Use = Use;

    fn check(&self, state: &Use, now: Millis, need: Micros) -> Verdict {
        let capacity = raised(self.limit, state.granted);
        if capacity == UNLIMITED || state.used <= capacity - need {
            Verdict::Fits
        } else if need > capacity {
            Verdict::TooLarge
        } else if need > self.limit {
            // It fits only with granted credit, which ends with this window.
            Verdict::Full
        } else {
            Verdict::Wait(self.end_of(state) - now)
        }
    }

    fn apply(&self, state: &mut Use, _now: Millis, op: Op) -> Millis {
        state.end = self.end_of(state);
        match op {
            Op::Take { amount, .. } => state.used = state.used.saturating_add(amount),
            // The window that was charged has ended, and its refund must not make room in this one.
            Op::Refund { refund_tag, .. } if refund_tag != state.end => {}
            Op::Refund { amount, .. } | Op::Release(amount) => {
                state.used = (state.used - amount).max(0);
            }
            Op::Grant(amount) => state.granted = state.granted.saturating_add(amount),
            _ => {}
        }
        state.end
    }

    fn clock_corrected(&self, state: &Use, now: Millis) -> Option<Use> {
        // Only a clock that was ahead can have written an end that is this far away.
        (state.end > now + self.longest + CLOCK_TOLERANCE).then_some(Use {
            end: self.end,
            ..*state
        })
    }

    fn read(&self, state: &Use, _now: Millis) -> Reading {
        let capacity = raised(self.limit, state.granted);
        Reading::new(state.used, capacity, self.end_of(state))
    }
}
