//! The answer to a look-up.

use crate::policy::Name;
use crate::policy::expr::inputs::LimitStatus;
use crate::telemetry::Subject;

/// Where one subject stands.
pub struct Usage {
    pub domain: Name,
    pub subject: Subject,
    pub limits: Vec<LimitStatus>,
    /// In the last 24 hours: all refusals, and those with status 429.
    pub refusals: i64,
    pub rate_limited: i64,
}
