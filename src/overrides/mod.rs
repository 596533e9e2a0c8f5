//! Overrides that are set at run time.

pub mod redis;
pub mod table;
