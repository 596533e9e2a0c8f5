//! Answers questions about use, without spending anything: where a subject's limits stand, and what
//! to ask the ledger for a report.

mod limits;
mod reports;
mod subject;

pub use limits::{OwnUsage, look_up, own_usage};
pub use reports::{grouping, history, ledger_subject};
pub use subject::bind_subject;
