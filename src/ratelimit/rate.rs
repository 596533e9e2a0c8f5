//! So many requests in so many units of time.

use std::fmt;

use crate::limit::{DAY, HOUR, MINUTE, Millis, SECOND};

/// Longer windows than this, about a hundred years, are cut to it.
const LONGEST_WINDOW: Millis = 36_500 * DAY;

/// Envoy's units of time, with their numbers on the wire.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unit {
    Second = 1,
    Minute = 2,
    Hour = 3,
    Day = 4,
    Month = 5,
    Year = 6,
    Week = 7,
}

impl Unit {
    /// Each unit with its name, from the shortest to the longest.
    pub const ALL: [(&str, Self); 7] = [
        ("second", Self::Second),
        ("minute", Self::Minute),
        ("hour", Self::Hour),
        ("day", Self::Day),
        ("week", Self::Week),
        ("month", Self::Month),
        ("year", Self::Year),
    ];

    /// The unit that has this number on the wire.
    pub fn from_number(number: u64) -> Option<Self> {
        let mut units = Self::ALL.into_iter().map(|(_, unit)| unit);
        units.find(|unit| *unit as u64 == number)
    }

    pub fn name(self) -> &'static str {
        let found = Self::ALL.into_iter().find(|(_, unit)| *unit == self);
        found.map_or("", |(name, _)| name)
    }

    /// A month is 30 days and a year 365, as in envoyproxy/ratelimit.
    pub fn length(self) -> Millis {
        match self {
            Self::Second => SECOND,
            Self::Minute => MINUTE,
            Self::Hour => HOUR,
            Self::Day => DAY,
            Self::Week => 7 * DAY,
            Self::Month => 30 * DAY,
            Self::Year => 365 * DAY,
        }
    }
}

/// A limit of `requests` in each window of `multiplier` units.
#[derive(Clone, Copy, Debug)]
pub struct Rate {
    pub requests: i64,
    pub unit: Unit,
    pub multiplier: u32,
}

impl Rate {
    /// The length of its window.
    pub fn window(self) -> Millis {
        self.unit
            .length()
            .saturating_mul(self.multiplier.into())
            .min(LONGEST_WINDOW)
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.multiplier {
            1 => write!(f, "{} per {}", self.requests, self.unit.name()),
            count => write!(f, "{} per {count} {}s", self.requests, self.unit.name()),
        }
    }
}
