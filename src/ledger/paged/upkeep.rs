//! The ledger's upkeep, which whichever replica gets the lease does: publish, post and trim.

use std::time::Duration;

use super::head::{DomainHead, Head, Period, Resolution, chunk_name};
use super::values::{Deposited, Item, Job, Lease};
use super::work::{Work, decode};
use super::{pages, publish, stream, subjects};
use crate::ledger::batch::BatchKind;
use crate::ledger::error::LedgerError;
use crate::ledger::record::Chunk;
use crate::limit::Millis;
use crate::store::StoreError;

/// This many bytes or batches in the inbox make publishing due, and one round of it takes no more.
const FULL_INBOX: usize = 64 << 20;
const MOST_BATCHES: usize = 2000;
/// Longer than the lease of a replica that has died.
const LEASE_WAIT: Duration = Duration::from_secs(20);
const CHUNKS_IN_A_TRIM: u64 = 128;

/// The lease, with the head as its holder has left it.
pub struct Held<'l> {
    pub lease: Lease<'l>,
    pub head: Head,
}

pub fn do_what_is_due(work: &Work<'_>) -> Result<(), LedgerError> {
    // Looked at without the lease first, since taking that is a write, and mostly nothing is due.
    if !is_anything_due(work)? {
        return Ok(());
    }
    let lease = match work.leases.take(Job::Upkeep, Duration::ZERO) {
        Err(StoreError::Busy) => return Ok(()),
        lease => lease?,
    };
    // Read again, for another replica may have done the work meanwhile.
    let mut head = Head::read(work)?;
    // Sweeping comes first, so that today's new subjects find the room that it makes.
    subjects::sweep(work, &lease, &mut head)?;
    let due = due_batches(work, &head, work.values.inbox()?);
    publish_all(work, &lease, &mut head, due)?;
    if is_post_due(work, &head) {
        pages::post_all(work, &lease, &mut head)?;
    }
    trim_pages(work, &lease, &mut head)?;
    trim_stream(work, &lease, &mut head)
}

/// Publishes this replica's journal and the whole inbox, due or not.
pub fn publish_everything<'l>(work: &Work<'l>) -> Result<Held<'l>, LedgerError> {
    work.values.deposit()?;
    let lease = work.leases.take(Job::Upkeep, LEASE_WAIT)?;
    let mut head = Head::read(work)?;
    publish_all(work, &lease, &mut head, work.values.inbox()?)?;
    Ok(Held { lease, head })
}

/// As [`publish_everything`], and adds it to the pages too.
pub fn post_everything<'l>(work: &Work<'l>) -> Result<Held<'l>, LedgerError> {
    let mut held = publish_everything(work)?;
    pages::post_all(work, &held.lease, &mut held.head)?;
    Ok(held)
}

fn is_anything_due(work: &Work<'_>) -> Result<bool, LedgerError> {
    let head = Head::read(work)?;
    let inbox = work.values.inbox()?;
    let needs_work = |domain: &DomainHead| {
        let has_expired = domain
            .periods
            .iter()
            .any(|period| is_expired(work, domain, period));
        has_expired || subjects::is_sweep_due(work, domain)
    };
    Ok(!due_batches(work, &head, inbox).is_empty()
        || is_post_due(work, &head)
        || is_trim_due(work, &head)
        || head.domains.values().any(needs_work))
}

fn has_come(work: &Work<'_>, time: Millis) -> bool {
    // No wait is this long, so a time so far ahead was written while the clock was wrong. Waiting
    // for it could stop the ledger for days.
    time <= work.now || time > work.now + 2 * publish::LONGEST_WAIT
}

/// Alerts are always due. Rows wait, so that more of them are added up into one record.
fn due_batches(work: &Work<'_>, head: &Head, mut inbox: Vec<Deposited>) -> Vec<Deposited> {
    let size: usize = inbox.iter().map(|batch| batch.size).sum();
    let is_full = size >= FULL_INBOX || inbox.len() >= MOST_BATCHES;
    if !is_full && !has_come(work, head.publish_at) {
        inbox.retain(|batch| batch.kind() == BatchKind::Alerts);
    }
    inbox
}

fn is_post_due(work: &Work<'_>, head: &Head) -> bool {
    head.posted < head.next && has_come(work, head.post_at)
}

/// In rounds, since all of one round's batches are in memory together.
fn publish_all(
    work: &Work<'_>,
    lease: &Lease<'_>,
    head: &mut Head,
    inbox: Vec<Deposited>,
) -> Result<(), LedgerError> {
    let mut round = Vec::new();
    let mut size = 0;
    for batch in inbox {
        size += batch.size;
        round.push(batch);
        if size >= FULL_INBOX || round.len() == MOST_BATCHES {
            publish::publish(work, lease, head, &round)?;
            round.clear();
            size = 0;
        }
    }
    if !round.is_empty() {
        publish::publish(work, lease, head, &round)?;
    }
    Ok(())
}

fn is_expired(work: &Work<'_>, domain: &DomainHead, period: &Period) -> bool {
    let kept_for = match period.resolution {
        Resolution::Hour => domain.retention.hours,
        Resolution::Day => domain.retention.days,
    };
    period.end().saturating_add(kept_for) <= work.now
}

/// Drops the pages that are past their domain's retention.
fn trim_pages(work: &Work<'_>, lease: &Lease<'_>, head: &mut Head) -> Result<(), LedgerError> {
    for (name, before) in head.domains.clone() {
        for period in &before.periods {
            if !is_expired(work, &before, period) {
                continue;
            }
            let domain = head.domain(&name);
            domain.periods.remove(period);
            // So that a report says that the time is gone, and does not show it as unused.
            let dropped_until = match period.resolution {
                Resolution::Hour => &mut domain.hours_dropped_until,
                Resolution::Day => &mut domain.days_dropped_until,
            };
            *dropped_until = period.end().max(*dropped_until);
            // A period at a time, and the head with it, so that no report finds half of one.
            let mut items: Vec<_> = period.page_names(&name).map(Item::remove).collect();
            items.push(head.item());
            lease.write(items)?;
        }
    }
    Ok(())
}

fn is_over_max_records(work: &Work<'_>, head: &Head) -> bool {
    head.records > work.stream.most_records
}

/// A chunk that is not in the pages yet is never trimmed, or reports would lack it.
fn is_trim_due(work: &Work<'_>, head: &Head) -> bool {
    let is_old = head.oldest.saturating_add(work.stream.keep_for) <= work.now;
    head.first < head.posted && (is_old || is_over_max_records(work, head))
}

/// Drops the oldest chunks, as `--keep-records` and `--max-records` ask.
fn trim_stream(work: &Work<'_>, lease: &Lease<'_>, head: &mut Head) -> Result<(), LedgerError> {
    let first_undelivered = if work.stream.is_delivered {
        stream::delivered(work)?
    } else {
        u64::MAX
    };
    // Age alone never drops a record that awaits its delivery.
    let must_drop_first = |head: &Head| {
        is_trim_due(work, head)
            && (head.first < first_undelivered || is_over_max_records(work, head))
    };
    while must_drop_first(head) {
        let numbers = head.first..head.posted.min(head.first + CHUNKS_IN_A_TRIM);
        let names: Vec<_> = numbers.map(chunk_name).collect();
        let stored = work.values.read(&names)?;
        let mut items = Vec::new();
        let mut undelivered = 0;
        for (name, bytes) in names.into_iter().zip(&stored) {
            // One that the store has lost counts as old and empty.
            let chunk: Option<Chunk<&str>> = bytes.as_deref().map(decode).transpose()?;
            // Only the chunk itself tells its age, so the head learns it here.
            head.oldest = chunk.as_ref().map_or(0, |chunk| chunk.time);
            if !must_drop_first(head) {
                break;
            }
            let count = chunk.map_or(0, |chunk| chunk.records.len() as u64);
            if head.first >= first_undelivered {
                undelivered += count;
            }
            head.first += 1;
            head.records = head.records.saturating_sub(count);
            items.push(Item::remove(name));
        }
        items.push(head.item());
        lease.write(items)?;
        if undelivered > 0 {
            work.metrics
                .counter("weir_records_undelivered_total", &[])
                .increment(undelivered);
            tracing::error!(
                records = undelivered,
                "--max-records has dropped records before their delivery; reports still have them"
            );
        }
    }
    Ok(())
}
