//! Reports a decision to metrics, the ledger and subscribers.

use super::Pending;
use crate::counters::{Applied, Charge, ChargeResult};
use crate::engine::Decision;
use crate::engine::ledger::overage_of;
use crate::engine::{ledger, refusals};
use crate::ledger::{SharedTransaction, Sums};
use crate::limit::{Rule, UNLIMITED};
use crate::telemetry::{DomainMetrics, Event, Incident, LimitEvent, TokenResult};

/// Counts the bans and the overage that these charges have brought.
pub fn landed(metrics: &DomainMetrics, charges: &[Charge]) {
    for charge in charges {
        let (
            Some(limit),
            ChargeResult {
                reading, overage, ..
            },
        ) = (charge.label, charge.result)
        else {
            continue;
        };
        let starts_ban = charge.op.taken() > 0 && charge.fits() && reading.remaining() == 0;
        match charge.rule {
            Rule::Ban(_) if starts_ban => metrics.record_limit(limit.into(), LimitEvent::Banned),
            Rule::Balance(_) => metrics.record_overage(limit.into(), overage),
            _ => {}
        }
    }
}

impl Pending<'_, '_> {
    pub(super) fn count(&self, incident: Incident, count: u64) {
        if !self.request.dry_run && count > 0 {
            self.metrics.record_incident(incident, count);
        }
    }

    pub(super) fn record(
        &mut self,
        decision: &Decision,
        applied: &Applied,
        transaction: Option<&SharedTransaction<'_>>,
    ) {
        let engine = self.engine;
        let now = self.pricer.now;
        let is_given_back = self.binding.is_refund && self.refused.is_none();
        let change = if is_given_back {
            -self.plan.cost
        } else {
            decision.cost
        };
        self.metrics.record(
            self.route.map(|(index, _)| index),
            self.binding.tier(),
            Some(decision.outcome),
            change,
        );
        self.count(Incident::Undeclared, self.binding.undeclared);
        self.count(Incident::Unmatched, self.route.is_none().into());
        self.count(
            Incident::Confirmation(TokenResult::Accepted),
            (self.token_mark.is_some() && self.refused.is_none()).into(),
        );
        if self.refused.is_none() {
            landed(self.metrics, &self.plan.charges);
        }
        for limit in &decision.limits {
            let is_near = limit.amount > 0
                && limit.used as f64 > limit.capacity as f64 * engine.options.near_limit_ratio;
            let event = match limit.exceeded {
                false if is_near && self.refused.is_none() && limit.capacity != UNLIMITED => {
                    LimitEvent::Near
                }
                false => continue,
                true if limit.shadow || self.is_shadow() => LimitEvent::ShadowRefused,
                true => LimitEvent::Refused,
            };
            self.metrics.record_limit(limit.position, event);
        }
        // A made-up key is nobody's, and a record of it would take room for a day.
        let is_made_up = self
            .route()
            .is_some_and(|route| self.binding.unknown_key(route).is_some());
        if !decision.is_allowed()
            && !is_made_up
            && let Some(key) = refusals::key_of(&mut self.binding)
        {
            engine
                .refusals
                .record(key, self.binding.is_known(), decision.status, now);
        }
        if let Some(transaction) = transaction {
            let sums = Sums {
                cost: change.into(),
                allowed: decision.is_allowed().into(),
                refused: (!decision.is_allowed()).into(),
                overage: if self.refused.is_none() {
                    overage_of(&self.plan.charges)
                } else {
                    0
                },
                measures: Vec::new(),
            };
            let entry = ledger::Entry {
                route: &decision.route,
                decided: now,
                sums,
                is_made_up,
            };
            ledger::add(transaction, &mut self.binding, &entry);
            // A reservation is only an estimate, so its settlement checks.
            if applied.failure.is_none() && self.receipt.is_none() {
                ledger::raise_thresholds(transaction, &mut self.binding, &self.plan.charges, now);
            }
        }
        if engine.observers.want_events() {
            let event = Event {
                cost: change,
                receipt: self.receipt,
                ..decision.event(&mut self.binding)
            };
            engine.observers.observe(&event, &mut self.binding);
        }
    }
}
