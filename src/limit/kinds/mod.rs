//! The state machine of each kind of limit, and of the mark.

pub mod allowance;
pub mod balance;
pub mod ban;
pub mod bucket;
pub mod hold;
pub mod once;
pub mod sliding;
pub mod window;
