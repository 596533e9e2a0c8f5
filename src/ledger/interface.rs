//! What every back end of the ledger does. `tests.rs` holds them all to it.

use std::collections::BTreeMap;

use super::error::LedgerError;
use super::export::Piece;
use super::query::{Query, ReportPage};
use super::record::Chunk;
use crate::limit::{DAY, Millis};
use crate::policy::{Name, Retention};

/// The stored ledger, which all replicas share. Each is made with the [`super::Journal`] that it
/// takes this replica's usage from. Every method but the first two blocks.
///
/// In a database, batches, records and sums can each be a table. Only exports have a fixed layout,
/// since every back end must read those of every other; see [`Piece`].
pub trait Ledger: Send + Sync {
    /// Whether it outlasts this process.
    fn is_durable(&self) -> bool;

    /// Says how long the domains that have a ledger now keep their sums. One that is no longer
    /// among them keeps its ledger, on the terms that it last had.
    fn set_retentions(&self, retentions: BTreeMap<Name, Retention>);

    /// Stores what the journal has, as [`super::UsageBatch`]es. Each lands once, however often this
    /// fails; [`super::outbox::Outbox`] numbers them for that.
    fn deposit(&self) -> Result<(), LedgerError>;

    /// Does what is due: publishes batches as records, adds records to the sums, and drops what is
    /// past its time. Does nothing while another replica is at it.
    ///
    /// Publishing keeps two rules. An alert with the id of an earlier one is dropped. And a domain
    /// has rows for at most `max_subjects` subjects that are not listed, with any others added up
    /// as [`super::OTHERS`].
    fn upkeep(&self) -> Result<(), LedgerError>;

    /// Puts on the stream all that this replica has decided, and that the others have deposited.
    fn publish_now(&self) -> Result<(), LedgerError>;

    /// Some of the records after `cursor`. An empty cursor is the oldest record that is kept.
    fn read(&self, cursor: &str) -> Result<StreamSlice, LedgerError>;

    /// The cursor after the newest record.
    fn end(&self) -> Result<String, LedgerError>;

    /// One page of a report. Fails as `Invalid` if the query starts or ends within a past hour, and
    /// as `Gone` if it needs sums that have been dropped.
    fn report(&self, query: &Query) -> Result<ReportPage, LedgerError>;

    /// The oldest records that the webhook has not accepted.
    fn undelivered(&self) -> Result<Option<Undelivered>, LedgerError>;

    /// Makes this replica the one that delivers. Fails as `Busy` if another is.
    fn lease_delivery(&self) -> Result<Box<dyn DeliveryLease + '_>, LedgerError>;

    /// Gives `write` the whole ledger as it is at one moment.
    fn export(
        &self,
        write: &mut dyn FnMut(Piece) -> Result<(), LedgerError>,
    ) -> Result<(), LedgerError>;

    fn has_imported(&self, export_id: u64) -> Result<bool, LedgerError>;

    /// Adds an exported ledger to this one, counting no usage twice. Nothing shows until `read` has
    /// given the last piece. Returns how many records the stream gained.
    fn import(
        &self,
        export_id: u64,
        read: &mut dyn FnMut() -> Result<Option<Piece>, LedgerError>,
    ) -> Result<u64, LedgerError>;
}

/// The right to deliver records, until this is dropped. Where there are other replicas it lapses
/// unless it is used every few seconds, and both methods then fail as `Busy`.
pub trait DeliveryLease {
    fn renew(&self) -> Result<(), LedgerError>;

    /// Notes that the records at this [`Undelivered::position`], and all before, have been accepted.
    fn mark_delivered(&self, position: u64) -> Result<(), LedgerError>;
}

/// A stretch of the stream.
pub struct StreamSlice {
    pub chunks: Vec<Chunk<Name>>,
    /// From where to read on.
    pub cursor: String,
    /// There was nothing after these.
    pub is_caught_up: bool,
}

/// Records that go to the webhook in one request.
pub struct Undelivered {
    pub position: u64,
    pub chunk: Chunk<Name>,
}

/// How long records stay on the stream.
#[derive(Clone, Copy)]
pub struct StreamOptions {
    /// `--keep-records`
    pub keep_for: Millis,
    /// `--max-records`
    pub most_records: u64,
    /// There is a webhook, so records wait for their delivery, as long as there is room.
    pub is_delivered: bool,
}

impl Default for StreamOptions {
    fn default() -> Self {
        Self {
            keep_for: 7 * DAY,
            most_records: 5_000_000,
            is_delivered: false,
        }
    }
}
