//! The counters of the limits.

pub mod charge;
pub mod export;
pub mod key;
pub mod memory;
pub mod redis;
#[cfg(test)]
pub mod tests;
