//! The ledger: usage that one can bill from.
//!
//! ```text
//! decision -> journal --deposit--> inbox --publish--> stream of records --post--> pages of sums
//!             (memory)                                  '-> readers, webhook        '-> reports
//! ```
//!
//! A decision touches only the [`Journal`], through a [`SharedTransaction`]. The server does all
//! else through the [`Ledger`] interface, whose steps block and are safe to repeat, so a replica may
//! die anywhere. A data folder also deposits by itself, with each save.
//! `paged/` implements it for back ends that only keep values by name.

mod batch;
mod error;
mod export;
mod interface;
mod journal;
#[cfg(test)]
mod journal_tests;
mod outbox;
pub mod paged;
mod query;
mod record;
mod rows;
mod stored;
mod sums;
#[cfg(test)]
mod tests;
mod transaction;

pub use batch::UsageBatch;
pub use error::LedgerError;
pub use export::Piece;
pub use interface::{DeliveryLease, Ledger, StreamOptions};
pub use journal::Journal;
pub use query::{Grouping, Interval, Query, ReportPage, Row, parse_time, this_month};
pub use record::{Alert, Chunk, Line, OTHERS, Record, pairs};
pub use sums::{Estimates, Sums};
pub use transaction::SharedTransaction;
