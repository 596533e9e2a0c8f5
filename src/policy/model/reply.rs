//! What a policy tells clients: headers and refusals.

use std::sync::Arc;

use crate::limit::Millis;
use crate::policy::Name;
use crate::policy::template::{JsonTemplate, Template};

/// A policy's `reply` section.
#[derive(Debug)]
pub struct Reply {
    /// Headers describe the first of these limits that the route uses, or by default the tightest.
    pub about: Vec<usize>,
    /// Each header's name in lower case, and its value.
    pub headers: Vec<(Name, Template)>,
    /// Whether to send the IETF's `RateLimit` and `RateLimit-Policy` headers too.
    pub ietf: bool,
    /// Whether Envoy should hold the response until the request is settled.
    pub after_settling: bool,
    /// The refusal for each [`Cause`], in the order of the variants.
    pub refusals: Vec<Arc<Refusal>>,
}

impl Reply {
    pub fn refusal(&self, cause: Cause) -> &Arc<Refusal> {
        &self.refusals[cause as usize]
    }
}

/// The HTTP response for a request that is refused.
#[derive(Clone, Debug)]
pub struct Refusal {
    pub status: u16,
    pub code: Name,
    /// If this is set, it replaces the engine's own message.
    pub message: Option<Template>,
    pub body: JsonTemplate,
    pub content_type: Name,
    pub sends_retry_after: bool,
    /// The wait to send when no limit gives one.
    pub retry_after: Option<Millis>,
}

/// The reasons for refusing that every policy has a built-in refusal for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    InvalidAttribute,
    MissingAttribute,
    UnknownKey,
    RouteDisabled,
    Forbidden,
    CostExceedsCapacity,
    RateLimited,
    InvalidConfirmation,
    StoreFull,
    StoreUnavailable,
    BodyTooLarge,
}

impl Cause {
    /// The default code and status of each cause, in the order of the variants.
    pub const DEFAULTS: [(&str, u16); 11] = [
        ("invalid_attribute", 400),
        ("missing_attribute", 400),
        ("unknown_key", 401),
        ("route_disabled", 503),
        ("forbidden", 403),
        ("cost_exceeds_capacity", 400),
        ("rate_limited", 429),
        ("invalid_confirmation", 403),
        ("store_full", 503),
        ("store_unavailable", 503),
        ("body_too_large", 413),
    ];
}
