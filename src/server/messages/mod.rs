//! What is read from and written to the wire, for gRPC and HTTP alike.
//!
//! The messages of a decision ([`rls`], [`ext_proc`] and [`decide`]) are read and written by hand, with
//! `wire` and the numbers in `fields`. All others use the types that are generated from `proto/`.

pub mod bounds;
pub mod decide;
pub mod ext_proc;
mod fields;
pub mod ledger;
mod metadata;
pub mod rls;
pub mod v1;
pub mod watch;
mod wire;
