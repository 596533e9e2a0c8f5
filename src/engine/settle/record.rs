//! Tells the caller, the metrics, the ledger and the observers about a settlement that has landed.

use super::settling::Settling;
use crate::engine::charging::count_bans_and_overage;
use crate::engine::ledger;
use crate::engine::reply::decision::Decision;
use crate::engine::reply::{self, status};
use crate::ledger::{SharedTransaction, Sums};
use crate::limit::Micros;
use crate::telemetry::{Event, Incident};

impl Settling<'_> {
    /// Records the settlement, and renders its reply. `cost_before` is what stood charged before it.
    pub(super) fn conclude(
        &mut self,
        cost_before: Micros,
        transaction: Option<&SharedTransaction<'_>>,
    ) -> Decision {
        // The reply shows the whole cost. The records have the decision's part already, and get
        // only the difference.
        let cost_change = self.price.cost - cost_before;
        // This reads the verdicts, to tell a ban that has just started from one that was in force.
        count_bans_and_overage(self.metrics, &self.plan.charges);
        // Work already done is charged whether or not it fits, so no limit has refused anything.
        self.plan.clear_verdicts();
        if let Some(transaction) = transaction {
            self.add_to_ledger(transaction, cost_change);
        }

        let mut decision = Decision {
            time: self.pricer.now,
            route: self.matched.route.name.clone(),
            cost: self.price.cost,
            limits: status::of_charges(&self.plan.charges, self.binding.policy),
            ..Decision::default()
        };
        reply::render(&mut decision, &mut self.binding, None);

        // No outcome is counted, because the request's was counted when it was decided.
        let route = Some(self.matched.position);
        self.metrics
            .record(route, self.binding.tier(), None, cost_change);
        self.metrics
            .record_incident(Incident::Undeclared, self.undeclared_measures);
        self.tell_observers(&decision, cost_change);
        decision
    }

    fn add_to_ledger(&mut self, transaction: &SharedTransaction<'_>, cost_change: Micros) {
        let charges = &self.plan.charges;
        let sums = Sums {
            cost: cost_change.into(),
            overage: ledger::overage_of(charges),
            measures: self.binding.measures(),
            ..Sums::default()
        };
        if sums != Sums::default() {
            let entry = ledger::Entry {
                route: &self.matched.route.name,
                decided: self.decided,
                sums,
                is_made_up: false,
            };
            ledger::add(transaction, &mut self.binding, &entry);
        }
        // The decision left this to its settlement, so it is done even if the price has not changed.
        ledger::raise_thresholds(transaction, &mut self.binding, charges, self.pricer.now);
    }

    fn tell_observers(&mut self, decision: &Decision, cost_change: Micros) {
        let observers = &self.engine.observers;
        if !observers.want_events() {
            return;
        }
        let event = Event {
            is_settlement: true,
            status: self.binding.inputs.response.status.unwrap_or(0),
            cost: cost_change,
            receipt: Some(self.receipt.id),
            ..decision.event(&mut self.binding)
        };
        observers.observe(&event, &mut self.binding);
    }
}
