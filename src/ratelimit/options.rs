//! The choices that change how `descriptors` files decide.

use crate::policy::Name;

/// How requests are counted and answered. By default a refused request counts toward every limit,
/// as it does in envoyproxy/ratelimit.
#[derive(Clone, Debug, Default)]
pub struct RatelimitOptions {
    /// A refused request counts toward no limit.
    pub all_or_nothing: bool,
    /// A refused request counts only toward the limits that it exceeds. `all_or_nothing` wins.
    pub stop_increment: bool,
    /// A month starts on the 1st, in UTC, rather than every 30 days.
    pub calendar_months: bool,
    /// Treat every rule as having `quota_mode`.
    pub quota_mode: bool,
    /// The names of the limit, remaining and reset headers, if they are to be sent.
    pub headers: Option<[Name; 3]>,
    /// Return the request, and the `metadata` of its rules, as Envoy's dynamic metadata.
    pub dynamic_metadata: bool,
}

impl RatelimitOptions {
    /// Whether `stop_increment` is in effect.
    pub(super) fn stops_increment(&self) -> bool {
        self.stop_increment && !self.all_or_nothing
    }
}
