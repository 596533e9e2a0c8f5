//! The ledger's records and reports as messages.

use std::collections::BTreeMap;

use tonic::{Code, Status};

use crate::ledger::{Chunk, LedgerError, Record, ReportPage, Row, Sums, pairs};
use crate::limit::{decimal, wide_decimal};
use crate::policy::Name;
use crate::proto::v1::ledger_record::Kind;
use crate::proto::{timestamp, v1};
use crate::telemetry::Measured;

impl From<LedgerError> for Status {
    fn from(error: LedgerError) -> Self {
        let code = match error {
            LedgerError::Store(_) => Code::Unavailable,
            LedgerError::Damaged(_) => Code::DataLoss,
            LedgerError::Invalid(_) => Code::InvalidArgument,
            LedgerError::Gone(_) => Code::OutOfRange,
        };
        Self::new(code, error.to_string())
    }
}

/// A message for each record of a chunk, in order.
pub fn record_messages(chunk: &Chunk<Name>) -> Vec<v1::LedgerRecord> {
    let mut messages = Vec::with_capacity(chunk.records.len());
    for (position, record) in chunk.records.iter().enumerate() {
        messages.push(record_message(chunk.record_id(position), record));
    }
    messages
}

fn record_message(id: String, record: &Record<Name>) -> v1::LedgerRecord {
    match record {
        Record::Usage(line, sums) => v1::LedgerRecord {
            id,
            domain: line.domain.to_string(),
            subject: line.subject.to_string(),
            kind: Some(Kind::Usage(v1::UsageRecord {
                hour: Some(timestamp(line.hour)),
                route: line.route.to_string(),
                dimensions: dimensions(&line.dimensions),
                cost: wide_decimal(sums.cost),
                allowed: sums.allowed,
                refused: sums.refused,
                overage: wide_decimal(sums.overage),
                measures: whole_measures(&sums.measures),
                decimal_measures: decimal_measures(&sums.measures),
                estimated: sums.estimates.requests,
                estimated_cost: wide_decimal(sums.estimates.cost),
                unsettled: sums.estimates.unsettled,
            })),
        },
        Record::Alert(alert) => v1::LedgerRecord {
            id,
            domain: alert.domain.to_string(),
            subject: alert.subject.to_string(),
            kind: Some(Kind::Threshold(v1::ThresholdRecord {
                time: Some(timestamp(alert.time)),
                limit: alert.limit.to_string(),
                percent: alert.percent.into(),
                used: decimal(alert.used),
                capacity: decimal(alert.capacity),
                period_end: Some(timestamp(alert.period_end)),
            })),
        },
    }
}

pub fn report_message(page: ReportPage) -> v1::ReportResponse {
    let rows = page.rows.into_iter();
    v1::ReportResponse {
        from: Some(timestamp(page.from)),
        to: Some(timestamp(page.to)),
        rows: rows.map(|(row, sums)| row_message(row, &sums)).collect(),
        next_page_token: page.next_page_token,
    }
}

fn row_message(row: Row, sums: &Sums) -> v1::ReportRow {
    v1::ReportRow {
        subject: row.subject,
        route: row.route,
        start: row.start.map(timestamp),
        dimensions: dimensions(&row.dimensions),
        cost: wide_decimal(sums.cost),
        allowed: sums.allowed,
        refused: sums.refused,
        overage: wide_decimal(sums.overage),
        measures: whole_measures(&sums.measures),
        decimal_measures: decimal_measures(&sums.measures),
        // A settlement may be stored a moment before its decision, which another replica made.
        estimated: u64::try_from(sums.estimates.requests).unwrap_or(0),
        estimated_cost: wide_decimal(sums.estimates.cost.max(0)),
        unsettled: u64::try_from(sums.estimates.unsettled).unwrap_or(0),
    }
}

/// The ledger keeps all of a row's dimensions in one text, and a message has them as a map.
fn dimensions(text: &str) -> BTreeMap<String, String> {
    pairs(text)
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
}

pub(super) fn whole_measures(measures: &[Measured]) -> BTreeMap<String, u64> {
    measures
        .iter()
        .filter(|measured| !measured.is_decimal)
        .map(|measured| (measured.name.to_string(), measured.whole()))
        .collect()
}

pub(super) fn decimal_measures(measures: &[Measured]) -> BTreeMap<String, String> {
    measures
        .iter()
        .filter(|measured| measured.is_decimal)
        .map(|measured| (measured.name.to_string(), wide_decimal(measured.millionths)))
        .collect()
}
