//! The connections to Redis.

pub mod link;
pub mod target;
pub mod topology;
