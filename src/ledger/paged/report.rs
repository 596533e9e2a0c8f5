//! Makes a report by summing the stored pages of its time. A [`ReportPage`] is something else: the
//! part of the answer that one call gives.

use std::collections::BTreeMap;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::head::{DomainHead, Head, Period, Resolution};
use super::pages::{Page, part_of};
use super::upkeep;
use super::work::{PARTS, Work, decode};
use crate::clock::rfc3339;
use crate::ledger::error::LedgerError;
use crate::ledger::query::{Grouping, Interval, Query, ReportPage, Row, this_month};
use crate::ledger::sums::Sums;
use crate::limit::{DAY, HOUR, Millis, NEVER};
use crate::text::excerpt;

/// Periods whose pages are in memory together.
const PERIODS_AT_ONCE: usize = 32;

/// Where a report goes on. The order of the fields is the format of page tokens.
#[derive(Serialize, Deserialize)]
struct PageToken {
    /// It has the times, since "this month" may end between two calls.
    from: Millis,
    to: Millis,
    part: usize,
    /// The latest row that was given from that part.
    last: Option<Row>,
}

/// As [`Row`], with its text borrowed from a page, and all of its dimensions.
#[derive(PartialEq, Eq, Hash)]
struct BorrowedRow<'a> {
    subject: &'a str,
    start: Option<Millis>,
    route: &'a str,
    dimensions: &'a str,
}

pub fn report(work: &Work<'_>, query: &Query) -> Result<ReportPage, LedgerError> {
    let is_first_page = query.page_token.is_empty();
    let mut token = if is_first_page {
        first_token(query, work.now)?
    } else {
        read_token(&query.page_token)?
    };
    // The lease ends here, so that a long report does not hold up the upkeep.
    let head = if query.is_exact && is_first_page {
        upkeep::post_everything(work)?.head
    } else {
        Head::read(work)?
    };
    let Some(domain) = head.domains.get(&query.domain) else {
        let domain = excerpt(query.domain.as_bytes());
        return Err(LedgerError::Invalid(format!(
            "`{domain}` has no ledger; add `ledger: true` to its policy"
        )));
    };
    let periods = periods_to_read(domain, token.from, token.to, &query.by)?;
    let parts = match &query.subject {
        Some(subject) => vec![part_of(subject)],
        None => (token.part..PARTS).collect(),
    };

    let mut page = ReportPage {
        from: token.from,
        to: token.to,
        rows: Vec::new(),
        next_page_token: String::new(),
    };
    // A subject is in one part, whereas any other row is spread over them all.
    let parts_at_once = if query.by.subject { 1 } else { PARTS };
    for together in parts.chunks(parts_at_once) {
        let mut rows = BTreeMap::new();
        for part in together {
            for some in periods.chunks(PERIODS_AT_ONCE) {
                add_pages(work, query, some, *part, &mut rows)?;
            }
        }
        // Rows are in order only within a part.
        if token.part != together[0] {
            token.part = together[0];
            token.last = None;
        }
        for (row, sums) in rows {
            if page.rows.len() == query.page_size {
                page.next_page_token = BASE64.encode(postcard::to_stdvec(&token)?);
                return Ok(page);
            }
            if token.last.as_ref() < Some(&row) {
                token.last = Some(row.clone());
                page.rows.push((row, sums));
            }
        }
    }
    Ok(page)
}

fn invalid<T>(message: &str) -> Result<T, LedgerError> {
    Err(LedgerError::Invalid(message.into()))
}

fn first_token(query: &Query, now: Millis) -> Result<PageToken, LedgerError> {
    let from = query.from.max(0);
    // An end that has not come yet can be rounded up to the hour, since no usage lies after it.
    let to = if query.to >= now {
        Resolution::Hour.floor(query.to + HOUR - 1)
    } else {
        query.to
    };
    if from >= to {
        return invalid("`from` must be before `to`");
    }
    if from % HOUR != 0 || to % HOUR != 0 {
        return invalid("the ledger counts whole hours of UTC, so `from` and `to` must be on one");
    }
    Ok(PageToken {
        from,
        to,
        part: 0,
        last: None,
    })
}

fn read_token(text: &str) -> Result<PageToken, LedgerError> {
    let bytes = BASE64.decode(text).unwrap_or_default();
    // Anybody can make up a token, and a time out of range would overflow.
    let is_time = |time: Millis| (0..NEVER).contains(&time);
    match postcard::from_bytes::<PageToken>(&bytes) {
        Ok(token) if is_time(token.from) && is_time(token.to) => Ok(token),
        _ => invalid("the page token is not from a report"),
    }
}

/// Whole days are read from their own pages, and the rest from hours. Fails if any have been dropped.
fn periods_to_read(
    domain: &DomainHead,
    from: Millis,
    to: Millis,
    by: &Grouping,
) -> Result<Vec<Period>, LedgerError> {
    let whole_days = match by.interval {
        Some(Interval::Hour) => 0..0,
        _ => Resolution::Day.floor(from + DAY - 1)..Resolution::Day.floor(to),
    };
    if !whole_days.is_empty() && whole_days.start < domain.days_dropped_until {
        let since = rfc3339(domain.days_dropped_until);
        return Err(LedgerError::Gone(format!(
            "days before {since} are no longer kept"
        )));
    }
    let first_hour = if whole_days.contains(&from) {
        whole_days.end
    } else {
        from
    };
    if first_hour < to.min(domain.hours_dropped_until) {
        let since = rfc3339(domain.hours_dropped_until);
        let message = format!("hours before {since} are no longer kept; ask for whole UTC days");
        return Err(LedgerError::Gone(message));
    }
    let is_read = |period: &&Period| {
        // Every record is in a day and in an hour, and must be read from only one of them.
        let wanted = if whole_days.contains(&period.start) {
            Resolution::Day
        } else {
            Resolution::Hour
        };
        (from..to).contains(&period.start) && period.resolution == wanted
    };
    Ok(domain.periods.iter().filter(is_read).copied().collect())
}

/// Adds one part's pages of these periods to `rows`.
fn add_pages(
    work: &Work<'_>,
    query: &Query,
    periods: &[Period],
    part: usize,
    rows: &mut BTreeMap<Row, Sums>,
) -> Result<(), LedgerError> {
    let by = &query.by;
    let names: Vec<_> = periods
        .iter()
        .map(|period| period.page_name(&query.domain, part))
        .collect();
    let stored = work.values.read(&names)?;
    // Summed as borrowed text first, since most rows of a page repeat those of the last.
    let mut summed = HashMap::<_, Sums>::new();
    for (period, bytes) in periods.iter().zip(&stored) {
        let Some(bytes) = bytes else { continue };
        let start = by.interval.map(|interval| start_of(interval, period));
        for (key, sums) in decode::<Page<'_>>(bytes)?.rows {
            if query
                .subject
                .as_ref()
                .is_some_and(|only| only != key.subject)
            {
                continue;
            }
            let row = BorrowedRow {
                subject: if by.subject { key.subject } else { "" },
                start,
                route: if by.route { key.route } else { "" },
                dimensions: key.dimensions,
            };
            summed.entry(row).or_default().add(&sums);
        }
    }
    for (borrowed, sums) in summed {
        let row = Row {
            subject: borrowed.subject.into(),
            start: borrowed.start,
            route: borrowed.route.into(),
            dimensions: only_wanted(borrowed.dimensions, &by.dimensions),
        };
        rows.entry(row).or_default().add(&sums);
    }
    Ok(())
}

/// The start of the month, the day or the hour that `period` is in.
fn start_of(interval: Interval, period: &Period) -> Millis {
    match interval {
        Interval::Hour => period.start,
        Interval::Day => Resolution::Day.floor(period.start),
        Interval::Month => {
            let (start, _) = this_month(period.start);
            start
        }
    }
}

/// Those of a line's dimensions whose names are `wanted`.
fn only_wanted(dimensions: &str, wanted: &[String]) -> String {
    let is_wanted = |pair: &&str| {
        let (name, _) = pair.split_once('=').unwrap_or_default();
        wanted.iter().any(|own| own == name)
    };
    dimensions
        .split(',')
        .filter(is_wanted)
        .collect::<Vec<_>>()
        .join(",")
}
