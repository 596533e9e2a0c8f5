//! Turns batches in the inbox into records on the stream.

use std::collections::BTreeMap;

use super::head::{Head, chunk_name};
use super::subjects::{self, Sorted};
use super::values::{Deposited, Item, Lease};
use super::work::{Work, decode_or_default, encode, random_id};
use crate::digest::Digest;
use crate::ledger::batch::BatchKind;
use crate::ledger::error::LedgerError;
use crate::ledger::record::{Alert, Chunk, Record};
use crate::ledger::rows::Merged;
use crate::limit::{DAY, MINUTE, Millis, SECOND};

/// A chunk is delivered in one request, which this keeps near 50 KB.
const RECORDS_IN_A_CHUNK: usize = 100;
/// Past this many in one of the 256 parts, only listed subjects get alerts.
const MOST_ALERTS_IN_A_PART: usize = 4096;
/// The more records are published, the longer the next wait, so a busy system has fewer of them.
const WAIT_FOR_A_RECORD: Millis = 10;
const SHORTEST_WAIT: Millis = SECOND / 2;
pub const LONGEST_WAIT: Millis = 5 * MINUTE;

/// The ids of the alerts that have been raised, each with the end of its period.
type Alerted = BTreeMap<Digest, Millis>;

pub fn alerted_name(part: usize) -> String {
    format!("alerted/{part}")
}

/// Publishes these batches once, even if it is cut short and run again.
pub fn publish(
    work: &Work<'_>,
    lease: &Lease<'_>,
    head: &mut Head,
    batches: &[Deposited],
) -> Result<(), LedgerError> {
    let names: Vec<_> = batches.iter().map(|batch| batch.name.clone()).collect();
    let mut rows = Vec::new();
    let mut alerts = Vec::new();
    for (batch, bytes) in batches.iter().zip(work.values.read(&names)?) {
        let Some(bytes) = bytes else { continue };
        match batch.kind() {
            BatchKind::Rows => rows.push(bytes),
            BatchKind::Alerts => alerts.extend(postcard::from_bytes::<Vec<Alert>>(&bytes)?),
        }
    }
    let merged = Merged::of(&rows, usize::MAX)?;
    let Sorted {
        mut records,
        changes: mut commit,
    } = subjects::sort_out(work, head, &merged.rows)?;
    // Alerts alone set no wait, since they are published ahead of their turn.
    if !records.is_empty() {
        let wait = records.len() as Millis * WAIT_FOR_A_RECORD;
        head.publish_at = work.now + wait.clamp(SHORTEST_WAIT, LONGEST_WAIT);
    }
    let alerts = first_of_each(work, alerts, &mut commit)?;
    records.extend(alerts.into_iter().map(Record::Alert));
    let count = records.len() as u64;

    // Nobody reads a chunk past the stored head, so these may land in any number of writes.
    write_chunks(work, lease, head, records)?;
    // This one write is the commit: the batches leave the inbox as their chunks join the stream.
    commit.extend(names.into_iter().map(Item::remove));
    commit.push(head.item());
    lease.write(commit)?;
    work.metrics
        .counter("weir_records_total", &[])
        .increment(count);
    Ok(())
}

fn write_chunks(
    work: &Work<'_>,
    lease: &Lease<'_>,
    head: &mut Head,
    records: Vec<Record<&str>>,
) -> Result<(), LedgerError> {
    let seed = [random_id()?, random_id()?];
    if head.first == head.next {
        head.oldest = work.now;
    }
    head.records += records.len() as u64;
    let mut writer = lease.writer();
    let mut records = records.into_iter();
    while records.len() > 0 {
        let chunk = Chunk {
            id: Digest::of_parts([seed[0], seed[1], head.next].map(u64::to_le_bytes)),
            time: work.now,
            is_imported: false,
            records: records.by_ref().take(RECORDS_IN_A_CHUNK).collect(),
        };
        writer.add(Item::put(chunk_name(head.next), encode(&chunk)))?;
        head.next += 1;
    }
    Ok(writer.flush()?)
}

/// The alerts that no replica has raised before, oldest first. Adds what remembers them to `commit`.
fn first_of_each(
    work: &Work<'_>,
    alerts: Vec<Alert>,
    commit: &mut Vec<Item>,
) -> Result<Vec<Alert>, LedgerError> {
    let mut by_part = BTreeMap::<usize, Vec<Alert>>::new();
    for alert in alerts {
        by_part.entry(alert.id.0[0].into()).or_default().push(alert);
    }
    let names: Vec<_> = by_part.keys().copied().map(alerted_name).collect();
    let stored = work.values.read(&names)?;
    let mut new = Vec::new();
    for ((part, alerts), bytes) in by_part.into_iter().zip(stored) {
        let mut alerted: Alerted = decode_or_default(&bytes)?;
        // A day's grace, for a replica that deposits an alert after its period has ended.
        alerted.retain(|_, period_end| period_end.saturating_add(DAY) > work.now);
        let before = new.len();
        for alert in alerts {
            let has_room = alert.is_listed || alerted.len() < MOST_ALERTS_IN_A_PART;
            if has_room && alerted.insert(alert.id, alert.period_end).is_none() {
                new.push(alert);
            }
        }
        if new.len() > before {
            commit.push(Item::put(alerted_name(part), encode(&alerted)));
        }
    }
    new.sort_by_key(|alert| (alert.time, alert.percent));
    Ok(new)
}
