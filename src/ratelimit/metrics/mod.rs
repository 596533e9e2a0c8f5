//! The metrics of envoyproxy/ratelimit, under its names for Prometheus and its dotted ones for StatsD.

pub mod dotted;
mod rules;
mod service;
pub mod statsd;

pub use rules::{DetailedRules, RuleCounters, Tally};
pub use service::{ServiceEvent, ServiceMetrics};
