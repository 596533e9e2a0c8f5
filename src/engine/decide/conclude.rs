//! Makes a decision of the store's answer to a batch.

use super::pending::Pending;
use crate::counters::Applied;
use crate::engine::charging::count_failure;
use crate::engine::reply::decision::Decision;
use crate::engine::reply::{self, explain, status};
use crate::ledger::SharedTransaction;
use crate::telemetry::{Incident, Outcome};

impl Pending<'_, '_> {
    /// Admits or refuses the request, renders its reply, and records it.
    pub(super) fn conclude(
        &mut self,
        applied: &Applied,
        transaction: Option<&SharedTransaction<'_>>,
    ) -> Decision {
        let failure = count_failure(self.metrics, applied);
        // After a failure the marks' results say nothing, so they cannot show a retry.
        let is_retry = !applied.admitted && failure.is_none() && self.was_charged_before();
        if is_retry {
            // The first attempt has paid, so the request passes even if its limits are now used up.
            self.plan.clear_verdicts();
        } else if !applied.admitted {
            self.find_refusal(failure);
        }

        let mut decision = Decision {
            time: self.pricer.now,
            is_retry,
            is_degraded: applied.is_degraded,
            ..Decision::default()
        };
        let route = self.route();
        if let Some(route) = route {
            decision.route = route.name.clone();
        }
        if applied.has_readings {
            decision.limits = status::of_charges(&self.plan.charges, self.binding.policy);
        }
        match &self.refused {
            Some(refused) => self.refuse(&mut decision, refused),
            None => self.admit(&mut decision, applied),
        }

        // The explanation comes first, because rendering replaces the price in the inputs with what
        // was charged.
        if self.request.explain {
            decision.explanation = explain::explain(&mut self.binding, route, &decision);
        }
        reply::render(&mut decision, &mut self.binding, self.refused.as_ref());

        if is_retry {
            // The first attempt was recorded, and the ledger must not bill the request twice.
            self.count(Incident::Retry, 1);
        } else if !self.request.dry_run {
            self.record(&decision, applied, transaction);
        }
        decision
    }

    /// Fills in the decision for a request that may go on.
    fn admit(&mut self, decision: &mut Decision, applied: &Applied) {
        let Some(route) = self.route() else { return };
        if !self.binding.is_refund {
            decision.cost = self.plan.cost;
        }
        // In an admitted batch, only a limit in shadow mode can have been exceeded.
        if let Some(exceeded) = decision.limits.iter().find(|limit| limit.exceeded) {
            decision.outcome = Outcome::Shadow;
            decision.limit = exceeded.name.clone();
        }
        decision.request_body = self.rewritten_body.take();
        if route.settles || route.usage.is_some() || self.plan.deferred.is_some() {
            self.issue_tokens(decision, route, applied);
        }
    }
}
