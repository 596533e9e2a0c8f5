//! What is known of a decision while it is being made.

use std::ops::Range;

use crate::digest::Digest;
use crate::engine::Engine;
use crate::engine::pricing::{MarkPosition, Plan, Pricer, Refused};
use crate::engine::request::binding::Binding;
use crate::engine::request::{MatchedRoute, Request};
use crate::engine::tokens::retry::RequestId;
use crate::policy::{Policy, Route};
use crate::telemetry::{DomainMetrics, Incident};

/// A decision between its request and its reply. `'a` is the life of the policy and of the
/// request's text, and `'c` is that of the call.
pub(super) struct Pending<'c, 'a> {
    pub engine: &'c Engine,
    pub request: &'c Request<'a>,
    pub metrics: &'c DomainMetrics,
    /// Its `now` is the time of the whole decision.
    pub pricer: Pricer,
    pub binding: Binding<'a>,
    /// `None` if no route matches, and then no limit applies.
    pub matched: Option<MatchedRoute<'a>>,
    pub plan: Plan,
    /// Why the request is refused, once that is known. It is set in shadow mode too.
    pub refused: Option<Refused<'a>>,
    /// The mark that uses up the request's confirmation token, if it brought one.
    pub token_mark: Option<MarkPosition>,
    /// Which of the plan's charges are the marks that let an id earn only once.
    pub earning_marks: Range<usize>,
    /// This is set if the request has an id.
    pub retry_marks: Option<RetryMarks>,
    /// What the back end is to get in place of the client's body, if the request is admitted.
    pub rewritten_body: Option<String>,
    /// The id of the receipt, once one has been issued.
    pub receipt_id: Option<Digest>,
}

/// The marks that tell a retry from a first attempt. See [`crate::engine::tokens::retry`].
#[derive(Clone, Copy)]
pub(super) struct RetryMarks {
    pub id: RequestId,
    /// Sets the id's claim, and refuses if an earlier attempt has.
    pub claim: MarkPosition,
    /// Refuses if an earlier attempt was charged by release 0.1, which named its claims differently.
    pub old_claim: MarkPosition,
    /// Reads the id's failure mark.
    pub last_failure: MarkPosition,
}

impl<'c, 'a> Pending<'c, 'a> {
    /// Reads the request and finds its route. So far the plan only reads the route's limits.
    #[inline]
    pub fn new(
        engine: &'c Engine,
        policy: &'a Policy,
        metrics: &'c DomainMetrics,
        request: &'c Request<'a>,
    ) -> Self {
        let pricer = engine.pricer();
        let mut binding = Binding::new(policy, request, &engine.overrides, pricer.now);
        let matched = binding.route(&engine.overrides);
        let route = matched.map(|matched| matched.route);
        // This comes before the plan, because the id is part of the rule of each limit in flight.
        if route.is_some_and(|route| route.counts_in_flight) && !request.is_never_settled {
            binding.flight = Some(flight_id(engine, request));
        }
        let plan = pricer.look_at(&mut binding, route.map_or(&[], |route| &route.steps));
        Self {
            engine,
            request,
            metrics,
            pricer,
            binding,
            matched,
            plan,
            refused: None,
            token_mark: None,
            earning_marks: 0..0,
            retry_marks: None,
            rewritten_body: None,
            receipt_id: None,
        }
    }

    pub fn route(&self) -> Option<&'a Route> {
        self.matched.map(|matched| matched.route)
    }

    /// Whether every refusal is waived, by the policy or by the server.
    pub fn is_shadow(&self) -> bool {
        self.binding.policy.shadow || self.engine.options.shadow
    }

    /// Counts incidents in the metrics, unless this is a dry run.
    pub fn count(&self, incident: Incident, count: u64) {
        if !self.request.dry_run && count > 0 {
            self.metrics.record_incident(incident, count);
        }
    }
}

/// The id under which a request holds its places in limits on requests in flight.
fn flight_id(engine: &Engine, request: &Request<'_>) -> Digest {
    if request.id.is_empty() {
        engine.keyring.unique()
    } else {
        // A retry is not charged, so its settlement must free what the first attempt took.
        RequestId::of(request).digest()
    }
}
