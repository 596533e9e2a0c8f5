//! One request against a native policy, from its attributes to its reply.

pub mod issue;
mod outcomes;
pub mod record;

use std::ops::Range;

use super::pricing::{Plan, Pricer, Refused};
use super::reply::{explain, status};
use super::request::binding::{Binding, Problem};
use super::tokens::retry::RequestId;
use super::{Decision, Engine, Request, pricing, reply};
use crate::counters::CounterStore;
use crate::counters::{Applied, Charge, Terms};
use crate::digest::Digest;
use crate::ledger::SharedTransaction;
use crate::limit::{MINUTE, Millis, Verdict};
use crate::overrides::OverrideTable;
use crate::policy::{Cause, Fallback, Policy, Route};
use crate::store::StoreError;
use crate::telemetry::DomainMetrics;
use crate::telemetry::{Incident, Outcome, TokenResult};

const STORE_FAILURE: &str = "the limits cannot be checked right now";

/// A switch that was set at run time wins over the file.
fn is_disabled(route: &Route, overrides: &OverrideTable) -> bool {
    // Most servers have no overrides, and this spares them a lock.
    if !overrides.is_empty()
        && let Some(own) = overrides.of(route.id)
        && let Some(switch) = own.first()
    {
        return switch.value == "true";
    }
    route.disabled
}

/// A decision between its price and its reply.
struct Pending<'c, 'a> {
    engine: &'c Engine,
    request: &'c Request<'a>,
    metrics: &'c DomainMetrics,
    pricer: Pricer,
    binding: Binding<'a>,
    /// With its position.
    route: Option<(usize, &'a Route)>,
    plan: Plan,
    refused: Option<Refused<'a>>,
    /// A position in the plan's charges.
    token_mark: Option<usize>,
    /// Where the marks of earnings with an id are.
    earning_marks: Range<usize>,
    /// The request's id, and where its marks start. They end the plan's charges.
    retry_marks: Option<(RequestId, usize)>,
    receipt: Option<Digest>,
}

impl Engine {
    /// Whether the decision would depend on a body that `request` does not show. If so, how long
    /// that may be.
    pub fn wants_body(&self, policy: &Policy, request: &Request<'_>) -> Option<usize> {
        let binding = self.bind(policy, request);
        (binding.problem == Some(Problem::UnseenBody)).then_some(policy.max_body)
    }

    /// Prices `request`, and charges it to all of its limits or to none.
    pub async fn decide(
        &self,
        policy: &Policy,
        metrics: &DomainMetrics,
        request: &Request<'_>,
    ) -> Decision {
        let pricer = self.pricer();
        let mut binding = Binding::new(policy, request, &self.overrides, pricer.now);
        let route = binding.route(&self.overrides);
        if route.is_some_and(|(_, route)| route.counts_in_flight) && !request.is_never_settled {
            // A retry is not charged, so its settlement must free what the first attempt took.
            let is_named = !request.id.is_empty();
            binding.flight = Some(if is_named {
                RequestId::of(request).digest()
            } else {
                self.keyring.unique()
            });
        }
        // Even a refused caller gets its headers.
        let plan = pricer.look_at(&mut binding, route.map_or(&[], |(_, route)| &route.steps));
        let mut pending = Pending {
            engine: self,
            request,
            metrics,
            pricer,
            binding,
            route,
            plan,
            refused: None,
            token_mark: None,
            earning_marks: 0..0,
            retry_marks: None,
            receipt: None,
        };
        pending.refused = pending.check_and_price().err();
        let transaction = self.begin_transaction(policy);
        if pending.lacks_room_for_marks() {
            return pending.close(&Applied::failed(StoreError::Full), transaction.as_ref());
        }
        let counts_outcomes = route.is_some_and(|(_, route)| route.counts_outcomes);
        if counts_outcomes && pending.refused.is_some() {
            pending.check_bans();
        }
        let terms = pending.terms();
        let applied = self
            .counters
            .apply_or_fall_back(&mut pending.plan.charges, pricer.now, terms)
            .await;
        let decision = pending.close(&applied, transaction.as_ref());
        if counts_outcomes && pending.refused.is_some() && applied.has_readings && !request.dry_run
        {
            Box::pin(pending.count_refusal()).await;
        }
        decision
    }
}

impl<'a> Pending<'_, 'a> {
    /// A settlement is never refused, so when marks run short it is the receipt that is not issued.
    fn lacks_room_for_marks(&self) -> bool {
        let leaves_marks =
            self.retry_marks.is_some() || self.route().is_some_and(|route| route.settles);
        leaves_marks
            && self.refused.is_none()
            && !self.binding.is_known()
            && !self.engine.counters.has_room_for_marks()
    }

    fn route(&self) -> Option<&'a Route> {
        self.route.map(|(_, route)| route)
    }

    /// Works out everything that needs no store.
    fn check_and_price(&mut self) -> Result<(), Refused<'a>> {
        let policy = self.binding.policy;
        if let Some(problem) = self.binding.problem {
            return Err(Refused::for_problem(policy, problem));
        }
        let Some(route) = self.route() else {
            return Ok(());
        };
        if let Some(index) = self.binding.unknown_key(route) {
            let message = format!(
                "this `{}` is not known",
                policy.scope.attributes[index].name
            );
            return Err(Refused::because(policy, Cause::UnknownKey, message));
        }
        if is_disabled(route, &self.engine.overrides) {
            return Err(Refused::because(
                policy,
                Cause::RouteDisabled,
                "this route is switched off for now",
            ));
        }
        pricing::check_guards(&self.binding, route)?;
        match route.token {
            Some(attribute) => self.price_with_token(route, attribute)?,
            None => self
                .pricer
                .price(&mut self.plan, &mut self.binding, route, &[])?,
        }
        self.add_earning_marks(route);
        if !self.request.id.is_empty() {
            self.add_retry_marks(route);
        }
        Ok(())
    }

    fn terms(&self) -> Terms {
        let engine = self.engine;
        let policy = self.binding.policy;
        // A token that could be used once on each replica is not single-use.
        let fallback = self
            .token_mark
            .map_or(policy.on_store_failure, |_| Some(Fallback::Deny));
        let will_settle = self.refused.is_none() && self.route().is_some_and(|route| route.settles);
        // The mark outlives its receipt, so that a late settlement still finds it.
        let until = self.pricer.now + policy.settle_within + MINUTE;
        Terms {
            replay_mark_until: will_settle.then_some(until),
            ..engine.terms(self.request, fallback)
        }
    }

    fn close(
        &mut self,
        applied: &Applied,
        transaction: Option<&SharedTransaction<'_>>,
    ) -> Decision {
        let failure = super::count_failure(self.metrics, applied);
        let is_retry = !applied.admitted && self.find_why_not(failure);
        let charges = if applied.has_readings {
            &self.plan.charges[..]
        } else {
            &[]
        };
        let mut decision = Decision {
            time: self.pricer.now,
            route: self
                .route()
                .map(|route| route.name.clone())
                .unwrap_or_default(),
            limits: status::of_charges(charges, self.binding.policy),
            is_retry,
            is_degraded: applied.is_degraded,
            ..Decision::default()
        };
        match &self.refused {
            Some(refused) => self.refuse(&mut decision, refused),
            None => self.admit(&mut decision, applied.replay_mark),
        }
        if self.request.explain {
            let route = self.route();
            decision.explanation = explain::explain(&mut self.binding, route, &decision);
        }
        reply::render(&mut decision, &mut self.binding, self.refused.as_ref());
        if is_retry {
            self.count(Incident::Retry, 1);
        } else if !self.request.dry_run {
            self.record(&decision, applied, transaction);
        }
        decision
    }

    /// Finds why the store did not admit the charges, or says that the request is a retry.
    fn find_why_not(&mut self, failure: Option<Cause>) -> bool {
        let is_marked = |mark: &Charge| failure.is_none() && !mark.fits();
        let is_retry = self
            .retry_marks
            .is_some_and(|(_, at)| self.plan.charges[at..].iter().any(is_marked))
            || self.plan.charges[self.earning_marks.clone()]
                .iter()
                .any(is_marked);
        let is_replay = self
            .token_mark
            .is_some_and(|at| is_marked(&self.plan.charges[at]));
        if is_retry {
            self.plan
                .charges
                .iter_mut()
                .for_each(|charge| charge.result.verdict = Verdict::Fits);
        } else if let Some(index) = self.refusing_ban() {
            self.refused = self.refused_by(index);
        } else if is_replay {
            self.refused = Some(self.reject_token(TokenResult::Replayed));
        } else if self.refused.is_none() {
            self.refused = failure
                .map(|cause| Refused::because(self.binding.policy, cause, STORE_FAILURE))
                .or_else(|| self.refusing_limit());
        }
        is_retry
    }

    /// A cost that can never fit answers before any limit that is merely used up.
    fn refusing_limit(&self) -> Option<Refused<'a>> {
        let refusing = self
            .plan
            .charges
            .iter()
            .enumerate()
            .filter(|(_, charge)| charge.refuses());
        self.refused_by(
            refusing
                .min_by_key(|(_, charge)| charge.result.verdict != Verdict::TooLarge)?
                .0,
        )
    }

    /// `index` is a position in the plan's charges.
    fn refused_by(&self, index: usize) -> Option<Refused<'a>> {
        let policy = self.binding.policy;
        let charge = &self.plan.charges[index];
        let limit = &policy.limits[usize::from(charge.label?)];
        let (refusal, what) = match charge.result.verdict {
            Verdict::TooLarge => (
                policy.reply.refusal(Cause::CostExceedsCapacity),
                "can never hold a request this large",
            ),
            _ if limit.is_ban() => (&limit.refusal, "has led to a ban"),
            _ => (&limit.refusal, "has been reached"),
        };
        Some(Refused {
            refusal,
            message: format!("the limit `{}` {what}", limit.name).into(),
            limit: Some(index),
        })
    }

    fn is_shadow(&self) -> bool {
        self.binding.policy.shadow || self.engine.options.shadow
    }

    fn refuse(&self, decision: &mut Decision, refused: &Refused<'_>) {
        let limit = refused
            .limit
            .map(|index| decision.limits[index].name.clone());
        decision.code = refused.refusal.code.clone();
        decision.limit = limit.unwrap_or_default();
        if self.is_shadow() {
            decision.outcome = Outcome::Shadow;
            return;
        }
        let is_too_large =
            |index: usize| self.plan.charges[index].result.verdict == Verdict::TooLarge;
        let is_limited = refused.limit.is_some_and(|index| !is_too_large(index));
        decision.outcome = if is_limited {
            Outcome::Limited
        } else {
            Outcome::Rejected
        };
        decision.status = refused.refusal.status;
        let longer = |longest: Millis, charge: &Charge| match charge.result.verdict {
            Verdict::Wait(wait) => Some(longest.max(wait)),
            _ => None,
        };
        let wait = is_limited
            .then(|| {
                self.plan
                    .charges
                    .iter()
                    .filter(|charge| charge.refuses())
                    .try_fold(0, longer)
            })
            .flatten();
        // A ban's end is worth knowing even if the request would be refused after it.
        let ban = self
            .refusing_ban()
            .and_then(|index| longer(0, &self.plan.charges[index]));
        let wait = wait.or(ban).or(refused.refusal.retry_after);
        decision.retry_after = wait.filter(|_| refused.refusal.sends_retry_after);
    }

    fn admit(&mut self, decision: &mut Decision, replay_mark: Option<Digest>) {
        let Some(route) = self.route() else { return };
        decision.cost = if self.binding.is_refund {
            0
        } else {
            self.plan.cost
        };
        if let Some(exceeded) = decision.limits.iter().find(|limit| limit.exceeded) {
            decision.outcome = Outcome::Shadow;
            decision.limit = exceeded.name.clone();
        }
        decision.request_body = route
            .rewrite
            .as_ref()
            .and_then(|rewrite| self.binding.rewritten(rewrite));
        if route.settles || route.usage.is_some() || self.plan.deferred.is_some() {
            self.issue_tokens(decision, route, replay_mark);
        }
    }
}
