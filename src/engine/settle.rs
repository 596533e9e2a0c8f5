//! Brings a receipt back with the response, and adds or refunds the difference.

use super::binding::Binding;
use super::lines::Lines as _;
use super::pricing::{self, Plan};
use super::seal::{Receipt, Sealed};
use super::{Decision, Engine, EngineError, Loaded, Request, reply};
use crate::limit::{LARGEST_LIMIT, Micros, Op, Verdict};
use crate::policy::expr::{Cond, Formula};
use crate::policy::{Action, Ratio, Route};
use crate::store::{Mode, Purpose};
use crate::telemetry::{Event, Incident, Presented};

/// The descriptor keys with which Envoy settles through `ShouldRateLimit`. A measure's name is
/// the value of [`MEASURE_KEY`], and its amount is that descriptor's `hits_addend`.
pub const RECEIPT_KEY: &str = "weir.receipt";
pub const STATUS_KEY: &str = "weir.status";
pub const MEASURE_KEY: &str = "weir.measure";

/// What is known of a response.
#[derive(Debug, Default)]
pub struct Report<'a> {
    pub domain: &'a [u8],
    pub receipt: &'a [u8],
    pub status: Option<u16>,
    pub measures: Vec<(&'a [u8], u64)>,
}

pub struct Settlement {
    pub result: Presented,
    /// If the receipt was accepted: the final cost, the limits and the headers.
    pub decision: Decision,
}

impl<'a> Report<'a> {
    /// `None` unless `request` is Envoy's second call. That call is also made for a refused
    /// request, and then has no receipt.
    pub fn from_request(request: &Request<'a>) -> Option<Self> {
        let is_ours = |key: &[u8]| {
            [RECEIPT_KEY, STATUS_KEY, MEASURE_KEY].iter().any(|ours| ours.as_bytes() == key)
        };
        request.entries.iter().find(|(key, _)| is_ours(key))?;
        let mut report = Self { domain: request.domain, ..Self::default() };
        for (descriptor, entries) in request.descriptors() {
            for &(key, value) in entries {
                match str::from_utf8(key) {
                    Ok(RECEIPT_KEY) => report.receipt = value,
                    Ok(STATUS_KEY) => {
                        report.status =
                            str::from_utf8(value).ok().and_then(|status| status.parse().ok())
                    }
                    Ok(MEASURE_KEY) => {
                        report.measures.extend(descriptor.hits.map(|amount| (value, amount)))
                    }
                    _ => {}
                }
            }
        }
        // Envoy reports status 0 when the client left before the response.
        report.status = report.status.filter(|status| *status != 0);
        Some(report)
    }
}

impl Engine {
    pub(crate) async fn settle(&self, report: &Report<'_>) -> Result<Settlement, EngineError> {
        let domain = self.domain(report.domain)?;
        let (policy, stats) = (domain.native()?, &domain.stats);
        let outcome =
            match self.open::<Receipt>(report.receipt, Some(&policy.domain), self.clock.now()) {
                Ok(receipt) => self.settle_receipt(&domain, &receipt, report).await?,
                Err(result) => Err(result),
            };
        let result = outcome.as_ref().err().copied().unwrap_or(Presented::Accepted);
        stats.record_incident(Incident::Receipt(result), 1);
        Ok(Settlement { result, decision: outcome.unwrap_or_default() })
    }

    async fn settle_receipt(
        &self,
        loaded: &Loaded,
        receipt: &Sealed<Receipt>,
        report: &Report<'_>,
    ) -> Result<Result<Decision, Presented>, EngineError> {
        let (policy, stats) = (loaded.native()?, &loaded.stats);
        let Receipt { context, cost: reserved_cost, home, .. } = &receipt.note;
        // With its route gone there is no price to settle at, and the reservation stands.
        let Some(&index) = policy.routes_by_name.get(&context.route) else {
            return Ok(Err(Presented::Expired));
        };
        let (route, pricer) = (&policy.routes[index], self.pricer());
        let mut binding = Binding::new(policy, &context.request(), self.store.settings());
        let undeclared = take_response(&mut binding, report);

        let mut plan = pricer.look_at(&mut binding, &route.steps);
        let cost = adjust(&mut plan, &mut binding, route, &receipt.note);
        plan.charges.push(receipt.mark(*home));
        let applied = self.store.apply(&mut plan.charges, pricer.now, Purpose::Settlement).await;
        if !applied.inspect_err(|error| super::count_failure(stats, error))? {
            return Ok(Err(Presented::Replayed));
        }

        // Work already done is charged whether or not it fits.
        plan.charges.iter_mut().for_each(|charge| charge.outcome.verdict = Verdict::Fits);
        let mut decision = Decision::on(loaded, Some(index), pricer.now);
        decision.cost = cost;
        decision.extras_mut().limits = plan.lines(policy).statuses();
        reply::render(&mut decision, &mut binding, plan.lines(policy), None);
        stats.record(Some(index), binding.tier(), None, cost - reserved_cost);
        stats.record_incident(Incident::Undeclared, undeclared);
        if self.is_observed() {
            let (status, cost, receipt) =
                (report.status.unwrap_or(0), cost - reserved_cost, Some(receipt.id));
            let event = Event {
                is_settlement: true,
                status,
                cost,
                receipt,
                ..decision.event(&mut binding)
            };
            self.observe(&event, &mut binding);
        }
        Ok(Ok(decision))
    }
}

/// Returns how many of the measures the policy does not declare.
fn take_response(binding: &mut Binding<'_>, report: &Report<'_>) -> u64 {
    let measures = &binding.policy.scope.measures;
    let mut response = vec![None; 1 + measures.len()];
    response[0] = report.status.map(|status| i64::from(status).into());
    let mut undeclared = 0;
    for (name, amount) in &report.measures {
        match measures.iter().position(|measure| measure.name.as_bytes() == *name) {
            // Capped so that an absurd figure is charged rather than lost to overflow.
            Some(index) => {
                response[1 + index] = Some(((*amount).min(LARGEST_LIMIT as u64) as i64).into())
            }
            None => undeclared += 1,
        }
    }
    binding.facts.set_response(response);
    undeclared
}

/// Turns the plan's readings into additions and refunds, and returns the final cost. Only what
/// depends on the response is worked out again, and what cannot be worked out stands.
fn adjust(plan: &mut Plan, binding: &mut Binding<'_>, route: &Route, receipt: &Receipt) -> Micros {
    let repriced =
        route.cost.uses.response.then(|| route.cost.tree.eval(binding.env()).ok()).flatten();
    binding.facts.cost =
        repriced.filter(|cost| *cost >= Ratio::ZERO).unwrap_or(Ratio::from_micros(receipt.cost));
    let env = binding.env();
    let holds = |when: &Option<Formula<Cond>>| {
        when.as_ref().is_some_and(|when| when.tree.eval(env) == Ok(true))
    };
    let is_free = holds(&route.refund_when);
    for charge in &mut plan.charges {
        let reservation = receipt.reserved.iter().find(|(key, ..)| *key == charge.key);
        let (Some(limit), Some(&(_, reserved, stamp))) =
            (charge.label.map(usize::from), reservation)
        else {
            continue;
        };
        let due = match route.steps.iter().find(|step| step.limit == limit).map(|step| &step.action)
        {
            _ if is_free || holds(&binding.policy.limits[limit].refund_when) => 0,
            Some(Action::Charge(draw)) if draw.awaits_response(&route.cost) => {
                pricing::drawn(draw, env).unwrap_or(reserved)
            }
            _ => reserved,
        };
        charge.mode = Mode::Force;
        charge.op = match due - reserved {
            0 => Op::Read,
            amount @ 1.. => Op::Take { amount, need: 0 },
            change => Op::Refund { amount: -change, stamp },
        };
    }
    if is_free { 0 } else { pricing::amount(binding.facts.cost).unwrap_or(receipt.cost) }
}
