//! The answer to a look-up.

use crate::policy::Name;
use crate::policy::expr::inputs::LimitStatus;
use crate::telemetry::Subject;

/// How much of its limits one subject has used.
pub struct Usage {
    pub domain: Name,
    pub subject: Subject,
    pub limits: Vec<LimitStatus>,
    /// How many of its requests were refused in the last 24 hours.
    pub refusals: i64,
    /// How many of those were refused with status 429.
    pub rate_limited: i64,
}
