//! The counters: how much of each limit has been used. Their interface, [`CounterStore`], is
//! "apply these charges, all or none, at this time".

mod charge;
mod dispatch;
mod interface;
mod key;
pub mod memory;
mod periods;
pub mod redis;
#[cfg(test)]
pub mod tests;

pub use charge::{Charge, ChargeResult, Mode, Purpose, Room};
pub use dispatch::Counters;
pub use interface::{Applied, CounterStore, Terms};
pub use key::Key;
pub use memory::SHARDS;
pub use periods::NamedPeriod;
