//! A mark that can be set once: for receipts, confirmation tokens and request ids.

use serde::{Deserialize, Serialize};

use super::{Machine, Micros, Millis, Op, Reading, UNIT, Verdict};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Once {
    pub until: Millis,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Use {
    pub(super) until: Millis,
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
        Reading::new(if state.until == 0 { 0 } else { UNIT }, UNIT, state.until)
    }
}
