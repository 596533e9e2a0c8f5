//! Sliding window, kept as a log of what was taken and when.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize, Serializer};

use super::{CLOCK_TOLERANCE, Machine, Micros, Millis, Op, Reading, UNLIMITED, Verdict};

/// Past this many entries, neighbours merge.
const EXACT_ENTRIES: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sliding {
    pub limit: Micros,
    pub window: Millis,
}

/// Time and amount.
type Entry = (Millis, Micros);

/// Most keys of a large store have been used once, and then need no memory of their own. On disk
/// both forms are a [`Log`].
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(from = "Log")]
// A one-byte tag, which `State` shares.
#[repr(u8)]
pub enum Use {
    Short { entry: Entry, expires: Millis },
    Long(Box<Log>),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Log {
    /// Oldest first. No amount is zero.
    pub(super) entries: VecDeque<Entry>,
    pub(super) total: Micros,
    pub(super) expires: Millis,
}

impl Default for Use {
    fn default() -> Self {
        Self::Short {
            entry: (0, 0),
            expires: 0,
        }
    }
}

impl From<Log> for Use {
    fn from(log: Log) -> Self {
        match log.entries.len() {
            ..=1 => Self::short(&log),
            _ => Self::Long(log.into()),
        }
    }
}

impl Serialize for Use {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Short { .. } => self.to_log().serialize(serializer),
            Self::Long(log) => log.serialize(serializer),
        }
    }
}

impl Use {
    fn short(log: &Log) -> Self {
        Self::Short {
            entry: log.entries.front().copied().unwrap_or_default(),
            expires: log.expires,
        }
    }

    pub(super) fn to_log(&self) -> Log {
        Log {
            entries: self.entries().copied().collect(),
            total: self.total(),
            expires: self.expires(),
        }
    }

    pub fn expires(&self) -> Millis {
        match self {
            Self::Short { expires, .. } => *expires,
            Self::Long(log) => log.expires,
        }
    }

    /// If it was written for a window of `from`, lasts for one of `to`.
    pub fn lengthen(&mut self, from: Millis, to: Millis) {
        let latest = self.entries().next_back().map(|(time, _)| *time);
        if let Some(time) = latest.filter(|time| time + from == self.expires()) {
            self.change(|log| log.expires = time + to);
        }
    }

    fn total(&self) -> Micros {
        match self {
            Self::Short {
                entry: (_, amount), ..
            } => *amount,
            Self::Long(log) => log.total,
        }
    }

    fn entries(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        let (older, newer) = match self {
            Self::Short { entry: (_, 0), .. } => Default::default(),
            Self::Short { entry, .. } => (std::slice::from_ref(entry), &[][..]),
            Self::Long(log) => log.entries.as_slices(),
        };
        older.iter().chain(newer)
    }

    fn change<T>(&mut self, change: impl FnOnce(&mut Log) -> T) -> T {
        let Self::Long(log) = self else {
            let mut log = self.to_log();
            let result = change(&mut log);
            *self = log.into();
            return result;
        };
        let result = change(log);
        if log.entries.len() <= 1 {
            *self = Self::short(log);
        }
        result
    }
}

impl Log {
    /// Takes up to `amount` out of one entry and returns what is left to take.
    fn lower(&mut self, index: usize, amount: Micros) -> Micros {
        let Some(entry) = self.entries.get_mut(index) else {
            return 0;
        };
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
        let old = state
            .entries()
            .take_while(|(time, _)| time + self.window <= now);
        old.fold((0, state.total()), |(count, used), (_, amount)| {
            (count + 1, used - amount)
        })
    }

    /// Entries merge only inside one cell of a fixed grid. However often that happens, none
    /// moves by as much as a cell, which is 1% of the window.
    fn cell(&self, time: Millis) -> Millis {
        time / (self.window / 100).max(1)
    }

    fn record(&self, state: &mut Log, now: Millis, amount: Micros) -> Millis {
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

    fn apply_to_live(&self, state: &mut Log, now: Millis, op: Op) -> Millis {
        let mut refund_tag = 0;
        match op {
            Op::Take { amount, .. } => refund_tag = self.record(state, now, amount),
            Op::Refund { amount, refund_tag } => {
                let index = state
                    .entries
                    .partition_point(|(time, _)| *time < refund_tag);
                let holds_it = |(time, _): &Entry| self.cell(*time) == self.cell(refund_tag);
                if refund_tag + self.window > now && state.entries.get(index).is_some_and(holds_it)
                {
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
        state.expires = state
            .entries
            .back()
            .map_or(0, |(time, _)| time + self.window);
        refund_tag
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
        let freeing = state.entries().skip(old).find(|(_, amount)| {
            excess -= amount;
            excess <= 0
        });
        let free_at = freeing.map_or(state.expires(), |(time, _)| time + self.window);
        Verdict::Wait(free_at.min(state.expires()) - now)
    }

    fn apply(&self, state: &mut Use, now: Millis, op: Op) -> Millis {
        let (old, used) = self.live(state, now);
        state.change(|log| {
            log.entries.drain(..old);
            log.total = used;
            self.apply_to_live(log, now, op)
        })
    }

    fn clock_corrected(&self, state: &Use, now: Millis) -> Option<Use> {
        state
            .entries()
            .next_back()
            .filter(|(time, _)| *time > now + CLOCK_TOLERANCE)?;
        let mut entries: VecDeque<_> = state
            .entries()
            .copied()
            .filter(|(time, _)| *time < now)
            .collect();
        let earlier: Micros = entries.iter().map(|(_, amount)| amount).sum();
        entries.push_back((now, state.total() - earlier));
        Some(
            Log {
                entries,
                total: state.total(),
                expires: now + self.window,
            }
            .into(),
        )
    }

    fn read(&self, state: &Use, now: Millis) -> Reading {
        let (old, used) = self.live(state, now);
        let end = |(time, _): &Entry| (time + self.window).clamp(now, state.expires());
        Reading {
            used,
            capacity: self.limit,
            reset: state.entries().next_back().map_or(now, end),
            next: state.entries().nth(old).map_or(now, end),
            overage: 0,
        }
    }
}
