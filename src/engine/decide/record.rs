//! Tells the metrics, the log of refusals, the ledger and the observers about a decision.

use super::pending::Pending;
use crate::counters::Applied;
use crate::engine::charging::count_bans_and_overage;
use crate::engine::pricing::Doubt;
use crate::engine::reply::decision::Decision;
use crate::engine::unsettled::OpenReceipt;
use crate::engine::{ledger, refusals};
use crate::ledger::{Estimates, SharedTransaction, Sums};
use crate::limit::{Micros, UNLIMITED};
use crate::policy::expr::inputs::LimitStatus;
use crate::telemetry::{EstimateCause, Event, Incident, LimitEvent, TokenResult};

impl Pending<'_, '_> {
    /// Records a decision that is neither a retry nor a dry run.
    pub(super) fn record(
        &mut self,
        decision: &Decision,
        applied: &Applied,
        transaction: Option<&SharedTransaction<'_>>,
    ) {
        let cost_change = self.cost_change(decision);
        self.record_metrics(decision, cost_change);
        if self.is_estimate() {
            self.await_settlement(decision);
        }

        // A made-up key is nobody's, and a record of its refusals would take room for a day.
        let is_made_up = self
            .route()
            .is_some_and(|route| self.binding.unknown_key(route).is_some());
        let now = self.pricer.now;
        if !decision.is_allowed()
            && !is_made_up
            && let Some(key) = refusals::key_of(&mut self.binding)
        {
            let is_known = self.binding.is_known();
            self.engine
                .refusals
                .record(key, is_known, decision.status, now);
        }

        if let Some(transaction) = transaction {
            let entry = ledger::Entry {
                route: &decision.route,
                line: None,
                decided: now,
                sums: self.sums(decision, cost_change),
                is_made_up,
            };
            ledger::add(transaction, &mut self.binding, &entry);
            // A fallback's readings are one replica's guess. A reservation is only an estimate, so
            // its settlement checks the thresholds instead.
            if applied.failure.is_none() && self.receipt_id.is_none() {
                ledger::raise_thresholds(transaction, &mut self.binding, &self.plan.charges, now);
            }
        }

        let observers = &self.engine.observers;
        if observers.want_events() {
            let event = Event {
                cost: cost_change,
                receipt: self.receipt_id,
                ..decision.event(&mut self.binding)
            };
            observers.observe(&event, &mut self.binding);
        }
    }

    /// Whether the request has been charged a price that its response may change.
    fn is_estimate(&self) -> bool {
        self.plan.doubt != Doubt::Nothing && self.refused.is_none() && !self.binding.is_refund
    }

    /// Sees to it that the metrics count the estimate, unless its receipt comes back in time.
    fn await_settlement(&self, decision: &Decision) {
        let policy = self.binding.policy;
        let now = self.pricer.now;
        // The HTTP check gets no receipt, so there is nothing to wait for.
        if self.receipt_id.is_none() {
            self.metrics
                .record_estimates(&decision.route, EstimateCause::Unsettled, 1, now);
            return;
        }
        let receipt = OpenReceipt {
            domain: &policy.domain,
            route: &decision.route,
            decided: now,
            expires: now + policy.settle_within,
            is_own: self.request.is_settled_here,
        };
        self.engine.count_open_receipt(&receipt, 1);
    }

    /// What the decision adds to the caller's total cost. It is below zero if Envoy asked for the
    /// hits to be given back, though the reply then shows a cost of zero.
    fn cost_change(&self, decision: &Decision) -> Micros {
        if self.binding.is_refund && self.refused.is_none() {
            -self.plan.cost
        } else {
            decision.cost
        }
    }

    fn record_metrics(&self, decision: &Decision, cost_change: Micros) {
        let route = self.matched.map(|matched| matched.position);
        let tier = self.binding.tier();
        self.metrics
            .record(route, tier, Some(decision.outcome), cost_change);
        self.count(Incident::Undeclared, self.binding.undeclared);
        if route.is_none() {
            self.count(Incident::Unmatched, 1);
        }
        // Shadow mode allows a refused request but charges it nothing, so `refused` is what tells
        // whether the batch landed.
        if self.refused.is_none() {
            if self.token_mark.is_some() {
                self.count(Incident::Confirmation(TokenResult::Accepted), 1);
            }
            count_bans_and_overage(self.metrics, &self.plan.charges);
        }
        for limit in &decision.limits {
            if let Some(event) = self.limit_event(limit) {
                self.metrics.record_limit(limit.position, event);
            }
        }
    }

    /// What the metrics should count for one limit, if anything.
    fn limit_event(&self, limit: &LimitStatus) -> Option<LimitEvent> {
        if limit.exceeded {
            if limit.shadow || self.is_shadow() {
                return Some(LimitEvent::ShadowRefused);
            }
            return Some(LimitEvent::Refused);
        }
        let was_charged = limit.amount > 0 && self.refused.is_none();
        let is_near = limit.capacity != UNLIMITED
            && limit.used as f64 > limit.capacity as f64 * self.engine.options.near_limit_ratio;
        (was_charged && is_near).then_some(LimitEvent::Near)
    }

    /// What the decision adds to its line in the ledger. The measures come with the settlement.
    fn sums(&self, decision: &Decision, cost_change: Micros) -> Sums {
        let overage = if self.refused.is_none() {
            ledger::overage_of(&self.plan.charges)
        } else {
            0
        };
        let estimates = if self.is_estimate() {
            Estimates::reservation(self.plan.doubt.part_of(cost_change))
        } else {
            Estimates::default()
        };
        Sums {
            cost: cost_change.into(),
            allowed: decision.is_allowed().into(),
            refused: (!decision.is_allowed()).into(),
            overage,
            measures: Vec::new(),
            estimates,
        }
    }
}
