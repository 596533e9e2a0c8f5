//! Questions about the ledger's sums, and their answers.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::sums::Sums;
use crate::limit::{Anchor, DAY, Millis, Period, SECOND};
use crate::policy::Name;

/// A smaller number is more likely a year, or a date without its hyphens, than Unix seconds.
const EARLIEST_UNIX_TIME: u32 = 100_000_000;

/// The length of time that each row covers, in UTC. A later variant is finer.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Interval {
    Month,
    Day,
    Hour,
}

/// What rows are kept apart by.
#[derive(Default)]
pub struct Grouping {
    pub subject: bool,
    pub route: bool,
    pub interval: Option<Interval>,
    pub dimensions: Vec<String>,
}

/// Asks for one page of a report.
pub struct Query {
    pub domain: Name,
    pub from: Millis,
    /// The first moment that is left out.
    pub to: Millis,
    pub by: Grouping,
    /// Only this one.
    pub subject: Option<String>,
    pub page_size: usize,
    /// Empty for the first page.
    pub page_token: String,
    /// First bring the sums up to date, which otherwise lag by up to a few minutes.
    pub is_exact: bool,
}

/// What one row of a report is about. What is not grouped by is empty. Page tokens hold one, so the
/// order of the fields is a format.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Row {
    pub subject: String,
    pub start: Option<Millis>,
    pub route: String,
    pub dimensions: String,
}

/// The answer to a [`Query`].
pub struct ReportPage {
    pub from: Millis,
    pub to: Millis,
    pub rows: Vec<(Row, Sums)>,
    /// Empty on the last page.
    pub next_page_token: String,
}

/// The start and the end of the UTC month that `time` is in.
pub fn this_month(time: Millis) -> (Millis, Millis) {
    let end_after = |time| Period::Month.end_after(time, Anchor::default());
    let end = end_after(time);
    // No month is this long, so that is in the month before.
    (end_after(end - 32 * DAY), end)
}

/// Reads `2026-03`, `2026-03-01`, RFC 3339 or Unix seconds. Without an offset it is UTC.
pub fn parse_time(text: &str) -> Result<Millis, &'static str> {
    const EXPECTED: &str = "expected a time such as 2026-03, 2026-03-01 or 2026-03-01T08:00:00Z";
    let text = text.trim();
    match text.parse::<u32>() {
        Ok(seconds @ EARLIEST_UNIX_TIME..) => return Ok(Millis::from(seconds) * SECOND),
        Ok(_) => return Err(EXPECTED),
        Err(_) => {}
    }
    // Each ending completes one of the shorter forms.
    for ending in ["", "Z", "T00:00Z", "-01T00:00Z"] {
        if let Ok(time) = format!("{text}{ending}").parse::<Timestamp>() {
            return Ok(time.as_millisecond());
        }
    }
    Err(EXPECTED)
}
