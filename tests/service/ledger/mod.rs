//! The ledger: usage to bill from, as reports, records and deliveries.

mod billing;
mod losses;
mod reports;
