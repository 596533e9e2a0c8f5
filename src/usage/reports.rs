//! Puts a question in the ledger's terms, as far as that takes the policy.

use super::subject::bind_subject;
use crate::engine::{EngineError, Request};
use crate::ledger::{Grouping, Interval, Query};
use crate::limit::{DAY, Millis};
use crate::limiter::Limiter;
use crate::policy::Policy;
use crate::text::{excerpt, suggest};

/// What any report can be grouped by, besides its policy's dimensions.
const COLUMNS: [&str; 5] = ["subject", "route", "month", "day", "hour"];

/// The name that the ledger has for the subject with these attributes.
pub fn ledger_subject(limiter: &Limiter, subject: &Request<'_>) -> Result<String, EngineError> {
    let loaded = limiter.catalog.get(subject.domain)?;
    let policy = loaded.policy()?;
    let by = policy
        .ledger
        .as_ref()
        .map_or(&policy.subject, |terms| &terms.subject);
    let mut binding = bind_subject(limiter, policy, subject)?;
    let attribute = |index: &usize| &policy.scope.attributes[*index];
    if by
        .iter()
        .any(|index| !binding.has(*index) && !attribute(index).optional)
    {
        let names: Vec<_> = by.iter().map(|index| &*attribute(index).name).collect();
        return Err(EngineError::Invalid(format!(
            "name the subject by: {}",
            names.join(", ")
        )));
    }
    Ok(binding.subject_by(by).into())
}

/// Reads the names of a report's columns. With none, it is by subject.
pub fn grouping(
    limiter: &Limiter,
    domain: &str,
    names: &[String],
) -> Result<Grouping, EngineError> {
    let loaded = limiter.catalog.get(domain.as_bytes()).ok();
    let policy = loaded.as_ref().and_then(|loaded| loaded.policy().ok());
    let dimensions = policy.map(dimensions_of).unwrap_or_default();
    let mut by = Grouping {
        subject: names.is_empty(),
        ..Grouping::default()
    };
    for name in names.iter().map(|name| name.trim()) {
        if let Some(interval) = interval_named(name) {
            // Of several, the finest says all that the others do.
            if Some(interval) > by.interval {
                by.interval = Some(interval);
            }
        } else if let Some(dimension) = dimensions.iter().find(|own| own.eq_ignore_ascii_case(name))
        {
            by.dimensions.push((*dimension).into());
        } else if name.eq_ignore_ascii_case("subject") {
            by.subject = true;
        } else if name.eq_ignore_ascii_case("route") {
            by.route = true;
        } else if policy.is_none() {
            // A domain's ledger outlasts its policy, and then nothing says what its dimensions were.
            by.dimensions.push(name.into());
        } else {
            let hint = suggest(name, COLUMNS.iter().chain(&dimensions));
            let name = excerpt(name.as_bytes());
            return Err(EngineError::Invalid(format!(
                "cannot report by `{name}`; {hint}"
            )));
        }
    }
    Ok(by)
}

fn dimensions_of(policy: &Policy) -> Vec<&str> {
    let Some(terms) = &policy.ledger else {
        return Vec::new();
    };
    terms
        .dimensions
        .iter()
        .map(|index| &*policy.scope.attributes[*index].name)
        .collect()
}

fn interval_named(name: &str) -> Option<Interval> {
    match &*name.to_ascii_lowercase() {
        "month" => Some(Interval::Month),
        "day" => Some(Interval::Day),
        "hour" => Some(Interval::Hour),
        _ => None,
    }
}

/// Asks for one subject's use on each of the last `days` days, today included.
pub fn history(domain: &str, subject: String, days: i64, now: Millis) -> Query {
    let end_of_today = (now.div_euclid(DAY) + 1) * DAY;
    Query {
        domain: domain.into(),
        from: end_of_today - days * DAY,
        to: end_of_today,
        by: Grouping {
            interval: Some(Interval::Day),
            ..Grouping::default()
        },
        subject: Some(subject),
        page_size: days as usize,
        page_token: String::new(),
        // An exact report takes the ledger's lease, and any of the API's callers can ask for this.
        is_exact: false,
    }
}
