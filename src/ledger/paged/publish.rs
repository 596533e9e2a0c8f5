//! Turns batches into records on the stream.

use std::collections::BTreeMap;

use super::head::{Head, chunk_name};
use crate::digest::Digest;
use crate::ledger::rows::Merged;
use crate::ledger::{
    Alert, Chunk, Ledger, LedgerError, Record, decode_or_default, encode, random_id,
};
use crate::limit::{DAY, Millis};
use crate::store::{Item, Lease, URGENT};

/// A chunk is delivered in one request, which this keeps near 50 KB.
const RECORDS_IN_A_CHUNK: usize = 100;
/// Past this many in one of the 256 parts, only listed subjects get alerts.
const MOST_ALERTS_IN_A_PART: usize = 4096;

pub(super) fn alerted_name(part: usize) -> String {
    format!("alerted/{part}")
}

impl Ledger<'_> {
    /// The batches leave the inbox in the same write that adds their chunks to the head.
    /// `wait` says how long the next seal waits after so many records of usage.
    pub(super) fn publish(
        &self,
        lease: &Lease<'_>,
        head: &mut Head,
        names: Vec<String>,
        wait: impl Fn(usize) -> Millis,
    ) -> Result<(), LedgerError> {
        let mut rows = Vec::new();
        let mut alerts = Vec::new();
        for (name, bytes) in names.iter().zip(self.store.read_shelf(&names)?) {
            match bytes {
                Some(bytes) if name.starts_with(URGENT) => {
                    alerts.extend(postcard::from_bytes::<Vec<Alert>>(&bytes)?)
                }
                bytes => rows.extend(bytes),
            }
        }
        let merged = Merged::of(&rows, usize::MAX)?;
        let (mut records, mut last) = self.admit(head, &merged.rows)?;
        if !records.is_empty() {
            head.publish_at = self.now + wait(records.len());
        }
        last.extend(self.drop_repeats(&mut alerts)?);
        records.extend(alerts.into_iter().map(Record::Alert));

        let count = records.len() as u64;
        let seed = [random_id()?, random_id()?];
        if head.first == head.next {
            head.oldest = self.now;
        }
        let mut records = records.into_iter().peekable();
        lease.write_each(std::iter::from_fn(|| {
            records.peek()?;
            let chunk = Chunk {
                id: Digest::of_parts([seed[0], seed[1], head.next].map(u64::to_le_bytes)),
                time: self.now,
                is_imported: false,
                records: records.by_ref().take(RECORDS_IN_A_CHUNK).collect(),
            };
            head.next += 1;
            Some((chunk_name(head.next - 1), encode(&chunk)))
        }))?;
        head.records += count;
        last.extend(names.into_iter().map(|name| (name, None)));
        last.push(head.item());
        lease.write(last)?;
        self.metrics
            .counter("weir_records_total", &[])
            .increment(count);
        Ok(())
    }

    /// Leaves the alerts that have not been raised before, and returns what remembers them.
    fn drop_repeats(&self, alerts: &mut Vec<Alert>) -> Result<Vec<Item>, LedgerError> {
        let mut parts = BTreeMap::<usize, Vec<Alert>>::new();
        for alert in alerts.drain(..) {
            parts.entry(alert.id.0[0].into()).or_default().push(alert);
        }
        let names: Vec<_> = parts.keys().copied().map(alerted_name).collect();
        let stored = self.store.read_shelf(&names)?;
        let mut items = Vec::new();
        for ((name, bytes), own) in names.into_iter().zip(stored).zip(parts.into_values()) {
            let mut alerted: BTreeMap<Digest, Millis> = decode_or_default(&bytes)?;
            alerted.retain(|_, period_end| period_end.saturating_add(DAY) > self.now);
            let before = alerts.len();
            alerts.extend(own.into_iter().filter(|alert| {
                (alert.is_listed || alerted.len() < MOST_ALERTS_IN_A_PART)
                    && alerted.insert(alert.id, alert.period_end).is_none()
            }));
            items.extend((alerts.len() > before).then(|| (name, encode(&alerted))));
        }
        alerts.sort_by_key(|alert| (alert.time, alert.percent));
        Ok(items)
    }
}
