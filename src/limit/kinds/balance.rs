//! A balance: an allocation for each period with capped rollover, then top-ups, then overage.
//!
//! A refund goes back to where its draw came from. To make that possible without a record of every
//! draw, a balance keeps a running total of all that it has drawn, called its position. A draw's
//! refund tag is the position just after it, and a short list of runs says which source paid for
//! each range of positions.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::limit::{
    CLOCK_TOLERANCE, Machine, Micros, Millis, NEVER, Op, Reading, UNLIMITED, Verdict, raised,
};

/// Past this many top-ups, the two that expire soonest merge toward the later.
const MOST_TOP_UPS: usize = 100;
/// Past this many runs the oldest is forgotten, and a refund from it is treated as a release.
const MOST_RUNS: usize = 64;
/// Past this, positions start again from zero, so that they stay exact as Lua's numbers.
const LAST_POSITION: Micros = 1 << 52;

/// The [`Run::source`] of what was drawn from a period's allocation.
const ALLOCATION: Millis = 0;
/// The [`Run::source`] of what was drawn as overage.
const OVERAGE: Millis = 1;

/// The [`TopUp::until`] of an entry that is no credit, but notes the rollover cap as last seen.
/// As a top-up that has expired, it needs no new format: a replica of 0.2 ignores it, and drops it
/// whenever it changes the state, so the note is never out of date.
const CAP_NOTE: Millis = 0;

/// The rule of a balance.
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

/// The stored state of a balance.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Use {
    pub(in crate::limit) expires: Millis,
    /// When the current period ends.
    pub(in crate::limit) end: Millis,
    /// The period's allocation as last seen, from which its rollover is worked out. `None` until the
    /// first draw, since whoever granted a top-up may not have known the tier or the time zone.
    pub(in crate::limit) limit: Option<Micros>,
    /// What rolled over into this period.
    pub(in crate::limit) carried: Micros,
    /// What this period has drawn from its allocation and from what it carried.
    pub(in crate::limit) used: Micros,
    /// What this period has drawn from top-ups.
    pub(in crate::limit) topped_up: Micros,
    /// What this period has drawn beyond both.
    pub(in crate::limit) overage: Micros,
    /// The one that expires soonest is first, after the [`CAP_NOTE`] if there is one.
    pub(in crate::limit) top_ups: Vec<TopUp>,
    /// The running total of all draws.
    pub(in crate::limit) position: Micros,
    /// The sources of the latest draws, oldest first.
    pub(in crate::limit) runs: VecDeque<Run>,
}

/// Credit that was granted or earned, and that lasts across periods until it expires.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::limit) struct TopUp {
    pub(in crate::limit) until: Millis,
    pub(in crate::limit) left: Micros,
    /// What has been drawn from it, which is the most that can be put back.
    pub(in crate::limit) spent: Micros,
}

/// Consecutive draws from one source in one period.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::limit) struct Run {
    /// The position at which the run starts. It ends where the next one starts.
    pub(in crate::limit) from: Micros,
    /// This is [`ALLOCATION`], [`OVERAGE`], or else the expiry of the top-up that was drawn on.
    pub(in crate::limit) source: Millis,
    /// The end of the period in which it was drawn.
    pub(in crate::limit) period: Millis,
}

impl Use {
    pub fn expires(&self) -> Millis {
        self.expires
    }

    /// The rollover cap that went with `limit`. `None` before the first draw, and from 0.2.
    fn noted_cap(&self) -> Option<Micros> {
        let first = self.top_ups.first()?;
        (first.until == CAP_NOTE).then_some(first.left)
    }

    /// The expired top-ups must have been dropped, and with them any earlier note.
    fn note_cap(&mut self, cap: Micros) {
        let note = TopUp {
            until: CAP_NOTE,
            left: cap,
            spent: 0,
        };
        self.top_ups.reserve_exact(1);
        self.top_ups.insert(0, note);
    }

    /// Returns what is left of an allocation of `limit` and of what was carried.
    fn left_of(&self, limit: Micros) -> Micros {
        if limit == UNLIMITED {
            UNLIMITED
        } else {
            (raised(limit, self.carried) - self.used).max(0)
        }
    }

    /// Returns what can be drawn at time `at` without overage.
    fn remaining(&self, limit: Micros, at: Millis) -> Micros {
        let mut remaining = self.left_of(limit);
        for top_up in &self.top_ups {
            if top_up.until > at {
                remaining = raised(remaining, top_up.left);
            }
        }
        remaining
    }

    /// Moves the position on by `amount`, and notes where that came from.
    fn record_draw(&mut self, source: Millis, amount: Micros) {
        let is_same = |run: &Run| run.source == source && run.period == self.end;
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

    /// Adds a top-up. Those that expire at the same time are kept as one.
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
    /// The rollover cap of a tier of which only the allocation is known. A cap of one period's
    /// allocation is taken to follow the allocation, and any other to be the same for all.
    pub fn likely_cap_for(&self, limit: Micros) -> Micros {
        if self.rollover == self.limit {
            limit
        } else {
            self.rollover
        }
    }

    /// What the period of `state`, which has ended, and the idle ones since then leave to this one.
    /// They count at the tier last seen, and the result is cut to the present tier's cap.
    fn carried_from(&self, state: &Use) -> Micros {
        let past_limit = state.limit.unwrap_or(self.limit);
        let past_cap = state
            .noted_cap()
            .unwrap_or_else(|| self.likely_cap_for(past_limit));
        // Months differ in length, so the number of periods is rounded to the nearest.
        let idle_periods = ((self.end - state.end + self.length / 2) / self.length - 1).max(0);
        let unused = raised(
            state.left_of(past_limit),
            past_limit.saturating_mul(idle_periods),
        );
        unused.min(past_cap).min(self.rollover)
    }

    /// Returns the state as of `now`: in the current period, and without the top-ups that have
    /// expired.
    fn rolled(&self, state: &Use, now: Millis) -> Use {
        let mut next = state.clone();
        next.top_ups.retain(|top_up| top_up.until > now);
        // An end of zero means that no period has begun.
        let has_ended = (1..=now).contains(&state.end);
        if has_ended {
            next.carried = self.carried_from(state);
            next.used = 0;
            next.topped_up = 0;
            next.overage = 0;
            next.end = self.end;
        } else if state.limit.is_none() {
            next.end = self.end;
        }
        next
    }

    /// Draws on the allocation, and then on the top-ups. Whatever does not fit is overage.
    fn draw(&self, state: &mut Use, mut amount: Micros) {
        if state.position > LAST_POSITION {
            state.position = 0;
            state.runs = VecDeque::new();
        }
        let allocated = lower(&mut amount, state.left_of(self.limit));
        state.used = state.used.saturating_add(allocated);
        state.record_draw(ALLOCATION, allocated);
        for at in 0..state.top_ups.len() {
            let top_up = &mut state.top_ups[at];
            let taken = lower(&mut top_up.left, amount);
            let until = top_up.until;
            top_up.spent = raised(top_up.spent, taken);
            state.topped_up = raised(state.topped_up, taken);
            amount -= taken;
            state.record_draw(until, taken);
        }
        state.overage = raised(state.overage, amount);
        state.record_draw(OVERAGE, amount);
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
        // A tag beyond the position is from before the count last started at zero, so no run has
        // it.
        if refund_tag <= state.position {
            for at in (0..state.runs.len()).rev() {
                let run = state.runs[at];
                let part = lower(&mut amount, (refund_tag - run.from).max(0));
                refund_tag -= part;
                if run.source == OVERAGE {
                    overage += part;
                }
                self.put_back(state, now, run, part);
            }
        }
        // Whatever the runs do not account for is treated as a release.
        overage + self.release(state, amount)
    }

    /// Returns `amount` to the source of `run`.
    fn put_back(&self, state: &mut Use, now: Millis, run: Run, amount: Micros) {
        let is_current_period = run.period == state.end;
        match run.source {
            ALLOCATION if is_current_period => {
                lower(&mut state.used, amount);
            }
            // Had it been left unused, it would have rolled over.
            ALLOCATION => {
                state.carried = raised(state.carried, amount).min(self.rollover.max(state.carried));
            }
            OVERAGE if is_current_period => {
                lower(&mut state.overage, amount);
            }
            until if until > now => {
                // The top-up may since have been merged into one that expires later.
                if let Some(top_up) = state
                    .top_ups
                    .iter_mut()
                    .find(|top_up| top_up.until >= until)
                {
                    let back = lower(&mut top_up.spent, amount);
                    top_up.left = raised(top_up.left, back);
                    if is_current_period {
                        lower(&mut state.topped_up, back);
                    }
                }
            }
            // An expired top-up is lost, and an earlier period's overage is no longer in the state.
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
            state.topped_up -= back;
            amount -= back;
        }
        lower(&mut state.used, amount);
        overage
    }

    /// Applies `op`, and returns the change in overage. The overage of a period that has ended
    /// counts too, since it was billed.
    pub(in crate::limit) fn change(&self, state: &mut Use, now: Millis, op: Op) -> Micros {
        if let Op::Grant(amount) = op {
            // A grant does not roll the period over. That is left to a request, which knows the
            // tier.
            if state.end == 0 {
                state.end = self.end;
            }
            let past_cap = state.noted_cap();
            state.top_ups.retain(|top_up| top_up.until > now);
            state.add_top_up(self.top_up_until, amount);
            if let Some(cap) = past_cap {
                state.note_cap(cap);
            }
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
        state.note_cap(self.rollover);
        state.expires = self.expiry(state);
        change
    }

    /// With rollover even an idle period changes the balance, so it is kept for good.
    fn expiry(&self, state: &Use) -> Millis {
        if self.rollover != 0 {
            return NEVER;
        }
        let last_top_up_ends = state.top_ups.last().map_or(0, |top_up| top_up.until);
        last_top_up_ends.max(state.end)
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
        // Waiting helps if the request fits at the start of the next period.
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
            // A top-up can make room for any amount, so none is too large.
            Verdict::Full
        }
    }

    fn apply(&self, state: &mut Use, now: Millis, op: Op) -> Millis {
        self.change(state, now, op);
        state.position
    }

    fn clock_corrected(&self, state: &Use, now: Millis) -> Option<Use> {
        // `length` is only a mean, so twice that leaves room for a period that is longer.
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
