//! A mark that can be set once: for receipts, confirmation tokens and request ids.

use serde::{Deserialize, Serialize};

use crate::limit::{Machine, Micros, Millis, Op, Reading, UNIT, Verdict};

/// The rule of a mark. A `Take` sets the mark, and any other change clears it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Once {
    /// When a mark that is set now expires.
    pub until: Millis,
}

/// The stored state of a mark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Use {
    /// When the mark expires, or zero if it is not set.
    pub(in crate::limit) until: Millis,
}

impl Use {
    pub fn expires(&self) -> Millis {
        self.until
    }
}

impl Machine for Once {
    type Use = Use;

    fn check(&self, state: &Use, _now: Millis, _need: Micros) -> Verdict {
        if state.until == 0 {
            Verdict::Fits
        } else {
            Verdict::Full
        }
    }

    fn apply(&self, state: &mut Use, _now: Millis, op: Op) -> Millis {
        state.until = if matches!(op, Op::Take { .. }) {
            self.until
        } else {
            0
        };
        0
    }

    fn read(&self, state: &Use, _now: Millis) -> Reading {
        let used = if state.until == 0 { 0 } else { UNIT };
        Reading::new(used, UNIT, state.until)
    }
}
