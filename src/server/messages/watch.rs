//! The events and totals of `WatchUsage` as messages.

use crate::limit::{decimal, wide_decimal};
use crate::proto::{timestamp, v1};
use crate::telemetry::{Event, Outcome, Totals};

pub fn outcome_message(outcome: Outcome) -> v1::Outcome {
    match outcome {
        Outcome::Allowed => v1::Outcome::Allowed,
        Outcome::Limited => v1::Outcome::Limited,
        Outcome::Rejected => v1::Outcome::Rejected,
        Outcome::Shadow => v1::Outcome::Shadow,
    }
}

pub fn totals_message(totals: Totals) -> v1::SubjectTotals {
    v1::SubjectTotals {
        domain: totals.domain.as_str().into(),
        subject: totals.subject.into(),
        cost: wide_decimal(totals.cost),
        allowed: totals.allowed,
        refused: totals.refused,
        overflow: totals.is_overflow,
    }
}

pub fn event_message(event: Event) -> v1::UsageEvent {
    let mut message = v1::UsageEvent {
        time: Some(timestamp(event.time)),
        domain: event.domain.as_str().into(),
        route: event.route.as_str().into(),
        subject: event.subject.into(),
        cost: decimal(event.cost),
        result: outcome_message(event.outcome).into(),
        status: event.status.into(),
        limit: event.limit.as_str().into(),
        code: event.code.as_str().into(),
        settlement: event.is_settlement,
        receipt_id: event.receipt.map(hex::encode).unwrap_or_default(),
        ..v1::UsageEvent::default()
    };
    if let Some(detail) = event.detail {
        message.attributes = detail
            .attributes
            .into_iter()
            .map(|(key, value)| v1::Entry {
                key: key.into(),
                value,
            })
            .collect();
        message.measures = detail
            .measures
            .into_iter()
            .map(|(name, amount)| (name.into(), amount))
            .collect();
        message.hits = detail.hits;
    }
    message
}
