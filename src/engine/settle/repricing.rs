//! What a request owes once its response is known. Pure: no store, no clock.

use crate::counters::{Charge, Mode};
use crate::engine::pricing::{Plan, outcomes};
use crate::engine::request::binding::Binding;
use crate::engine::tokens::Receipt;
use crate::engine::{ResponseSummary, pricing};
use crate::limit::{Micros, Millis, Op};
use crate::policy::expr::{Cond, Formula};
use crate::policy::{Action, LimitKind, Ratio, Route};

pub struct FinalPrice {
    pub cost: Micros,
    /// The caller may well try again: there was no response, or one that is no success.
    pub is_failure: bool,
    /// One for each of the plan's charges; `None` where nothing was reserved.
    amounts: Vec<Option<Amounts>>,
}

#[derive(Clone, Copy)]
struct Amounts {
    reserved: Micros,
    /// What a refund must bring.
    refund_tag: Millis,
    due: Micros,
}

/// Only what depends on the response is worked out again, and what cannot be worked out stands.
/// `plan` looks at the route's limits.
pub fn final_price(
    binding: &mut Binding<'_>,
    route: &Route,
    plan: &Plan,
    receipt: &Receipt,
    summary: &ResponseSummary<'_>,
) -> FinalPrice {
    let has_response = summary.status.is_some() || !summary.measures.is_empty();
    let repriced = (has_response && route.cost.uses.response)
        .then(|| route.cost.tree.eval(binding.env()).ok());
    binding.inputs.cost = repriced
        .flatten()
        .filter(|cost| *cost >= Ratio::ZERO)
        .unwrap_or(Ratio::from_micros(receipt.cost));

    // A hold is freed as by an ordinary response, or a client that left would hold it for good.
    // Anything else comes back only on what is known, or leaving would be a way not to pay.
    let policy = binding.policy;
    let env = binding.env();
    let is_refunded = |when: &Option<Formula<Cond>>, is_hold: bool| {
        let holds = |env| {
            when.as_ref()
                .is_some_and(|when| when.tree.eval(env) == Ok(true))
        };
        match is_hold || summary.status.is_some() {
            true => holds(env),
            false => has_response && holds(env.without_estimates()),
        }
    };
    let is_free = is_refunded(&route.refund_when, false);
    let amounts = |charge: &Charge| {
        let position = usize::from(charge.label?);
        let &(_, reserved, refund_tag) = receipt
            .reserved
            .iter()
            .find(|(key, ..)| *key == charge.key)?;
        let limit = &policy.limits[position];
        let is_hold = matches!(limit.kind, LimitKind::Hold { .. });
        let action = route
            .steps
            .iter()
            .find(|step| step.limit == position)
            .map(|step| &step.action);
        let due = match action {
            _ if is_refunded(&limit.refund_when, is_hold) => 0,
            // A failure that costs nothing is still a failure.
            _ if limit.count_when.is_none() && is_refunded(&route.refund_when, is_hold) => 0,
            Some(Action::Charge(draw)) if limit.count_when.is_some() => {
                match outcomes::counts(limit, env) {
                    Some(true) => pricing::drawn(draw, env).unwrap_or(reserved),
                    Some(false) => 0,
                    None => reserved,
                }
            }
            Some(Action::Charge(draw)) if has_response && draw.awaits_response(&route.cost) => {
                pricing::drawn(draw, env).unwrap_or(reserved)
            }
            _ => reserved,
        };
        Some(Amounts {
            reserved,
            refund_tag,
            due,
        })
    };
    let amounts = plan.charges.iter().map(amounts).collect();
    let cost = if is_free {
        0
    } else {
        pricing::amount(binding.inputs.cost).unwrap_or(receipt.cost)
    };
    let is_failure = !has_response || summary.status.is_some_and(|status| status >= 300);
    FinalPrice {
        cost,
        is_failure,
        amounts,
    }
}

impl FinalPrice {
    /// Turns readings into the additions and refunds that lead from the reservation to this price.
    pub fn adjust(&self, charges: &mut [Charge]) {
        self.fill(charges, |amounts| amounts.due - amounts.reserved);
    }

    /// As [`Self::adjust`], for a reservation that has been given back.
    pub fn charge_whole(&self, charges: &mut [Charge]) {
        self.fill(charges, |amounts| amounts.due);
    }

    fn fill(&self, charges: &mut [Charge], change: impl Fn(Amounts) -> Micros) {
        for (charge, amounts) in charges.iter_mut().zip(&self.amounts) {
            let Some(amounts) = *amounts else { continue };
            charge.mode = Mode::Force;
            charge.op = match change(amounts) {
                0 => Op::Read,
                amount @ 1.. => Op::Take { amount, need: 0 },
                change => Op::Refund {
                    amount: -change,
                    refund_tag: amounts.refund_tag,
                },
            };
        }
    }
}
