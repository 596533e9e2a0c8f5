//! From a request's attributes to the charges that it needs. Pure: no store, no clock.

pub mod outcomes;
mod rule;

use std::borrow::Cow;

use super::request::binding::{Binding, Problem};
use crate::counters::{Charge, Key, Mode};
use crate::limit::{Micros, Millis, Op, UNIT, UNLIMITED};
use crate::policy::expr::{Cond, Env, Fault, Formula, Num, Uses};
use crate::policy::value::attribute::{Attribute, Kind};
use crate::policy::{
    Action, Cause, Draw, Limit, LimitKind, Name, Policy, Ratio, Refusal, Route, Step,
};

/// A refusal, and the engine's own words for it.
pub struct Refused<'p> {
    pub refusal: &'p Refusal,
    pub message: Cow<'static, str>,
    /// Which of the plan's charges refused.
    pub limit: Option<usize>,
}

impl<'p> Refused<'p> {
    pub fn because(
        policy: &'p Policy,
        cause: Cause,
        message: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self {
            refusal: policy.reply.refusal(cause),
            message: message.into(),
            limit: None,
        }
    }

    pub fn for_problem(policy: &'p Policy, problem: Problem) -> Self {
        Self::because(policy, problem.cause(), problem.message(policy))
    }

    fn for_fault(policy: &'p Policy, fault: Fault) -> Self {
        match fault {
            Fault::Missing(index) => Self::for_problem(policy, Problem::Missing(index)),
            Fault::OutOfRange(read) if !read.is_empty() => {
                let attributes = || read.iter().map(|index| &policy.scope.attributes[index]);
                let is_number = |own: &Attribute| matches!(own.kind, Kind::Number { .. });
                let has_numbers = attributes().any(is_number);
                let blamed = attributes().filter(|own| !has_numbers || is_number(own));
                let names: Vec<_> = blamed.map(|own| format!("`{}`", own.name)).collect();
                let names = names.join(" or ");
                let message = format!(
                    "{names} is out of range: the result is below zero, too large or undefined"
                );
                Self::because(policy, Cause::InvalidAttribute, message)
            }
            _ => Self::because(
                policy,
                Cause::InvalidAttribute,
                "`hits` or the policy's own arithmetic is out of range",
            ),
        }
    }
}

#[derive(Default)]
pub struct Plan {
    pub cost: Micros,
    /// One for each limit, labelled with its position, and then any single-use marks.
    pub charges: Vec<Charge>,
    /// Why the first limit that has no charge was left out.
    gap: Option<Fault>,
    /// Set if the request must be confirmed: the amounts that wait until then.
    pub deferred: Option<Vec<(Name, Micros)>>,
}

/// Prices requests at one instant.
#[derive(Clone, Copy)]
pub struct Pricer {
    pub now: Millis,
    /// The largest size with fractions that the store counts exactly.
    pub largest_fractional: Micros,
}

/// An amount to charge: rounded up, and neither below zero nor unlimited.
pub fn amount(number: Ratio) -> Result<Micros, Fault> {
    Some(number.micros_up().min(UNLIMITED - 1))
        .filter(|micros| *micros >= 0)
        .ok_or(Fault::Arithmetic)
}

fn amount_of(formula: &Formula<Num>, env: Env<'_>) -> Result<Micros, Fault> {
    formula
        .tree
        .eval(env)
        .and_then(amount)
        .map_err(|fault| formula.blame(fault))
}

fn holds(formula: &Formula<Cond>, env: Env<'_>) -> Result<bool, Fault> {
    formula.tree.eval(env).map_err(|fault| formula.blame(fault))
}

pub fn drawn(draw: &Draw, env: Env<'_>) -> Result<Micros, Fault> {
    match &draw.when {
        Some(when) if !holds(when, env)? => Ok(0),
        _ => amount_of(&draw.amount, env),
    }
}

pub fn check_guards<'p>(binding: &Binding<'p>, route: &'p Route) -> Result<(), Refused<'p>> {
    for guard in route.guards() {
        if !holds(&guard.require, binding.env())
            .map_err(|fault| Refused::for_fault(binding.policy, fault))?
        {
            return Err(Refused {
                refusal: &guard.refusal,
                message: "this request is not allowed".into(),
                limit: None,
            });
        }
    }
    Ok(())
}

impl Pricer {
    /// Reads whichever of `steps` the request says enough about, and changes nothing.
    pub fn look_at(self, binding: &mut Binding<'_>, steps: &[Step]) -> Plan {
        let mut plan = Plan {
            charges: Vec::with_capacity(steps.len()),
            ..Plan::default()
        };
        for step in steps {
            match self.reading(binding, step) {
                Ok(charge) => plan.charges.push(charge),
                Err(fault) => plan.gap = plan.gap.or(Some(fault)),
            }
        }
        plan
    }

    fn reading(self, binding: &mut Binding<'_>, step: &Step) -> Result<Charge, Fault> {
        let limit = &binding.policy.limits[step.limit];
        let rule =
            self.rule(binding, limit, step.action.ceiling())
                .map_err(|fault| match fault {
                    Fault::Arithmetic => Fault::OutOfRange(limit.sized_by),
                    other => other,
                })?;
        let key = Key::new(
            limit.id,
            binding.identity(&limit.by).map_err(Fault::Missing)?,
        );
        let mode = if limit.shadow {
            Mode::Shadow
        } else {
            Mode::Enforce
        };
        let label = u16::try_from(step.limit).ok();
        Ok(Charge {
            label,
            is_whole: limit.can_use_whole_units(),
            room: binding.room_for(&limit.by),
            ..Charge::new(key, rule, Op::Read, mode)
        })
    }

    /// Turns a plan that looks at the route's steps into one that takes them. `redeemed` is what a
    /// confirmation token had put off.
    pub fn price<'p>(
        self,
        plan: &mut Plan,
        binding: &mut Binding<'p>,
        route: &Route,
        redeemed: &[(Name, Micros)],
    ) -> Result<(), Refused<'p>> {
        self.try_price(plan, binding, route, redeemed)
            .map_err(|fault| {
                plan.charges
                    .iter_mut()
                    .for_each(|charge| charge.op = Op::Read);
                Refused::for_fault(binding.policy, fault)
            })
    }

    fn try_price(
        self,
        plan: &mut Plan,
        binding: &mut Binding<'_>,
        route: &Route,
        redeemed: &[(Name, Micros)],
    ) -> Result<(), Fault> {
        let blame = |fault| route.cost.blame(fault);
        binding.inputs.cost = route.cost.tree.eval(binding.env()).map_err(blame)?;
        plan.cost = amount(binding.inputs.cost).map_err(blame)?;
        plan.gap.map_or(Ok(()), Err)?;
        for (step, charge) in route.steps.iter().zip(&mut plan.charges) {
            let limit = &binding.policy.limits[step.limit];
            charge.op = operation(binding, step, limit, redeemed)?;
            // Else a charge that is estimated at nothing would pass however much has been used.
            if matches!(charge.op, Op::Read | Op::Renew)
                && may_yet_cost(binding, route, step, limit)
            {
                charge.op = Op::Take {
                    amount: 0,
                    need: if limit.whole { UNIT } else { 1 },
                };
            }
            if limit.counts_outcomes()
                && matches!(step.action, Action::Charge(_))
                && !binding.is_refund
            {
                charge.op = outcomes::up_front(limit, charge.op, binding.env());
            }
            // An overdraft must stay countable, or refunding it would wipe out real use.
            if limit.overdraft
                && let Op::Take { amount, need } = &mut charge.op
                && *amount <= self.largest(limit).saturating_sub(charge.rule.size())
            {
                *need = 1;
            }
        }
        match &route.confirm {
            Some(confirm) if holds(&confirm.when, binding.env())? => {
                plan.defer(binding.policy, &confirm.defer)
            }
            _ => {}
        }
        Ok(())
    }
}

fn operation(
    binding: &Binding<'_>,
    step: &Step,
    limit: &Limit,
    redeemed: &[(Name, Micros)],
) -> Result<Op, Fault> {
    let env = binding.env();
    let op = match &step.action {
        Action::Charge(draw) if binding.is_refund => Op::Release(drawn(draw, env)?),
        Action::Charge(draw) => Op::take(drawn(draw, env)?),
        Action::Redeem(_) => Op::take(
            redeemed
                .iter()
                .find(|(name, _)| *name == limit.name)
                .map_or(0, |(_, amount)| *amount),
        ),
        Action::Release(formula) => Op::Release(amount_of(formula, env)?),
        Action::Earn(formula, _) => Op::Grant(amount_of(formula, env)?),
        Action::ReleaseAll => return Ok(Op::ReleaseAll),
        Action::Renew => return Ok(Op::Renew),
    };
    match (op, &limit.kind) {
        (
            _,
            LimitKind::Hold {
                distinct: Some(member),
                ..
            },
        ) if !binding.has(*member) => {
            let is_optional = binding.policy.scope.attributes[*member].optional;
            if is_optional {
                Ok(Op::Renew)
            } else {
                Err(Fault::Missing(*member))
            }
        }
        (_, LimitKind::InFlight { .. }) if binding.flight.is_none() => Ok(Op::Read),
        // A zero cost always passes.
        (Op::Take { amount: 0, .. }, LimitKind::Hold { .. }) => Ok(Op::Renew),
        (Op::Take { amount: 0, .. }, _) => Ok(Op::Read),
        _ => Ok(op),
    }
}

/// Whether some response could make this step take more than nothing.
fn may_yet_cost(binding: &Binding<'_>, route: &Route, step: &Step, limit: &Limit) -> bool {
    let Action::Charge(draw) = &step.action else {
        return false;
    };
    let lacks_member = matches!(limit.kind, LimitKind::Hold { distinct: Some(member), .. } if !binding.has(member));
    if binding.is_refund || lacks_member || !draw.awaits_response(&route.cost) {
        return false;
    }
    let env = binding.env().without_estimates();
    let is_known = |uses: Uses| !uses.cost || route.cost.tree.eval(env).is_ok();
    let is_waived = draw
        .when
        .as_ref()
        .is_some_and(|when| is_known(when.uses) && when.tree.eval(env) == Ok(false));
    let is_nothing = is_known(draw.amount.uses) && draw.amount.tree.eval(env) == Ok(Ratio::ZERO);
    !is_waived && !is_nothing
}

impl Plan {
    /// Puts off what the plan takes from `limits`.
    fn defer(&mut self, policy: &Policy, limits: &[usize]) {
        let deferred = self.deferred.insert(Vec::new());
        for charge in &mut self.charges {
            if let Some(limit) = charge
                .label
                .map(usize::from)
                .filter(|limit| limits.contains(limit))
                && let Op::Take { amount, .. } = charge.op
            {
                deferred.push((policy.limits[limit].name.clone(), amount));
                charge.op = Op::Read;
            }
        }
    }
}
