//! Works out a request's cost, and what it does to each of its limits.

use super::amounts::{amount, amount_of, drawn, holds};
use super::doubt::Doubt;
use super::outcomes;
use super::plan::Plan;
use super::pricer::Pricer;
use super::refused::Refused;
use crate::counters::Charge;
use crate::engine::request::binding::Binding;
use crate::engine::tokens::Deferred;
use crate::limit::{Micros, Op};
use crate::policy::expr::{Fault, Uses};
use crate::policy::{Action, Limit, LimitKind, Ratio, Route, Step};

impl Pricer {
    /// Turns a plan that looks at the route's steps into one that takes them. `redeemed` is what a
    /// confirmation token had put off. After a refusal, the plan still only reads.
    pub fn price<'p>(
        self,
        plan: &mut Plan,
        binding: &mut Binding<'p>,
        route: &Route,
        redeemed: &[Deferred],
    ) -> Result<(), Refused<'p>> {
        if let Err(fault) = self.try_price(plan, binding, route, redeemed) {
            // A refused request's plan still goes to the store, and some steps may be priced by now.
            for charge in &mut plan.charges {
                charge.op = Op::Read;
            }
            return Err(Refused::for_fault(binding.policy, fault));
        }
        Ok(())
    }

    fn try_price(
        self,
        plan: &mut Plan,
        binding: &mut Binding<'_>,
        route: &Route,
        redeemed: &[Deferred],
    ) -> Result<(), Fault> {
        // The steps' formulas read the exact cost, so that each amount is rounded only once.
        let blame = |fault| route.cost.blame(fault);
        binding.inputs.cost = route.cost.tree.eval(binding.env()).map_err(blame)?;
        plan.cost = amount(binding.inputs.cost).map_err(blame)?;

        // A request must not escape a limit by leaving out what the limit needs. Past this check,
        // each step has its charge.
        if let Some(fault) = plan.gap {
            return Err(fault);
        }
        for (step, charge) in route.steps.iter().zip(&mut plan.charges) {
            let limit = &binding.policy.limits[step.limit];
            charge.op = operation(binding, route, step, limit, redeemed)?;
            if limit.overdraft {
                self.allow_overdraft(charge, limit);
            }
        }

        if route.settles {
            plan.doubt = Doubt::of(route, binding);
        }

        if let Some(confirm) = &route.confirm
            && holds(&confirm.when, binding.env())?
        {
            plan.defer(binding.policy, &confirm.defer);
        }
        Ok(())
    }

    /// Lets a charge fit while anything at all is left.
    fn allow_overdraft(self, charge: &mut Charge, limit: &Limit) {
        // An overdraft must stay countable, or refunding it would wipe out real use.
        let largest_overdraft = self.largest(limit).saturating_sub(charge.rule.size());
        if let Op::Take { amount, need } = &mut charge.op
            && *amount <= largest_overdraft
        {
            *need = 1;
        }
    }
}

/// What one step does to its limit before the response is known.
fn operation(
    binding: &Binding<'_>,
    route: &Route,
    step: &Step,
    limit: &Limit,
    redeemed: &[Deferred],
) -> Result<Op, Fault> {
    // The settlement does this, since nothing that has been granted or freed can be taken back.
    if step.action.awaits_reward(&route.cost) {
        return Ok(Op::Read);
    }
    let mut op = estimated_operation(binding, step, limit, redeemed)?;
    // Otherwise a charge that is estimated at nothing would pass however much has been used.
    if matches!(op, Op::Read | Op::Renew) && may_yet_cost(binding, route, step, limit) {
        op = outcomes::gate(limit);
    }
    if limit.counts_outcomes() && matches!(step.action, Action::Charge(_)) && !binding.is_refund {
        op = outcomes::up_front(limit, op, binding.env());
    }
    Ok(op)
}

/// What a step would do if every measure turned out as estimated.
fn estimated_operation(
    binding: &Binding<'_>,
    step: &Step,
    limit: &Limit,
    redeemed: &[Deferred],
) -> Result<Op, Fault> {
    let env = binding.env();
    let op = match &step.action {
        Action::Charge(draw) if binding.is_refund => Op::Release(drawn(draw, env)?),
        Action::Charge(draw) => Op::take(drawn(draw, env)?),
        Action::Redeem(_) => Op::take(deferred_amount(redeemed, limit)),
        Action::Release(formula) => Op::Release(amount_of(formula, env)?),
        Action::Earn(formula, _) => Op::Grant(amount_of(formula, env)?),
        Action::ReleaseAll => return Ok(Op::ReleaseAll),
        Action::Renew => return Ok(Op::Renew),
    };
    if let Some(member) = missing_member(binding, limit) {
        // There is no value to count, but the request does show that its holder is still there.
        if binding.policy.scope.attributes[member].optional {
            return Ok(Op::Renew);
        }
        return Err(Fault::Missing(member));
    }
    // No settlement will come to free a place, so none is taken.
    if limit.is_in_flight() && binding.flight.is_none() {
        return Ok(Op::Read);
    }
    // A charge of nothing always passes, even if the limit is overdrawn.
    if let Op::Take { amount: 0, .. } = op {
        let is_hold = matches!(limit.kind, LimitKind::Hold { .. });
        return Ok(if is_hold { Op::Renew } else { Op::Read });
    }
    Ok(op)
}

/// What a confirmation token has put off on `limit`, which may be nothing.
fn deferred_amount(redeemed: &[Deferred], limit: &Limit) -> Micros {
    redeemed
        .iter()
        .find(|deferred| deferred.limit == limit.name)
        .map_or(0, |deferred| deferred.amount)
}

/// The attribute whose different values a hold counts, if the request has no value for it.
fn missing_member(binding: &Binding<'_>, limit: &Limit) -> Option<usize> {
    match limit.kind {
        LimitKind::Hold {
            distinct: Some(member),
            ..
        } if !binding.has(member) => Some(member),
        _ => None,
    }
}

/// Whether some response could make this step take more than nothing.
fn may_yet_cost(binding: &Binding<'_>, route: &Route, step: &Step, limit: &Limit) -> bool {
    let Action::Charge(draw) = &step.action else {
        return false;
    };
    if binding.is_refund
        || missing_member(binding, limit).is_some()
        || !draw.awaits_response(&route.cost)
    {
        return false;
    }
    // Without estimates, a formula has a value only if no response can change it. The exception is
    // `cost`, which was stored with the estimates in it, and so has to be checked separately.
    let env = binding.env().without_estimates();
    let is_final = |uses: Uses| !uses.cost || route.cost.tree.eval(env).is_ok();
    let is_waived = draw
        .when
        .as_ref()
        .is_some_and(|when| is_final(when.uses) && when.tree.eval(env) == Ok(false));
    let is_nothing = is_final(draw.amount.uses) && draw.amount.tree.eval(env) == Ok(Ratio::ZERO);
    !is_waived && !is_nothing
}
