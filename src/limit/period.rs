//! Where fixed windows end, in UTC or in a time zone.

use std::ops::RangeInclusive;

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::{Offset, TimeZone};

use super::{DAY, HOUR, Micros, Millis, NEVER, SECOND, Window};

/// No zone's clocks go back by more than this.
const LARGEST_CLOCK_CHANGE: Millis = 2 * HOUR;
/// The mean year of the Gregorian calendar, which is 365.2425 days.
const MEAN_YEAR: Millis = 31_556_952 * SECOND;

/// Finds the zone with this IANA name, in any letter case.
pub fn time_zone(name: &[u8]) -> Option<TimeZone> {
    let zone = jiff::tz::db().get(str::from_utf8(name).ok()?.trim()).ok()?;
    zone.iana_name().is_some().then_some(zone)
}

/// How often a fixed window or a balance starts again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Period {
    /// Windows of one length, counted from the Unix epoch.
    Every(Millis),
    Week,
    Month,
    Year,
}

/// Where in the day, week, month or year a window starts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Anchor {
    pub month: i8,
    /// The day of the week (1 is Monday) or of the month. A shorter month uses its last day.
    pub day: i8,
    pub hour: i8,
}

impl Default for Anchor {
    fn default() -> Self {
        Self {
            month: 1,
            day: 1,
            hour: 0,
        }
    }
}

impl Period {
    /// Returns the rule for the window that `now` is in.
    pub fn window(self, limit: Micros, now: Millis, anchor: Anchor) -> Window {
        // A month may have 31 days, and a year 366.
        let longest = match self {
            Self::Month | Self::Year => self.length() + DAY,
            _ => self.length(),
        };
        Window {
            limit,
            end: self.end_after(now, anchor),
            longest,
        }
    }

    /// As [`Self::window`], with its boundaries on the clocks of `zone`.
    pub fn window_in(self, zone: &TimeZone, limit: Micros, now: Millis, anchor: Anchor) -> Window {
        let usual = self.window(limit, now, anchor);
        let end = self.local_end_after(zone, now, anchor).unwrap_or(usual.end);
        Window {
            limit,
            end,
            longest: usual.longest + LARGEST_CLOCK_CHANGE,
        }
    }

    /// Returns the first boundary after `now` on the clocks of `zone`.
    fn local_end_after(self, zone: &TimeZone, now: Millis, anchor: Anchor) -> Option<Millis> {
        let instant = |time| Timestamp::from_millisecond(time).ok();
        let offset = Millis::from(zone.to_offset(instant(now)?).seconds()) * SECOND;
        // The zone's time of day is treated as if it were UTC, so that `end_after` can work on it.
        let mut local = now + offset;
        loop {
            local = self.end_after(local, anchor);
            // When the clocks go back, a repeated hour is a window of its own.
            if self.length() <= HOUR {
                return Some(local - offset);
            }
            let end = zone
                .to_timestamp(Offset::UTC.to_datetime(instant(local)?))
                .ok()?;
            // A repeated midnight does not start another day. It resolves to its first occurrence,
            // and if that has passed, the loop goes on to the next boundary.
            if end.as_millisecond() > now {
                return Some(end.as_millisecond());
            }
        }
    }

    /// Returns the mean length over many years, so that a time divided by it gives a number of
    /// periods.
    pub fn mean_length(self) -> Millis {
        match self {
            Self::Month => MEAN_YEAR / 12,
            Self::Year => MEAN_YEAR,
            _ => self.length(),
        }
    }

    /// Returns the first boundary after `now`, in UTC.
    pub fn end_after(self, now: Millis, anchor: Anchor) -> Millis {
        let hour = Millis::from(anchor.hour) * HOUR;
        match self {
            Self::Every(length) => next_multiple(now, hour, length.max(1)),
            Self::Week => {
                // Day 1 is Monday, and the first Monday was four days after the Unix epoch.
                let first_start = (3 + Millis::from(anchor.day)) * DAY + hour;
                next_multiple(now, first_start, 7 * DAY)
            }
            // Taking the anchor's hour off the time puts the boundaries at midnight.
            Self::Month | Self::Year => self
                .next_midnight(now - hour, anchor)
                .map_or(NEVER, |midnight| midnight + hour),
        }
    }

    /// Returns the usual length: 30 days for a month and 365 for a year.
    pub fn length(self) -> Millis {
        match self {
            Self::Every(length) => length,
            Self::Week => 7 * DAY,
            Self::Month => 30 * DAY,
            Self::Year => 365 * DAY,
        }
    }

    /// Returns the months, days and hours that an anchor can name, in that order.
    pub fn anchor_ranges(self) -> [RangeInclusive<i64>; 3] {
        let last_day = if self == Self::Week { 7 } else { 31 };
        [1..=12, 1..=last_day, 0..=23]
    }

    /// For a month or a year, returns the start of the first anchor day after `now`.
    fn next_midnight(self, now: Millis, anchor: Anchor) -> Option<Millis> {
        let today = Offset::UTC
            .to_datetime(Timestamp::from_millisecond(now).ok()?)
            .date();
        let start_in = |year: i16, month: i8| {
            let last_day = Date::new(year, month, 1).ok()?.days_in_month();
            Date::new(year, month, anchor.day.min(last_day)).ok()
        };
        let year = today.year();
        let month = today.month();
        let still_to_come = |start: &Date| *start > today;
        let start = if self == Self::Year {
            start_in(year, anchor.month)
                .filter(still_to_come)
                .or_else(|| start_in(year + 1, anchor.month))
        } else {
            let year_of_next_month = year + i16::from(month / 12);
            start_in(year, month)
                .filter(still_to_come)
                .or_else(|| start_in(year_of_next_month, month % 12 + 1))
        };
        let midnight = Offset::UTC.to_timestamp(start?.at(0, 0, 0, 0)).ok()?;
        Some(midnight.as_millisecond())
    }
}

/// Returns the first time after `now` that is a whole number of `length`s away from `origin`.
fn next_multiple(now: Millis, origin: Millis, length: Millis) -> Millis {
    now + length - (now - origin).rem_euclid(length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_follow_the_clocks_of_their_zone() {
        let day = Period::Every(DAY);
        let hour = Period::Every(HOUR);
        for (zone, period, now, end) in [
            (
                "America/Los_Angeles",
                day,
                "2026-03-08T08:00:00Z",
                "2026-03-09T07:00:00Z",
            ),
            (
                "America/Los_Angeles",
                day,
                "2025-11-02T07:00:00Z",
                "2025-11-03T08:00:00Z",
            ),
            (
                "America/Los_Angeles",
                hour,
                "2025-11-02T08:30:00Z",
                "2025-11-02T09:00:00Z",
            ),
            (
                "america/los_angeles",
                Period::Month,
                "2026-03-01T08:00:00Z",
                "2026-04-01T07:00:00Z",
            ),
            (
                "Asia/Kolkata",
                hour,
                "2026-03-01T00:00:00Z",
                "2026-03-01T00:30:00Z",
            ),
            (
                "Asia/Kathmandu",
                Period::Week,
                "2026-03-01T00:00:00Z",
                "2026-03-01T18:15:00Z",
            ),
            (
                "Australia/Lord_Howe",
                day,
                "2026-04-04T13:00:00Z",
                "2026-04-05T13:30:00Z",
            ),
            // One has no midnight that day, and the other has two.
            (
                "America/Santiago",
                day,
                "2025-09-06T12:00:00Z",
                "2025-09-07T04:00:00Z",
            ),
            (
                "America/Havana",
                day,
                "2025-11-02T04:00:00Z",
                "2025-11-03T05:00:00Z",
            ),
        ] {
            let now = now.parse::<Timestamp>().unwrap().as_millisecond();
            let zone = time_zone(zone.as_bytes()).unwrap();
            let window = period.window_in(&zone, 0, now, Anchor::default());
            assert_eq!(crate::clock::rfc3339(window.end), end, "{zone:?}");
        }
        assert!(
            time_zone(b"Pacific")
                .or(time_zone(b"Etc/Unknown"))
                .is_none()
        );
    }

    #[test]
    fn windows_end_on_their_anchor() {
        let on = |month, day, hour| Anchor { month, day, hour };
        for (period, anchor, now, end) in [
            (
                Period::Every(DAY),
                on(1, 1, 0),
                "2026-03-01T00:00:00Z",
                "2026-03-02T00:00:00Z",
            ),
            (
                Period::Every(DAY),
                on(1, 1, 6),
                "2026-03-01T05:59:59Z",
                "2026-03-01T06:00:00Z",
            ),
            (
                Period::Week,
                on(1, 1, 0),
                "2026-03-01T12:00:00Z",
                "2026-03-02T00:00:00Z",
            ),
            (
                Period::Week,
                on(1, 7, 0),
                "2026-03-01T12:00:00Z",
                "2026-03-08T00:00:00Z",
            ),
            (
                Period::Month,
                on(1, 31, 0),
                "2026-01-31T00:00:00Z",
                "2026-02-28T00:00:00Z",
            ),
            (
                Period::Month,
                on(1, 31, 0),
                "2026-02-28T00:00:00Z",
                "2026-03-31T00:00:00Z",
            ),
            (
                Period::Month,
                on(1, 30, 0),
                "2028-02-01T00:00:00Z",
                "2028-02-29T00:00:00Z",
            ),
            (
                Period::Month,
                on(1, 1, 9),
                "2026-12-01T09:00:00Z",
                "2027-01-01T09:00:00Z",
            ),
            (
                Period::Year,
                on(2, 29, 0),
                "2026-02-27T00:00:00Z",
                "2026-02-28T00:00:00Z",
            ),
            (
                Period::Year,
                on(4, 6, 0),
                "2026-04-06T00:00:00Z",
                "2027-04-06T00:00:00Z",
            ),
        ] {
            let now = now.parse::<Timestamp>().unwrap().as_millisecond();
            assert_eq!(crate::clock::rfc3339(period.end_after(now, anchor)), end);
        }
    }
}
