//! Sliding window, kept as a log of what was taken and when.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Machine, Micros, Millis, Op, Reading, UNLIMITED, Verdict};

/// Past this many entries, neighbours merge.
const EXACT_ENTRIES: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sliding {
    pub limit: Micros,
    pub window: Millis,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Use {
    /// Time and amount, oldest first. No amount is zero.
    entries: VecDeque<(Millis, Micros)>,
    total: Micros,
    expires: Millis,
}

impl Use {
    pub fn expires(&self) -> Millis {
        self.expires
    }

    /// Takes up to `amount` out of one entry and returns what is left to take.
    fn lower(&mut self, index: usize, amount: Micros) -> Micros {
        let Some(entry) = self.entries.get_mut(index) else { return 0 };
        let taken = entry.1.min(amount);
        entry.1 -= taken;
        self.total -= taken;
        if entry.1 == 0 {
            self.entries.remove(index);
        }
        amount - taken
    }
}

impl Sliding {
    /// How many of the oldest entries no longer count, and the use without them.
    fn live(&self, state: &Use, now: Millis) -> (usize, Micros) {
        let old = state.entries.iter().take_while(|(time, _)| time + self.window <= now);
        old.fold((0, state.total), |(count, used), (_, amount)| (count + 1, used - amount))
    }

    /// Entries merge only inside one cell of a fixed grid. However often that happens, none
    /// moves by as much as a cell, which is 1% of the window.
    fn cell(&self, time: Millis) -> Millis {
        time / (self.window / 100).max(1)
    }

    fn record(&self, state: &mut Use, now: Millis, amount: Micros) -> Millis {
        let amount = amount.min(Micros::MAX - state.total);
        let entries = &mut state.entries;
        let time = entries.back().map_or(now, |last| last.0.max(now));
        match entries.back_mut() {
            _ if amount == 0 => return time,
            Some(last) if last.0 == time => last.1 += amount,
            _ => entries.push_back((time, amount)),
        }
        state.total += amount;
        if entries.len() > EXACT_ENTRIES {
            let shares_cell = |&i: &usize| self.cell(entries[i - 1].0) == self.cell(entries[i].0);
            if let Some(later) = (1..entries.len()).rev().find(shares_cell) {
                entries[later].1 += entries[later - 1].1;
                entries.remove(later - 1);
            }
        }
        time
    }
}

impl Machine for Sliding {
    type Use = Use;

    fn check(&self, state: &Use, now: Millis, need: Micros) -> Verdict {
        if need > self.limit {
            return Verdict::TooLarge;
        }
        let (old, used) = self.live(state, now);
        let mut excess = used - (self.limit - need);
        if excess <= 0 || self.limit == UNLIMITED {
            return Verdict::Fits;
        }
        let freeing = state.entries.iter().skip(old).find(|(_, amount)| {
            excess -= amount;
            excess <= 0
        });
        let free_at = freeing.map_or(state.expires, |(time, _)| time + self.window);
        Verdict::Wait(free_at.min(state.expires) - now)
    }

    fn apply(&self, state: &mut Use, now: Millis, op: Op) -> Millis {
        let (old, used) = self.live(state, now);
        state.entries.drain(..old);
        state.total = used;
        let mut stamp = 0;
        match op {
            Op::Take { amount, .. } => stamp = self.record(state, now, amount),
            Op::Refund { amount, stamp } => {
                let index = state.entries.partition_point(|(time, _)| *time < stamp);
                let holds_it = |(time, _): &(Millis, Micros)| self.cell(*time) == self.cell(stamp);
                if stamp + self.window > now && state.entries.get(index).is_some_and(holds_it) {
                    state.lower(index, amount);
                }
            }
            Op::Release(mut amount) | Op::Grant(mut amount) => {
                while amount > 0 && !state.entries.is_empty() {
                    amount = state.lower(state.entries.len() - 1, amount);
                }
            }
            _ => {}
        }
        state.expires = state.entries.back().map_or(0, |(time, _)| time + self.window);
        stamp
    }

    fn read(&self, state: &Use, now: Millis) -> Reading {
        let (old, used) = self.live(state, now);
        let end = |(time, _): &(Millis, Micros)| (time + self.window).clamp(now, state.expires);
        Reading {
            used,
            capacity: self.limit,
            reset: state.entries.back().map_or(now, end),
            next: state.entries.get(old).map_or(now, end),
        }
    }
}
