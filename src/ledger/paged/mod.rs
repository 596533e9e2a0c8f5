//! A ledger for back ends that only keep values by name: memory, the data folder and Redis.
//!
//! | values | what they hold | file |
//! |---|---|---|
//! | `inbox/…` | batches that replicas have deposited | `values/` |
//! | `chunk/…` | the stream of records | `publish.rs`, `stream.rs` |
//! | `page/…` | the sums of each hour and each day | `pages.rs`, `report.rs` |
//! | `roster/…` | which unlisted subjects have rows of their own | `subjects.rs` |
//! | `alerted/…` | which alerts have been raised | `publish.rs` |
//! | `delivered` | how far the webhook has come | `stream.rs` |
//! | `head` | what there is of all these | `head.rs` |
//!
//! Any replica deposits. Everything else is written under a lease, the head last, so work that is
//! cut short is simply done again. `upkeep.rs` decides when.

mod export;
mod head;
mod pages;
mod publish;
mod report;
mod stream;
mod subjects;
#[cfg(test)]
mod tests;
mod upkeep;
pub mod values;
mod work;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::error::LedgerError;
use super::export::Piece;
use super::interface::{DeliveryLease, Ledger, StreamOptions, StreamSlice, Undelivered};
use super::query::{Query, ReportPage};
use crate::clock::Clock;
use crate::policy::{Name, Retention};
use crate::telemetry::Metrics;
use head::Head;
use values::{Job, Leases, ValueStore};
use work::Work;

/// A [`Ledger`] on any [`ValueStore`]. It keeps nothing between calls, since another replica may write.
pub struct PagedLedger {
    values: Arc<dyn ValueStore>,
    leases: Leases,
    clock: Clock,
    metrics: Metrics,
    stream: StreamOptions,
    retentions: ArcSwap<BTreeMap<Name, Retention>>,
}

impl PagedLedger {
    pub fn new(
        values: Arc<dyn ValueStore>,
        stream: StreamOptions,
        clock: Clock,
        metrics: Metrics,
    ) -> Self {
        Self {
            leases: Leases::new(values.clone()),
            values,
            clock,
            metrics,
            stream,
            retentions: ArcSwap::default(),
        }
    }

    fn work(&self) -> Work<'_> {
        Work {
            values: &*self.values,
            leases: &self.leases,
            metrics: &self.metrics,
            now: self.clock.now(),
            stream: self.stream,
            retentions: self.retentions.load_full(),
        }
    }
}

impl Ledger for PagedLedger {
    fn is_durable(&self) -> bool {
        self.values.is_durable()
    }

    fn set_retentions(&self, retentions: BTreeMap<Name, Retention>) {
        self.retentions.store(retentions.into());
    }

    fn deposit(&self) -> Result<(), LedgerError> {
        Ok(self.values.deposit()?)
    }

    fn upkeep(&self) -> Result<(), LedgerError> {
        upkeep::do_what_is_due(&self.work())
    }

    fn publish_now(&self) -> Result<(), LedgerError> {
        upkeep::publish_everything(&self.work())?;
        Ok(())
    }

    fn read(&self, cursor: &str) -> Result<StreamSlice, LedgerError> {
        stream::read(&self.work(), cursor)
    }

    fn end(&self) -> Result<String, LedgerError> {
        stream::end(&self.work())
    }

    fn report(&self, query: &Query) -> Result<ReportPage, LedgerError> {
        report::report(&self.work(), query)
    }

    fn undelivered(&self) -> Result<Option<Undelivered>, LedgerError> {
        stream::undelivered(&self.work())
    }

    fn lease_delivery(&self) -> Result<Box<dyn DeliveryLease + '_>, LedgerError> {
        let lease = self.leases.take(Job::Delivery, Duration::ZERO)?;
        Ok(Box::new(stream::Delivering(lease)))
    }

    fn export(
        &self,
        write: &mut dyn FnMut(Piece) -> Result<(), LedgerError>,
    ) -> Result<(), LedgerError> {
        export::export(&self.work(), write)
    }

    fn has_imported(&self, export_id: u64) -> Result<bool, LedgerError> {
        Ok(Head::read(&self.work())?.imports.contains(&export_id))
    }

    fn import(
        &self,
        export_id: u64,
        read: &mut dyn FnMut() -> Result<Option<Piece>, LedgerError>,
    ) -> Result<u64, LedgerError> {
        export::import(&self.work(), export_id, read)
    }
}
