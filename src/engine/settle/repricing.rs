//! Works out what a request owes once its response is known. It is pure: no store, no clock.
//!
//! Only what depends on the response is worked out again. Wherever that cannot be done, what was
//! reserved stands.

use super::summary::{Extent, ResponseSummary};
use crate::counters::{Charge, Mode};
use crate::engine::pricing::{self, Doubt, Plan, outcomes};
use crate::engine::request::binding::Binding;
use crate::engine::tokens::{Receipt, Reserved};
use crate::limit::{Micros, Op};
use crate::policy::expr::{Cond, Env, Formula};
use crate::policy::{LimitKind, Policy, Ratio, Route};
use crate::telemetry::EstimateCause;

/// What a request owes in the end, in all and on each of its limits.
pub struct FinalPrice {
    pub cost: Micros,
    /// The caller may well try again: there was no response, or one that is no success.
    pub is_failure: bool,
    /// The route's `refund_when` holds.
    pub is_refunded: bool,
    pub doubt: Doubt,
    /// Why this price rests on an estimate, if it does.
    pub estimate: Option<EstimateCause>,
    /// One for each limit in the plan, in the same order. It is `None` where the receipt has no
    /// reservation, and such a limit is only read.
    limits: Vec<Option<LimitPrice>>,
}

/// What a request owes on one limit.
#[derive(Clone, Copy)]
struct LimitPrice {
    reserved: Reserved,
    due: Micros,
}

/// Prices a request with its response, which must be in `binding`. `plan` looks at the route's limits.
pub fn final_price(
    binding: &mut Binding<'_>,
    route: &Route,
    plan: &Plan,
    receipt: &Receipt,
    summary: &ResponseSummary<'_>,
) -> FinalPrice {
    let has_response = summary.has_response();
    // Where Weir has waited for the response in vain, a measure's `otherwise` still applies.
    let is_repriced = has_response || summary.extent != Extent::Unstated;
    let mut is_out_of_range = false;
    // The limits' formulas may read `cost`, so it is worked out first.
    binding.inputs.cost = Ratio::from_micros(receipt.cost);
    if is_repriced && route.cost.uses.response {
        match route.cost.tree.eval(binding.env()) {
            Ok(cost) if cost >= Ratio::ZERO => binding.inputs.cost = cost,
            _ => is_out_of_range = true,
        }
    }

    let repricer = Repricer {
        policy: binding.policy,
        route,
        env: binding.env(),
        is_repriced,
        has_response,
        has_status: summary.status.is_some(),
    };
    let is_refunded = repricer.is_refunded(&route.refund_when);
    let cost = if is_refunded {
        0
    } else {
        pricing::amount(binding.inputs.cost).unwrap_or(receipt.cost)
    };
    let limits = plan
        .charges
        .iter()
        .map(|charge| repricer.price_limit(charge, receipt))
        .collect();
    let mut doubt = Doubt::of(route, binding);
    let mut estimate = None;
    if is_out_of_range && !is_refunded {
        // The response's figures give no price, so the reservation has been left standing.
        doubt = Doubt::Cost;
        estimate = Some(EstimateCause::Unreadable);
    } else if doubt != Doubt::Nothing {
        estimate = Some(summary.estimate_cause());
    }
    FinalPrice {
        cost,
        doubt,
        estimate,
        is_failure: !has_response || binding.inputs.response.has_failure_status(),
        is_refunded,
        limits,
    }
}

/// What the price of each limit is worked out from.
struct Repricer<'a> {
    policy: &'a Policy,
    route: &'a Route,
    env: Env<'a>,
    /// What depends on the response is worked out again.
    is_repriced: bool,
    /// Something is known of the response: its status, or a measure.
    has_response: bool,
    has_status: bool,
}

impl Repricer<'_> {
    fn price_limit(&self, charge: &Charge, receipt: &Receipt) -> Option<LimitPrice> {
        let position = usize::from(charge.label?);
        // The reservation is found by its counter, since a reload may have reordered the limits.
        let reserved = receipt.reserved_on(charge.key)?;
        let due = self.due(position).unwrap_or(reserved.amount);
        Some(LimitPrice { reserved, due })
    }

    /// What is due on the limit at `position` in the policy. `None` if the reservation stands.
    fn due(&self, position: usize) -> Option<Micros> {
        let limit = &self.policy.limits[position];
        let is_hold = matches!(limit.kind, LimitKind::Hold { .. });
        let is_given_back = |when| {
            if is_hold {
                // With no status, a hold is freed as by an ordinary response. Otherwise a client
                // that left would hold it for good.
                holds(when, self.env)
            } else {
                self.is_refunded(when)
            }
        };
        if is_given_back(&limit.refund_when) {
            return Some(0);
        }
        // The route's refund leaves a `count_when` alone: a failure that is free is still a failure.
        if limit.count_when.is_none() && is_given_back(&self.route.refund_when) {
            return Some(0);
        }

        // What a confirmation token brought has no formula to work out again.
        let draw = self.route.draw_on(position)?;
        if limit.count_when.is_some() {
            if !outcomes::counts(limit, self.env)? {
                return Some(0);
            }
        } else if !self.is_repriced || !draw.awaits_response(&self.route.cost) {
            return None;
        }
        pricing::drawn(draw, self.env).ok()
    }

    /// Whether a `refund_when` holds. With no status it must hold on what is known, and not on
    /// estimates, or leaving before the response would be a way not to pay.
    fn is_refunded(&self, when: &Option<Formula<Cond>>) -> bool {
        if self.has_status {
            holds(when, self.env)
        } else {
            self.has_response && holds(when, self.env.without_estimates())
        }
    }
}

/// Whether there is a condition, and it can be evaluated and is true.
fn holds(when: &Option<Formula<Cond>>, env: Env<'_>) -> bool {
    when.as_ref()
        .is_some_and(|when| when.tree.eval(env) == Ok(true))
}

impl FinalPrice {
    /// Turns the plan's charges into the additions and refunds that lead from the reservation to
    /// this price.
    pub fn adjust(&self, charges: &mut [Charge]) {
        for (charge, price) in charges.iter_mut().zip(&self.limits) {
            if let Some(LimitPrice { reserved, due }) = *price {
                change_by(charge, due - reserved.amount, reserved);
            }
        }
    }

    /// Makes the plan's charges take all of this price, for a reservation that no longer stands.
    pub fn charge_whole(&self, charges: &mut [Charge]) {
        for (charge, price) in charges.iter_mut().zip(&self.limits) {
            if let Some(LimitPrice { reserved, due }) = *price {
                change_by(charge, due, reserved);
            }
        }
    }
}

/// Makes `charge` add `change` to its counter or, below zero, give back part of what was `reserved`.
fn change_by(charge: &mut Charge, change: Micros, reserved: Reserved) {
    // The work is done, so an addition lands even past the limit.
    charge.mode = Mode::Force;
    charge.op = match change {
        0 => Op::Read,
        1.. => Op::Take {
            amount: change,
            need: 0,
        },
        ..0 => Op::Refund {
            amount: -change,
            refund_tag: reserved.refund_tag,
        },
    };
}
