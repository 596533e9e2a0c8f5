//! A ban that follows from too many strikes in a sliding window, and is longer each time.

use serde::{Deserialize, Serialize};

use super::sliding;
use crate::limit::{Machine, Micros, Millis, Op, Reading, SECOND, Sliding, UNIT, Verdict};

/// The lengths of successive bans in seconds. The last stands for all later ones.
pub type Ladder = [u32; 8];

/// The rule of a ban. A `Take` adds strikes, and its refund tag is that of a sliding window.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ban {
    /// How many strikes start a ban. It is at least one whole unit.
    pub limit: Micros,
    /// How long a strike counts.
    pub window: Millis,
    /// This long after a ban has ended, the ladder starts again.
    pub memory: Millis,
    pub ladder: Ladder,
}

/// The stored state of a ban.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Use {
    pub(in crate::limit) strikes: sliding::Use,
    /// When the latest ban ends.
    pub(in crate::limit) until: Millis,
    /// How many bans there have been, up to the ladder's last step.
    pub(in crate::limit) bans: u8,
    /// When `bans` is forgotten.
    pub(in crate::limit) remembered_until: Millis,
}

impl Use {
    pub fn expires(&self) -> Millis {
        self.strikes.expires().max(self.remembered_until)
    }

    /// Returns the strikes, or none if they have expired. They can expire before the rest of the
    /// state.
    fn live_strikes(&self, now: Millis) -> sliding::Use {
        if self.strikes.expires() > now {
            self.strikes.clone()
        } else {
            sliding::Use::default()
        }
    }
}

impl Ban {
    /// Returns the sliding window that counts the strikes.
    fn strikes(&self) -> Sliding {
        Sliding {
            limit: self.limit,
            window: self.window,
        }
    }
}

impl Machine for Ban {
    type Use = Use;

    fn check(&self, state: &Use, now: Millis, _need: Micros) -> Verdict {
        if state.until > now {
            Verdict::Wait(state.until - now)
        } else {
            Verdict::Fits
        }
    }

    fn apply(&self, state: &mut Use, now: Millis, op: Op) -> Millis {
        // Nothing counts during a ban, so asking again does not make it longer.
        if state.until > now {
            return 0;
        }
        state.strikes = state.live_strikes(now);
        let refund_tag = self.strikes().apply(&mut state.strikes, now, op);
        if op.taken() > 0 && self.strikes().read(&state.strikes, now).used >= self.limit {
            let earlier_bans = if state.remembered_until > now {
                state.bans
            } else {
                0
            };
            let until = now + Millis::from(self.ladder[usize::from(earlier_bans)]) * SECOND;
            *state = Use {
                strikes: sliding::Use::default(),
                until,
                bans: (earlier_bans + 1).min(self.ladder.len() as u8 - 1),
                remembered_until: until + self.memory,
            };
        }
        refund_tag
    }

    /// It reads as used up during a ban, and only then.
    fn read(&self, state: &Use, now: Millis) -> Reading {
        if state.until > now {
            return Reading::new(self.limit, self.limit, state.until);
        }
        let strikes = self.strikes().read(&state.live_strikes(now), now);
        Reading {
            used: strikes.used.min(self.limit - UNIT),
            ..strikes
        }
    }
}
