//! A ledger that is kept as named values.

pub mod export;
pub mod head;
pub mod pages;
pub mod publish;
pub mod report;
pub mod stream;
pub mod subjects;
pub mod upkeep;
pub mod values;
