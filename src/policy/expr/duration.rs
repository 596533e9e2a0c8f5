//! Durations as Go writes them, which is how several vendors' headers have them.

use crate::limit::{HOUR, MINUTE, Millis, SECOND, UNIT, decimal};

/// Writes `13ms`, `6m0s` or `48h0m1s`. A time below zero is `0s`.
pub fn write(time: Millis) -> String {
    let hours = time / HOUR;
    let minutes = time % HOUR / MINUTE;
    let seconds = decimal(time % MINUTE * (UNIT / SECOND));
    match time {
        ..=0 => "0s".into(),
        1..SECOND => format!("{time}ms"),
        SECOND..MINUTE => format!("{seconds}s"),
        MINUTE..HOUR => format!("{minutes}m{seconds}s"),
        _ => format!("{hours}h{minutes}m{seconds}s"),
    }
}
