//! The metrics of envoyproxy/ratelimit.

pub mod dotted;
pub mod rules;
pub mod statsd;
