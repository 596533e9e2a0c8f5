//! The commands that talk to a running server.

pub mod admin;
pub mod ask;
mod connection;
mod output;
pub mod records;
pub mod report;
mod subject;
pub mod usage;
pub mod watch;

pub use subject::entry;
