//! What is read from and written to the wire, for gRPC and HTTP alike.

pub mod decide;
pub mod ledger;
pub mod rls;
pub mod v1;
pub mod wire;

pub const LARGEST_MESSAGE: usize = 1 << 20;
