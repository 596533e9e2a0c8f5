//! The engine's answer, in no particular protocol.

use serde_json::{Map, Value as Json};

use super::catalog::{Loaded, PolicyHandle};
use super::headers::{Headers, Numbers};
use crate::limit::{Micros, Millis, decimal};
use crate::policy::facts::LimitStatus;
use crate::policy::{Limit, Name, Policy};
use crate::telemetry::Ruling;

/// What the engine decided about one request.
// It is moved several times, so it stays small: names are positions in its policy.
#[derive(Clone, Debug)]
pub struct Decision {
    pub(crate) time: Millis,
    pub(crate) ruling: Ruling,
    pub(crate) status: u16,
    pub(crate) cost: Micros,
    policy: Option<PolicyHandle>,
    route: Option<u16>,
    foremost: Option<(usize, Standing)>,
    pub(super) numbers: Numbers,
    /// Boxed, because most decisions have none of it.
    pub(crate) extras: Option<Box<Extras>>,
}

/// What Envoy is told of a limit.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub size: Micros,
    pub remaining: Micros,
    pub reset: Option<Millis>,
}

impl From<&LimitStatus> for Standing {
    fn from(&LimitStatus { size, remaining, reset, .. }: &LimitStatus) -> Self {
        Self { size, remaining, reset }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Extras {
    pub headers: Headers,
    /// Every limit, if the request [lists them](super::Request::lists_limits) or a `descriptors` file
    /// decided.
    pub limits: Vec<LimitStatus>,
    /// Of the refusal, or in shadow mode of the one that was waived.
    pub code: Name,
    pub message: String,
    /// The limit that refused.
    pub limit: Name,
    /// In seconds.
    pub retry_after: Option<i64>,
    pub body: String,
    pub receipt: String,
    pub confirmation_token: String,
    /// Lets Envoy fetch this caller's usage.
    pub usage_token: String,
    /// The request id had been seen, so nothing was charged.
    pub is_retry: bool,
    /// Redis did not answer, and the policy's fallback did.
    pub is_degraded: bool,
    pub explanation: Vec<String>,
    /// Set for a `descriptors` file, which answers for each descriptor alone.
    pub compat: Option<CompatReply>,
}

#[derive(Clone, Debug, Default)]
pub struct CompatReply {
    /// The path of the rule that decided.
    pub rule: Name,
    pub statuses: Vec<CompatStatus>,
    pub metadata: Option<Map<String, Json>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CompatStatus {
    NoRule,
    Unlimited,
    /// `limit` is a position in [`Extras::limits`].
    Counted {
        limit: usize,
        unit: crate::policy::compat::Unit,
        multiplier: u32,
    },
}

pub const CONFIRMATION_HEADER: &str = "x-weir-confirmation-token";
pub const USAGE_HEADER: &str = "x-weir-usage-token";

impl Default for Decision {
    fn default() -> Self {
        let (ruling, policy, route, foremost, numbers, extras) = Default::default();
        Self { time: 0, status: 200, cost: 0, ruling, policy, route, foremost, numbers, extras }
    }
}

impl Decision {
    /// Allows a request at no cost. `route` is a position in a native policy.
    #[inline(always)]
    pub(super) fn on(loaded: &Loaded, route: Option<usize>, time: Millis) -> Self {
        let route = route.and_then(|route| route.try_into().ok());
        Self { time, policy: loaded.handle(), route, ..Self::default() }
    }

    /// Whether the request may go on.
    pub fn is_allowed(&self) -> bool {
        !self.ruling.is_refusal()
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
        let mut headers = Vec::new();
        self.for_each_header(|name, value| headers.push((name.into(), value.into())));
        headers
    }

    pub(super) fn policy(&self) -> Option<&Policy> {
        self.policy.as_deref()
    }

    /// The name of the route or the rule, which is empty if none matched.
    pub(crate) fn route(&self) -> &str {
        match self.policy().zip(self.route) {
            Some((policy, route)) => &policy.routes[usize::from(route)].name,
            None => self.extras().compat.as_ref().map_or("", |compat| &compat.rule),
        }
    }

    /// The limit that refused, or else the one that the headers describe.
    pub(crate) fn foremost(&self) -> Option<(&Limit, Standing)> {
        let (position, standing) = self.foremost?;
        Some((self.policy()?.limits.get(position)?, standing))
    }

    pub(super) fn set_foremost(&mut self, position: usize, limit: &LimitStatus) {
        self.foremost = Some((position, limit.into()));
    }

    pub(crate) fn extras(&self) -> &Extras {
        static NONE: std::sync::LazyLock<Extras> = std::sync::LazyLock::new(Extras::default);
        self.extras.as_deref().unwrap_or_else(|| &NONE)
    }

    pub(crate) fn limits(&self) -> &[LimitStatus] {
        &self.extras().limits
    }

    pub(crate) fn extras_mut(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    /// Headers for the back end.
    pub(crate) fn request_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let Extras { confirmation_token, usage_token, .. } = self.extras();
        let all = [(CONFIRMATION_HEADER, &**confirmation_token), (USAGE_HEADER, &**usage_token)];
        all.into_iter().filter(|(_, value)| !value.is_empty())
    }
}
