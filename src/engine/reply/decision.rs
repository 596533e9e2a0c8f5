//! The engine's answer, in no particular protocol.

use percent_encoding::{CONTROLS, percent_encode};
use serde_json::{Map, Value as Json};

use crate::limit::{Micros, Millis, decimal};
use crate::policy::Name;
use crate::policy::expr::inputs::LimitStatus;
use crate::telemetry::{Outcome, Span};

pub const CONFIRMATION_HEADER: &str = "x-weir-confirmation-token";
pub const USAGE_HEADER: &str = "x-weir-usage-token";

/// What the engine decided about one request.
#[derive(Clone, Debug)]
pub struct Decision {
    pub(crate) time: Millis,
    pub(crate) outcome: Outcome,
    pub(crate) status: u16,
    pub(crate) cost: Micros,
    /// The name of the route or the rule, which is empty if none matched.
    pub(crate) route: Name,
    pub(crate) headers: Vec<(Name, String)>,
    /// In the order of the policy. Empty if the store could not be read.
    pub(crate) limits: Vec<LimitStatus>,
    /// A position in `limits`: the one that refused, or else the one that the headers describe.
    pub(crate) shown_limit: Option<usize>,
    /// Of the refusal, or in shadow mode of the one that was waived.
    pub(crate) code: Name,
    pub(crate) message: String,
    /// The limit that refused.
    pub(crate) limit: Name,
    pub(crate) retry_after: Option<Millis>,
    pub(crate) body: String,
    pub(crate) receipt: String,
    pub(crate) confirmation_token: String,
    /// Lets Envoy fetch this caller's usage.
    pub(crate) usage_token: String,
    /// What the back end is to get in place of the client's body.
    pub(crate) request_body: Option<String>,
    /// The request id had been seen, so nothing was charged.
    pub(crate) is_retry: bool,
    /// Redis did not answer, and the policy's fallback did.
    pub(crate) is_degraded: bool,
    pub(crate) explanation: Vec<String>,
    /// Set for a `descriptors` file, which answers for each descriptor alone.
    pub(crate) ratelimit: Option<Box<DescriptorReply>>,
}

#[derive(Clone, Debug, Default)]
pub struct DescriptorReply {
    pub statuses: Vec<DescriptorStatus>,
    pub metadata: Option<Map<String, Json>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DescriptorStatus {
    NoRule,
    Unlimited,
    /// `limit` is a position in the decision's limits, and `unit` is Envoy's number for it.
    Counted {
        limit: usize,
        unit: u8,
        multiplier: u32,
    },
}

/// Allows a request at no cost.
impl Default for Decision {
    fn default() -> Self {
        let (time, outcome, cost, route, headers, limits, shown_limit) = Default::default();
        let (code, message, limit, retry_after, body) = Default::default();
        let (
            receipt,
            confirmation_token,
            usage_token,
            is_retry,
            is_degraded,
            explanation,
            ratelimit,
        ) = Default::default();
        Self {
            status: 200,
            request_body: None,
            time,
            outcome,
            cost,
            route,
            headers,
            limits,
            shown_limit,
            code,
            message,
            limit,
            retry_after,
            body,
            receipt,
            confirmation_token,
            usage_token,
            is_retry,
            is_degraded,
            explanation,
            ratelimit,
        }
    }
}

impl Decision {
    /// Whether the request may go on.
    pub fn is_allowed(&self) -> bool {
        !self.outcome.is_refusal()
    }

    /// The HTTP status that the policy wants.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// What was charged, as an exact decimal. Zero for a refusal.
    pub fn cost(&self) -> String {
        decimal(self.cost)
    }

    /// The response headers, as names and values.
    pub fn headers(&self) -> Vec<(String, String)> {
        self.headers
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_string()))
            .collect()
    }

    /// Anything but printable ASCII is percent-encoded, so no value can end a header or start another.
    pub(crate) fn add_header(&mut self, name: impl Into<Name>, value: impl Into<Vec<u8>>) {
        let value = match String::from_utf8(value.into()) {
            Ok(text) if text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) => text,
            Ok(text) => percent_encode(text.as_bytes(), CONTROLS).collect(),
            Err(other) => percent_encode(other.as_bytes(), CONTROLS).collect(),
        };
        self.headers.push((name.into(), value));
    }

    /// Gives a trace what metrics would show, and so no value of the request's own but its domain.
    pub(crate) fn describe_in(&self, span: &Span, domain: &[u8]) {
        span.set("domain", crate::text::excerpt(domain));
        span.set("weir.status", i64::from(self.status));
        span.set("weir.cost", self.cost());
        span.set("weir.degraded", self.is_degraded);
        let names = [
            ("weir.route", &self.route),
            ("weir.code", &self.code),
            ("weir.limit", &self.limit),
        ];
        names
            .into_iter()
            .filter(|(_, name)| !name.is_empty())
            .for_each(|(key, name)| span.set(key, name.to_string()));
    }

    /// Headers for the back end.
    pub(crate) fn request_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let all = [
            (CONFIRMATION_HEADER, &*self.confirmation_token),
            (USAGE_HEADER, &*self.usage_token),
        ];
        all.into_iter().filter(|(_, value)| !value.is_empty())
    }
}
