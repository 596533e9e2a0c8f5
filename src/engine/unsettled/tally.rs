//! Tallies: how many receipts with one deadline were issued, and how many came back.
//!
//! A tally is two counters in the store, so any replica can add to either.

use crate::counters::{Charge, CounterStore, Counters, Key, Mode, Purpose, Room};
use crate::digest::Digest;
use crate::limit::{Micros, Millis, NEVER, Op, Rule, SECOND, UNIT, UNLIMITED, Window};
use crate::policy::Name;
use crate::store::StoreError;

/// A policy's `settle_within` spans at most this many deadlines.
const MOST_OPEN_DEADLINES: u64 = 16;
/// A tally is kept for this many steps after its deadline, in case no replica is running then.
const STEPS_KEPT: Millis = 256;
const TALLIES_IN_A_READING: usize = 64;
/// Every tally's key starts with this. They thus share a home, and one call can read many.
const KEY_PREFIX: &[u8; 8] = b"receipts";

/// The time between a policy's deadlines. It is a power of two seconds, so the deadlines of a longer
/// step are all among those of a shorter one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Step(Millis);

impl Step {
    pub fn of(settle_within: Millis) -> Self {
        let seconds = (settle_within / SECOND).unsigned_abs();
        let seconds = seconds.div_ceil(MOST_OPEN_DEADLINES).next_power_of_two();
        Self(seconds as Millis * SECOND)
    }

    /// The first deadline after `time`.
    pub fn deadline_after(self, time: Millis) -> Millis {
        time - time.rem_euclid(self.0) + self.0
    }

    /// How long a tally outlives its deadline.
    pub fn kept_for(self) -> Millis {
        self.0.saturating_mul(STEPS_KEPT)
    }
}

/// Names a tally.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Tally {
    pub domain: Name,
    /// Empty for the tally of the whole domain.
    pub route: Name,
    /// All of its receipts have expired by this time.
    pub deadline: Millis,
    pub step: Step,
}

/// What the store has for a tally.
#[derive(Clone, Copy)]
pub struct Reading {
    issued: Micros,
    returned: Micros,
}

impl Reading {
    /// How many receipts have not come back, and have not been written off.
    pub fn missing(self) -> u64 {
        u64::try_from((self.issued - self.returned) / UNIT).unwrap_or(0)
    }
}

/// Whether a key is a tally's, and not a limit's or a mark's.
pub fn is_tally(key: Key) -> bool {
    key.0.0.starts_with(KEY_PREFIX)
}

impl Tally {
    pub fn kept_until(&self) -> Millis {
        self.deadline.saturating_add(self.step.kept_for())
    }

    fn charge(&self, counter: &[u8], limit: Micros, op: Op) -> Charge {
        let mut id = Digest::of_parts([
            counter,
            self.domain.as_bytes(),
            self.route.as_bytes(),
            &self.deadline.to_le_bytes(),
        ]);
        id.0[..KEY_PREFIX.len()].copy_from_slice(KEY_PREFIX);
        let window = Window {
            limit,
            end: self.kept_until(),
            longest: NEVER,
        };
        Charge {
            // The policies bound how many tallies there are.
            room: Room::Assured,
            ..Charge::new(Key(id), Rule::Window(window), op, Mode::Enforce)
        }
    }

    fn issued(&self, op: Op) -> Charge {
        self.charge(b"issued", UNLIMITED, op)
    }

    fn returned(&self, limit: Micros, op: Op) -> Charge {
        self.charge(b"returned", limit, op)
    }

    /// The charge for so many more open receipts or, below zero, fewer.
    pub fn change(&self, open: i64) -> Charge {
        let op = Op::take(open.abs().saturating_mul(UNIT));
        if open > 0 {
            self.issued(op)
        } else {
            self.returned(UNLIMITED, op)
        }
    }

    /// The charge that counts the missing receipts as returned. No more can return than were
    /// issued, so it fits only for the first replica that tries.
    pub fn write_off(&self, reading: Reading) -> Charge {
        self.returned(reading.issued, Op::take(reading.issued - reading.returned))
    }
}

/// Reads these tallies, in their order.
pub async fn read(
    counters: &Counters,
    tallies: &[Tally],
    now: Millis,
) -> Result<Vec<Reading>, StoreError> {
    let mut readings = Vec::new();
    for some in tallies.chunks(TALLIES_IN_A_READING) {
        let mut charges = Vec::new();
        for tally in some {
            charges.push(tally.issued(Op::Read));
            charges.push(tally.returned(UNLIMITED, Op::Read));
        }
        counters
            .apply(&mut charges, now, Purpose::Auxiliary)
            .await?;
        for [issued, returned] in charges.as_chunks().0 {
            readings.push(Reading {
                issued: issued.result.reading.used,
                returned: returned.result.reading.used,
            });
        }
    }
    Ok(readings)
}
