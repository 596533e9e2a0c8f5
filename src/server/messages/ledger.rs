//! The ledger's records and reports as messages.

use std::collections::BTreeMap;

use tonic::{Code, Status};

use crate::ledger::{Chunk, LedgerError, Record, ReportPage, Row, Sums, pairs};
use crate::limit::{decimal, wide_decimal};
use crate::policy::Name;
use crate::proto::v1::ledger_record::Kind;
use crate::proto::{timestamp, v1};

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

fn dimensions(text: &str) -> BTreeMap<String, String> {
    pairs(text)
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
}

fn measures(sums: &Sums) -> BTreeMap<String, u64> {
    sums.measures
        .iter()
        .map(|(name, amount)| (name.to_string(), *amount))
        .collect()
}

pub fn record_messages(chunk: &Chunk<Name>) -> Vec<v1::LedgerRecord> {
    let message = |(index, record): (usize, &Record<Name>)| {
        let (domain, subject, kind) = match record {
            Record::Usage(line, sums) => {
                let usage = v1::UsageRecord {
                    hour: Some(timestamp(line.hour)),
                    route: line.route.to_string(),
                    dimensions: dimensions(&line.dimensions),
                    cost: wide_decimal(sums.cost),
                    allowed: sums.allowed,
                    refused: sums.refused,
                    overage: wide_decimal(sums.overage),
                    measures: measures(sums),
                };
                (&*line.domain, &*line.subject, Kind::Usage(usage))
            }
            Record::Alert(alert) => {
                let threshold = v1::ThresholdRecord {
                    time: Some(timestamp(alert.time)),
                    limit: alert.limit.to_string(),
                    percent: alert.percent.into(),
                    used: decimal(alert.used),
                    capacity: decimal(alert.capacity),
                    period_end: Some(timestamp(alert.period_end)),
                };
                (&*alert.domain, &*alert.subject, Kind::Threshold(threshold))
            }
        };
        let id = chunk.record_id(index);
        let domain = domain.into();
        let subject = subject.into();
        v1::LedgerRecord {
            id,
            domain,
            subject,
            kind: Some(kind),
        }
    };
    chunk.records.iter().enumerate().map(message).collect()
}

pub fn report_message(page: ReportPage) -> v1::ReportResponse {
    let row = |(row, sums): (Row, Sums)| v1::ReportRow {
        subject: row.subject,
        route: row.route,
        start: row.start.map(timestamp),
        dimensions: dimensions(&row.dimensions),
        cost: wide_decimal(sums.cost),
        allowed: sums.allowed,
        refused: sums.refused,
        overage: wide_decimal(sums.overage),
        measures: measures(&sums),
    };
    v1::ReportResponse {
        from: Some(timestamp(page.from)),
        to: Some(timestamp(page.to)),
        rows: page.rows.into_iter().map(row).collect(),
        next_page_token: page.next_page_token,
    }
}
