//! The ledger's upkeep, which whichever replica gets the lease does: seal, post and trim.

use std::time::Duration;

use super::head::{Account, Head, Period, Resolution, chunk_name};
use crate::ledger::{Chunk, Ledger, LedgerError, decode};
use crate::limit::{MINUTE, Millis, SECOND};
use crate::store::{Job, Lease, StoreError, URGENT};

/// One seal takes this much from the inbox, and that much makes one due.
const FULL_INBOX: usize = 64 << 20;
const MOST_BATCHES: usize = 2000;
/// Longer than the lease of a replica that has died.
pub(super) const LEASE_WAIT: Duration = Duration::from_secs(20);

/// The more records a seal makes, the longer the next waits, so a busy subject has fewer of them.
const WAIT_FOR_A_RECORD: Millis = 10;
const LONGEST_PUBLISH_WAIT: Millis = 5 * MINUTE;
/// Likewise for the bytes of pages that are rewritten in a millisecond.
const POSTED_BYTES: usize = 200;
const LONGEST_POST_WAIT: Millis = MINUTE;
const CHUNKS_IN_A_TRIM: u64 = 128;

type Inbox = Vec<(String, usize)>;

/// The first batches, as many as one seal takes.
fn take_some(inbox: &mut Inbox) -> Vec<String> {
    let mut size = 0;
    let fitting = inbox.iter().take(MOST_BATCHES).take_while(|(_, own)| {
        size += own;
        size - own < FULL_INBOX
    });
    let count = fitting.count();
    inbox.drain(..count).map(|(name, _)| name).collect()
}

impl Ledger<'_> {
    /// Does what is due, unless another replica is at it.
    pub fn keep(&self) -> Result<(), LedgerError> {
        let head = self.head()?;
        let inbox = self.store.inbox()?;
        let is_due = !self.due_batches(&head, inbox).is_empty()
            || self.is_post_due(&head)
            || self.is_trim_due(&head)
            || head
                .accounts
                .values()
                .any(|own| self.is_sweep_due(own) || self.has_expired(own));
        if !is_due {
            return Ok(());
        }
        let lease = match self.store.lease(Job::Upkeep, Duration::ZERO) {
            Err(StoreError::Busy) => return Ok(()),
            lease => lease?,
        };
        let mut head = self.head()?;
        self.sweep_subjects(&lease, &mut head)?;
        let batches = self.due_batches(&head, self.store.inbox()?);
        self.publish_all(&lease, &mut head, batches)?;
        if self.is_post_due(&head) {
            self.post_all(&lease, &mut head)?;
        }
        self.trim_pages(&lease, &mut head)?;
        self.trim_stream(&lease, &mut head)
    }

    /// Puts on the stream all that this replica has decided, and that the others have deposited.
    pub fn publish_now(&self) -> Result<(), LedgerError> {
        self.published().map(drop)
    }

    fn published(&self) -> Result<(Lease<'_>, Head), LedgerError> {
        self.store.deposit()?;
        let lease = self.store.lease(Job::Upkeep, LEASE_WAIT)?;
        let mut head = self.head()?;
        self.publish_all(&lease, &mut head, self.store.inbox()?)?;
        Ok((lease, head))
    }

    /// As [`Self::publish_now`], and in the pages too.
    pub(super) fn posted(&self) -> Result<(Lease<'_>, Head), LedgerError> {
        let (lease, mut head) = self.published()?;
        self.post_all(&lease, &mut head)?;
        Ok((lease, head))
    }

    /// A time further off than any wait was set by a clock that had jumped.
    fn has_come(&self, time: Millis) -> bool {
        !(self.now + 1..=self.now + 2 * LONGEST_PUBLISH_WAIT).contains(&time)
    }

    fn due_batches(&self, head: &Head, mut inbox: Inbox) -> Inbox {
        let size: usize = inbox.iter().map(|(_, size)| size).sum();
        if !self.has_come(head.publish_at) && size < FULL_INBOX && inbox.len() < MOST_BATCHES {
            inbox.retain(|(name, _)| name.starts_with(URGENT));
        }
        inbox
    }

    fn is_post_due(&self, head: &Head) -> bool {
        head.posted < head.next && self.has_come(head.post_at)
    }

    fn publish_all(
        &self,
        lease: &Lease<'_>,
        head: &mut Head,
        mut inbox: Inbox,
    ) -> Result<(), LedgerError> {
        while !inbox.is_empty() {
            let wait = |records: usize| {
                (records as Millis * WAIT_FOR_A_RECORD).clamp(SECOND / 2, LONGEST_PUBLISH_WAIT)
            };
            self.publish(lease, head, take_some(&mut inbox), wait)?;
        }
        Ok(())
    }

    fn post_all(&self, lease: &Lease<'_>, head: &mut Head) -> Result<(), LedgerError> {
        while head.posted < head.next {
            let written = self.post(lease, head)?;
            head.post_at = self.now + ((written / POSTED_BYTES) as Millis).min(LONGEST_POST_WAIT);
            lease.write(vec![head.item()])?;
        }
        Ok(())
    }

    fn is_expired(&self, account: &Account, period: &Period) -> bool {
        let kept = match period.resolution {
            Resolution::Hour => account.retention.hours,
            Resolution::Day => account.retention.days,
        };
        period.end().saturating_add(kept) <= self.now
    }

    fn has_expired(&self, account: &Account) -> bool {
        account
            .periods
            .iter()
            .any(|period| self.is_expired(account, period))
    }

    /// A period at a time, and the head with it, so that no report finds half of one.
    fn trim_pages(&self, lease: &Lease<'_>, head: &mut Head) -> Result<(), LedgerError> {
        for (domain, before) in head.accounts.clone() {
            for period in before
                .periods
                .iter()
                .filter(|period| self.is_expired(&before, period))
            {
                let account = head.account(&domain);
                account.periods.remove(period);
                let until = &mut account.dropped_until[period.resolution as usize];
                *until = period.end().max(*until);
                let pages = period.pages(&domain).map(|name| (name, None));
                lease.write(pages.chain([head.item()]).collect())?;
            }
        }
        Ok(())
    }

    fn is_trim_due(&self, head: &Head) -> bool {
        let is_old = head.oldest.saturating_add(self.stream.keep_for) <= self.now;
        head.first < head.posted && (is_old || head.records > self.stream.most_records)
    }

    fn trim_stream(&self, lease: &Lease<'_>, head: &mut Head) -> Result<(), LedgerError> {
        let awaited = if self.stream.is_delivered {
            self.delivered()?
        } else {
            u64::MAX
        };
        let is_due = |head: &Head| {
            self.is_trim_due(head)
                && (head.first < awaited || head.records > self.stream.most_records)
        };
        while is_due(head) {
            let numbers = head.first..head.posted.min(head.first + CHUNKS_IN_A_TRIM);
            let names: Vec<_> = numbers.map(chunk_name).collect();
            let mut items = Vec::new();
            let mut undelivered = 0;
            for (bytes, name) in self.store.read_shelf(&names)?.iter().zip(names) {
                let chunk: Option<Chunk<'_>> = bytes.as_deref().map(decode).transpose()?;
                let (time, count) =
                    chunk.map_or((0, 0), |own| (own.time, own.records.len() as u64));
                head.oldest = time;
                if !is_due(head) {
                    break;
                }
                undelivered += if head.first >= awaited { count } else { 0 };
                head.first = head.first + 1;
                head.records = head.records.saturating_sub(count);
                items.push((name, None));
            }
            items.push(head.item());
            lease.write(items)?;
            if undelivered > 0 {
                self.metrics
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
}
