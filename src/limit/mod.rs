//! The limits: pure state machines over (state, now, amount).
//!
//! State records use, never capacity. The capacity arrives with each call in a [`Rule`], so a new
//! tier, override or policy applies at once. `counters/redis/calls/lua` mirrors these machines, so a
//! change to one must be made in both.
//!
//! Each kind of limit has a file with two main types: its part of the [`Rule`], and the `Use` that
//! is stored.

mod allowance;
mod balance;
mod ban;
mod bucket;
mod dispatch;
mod fallback;
pub mod fields;
mod hold;
mod machine;
mod once;
mod period;
mod rule;
mod sliding;
mod state;
#[cfg(test)]
mod tests;
mod units;
mod window;

pub use allowance::{Allowance, Ceiling};
pub use balance::Balance;
pub use ban::{Ban, Ladder};
pub use bucket::Bucket;
pub use fallback::Fallback;
pub use hold::Hold;
use machine::Machine;
pub use machine::{Op, Reading, Verdict};
pub use once::Once;
pub use period::{Anchor, Period, time_zone};
pub use rule::Rule;
pub use sliding::Sliding;
pub use state::{LimitPeriod, State};
pub use units::*;
pub use window::Window;
