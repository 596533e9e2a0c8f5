//! Connections, below any protocol.

pub mod address;
pub mod channel;
pub mod https;
pub mod io;
pub mod tls;
pub mod workers;
