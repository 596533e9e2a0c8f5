//! The limits: pure state machines over (state, now, amount).
//!
//! State records use, never capacity. The capacity arrives with each call in a [`Rule`], so a new
//! tier, override or policy applies at once. `counters/redis/calls/lua` mirrors these machines, so a
//! change to one must be made in both.
//!
//! Each kind of limit has a file in `kinds/` with two main types: its part of the [`Rule`], and
//! the `Use` that is stored.

mod dispatch;
mod fallback;
pub mod fields;
mod kinds;
mod machine;
mod period;
mod rule;
mod state;
#[cfg(test)]
mod tests;
mod units;

pub use fallback::Fallback;
pub use kinds::allowance::{Allowance, Ceiling};
pub use kinds::balance::Balance;
pub use kinds::ban::{Ban, Ladder};
pub use kinds::bucket::Bucket;
pub use kinds::hold::Hold;
pub use kinds::once::Once;
pub use kinds::sliding::Sliding;
pub use kinds::window::Window;
use machine::Machine;
pub use machine::{Op, Reading, Verdict};
pub use period::{Anchor, Period, time_zone};
pub use rule::Rule;
pub use state::{LimitPeriod, State};
pub use units::*;
