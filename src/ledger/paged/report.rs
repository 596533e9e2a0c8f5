//! Sums the pages of a span of time, a page of rows at a time.

use std::collections::BTreeMap;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use hashbrown::HashMap;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::head::{Account, Period, Resolution};
use super::pages::Page;
use crate::clock::rfc3339;
use crate::ledger::record::part_of;
use crate::ledger::{Ledger, LedgerError, PARTS, Sums, decode};
use crate::limit;
use crate::limit::{DAY, HOUR, Millis, SECOND};
use crate::policy::Name;

/// Periods whose pages are in memory together.
const PERIODS_AT_ONCE: usize = 32;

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

pub struct Query {
    pub domain: Name,
    pub from: Millis,
    pub to: Millis,
    pub by: Grouping,
    /// Only this one.
    pub subject: Option<String>,
    pub page_size: usize,
    pub page_token: String,
    /// First bring the pages up to date, which otherwise lag by up to a few minutes.
    pub is_exact: bool,
}

/// What is not grouped by is empty.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Row {
    pub subject: String,
    pub start: Option<Millis>,
    pub route: String,
    pub dimensions: String,
}

pub struct ReportPage {
    pub from: Millis,
    pub to: Millis,
    pub rows: Vec<(Row, Sums)>,
    /// Empty on the last page.
    pub next_page_token: String,
}

/// It has the times, since "this month" may end between two pages.
#[derive(Serialize, Deserialize)]
struct Token {
    from: Millis,
    to: Millis,
    part: usize,
    last: Option<Row>,
}

/// The start and the end of the UTC month that `time` is in.
pub fn this_month(time: Millis) -> (Millis, Millis) {
    let end_after = |time| limit::Period::Month.end_after(time, Default::default());
    let end = end_after(time);
    (end_after(end - 32 * DAY), end)
}

/// Reads `2026-03`, `2026-03-01`, RFC 3339 or Unix seconds. Without an offset it is UTC.
pub fn parse_time(text: &str) -> Result<Millis, &'static str> {
    let text = text.trim();
    let endings = ["", "Z", "T00:00Z", "-01T00:00Z"].iter();
    let time = match text.parse::<u32>() {
        // A smaller number is a year or a date without its hyphens.
        Ok(seconds) => Some(Millis::from(seconds) * SECOND).filter(|_| seconds >= 100_000_000),
        Err(_) => endings
            .filter_map(|ending| format!("{text}{ending}").parse::<Timestamp>().ok())
            .map(|time| time.as_millisecond())
            .next(),
    };
    time.ok_or("expected a time such as 2026-03, 2026-03-01 or 2026-03-01T08:00:00Z")
}

impl Grouping {
    fn start_of(&self, period: &Period) -> Option<Millis> {
        Some(match self.interval? {
            Interval::Hour => period.start,
            Interval::Day => Resolution::Day.floor(period.start),
            Interval::Month => this_month(period.start).0,
        })
    }

    fn dimensions_of(&self, all: &str) -> String {
        let is_wanted = |pair: &&str| {
            let (name, _) = pair.split_once('=').unwrap_or_default();
            self.dimensions.iter().any(|own| own == name)
        };
        all.split(',')
            .filter(is_wanted)
            .collect::<Vec<_>>()
            .join(",")
    }
}

/// Whole days are read from their own pages, and the rest from hours.
fn periods_of(account: &Account, token: &Token, by: &Grouping) -> Result<Vec<Period>, LedgerError> {
    let Token { from, to, .. } = *token;
    let days = match by.interval {
        Some(Interval::Hour) => 0..0,
        _ => Resolution::Day.floor(from + DAY - 1)..Resolution::Day.floor(to),
    };
    let first_hour = if days.contains(&from) { days.end } else { from };
    let [hours_from, days_from] = account.dropped_until;
    if !days.is_empty() && days.start < days_from {
        let since = rfc3339(days_from);
        return Err(LedgerError::Gone(format!(
            "days before {since} are no longer kept"
        )));
    } else if first_hour < to.min(hours_from) {
        let since = rfc3339(hours_from);
        let message = format!("hours before {since} are no longer kept; ask for whole UTC days");
        return Err(LedgerError::Gone(message));
    }
    let is_read = |period: &&Period| {
        (from..to).contains(&period.start)
            && (period.resolution == Resolution::Day) == days.contains(&period.start)
    };
    Ok(account.periods.iter().filter(is_read).copied().collect())
}

impl Ledger<'_> {
    pub fn report(&self, query: &Query) -> Result<ReportPage, LedgerError> {
        let mut token = self.start_of(query)?;
        let head = match query.is_exact && query.page_token.is_empty() {
            true => self.posted()?.1,
            false => self.head()?,
        };
        let account = head.accounts.get(&query.domain).ok_or_else(|| {
            let domain = crate::text::excerpt(query.domain.as_bytes());
            LedgerError::Invalid(format!(
                "`{domain}` has no ledger; add `ledger: true` to its policy"
            ))
        })?;
        let periods = periods_of(account, &token, &query.by)?;
        let parts = match &query.subject {
            Some(subject) => vec![part_of(subject)],
            None => (token.part..PARTS).collect(),
        };
        let from = token.from;
        let to = token.to;
        let mut rows = Vec::new();
        // A subject is in one part, whereas any other row is spread over them all.
        for together in parts.chunks(if query.by.subject { 1 } else { PARTS }) {
            let mut sums = BTreeMap::new();
            for part in together {
                for some in periods.chunks(PERIODS_AT_ONCE) {
                    self.add_pages(query, some, *part, &mut sums)?;
                }
            }
            (token.part, token.last) = (
                together[0],
                token.last.filter(|_| token.part == together[0]),
            );
            for (row, sums) in sums {
                if rows.len() == query.page_size {
                    let next_page_token = BASE64.encode(postcard::to_stdvec(&token)?);
                    return Ok(ReportPage {
                        from,
                        to,
                        rows,
                        next_page_token,
                    });
                } else if token.last.as_ref() < Some(&row) {
                    token.last = Some(row.clone());
                    rows.push((row, sums));
                }
            }
        }
        Ok(ReportPage {
            from,
            to,
            rows,
            next_page_token: String::new(),
        })
    }

    fn start_of(&self, query: &Query) -> Result<Token, LedgerError> {
        let invalid = |message: &str| LedgerError::Invalid(message.into());
        if !query.page_token.is_empty() {
            let bytes = BASE64.decode(&query.page_token).unwrap_or_default();
            let is_time = |time: &Millis| (0..limit::NEVER).contains(time);
            let token = postcard::from_bytes::<Token>(&bytes).ok();
            let token = token.filter(|token| is_time(&token.from) && is_time(&token.to));
            return token.ok_or_else(|| invalid("the page token is not from a report"));
        }
        // Nothing is after now, so such an end need not be exact.
        let to = if query.to >= self.now {
            Resolution::Hour.floor(query.to + HOUR - 1)
        } else {
            query.to
        };
        match query.from.max(0) {
            from if from >= to => Err(invalid("`from` must be before `to`")),
            from if from % HOUR != 0 || to % HOUR != 0 => Err(invalid(
                "the ledger counts whole hours of UTC, so `from` and `to` must be on one",
            )),
            from => Ok(Token {
                from,
                to,
                part: 0,
                last: None,
            }),
        }
    }

    fn add_pages(
        &self,
        query: &Query,
        periods: &[Period],
        part: usize,
        rows: &mut BTreeMap<Row, Sums>,
    ) -> Result<(), LedgerError> {
        let names: Vec<_> = periods
            .iter()
            .map(|period| period.page(&query.domain, part))
            .collect();
        let stored = self.store.read_shelf(&names)?;
        let by = &query.by;
        // Summed as borrowed text first, since most rows of a page repeat those of the last.
        let mut summed = HashMap::<_, Sums>::new();
        for (period, bytes) in periods.iter().zip(&stored) {
            let Some(bytes) = bytes else { continue };
            let start = by.start_of(period);
            for ((subject, route, dimensions), sums) in decode::<Page<'_>>(bytes)?.rows {
                if query.subject.as_ref().is_none_or(|only| only == subject) {
                    let subject = if by.subject { subject } else { "" };
                    let route = if by.route { route } else { "" };
                    summed
                        .entry((subject, start, route, dimensions))
                        .or_default()
                        .add(&sums);
                }
            }
        }
        for ((subject, start, route, dimensions), sums) in summed {
            let dimensions = by.dimensions_of(dimensions);
            let row = Row {
                subject: subject.into(),
                start,
                route: route.into(),
                dimensions,
            };
            rows.entry(row).or_default().add(&sums);
        }
        Ok(())
    }
}
