//! What a decision needs of its domain.

use crate::ratelimit::file::Descriptors;
use crate::ratelimit::metrics::RuleCounters;
use crate::telemetry::DomainMetrics;

/// One domain's rules, with the metrics that count their decisions.
pub struct Domain<'d> {
    pub rules: &'d Descriptors,
    /// Weir's own metrics, in which a rule is both a route and a limit.
    pub metrics: &'d DomainMetrics,
    /// That service's metrics: one for each rule, and then one for the limits that requests bring.
    pub rule_counters: &'d [RuleCounters],
}
