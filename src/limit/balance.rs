//! A balance: an allocation for each period with capped rollover, then top-ups, then overage.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{
    CLOCK_TOLERANCE, Machine, Micros, Millis, NEVER, Op, Reading, UNLIMITED, Verdict, raised,
};

/// Past this many, the two that expire soonest merge toward the later.
const MOST_TOP_UPS: usize = 100;
/// Older runs are forgotten, and a refund from one is then placed as a release is.
const MOST_RUNS: usize = 64;
/// Positions start again here, so that they stay exact as Lua's numbers.
const LAST_POSITION: Micros = 1 << 52;

/// Sources. Any other is the expiry of a top-up.
const ALLOCATION: Millis = 0;
const OVERAGE: Millis = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Balance {
    /// The allocation of one period.
    pub limit: Micros,
    /// The end of a period that opens now. One that is in use keeps its own.
    pub end: Millis,
    /// A period's mean length.
    pub length: Millis,
    /// The most that carries into the next period.
    pub rollover: Micros,
    /// The most that may be drawn in a period beyond the allocation and the top-ups.
    pub overage: Micros,
    /// When a top-up that is granted now expires.
    pub top_up_until: Millis,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Use {
    pub(super) expires: Millis,
    pub(super) end: Millis,
    /// The period's allocation as last seen, from which its rollover is worked out. `None` until the
    /// first draw, since whoever granted a top-up may not have known the tier or the time zone.
    pub(super) limit: Option<Micros>,
    pub(super) carried: Micros,
    /// What this period has drawn from its allocation, from top-ups, and beyond both.
    pub(super) used: Micros,
    pub(super) topped_up: Micros,
    pub(super) overage: Micros,
    /// Soonest to expire first.
    pub(super) top_ups: Vec<TopUp>,
    /// Every draw takes the next stretch of one long line. Its stamp is where that stretch ends, and
    /// the runs say which source each stretch came from.
    pub(super) position: Micros,
    pub(super) runs: VecDeque<Run>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct TopUp {
    pub(super) until: Millis,
    pub(super) left: Micros,
    pub(super) spent: Micros,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Run {
    pub(super) from: Micros,
    pub(super) source: Millis,
    /// The end of the period in which it was drawn.
    pub(super) period: Millis,
}

impl Use {
    pub fn expires(&self) -> Millis {
        self.expires
    }

    fn left_of(&self, limit: Micros) -> Micros {
        if limit == UNLIMITED {
            UNLIMITED
        } else {
            (raised(limit, self.carried) - self.used).max(0)
        }
    }

    fn remaining(&self, limit: Micros, at: Millis) -> Micros {
        let live = self.top_ups.iter().filter(|top_up| top_up.until > at);
        live.fold(self.left_of(limit), |sum, top_up| raised(sum, top_up.left))
    }

    fn note(&mut self, source: Millis, amount: Micros) {
        let is_same = |run: &Run| (run.source, run.period) == (source, self.end);
        if amount > 0 && !self.runs.back().is_some_and(is_same) {
            self.runs.push_back(Run {
                from: self.position,
                source,
                period: self.end,
            });
            self.runs.drain(..self.runs.len().saturating_sub(MOST_RUNS));
        }
        self.position = self.position.saturating_add(amount);
    }

    fn add_top_up(&mut self, until: Millis, amount: Micros) {
        match self
            .top_ups
            .binary_search_by_key(&until, |top_up| top_up.until)
        {
            Ok(at) => self.top_ups[at].left = raised(self.top_ups[at].left, amount),
            Err(at) => self.top_ups.insert(
                at,
                TopUp {
                    until,
                    left: amount,
                    spent: 0,
                },
            ),
        }
        if self.top_ups.len() > MOST_TOP_UPS {
            let first = self.top_ups.remove(0);
            let second = &mut self.top_ups[0];
            second.left = raised(second.left, first.left);
            second.spent = raised(second.spent, first.spent);
        }
    }
}

/// Takes up to `most` out of `from`, and returns how much that was.
fn lower(from: &mut Micros, most: Micros) -> Micros {
    let taken = most.min(*from);
    *from -= taken;
    taken
}

impl Balance {
    /// The state as of `now`: in the current period, and without the top-ups that have expired.
    fn rolled(&self, state: &Use, now: Millis) -> Use {
        let mut next = state.clone();
        next.top_ups.retain(|top_up| top_up.until > now);
        if (1..=now).contains(&state.end) {
            let idle_periods = ((self.end - state.end + self.length / 2) / self.length - 1).max(0);
            let left = state.left_of(state.limit.unwrap_or(self.limit));
            next.carried = raised(left, self.limit.saturating_mul(idle_periods)).min(self.rollover);
            next.used = 0;
            next.topped_up = 0;
            next.overage = 0;
            next.end = self.end;
        } else if state.limit.is_none() {
            next.end = self.end;
        }
        next
    }

    /// Whatever does not fit is overage.
    fn draw(&self, state: &mut Use, mut amount: Micros) {
        if state.position > LAST_POSITION {
            state.position = 0;
            state.runs = VecDeque::new();
        }
        let own = lower(&mut amount, state.left_of(self.limit));
        state.used = state.used.saturating_add(own);
        state.note(ALLOCATION, own);
        for at in 0..state.top_ups.len() {
            let top_up = &mut state.top_ups[at];
            let taken = lower(&mut top_up.left, amount);
            let until = top_up.until;
            top_up.spent = raised(top_up.spent, taken);
            state.topped_up = raised(state.topped_up, taken);
            amount = amount - taken;
            state.note(until, taken);
        }
        state.overage = raised(state.overage, amount);
        state.note(OVERAGE, amount);
    }

    /// Gives back the last `amount` of the draw that ended at `refund_tag`. Returns how much was overage.
    fn refund(
        &self,
        state: &mut Use,
        now: Millis,
        mut amount: Micros,
        mut refund_tag: Micros,
    ) -> Micros {
        let mut overage = 0;
        let is_known = refund_tag <= state.position;
        for at in (0..state.runs.len()).rev().filter(|_| is_known) {
            let run = state.runs[at];
            let part = lower(&mut amount, (refund_tag - run.from).max(0));
            refund_tag -= part;
            overage += if run.source == OVERAGE { part } else { 0 };
            self.put_back(state, now, run, part);
        }
        overage + self.release(state, amount)
    }

    fn put_back(&self, state: &mut Use, now: Millis, run: Run, amount: Micros) {
        match (run.source, run.period == state.end) {
            (ALLOCATION, true) => _ = lower(&mut state.used, amount),
            // Left unused, it would have rolled over.
            (ALLOCATION, false) => {
                state.carried = raised(state.carried, amount).min(self.rollover.max(state.carried))
            }
            (OVERAGE, true) => _ = lower(&mut state.overage, amount),
            (until, is_current) if until > now => {
                if let Some(top_up) = state.top_ups.iter_mut().find(|own| own.until >= until) {
                    let back = lower(&mut top_up.spent, amount);
                    top_up.left = raised(top_up.left, back);
                    lower(&mut state.topped_up, if is_current { back } else { 0 });
                }
            }
            _ => {}
        }
    }

    /// Undoes this period's draws in the reverse of their usual order. Returns how much was overage.
    fn release(&self, state: &mut Use, mut amount: Micros) -> Micros {
        let overage = lower(&mut state.overage, amount);
        amount -= overage;
        for top_up in state.top_ups.iter_mut().rev() {
            let back = lower(&mut top_up.spent, amount.min(state.topped_up));
            top_up.left = raised(top_up.left, back);
            state.topped_up = state.topped_up - back;
            amount = amount - back;
        }
        lower(&mut state.used, amount);
        overage
    }

    /// Returns the change in overage. That of a period which has ended counts too, as it was billed.
    pub(super) fn change(&self, state: &mut Use, now: Millis, op: Op) -> Micros {
        if let Op::Grant(amount) = op {
            // It leaves the period alone, for a caller who knows the tier to roll over.
            state.end = if state.end == 0 { self.end } else { state.end };
            state.top_ups.retain(|top_up| top_up.until > now);
            state.add_top_up(self.top_up_until, amount);
            state.expires = state.expires.max(self.expiry(state));
            return 0;
        }
        *state = Use {
            limit: Some(self.limit),
            ..self.rolled(state, now)
        };
        let before = state.overage;
        let change = match op {
            Op::Take { amount, .. } => {
                self.draw(state, amount);
                state.overage - before
            }
            Op::Refund { amount, refund_tag } => -self.refund(state, now, amount, refund_tag),
            Op::Release(amount) => -self.release(state, amount),
            _ => 0,
        };
        state.expires = self.expiry(state);
        change
    }

    /// With rollover even an idle period changes the balance, so it is kept for good.
    fn expiry(&self, state: &Use) -> Millis {
        match self.rollover {
            0 => state
                .top_ups
                .last()
                .map_or(0, |top_up| top_up.until)
                .max(state.end),
            _ => NEVER,
        }
    }
}

impl Machine for Balance {
    type Use = Use;

    fn check(&self, state: &Use, now: Millis, need: Micros) -> Verdict {
        let fits = |state: &Use, at| {
            let short = need - state.remaining(self.limit, at);
            short <= 0 || self.overage == UNLIMITED || short <= self.overage - state.overage
        };
        let state = self.rolled(state, now);
        if fits(&state, now) {
            return Verdict::Fits;
        }
        // A top-up can make room for any amount, so none is too large.
        let carried = state.left_of(self.limit).min(self.rollover);
        let next = Use {
            carried,
            used: 0,
            overage: 0,
            ..state
        };
        if fits(&next, next.end) {
            Verdict::Wait(next.end - now)
        } else {
            Verdict::Full
        }
    }

    fn apply(&self, state: &mut Use, now: Millis, op: Op) -> Millis {
        self.change(state, now, op);
        state.position
    }

    fn clock_corrected(&self, state: &Use, now: Millis) -> Option<Use> {
        (state.end > now + 2 * self.length + CLOCK_TOLERANCE).then(|| Use {
            end: self.end,
            ..state.clone()
        })
    }

    fn read(&self, state: &Use, now: Millis) -> Reading {
        let state = self.rolled(state, now);
        let used = raised(state.topped_up, state.used);
        let capacity = raised(state.remaining(self.limit, now), used);
        Reading {
            overage: state.overage,
            ..Reading::new(used, capacity, state.end)
        }
    }
}
