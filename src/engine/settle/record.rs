//! Tells the caller, the metrics, the ledger and the observers about a settlement that has landed.

use super::estimates::Before;
use super::settling::Settling;
use crate::engine::charging::count_bans_and_overage;
use crate::engine::ledger;
use crate::engine::reply::decision::Decision;
use crate::engine::reply::{self, status};
use crate::engine::unsettled::OpenReceipt;
use crate::ledger::{SharedTransaction, Sums};
use crate::limit::Micros;
use crate::telemetry::{Event, Incident};

impl Settling<'_> {
    /// Records the settlement, and renders its reply.
    pub(super) fn conclude(
        &mut self,
        before: Before,
        transaction: Option<&SharedTransaction<'_>>,
    ) -> Decision {
        // The reply shows the whole cost. The records have the decision's part already, and get
        // only the difference.
        let cost_change = self.price.cost - before.cost;
        // This reads the verdicts, to tell a ban that has just started from one that was in force.
        count_bans_and_overage(self.metrics, &self.plan.charges);
        // Work already done is charged whether or not it fits, so no limit has refused anything.
        self.plan.clear_verdicts();
        if let Some(transaction) = transaction {
            self.add_to_ledger(transaction, before);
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
        self.count_estimate(before);
        self.tell_observers(&decision, cost_change);
        decision
    }

    /// Notes that the receipt has come back, and counts a price that is still an estimate.
    fn count_estimate(&self, before: Before) {
        let receipt = &self.receipt.contents;
        if before.was_unsettled
            && let Some(booking) = &receipt.booking
        {
            let open = OpenReceipt {
                domain: &self.receipt.domain,
                route: &receipt.context.route,
                decided: booking.decided,
                expires: self.receipt.expires,
                is_own: booking.is_own,
            };
            self.engine.count_open_receipt(&open, -1);
        }
        if let Some(cause) = self.price.estimate
            && !before.was_priced
        {
            self.metrics
                .record_estimates(&self.matched.route.name, cause, 1, self.pricer.now);
        }
    }

    fn add_to_ledger(&mut self, transaction: &SharedTransaction<'_>, before: Before) {
        let receipt = &self.receipt.contents;
        let charges = &self.plan.charges;
        let sums = Sums {
            cost: (self.price.cost - before.cost).into(),
            overage: ledger::overage_of(charges),
            measures: self.binding.measures(),
            estimates: self.estimates_change(before),
            ..Sums::default()
        };
        if sums != Sums::default() {
            // It goes on the decision's line, whose figures it corrects.
            let booking = receipt.booking.as_ref();
            let entry = ledger::Entry {
                route: &receipt.context.route,
                line: booking.and_then(|booking| booking.line.as_ref()),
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
            estimate: self.price.estimate,
            ..decision.event(&mut self.binding)
        };
        observers.observe(&event, &mut self.binding);
    }
}
