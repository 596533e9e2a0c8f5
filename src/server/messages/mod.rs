//! What is read from and written to the wire, for gRPC and HTTP alike.
//!
//! The messages of a decision ([`rls`] and [`decide`]) are read and written by hand, with `wire`
//! and the numbers in `fields`. All others use the types that are generated from `proto/`.

pub mod bounds;
pub mod decide;
mod fields;
pub mod ledger;
pub mod rls;
pub mod v1;
pub mod watch;
mod wire;
