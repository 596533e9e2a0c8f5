//! The events and totals of `WatchUsage` as messages.

use super::ledger::{decimal_measures, whole_measures};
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
    if let Some(cause) = event.estimate {
        message.estimate_cause = cause.name().into();
    }
    if let Some(detail) = event.detail {
        message.attributes = detail
            .attributes
            .into_iter()
            .map(|(key, value)| v1::Entry {
                key: key.into(),
                value,
            })
            .collect();
        message.measures = whole_measures(&detail.measures);
        message.decimal_measures = decimal_measures(&detail.measures);
        message.hits = detail.hits;
    }
    message
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::telemetry::{Detail, EstimateCause, Measured};

    #[test]
    fn a_settlement_has_its_cause_and_its_decimal_measures_apart() {
        let measured = |name: &str, millionths, is_decimal| Measured {
            name: name.into(),
            millionths,
            is_decimal,
        };
        let detail = Detail {
            measures: vec![
                measured("rows", 3_000_000, false),
                measured("usd", 420, true),
            ],
            ..Detail::default()
        };
        let message = event_message(Event {
            estimate: Some(EstimateCause::Cut),
            detail: Some(detail.into()),
            ..Event::default()
        });
        assert_eq!(message.estimate_cause, "cut");
        assert_eq!(message.measures, [("rows".into(), 3)].into());
        assert_eq!(
            message.decimal_measures,
            [("usd".into(), "0.00042".into())].into()
        );
    }
}
