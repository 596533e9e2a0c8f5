//! The ledger: usage to bill from, as reports, records and deliveries.

mod billing;
mod estimates;
mod losses;
mod reports;
