//! Usage to bill from.

mod billing;
mod reports;
