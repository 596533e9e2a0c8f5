//! Usage to bill from.

mod billing;
mod losses;
mod reports;
