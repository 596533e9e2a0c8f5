//! The engine's answer, in no particular protocol.

use std::fmt;
use std::sync::Arc;

use percent_encoding::{CONTROLS, percent_encode};
use serde_json::{Map, Value as Json};

use crate::engine::tokens::{Receipt, Sealed};
use crate::limit::{Micros, Millis, decimal};
use crate::policy::Name;
use crate::policy::expr::inputs::LimitStatus;
use crate::telemetry::{Outcome, Span};
use crate::text::excerpt;

/// The request header in which the back end gets a confirmation token.
pub const CONFIRMATION_HEADER: &str = "x-weir-confirmation-token";
/// The request header in which a usage token travels.
pub const USAGE_HEADER: &str = "x-weir-usage-token";

/// What the engine decided about one request.
#[derive(Clone, Debug)]
pub struct Decision {
    pub(crate) time: Millis,
    pub(crate) outcome: Outcome,
    /// The HTTP status that the policy wants.
    pub(crate) status: u16,
    /// What was charged, which is zero for a refusal.
    pub(crate) cost: Micros,
    /// The name of the route or the rule, which is empty if none matched.
    pub(crate) route: Name,
    /// The headers for the response to the client.
    pub(crate) headers: Vec<(Name, String)>,
    /// The limits that apply, in the policy's order. It is empty if the store could not be read.
    pub(crate) limits: Vec<LimitStatus>,
    /// A position in `limits`: the one that refused, or else the one that the headers describe.
    pub(crate) shown_limit: Option<usize>,
    /// The refusal's code. It and `message` are set even if shadow mode waived the refusal.
    pub(crate) code: Name,
    pub(crate) message: String,
    /// The name of the limit that refused, or that would have but for shadow mode.
    pub(crate) limit: Name,
    /// How long a refused caller is told to wait.
    pub(crate) retry_after: Option<Millis>,
    /// The body of a refusal.
    pub(crate) body: String,
    /// What the request's settlement must bring back. It is empty if none is expected.
    pub(crate) receipt: String,
    /// Stands in place of `receipt` for a request that this process will settle itself.
    pub(crate) own_receipt: Option<OwnReceipt>,
    /// What the request's confirmation must bring back. It is empty if none is needed.
    pub(crate) confirmation_token: String,
    /// Lets Envoy fetch this caller's usage.
    pub(crate) usage_token: String,
    /// What the back end is to get in place of the client's body.
    pub(crate) request_body: Option<String>,
    /// The request id had been seen, so nothing was charged.
    pub(crate) is_retry: bool,
    /// Redis did not answer, and the policy's fallback did.
    pub(crate) is_degraded: bool,
    /// How the decision came about, line by line, if the caller asked.
    pub(crate) explanation: Vec<String>,
    /// This is set for a `descriptors` file, which answers for each descriptor alone.
    pub(crate) ratelimit: Option<Box<DescriptorReply>>,
}

/// A receipt that never leaves the process. It needs no seal, and holds however long the response takes.
#[derive(Clone)]
pub struct OwnReceipt(pub Arc<Sealed<Receipt>>);

/// Shows nothing of the receipt, which has the request's secrets in clear.
impl fmt::Debug for OwnReceipt {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("OwnReceipt")
    }
}

/// What the ratelimit front end adds to a decision.
#[derive(Clone, Debug, Default)]
pub struct DescriptorReply {
    /// One for each of the request's descriptors.
    pub statuses: Vec<DescriptorStatus>,
    /// The dynamic metadata for Envoy, if there is any.
    pub metadata: Option<Map<String, Json>>,
}

/// What became of one descriptor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DescriptorStatus {
    NoRule,
    Unlimited,
    Counted {
        /// A position in the decision's limits.
        limit: usize,
        /// The limit's unit of time, by its number in Envoy's `RateLimitUnit`.
        unit: u8,
        /// How many of those units the window lasts.
        multiplier: u32,
    },
}

/// Allows a request at no cost.
impl Default for Decision {
    fn default() -> Self {
        Self {
            time: 0,
            outcome: Outcome::Allowed,
            status: 200,
            cost: 0,
            route: Name::default(),
            headers: Vec::new(),
            limits: Vec::new(),
            shown_limit: None,
            code: Name::default(),
            message: String::new(),
            limit: Name::default(),
            retry_after: None,
            body: String::new(),
            receipt: String::new(),
            own_receipt: None,
            confirmation_token: String::new(),
            usage_token: String::new(),
            request_body: None,
            is_retry: false,
            is_degraded: false,
            explanation: Vec::new(),
            ratelimit: None,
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

    /// Adds a response header. Anything but printable ASCII is percent-encoded, so that no value can
    /// end its header or start another.
    pub(crate) fn add_header(&mut self, name: impl Into<Name>, value: impl Into<Vec<u8>>) {
        let value = match String::from_utf8(value.into()) {
            Ok(text) if text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) => text,
            Ok(text) => percent_encode(text.as_bytes(), CONTROLS).collect(),
            Err(other) => percent_encode(other.as_bytes(), CONTROLS).collect(),
        };
        self.headers.push((name.into(), value));
    }

    /// Describes the decision in a trace. Like the metrics, it shows nothing that the request sent
    /// except its domain.
    pub(crate) fn describe_in(&self, span: &Span, domain: &[u8]) {
        span.set("domain", excerpt(domain));
        span.set("weir.status", i64::from(self.status));
        span.set("weir.cost", self.cost());
        span.set("weir.degraded", self.is_degraded);
        let names = [
            ("weir.route", &self.route),
            ("weir.code", &self.code),
            ("weir.limit", &self.limit),
        ];
        for (key, name) in names {
            if !name.is_empty() {
                span.set(key, name.to_string());
            }
        }
    }

    /// The headers for the client.
    pub(crate) fn response_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.headers.iter().map(|(name, value)| (&**name, &**value))
    }

    /// The headers to add to the request on its way to the back end.
    pub(crate) fn request_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let all = [
            (CONFIRMATION_HEADER, &*self.confirmation_token),
            (USAGE_HEADER, &*self.usage_token),
        ];
        all.into_iter().filter(|(_, value)| !value.is_empty())
    }
}
