//! Sliding window, kept as a log of what was taken and when.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize, Serializer};

use crate::limit::{CLOCK_TOLERANCE, Machine, Micros, Millis, Op, Reading, UNLIMITED, Verdict};

/// Past this many entries, neighbours merge.
const EXACT_ENTRIES: usize = 128;
/// A window is divided into this many cells for merging. It is below [`EXACT_ENTRIES`], so that
/// a full log has two entries in one cell.
const CELLS: Millis = 100;

/// The rule of a sliding window. Its refund tag is the time under which the charge was entered.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sliding {
    pub limit: Micros,
    pub window: Millis,
}

/// What was taken at one time. The order of the fields is the disk format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub(in crate::limit) time: Millis,
    pub(in crate::limit) amount: Micros,
}

/// The stored state of a sliding window. On disk both forms are a [`Log`].
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(from = "Log")]
// The tag is one byte, so that `State` can share it.
/// What was taken within the window, and when.
#[repr(u8)]
pub enum Use {
    /// At most one entry, where an amount of zero means none. Most keys of a large store have been
    /// used once, and in this form they need no allocation.
    Short {
        entry: Entry,
        expires: Millis,
    },
    Long(Box<Log>),
}

/// The entries of one key, with their total.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Log {
    /// The oldest is first, and no amount is zero.
    pub(in crate::limit) entries: VecDeque<Entry>,
    pub(in crate::limit) total: Micros,
    pub(in crate::limit) expires: Millis,
}

impl Default for Use {
    fn default() -> Self {
        Self::Short {
            entry: Entry::default(),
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
    /// Converts a log of at most one entry.
    fn short(log: &Log) -> Self {
        Self::Short {
            entry: log.entries.front().copied().unwrap_or_default(),
            expires: log.expires,
        }
    }

    pub(in crate::limit) fn to_log(&self) -> Log {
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

    /// If the state was written for a window of `from`, makes it last for one of `to`.
    pub fn lengthen(&mut self, from: Millis, to: Millis) {
        let Some(latest) = self.entries().next_back().copied() else {
            return;
        };
        if latest.time + from == self.expires() {
            self.change(|log| log.expires = latest.time + to);
        }
    }

    fn total(&self) -> Micros {
        match self {
            Self::Short { entry, .. } => entry.amount,
            Self::Long(log) => log.total,
        }
    }

    /// Yields the entries, oldest first.
    fn entries(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        // A `VecDeque` is two slices, so every form is given as two, to have one type of iterator.
        let none: &[Entry] = &[];
        let (older, newer) = match self {
            Self::Short { entry, .. } if entry.amount == 0 => (none, none),
            Self::Short { entry, .. } => (std::slice::from_ref(entry), none),
            Self::Long(log) => log.entries.as_slices(),
        };
        older.iter().chain(newer)
    }

    /// Runs `change` on the state as a [`Log`], and then puts it in the form that fits.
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
        let taken = entry.amount.min(amount);
        entry.amount -= taken;
        self.total -= taken;
        if entry.amount == 0 {
            self.entries.remove(index);
        }
        amount - taken
    }
}

/// What is left of a log once the entries that have left the window are set aside.
struct Live {
    /// How many of the oldest entries no longer count.
    lapsed: usize,
    /// The total of the others.
    used: Micros,
}

impl Sliding {
    fn live(&self, state: &Use, now: Millis) -> Live {
        let mut live = Live {
            lapsed: 0,
            used: state.total(),
        };
        for entry in state.entries() {
            if entry.time + self.window > now {
                break;
            }
            live.lapsed += 1;
            live.used -= entry.amount;
        }
        live
    }

    /// Returns the cell of a fixed grid that `time` is in. Entries merge only inside one cell, so
    /// however often that happens, none moves by as much as 1% of the window.
    fn cell(&self, time: Millis) -> Millis {
        time / (self.window / CELLS).max(1)
    }

    /// Adds `amount` to the log, and returns the time under which it was entered.
    fn record(&self, state: &mut Log, now: Millis, amount: Micros) -> Millis {
        // The amount is cut short, rather than the total, which must stay the sum of the entries.
        let amount = amount.min(Micros::MAX - state.total);
        let entries = &mut state.entries;
        // The log stays in order even if the clock has stepped back.
        let time = entries.back().map_or(now, |last| last.time.max(now));
        if amount == 0 {
            return time;
        }
        match entries.back_mut() {
            Some(last) if last.time == time => last.amount += amount,
            _ => entries.push_back(Entry { time, amount }),
        }
        state.total += amount;
        if entries.len() > EXACT_ENTRIES {
            let shares_cell =
                |&at: &usize| self.cell(entries[at - 1].time) == self.cell(entries[at].time);
            if let Some(later) = (1..entries.len()).rev().find(shares_cell) {
                // Merging toward the later time can only make use count for longer, so the window
                // never admits too much.
                entries[later].amount += entries[later - 1].amount;
                entries.remove(later - 1);
            }
        }
        time
    }

    /// Applies `op` to a log that has no lapsed entries, and returns its refund tag.
    fn apply_to_live(&self, state: &mut Log, now: Millis, op: Op) -> Millis {
        let mut refund_tag = 0;
        match op {
            Op::Take { amount, .. } => refund_tag = self.record(state, now, amount),
            Op::Refund { amount, refund_tag } => {
                // The charge's entry may have merged into a later one of the same cell.
                let index = state
                    .entries
                    .partition_point(|entry| entry.time < refund_tag);
                let holds_it = |entry: &Entry| self.cell(entry.time) == self.cell(refund_tag);
                let still_counts = refund_tag + self.window > now;
                if still_counts && state.entries.get(index).is_some_and(holds_it) {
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
            .map_or(0, |last| last.time + self.window);
        refund_tag
    }
}

impl Machine for Sliding {
    type Use = Use;

    fn check(&self, state: &Use, now: Millis, need: Micros) -> Verdict {
        if need > self.limit {
            return Verdict::TooLarge;
        }
        let Live { lapsed, used } = self.live(state, now);
        let mut excess = used - (self.limit - need);
        if excess <= 0 || self.limit == UNLIMITED {
            return Verdict::Fits;
        }
        // The request fits once enough of the oldest entries have left the window.
        let mut free_at = state.expires();
        for entry in state.entries().skip(lapsed) {
            excess -= entry.amount;
            if excess <= 0 {
                free_at = free_at.min(entry.time + self.window);
                break;
            }
        }
        Verdict::Wait(free_at - now)
    }

    fn apply(&self, state: &mut Use, now: Millis, op: Op) -> Millis {
        let Live { lapsed, used } = self.live(state, now);
        state.change(|log| {
            log.entries.drain(..lapsed);
            log.total = used;
            self.apply_to_live(log, now, op)
        })
    }

    fn clock_corrected(&self, state: &Use, now: Millis) -> Option<Use> {
        let latest = state.entries().next_back()?;
        if latest.time <= now + CLOCK_TOLERANCE {
            return None;
        }
        // All that was entered from `now` on becomes one entry, so no use is lost.
        let mut entries: VecDeque<_> = state
            .entries()
            .copied()
            .filter(|entry| entry.time < now)
            .collect();
        let earlier: Micros = entries.iter().map(|entry| entry.amount).sum();
        entries.push_back(Entry {
            time: now,
            amount: state.total() - earlier,
        });
        let log = Log {
            entries,
            total: state.total(),
            expires: now + self.window,
        };
        Some(log.into())
    }

    fn read(&self, state: &Use, now: Millis) -> Reading {
        let Live { lapsed, used } = self.live(state, now);
        let end = |entry: &Entry| (entry.time + self.window).clamp(now, state.expires());
        Reading {
            used,
            capacity: self.limit,
            reset: state.entries().next_back().map_or(now, end),
            next: state.entries().nth(lapsed).map_or(now, end),
            overage: 0,
        }
    }
}
