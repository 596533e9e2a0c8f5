//! Brings a receipt back with the response, and adds or refunds the difference.

mod event_stream;
mod json_scan;
pub mod meter;
pub mod repricing;
mod summary;

use super::ledger;
use super::ledger::overage_of;
use super::pricing::{Plan, Pricer};
use super::reply::status;
use super::request::binding::Binding;
use super::tokens::{Attempt, Receipt, ReplayMark, Sealed};
use super::{Decision, Engine, reply, tokens};
use crate::counters::CounterStore;
use crate::counters::{Charge, Purpose, Terms};
use crate::ledger::Sums;
use crate::limit::{LARGEST_LIMIT, MINUTE, Micros, Millis, Op, Verdict};
use crate::policy::{Fallback, Policy, Route};
use crate::telemetry::{DomainMetrics, Event, Incident, TokenResult};
use repricing::{FinalPrice, final_price};
pub use summary::{MEASURE_PREFIX, RECEIPT_KEY, ResponseSummary, STATUS_KEY, Stage};

pub struct Settlement {
    pub result: TokenResult,
    /// If the receipt was accepted: the final cost, the limits and the headers.
    pub decision: Decision,
}

impl Engine {
    pub async fn settle(
        &self,
        policy: &Policy,
        metrics: &DomainMetrics,
        summary: &ResponseSummary<'_>,
    ) -> Settlement {
        let now = if summary.is_own { 0 } else { self.clock.now() };
        let outcome = match self
            .keyring
            .open::<Receipt>(summary.receipt, Some(&policy.domain), now)
        {
            Ok(receipt) => {
                self.settle_receipt(policy, metrics, &receipt, summary)
                    .await
            }
            Err(result) => Err(result),
        };
        let result = outcome
            .as_ref()
            .err()
            .copied()
            .unwrap_or(TokenResult::Accepted);
        metrics.record_incident(
            Incident::Receipt(result),
            (summary.stage != Stage::EndOnly).into(),
        );
        Settlement {
            result,
            decision: outcome.unwrap_or_default(),
        }
    }

    async fn settle_receipt(
        &self,
        policy: &Policy,
        metrics: &DomainMetrics,
        receipt: &Sealed<Receipt>,
        summary: &ResponseSummary<'_>,
    ) -> Result<Decision, TokenResult> {
        let context = &receipt.contents.context;
        let decided = receipt.expires - policy.settle_within;
        let mut binding = Binding::new(policy, &context.request(), &self.overrides, decided);
        binding.flight = receipt.contents.flight;
        // With no route there is no price to settle at, and the reservation stands.
        let Some(index) = binding.route_once_called(&context.route, &self.overrides) else {
            return Err(TokenResult::Expired);
        };
        let route = &policy.routes[index];
        let pricer = self.pricer();
        // The receipt has those that were worked out, but a reload may have added some.
        binding.compute_defaults(route.reads);
        let undeclared = take_response(&mut binding, summary);

        let mut plan = pricer.look_at(&mut binding, &route.steps);
        let price = final_price(&mut binding, route, &plan, &receipt.contents, summary);
        let transaction = self.begin_transaction(policy);
        self.record_reservation(&mut binding, route, &receipt.contents, metrics)
            .await;
        if binding.flight.is_some() && summary.stage != Stage::PriceOnly {
            self.end_flight(&plan, policy, pricer.now, metrics).await;
        }
        if summary.stage == Stage::EndOnly {
            return Ok(Decision::default());
        }
        let Some(reserved_cost) = self
            .land(&mut plan, receipt, &price, policy, metrics, pricer.now)
            .await
        else {
            return Err(TokenResult::Replayed);
        };
        let cost = price.cost;
        super::decide::record::landed(metrics, &plan.charges);

        // Work already done is charged whether or not it fits.
        plan.charges
            .iter_mut()
            .for_each(|charge| charge.result.verdict = Verdict::Fits);
        if let Some(transaction) = &transaction {
            let sums = Sums {
                cost: (cost - reserved_cost).into(),
                overage: overage_of(&plan.charges),
                measures: binding.measures(),
                ..Sums::default()
            };
            if sums != Sums::default() {
                let entry = ledger::Entry {
                    route: &route.name,
                    decided,
                    sums,
                    is_made_up: false,
                };
                ledger::add(transaction, &mut binding, &entry);
            }
            ledger::raise_thresholds(transaction, &mut binding, &plan.charges, pricer.now);
        }
        let route = route.name.clone();
        let limits = status::of_charges(&plan.charges, policy);
        let mut decision = Decision {
            time: pricer.now,
            route,
            cost,
            limits,
            ..Decision::default()
        };
        reply::render(&mut decision, &mut binding, None);
        metrics.record(Some(index), binding.tier(), None, cost - reserved_cost);
        metrics.record_incident(Incident::Undeclared, undeclared);
        if self.observers.want_events() {
            let status = summary.status.unwrap_or(0);
            let cost = cost - reserved_cost;
            let receipt = Some(receipt.id);
            let event = Event {
                is_settlement: true,
                status,
                cost,
                receipt,
                ..decision.event(&mut binding)
            };
            self.observers.observe(&event, &mut binding);
        }
        Ok(decision)
    }

    /// Without Redis this replica settles by itself, and Redis gets it later.
    pub(super) async fn apply_settling(
        &self,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
        metrics: &DomainMetrics,
    ) -> bool {
        let terms = Terms {
            purpose,
            deadline: None,
            fallback: Fallback::Local,
            replay_mark_until: None,
        };
        let applied = self.counters.apply_or_fall_back(charges, now, terms).await;
        super::count_failure(metrics, &applied);
        applied.admitted
    }

    /// Needs no mark, since a second time it frees nothing.
    async fn end_flight(&self, plan: &Plan, policy: &Policy, now: Millis, metrics: &DomainMetrics) {
        let is_in_flight = |charge: &&Charge| {
            charge
                .label
                .is_some_and(|at| policy.limits[usize::from(at)].is_in_flight())
        };
        let freed = plan
            .charges
            .iter()
            .filter(is_in_flight)
            .map(|charge| Charge {
                op: Op::ReleaseAll,
                ..charge.clone()
            });
        self.apply_settling(
            &mut freed.collect::<Vec<_>>(),
            now,
            Purpose::Settlement,
            metrics,
        )
        .await;
    }

    /// A reservation that was made without Redis may still be waiting on another replica, and a
    /// refund that came first would be lost. Whichever of the two brings its guard charges it.
    async fn record_reservation(
        &self,
        binding: &mut Binding<'_>,
        route: &Route,
        receipt: &Receipt,
        metrics: &DomainMetrics,
    ) {
        let Some(ReplayMark { id, at }) = receipt.replay_mark else {
            return;
        };
        let pricer = self.pricer();
        let until = at + binding.policy.settle_within + MINUTE;
        let reserved = |charge: Charge| {
            let (_, amount, _) = receipt
                .reserved
                .iter()
                .find(|(key, ..)| *key == charge.key)?;
            Charge {
                op: Op::take(*amount),
                ..charge
            }
            .replayed(at, pricer.now)
        };
        let then = Pricer { now: at, ..pricer }.look_at(binding, &route.steps);
        let mut charges: Vec<_> = then.charges.into_iter().filter_map(reserved).collect();
        charges.push(Charge::mark(id, until, receipt.home));
        charges.extend(
            receipt
                .attempt
                .map(|attempt| attempt.reservation.request.claim(at)),
        );
        self.apply_settling(&mut charges, at, Purpose::Replay, metrics)
            .await;
    }

    /// Applies the difference, unless that has been done. Returns the cost that stood before.
    async fn land(
        &self,
        plan: &mut Plan,
        receipt: &Sealed<Receipt>,
        price: &FinalPrice,
        policy: &Policy,
        metrics: &DomainMetrics,
        now: Millis,
    ) -> Option<Micros> {
        let Receipt {
            cost,
            home,
            attempt,
            ..
        } = &receipt.contents;
        let limits = plan.charges.len();
        let apply = async |charges: &mut [Charge]| {
            self.apply_settling(charges, now, Purpose::Settlement, metrics)
                .await
        };
        price.adjust(&mut plan.charges);
        let Some(Attempt { reservation, id }) = *attempt else {
            plan.charges.push(receipt.mark(*home));
            return apply(&mut plan.charges).await.then_some(*cost);
        };

        let changes =
            price.cost != *cost || plan.charges.iter().any(|charge| charge.op != Op::Read);
        let own_mark = Charge::mark(id, receipt.expires + MINUTE, *home);
        plan.charges
            .extend([own_mark.clone(), reservation.request.last_failure()]);
        // A failure that changes nothing leaves the reservation for the retry to settle.
        plan.charges
            .extend((changes || !price.is_failure).then(|| receipt.mark(*home)));
        if changes && price.is_failure {
            plan.charges.extend(reservation.fail(now));
        }
        if apply(&mut plan.charges).await {
            return Some(*cost);
        }
        let last_failure = &plan.charges[limits + 1];
        if price.is_failure || !plan.charges[limits].fits() || !reservation.has_failed(last_failure)
        {
            return None;
        }

        // Another attempt failed and gave the reservation back, so this one makes and settles the next.
        let next = reservation.request.reservation(now, last_failure);
        let settled = tokens::id_of(b"receipt", next.origin(), now);
        plan.charges.truncate(limits);
        price.charge_whole(&mut plan.charges);
        let settled = Charge::mark(settled, now + policy.settle_within + MINUTE, *home);
        plan.charges
            .extend([own_mark, next.request.claim(now), settled]);
        apply(&mut plan.charges).await.then_some(0)
    }
}

/// Returns how many of the measures the policy does not declare.
fn take_response(binding: &mut Binding<'_>, summary: &ResponseSummary<'_>) -> u64 {
    let measures = &binding.policy.scope.measures;
    let mut response = vec![None; 1 + measures.len()];
    response[0] = summary.status.map(|status| i64::from(status).into());
    let mut undeclared = 0;
    for (name, amount) in &summary.measures {
        match measures
            .iter()
            .position(|measure| measure.name.as_bytes() == *name)
        {
            // Capped so that an absurd figure is charged rather than lost to overflow.
            Some(index) => {
                response[1 + index] = Some(((*amount).min(LARGEST_LIMIT as u64) as i64).into())
            }
            None => undeclared += 1,
        }
    }
    binding.inputs.response = response;
    undeclared
}
