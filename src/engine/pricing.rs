//! From a request's attributes to the charges that it needs. Pure: no store, no clock.

use std::borrow::Cow;

use super::request::binding::{Binding, Problem};
use crate::limit::{
    self, Anchor, Ceiling, LARGEST_LIMIT, Micros, Millis, Op, Period, Rule, UNIT, UNLIMITED,
};
use crate::policy::expr::{Env, Fault, Num, Uses};
use crate::policy::{
    Action, Cause, Draw, Limit, LimitKind, Name, Policy, Ratio, Refusal, Route, Step,
};
use crate::store::{Charge, Key, Mode};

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
        Self { refusal: policy.reply.refusal(cause), message: message.into(), limit: None }
    }

    pub fn for_problem(policy: &'p Policy, problem: Problem) -> Self {
        Self::because(policy, problem.cause(), problem.message(policy))
    }

    fn for_fault(policy: &'p Policy, fault: Fault) -> Self {
        match fault {
            Fault::Missing(index) => Self::for_problem(policy, Problem::Missing(index)),
            _ => Self::because(
                policy,
                Cause::InvalidAttribute,
                "a number in the request is out of range",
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

pub fn drawn(draw: &Draw, env: Env<'_>) -> Result<Micros, Fault> {
    match &draw.when {
        Some(when) if !when.tree.eval(env)? => Ok(0),
        _ => amount(draw.amount.tree.eval(env)?),
    }
}

pub fn check_guards<'p>(binding: &Binding<'p>, route: &'p Route) -> Result<(), Refused<'p>> {
    for guard in route.guards() {
        if !guard
            .require
            .tree
            .eval(binding.env())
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
        let mut plan = Plan { charges: Vec::with_capacity(steps.len()), ..Plan::default() };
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
        let rule = self.rule(binding, limit, step.action.ceiling())?;
        let key = Key::new(limit.id, binding.identity(&limit.by).map_err(Fault::Missing)?);
        let mode = if limit.shadow { Mode::Shadow } else { Mode::Enforce };
        let label = u16::try_from(step.limit).ok();
        Ok(Charge {
            label,
            is_whole: limit.whole,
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
        self.try_price(plan, binding, route, redeemed).map_err(|fault| {
            plan.charges.iter_mut().for_each(|charge| charge.op = Op::Read);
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
        binding.facts.cost = route.cost.tree.eval(binding.env())?;
        plan.cost = amount(binding.facts.cost)?;
        plan.gap.map_or(Ok(()), Err)?;
        for (step, charge) in route.steps.iter().zip(&mut plan.charges) {
            let limit = &binding.policy.limits[step.limit];
            charge.op = operation(binding, step, limit, redeemed)?;
            // Else a charge that is estimated at nothing would pass however much has been used.
            if matches!(charge.op, Op::Read | Op::Renew)
                && may_yet_cost(binding, route, step, limit)
            {
                charge.op = Op::Take { amount: 0, need: if limit.whole { UNIT } else { 1 } };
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
            Some(confirm) if confirm.when.tree.eval(binding.env())? => {
                plan.defer(binding.policy, &confirm.defer)
            }
            _ => {}
        }
        Ok(())
    }

    pub fn largest(self, limit: &Limit) -> Micros {
        if limit.whole { LARGEST_LIMIT * UNIT } else { self.largest_fractional }
    }

    fn size(self, limit: &Limit, number: &Num, env: Env<'_>) -> Result<Micros, Fault> {
        let size = number.eval(env)?.to_size();
        Ok(if size == UNLIMITED { size } else { size.min(self.largest(limit)) })
    }

    /// The limit as it stands for this request.
    pub fn rule(
        self,
        binding: &mut Binding<'_>,
        limit: &Limit,
        ceiling: Ceiling,
    ) -> Result<Rule, Fault> {
        let env = binding.env();
        let size = self.size(limit, &limit.size.tree, env)?;
        Ok(match &limit.kind {
            LimitKind::Bucket { period, burst } => Rule::Bucket(limit::Bucket {
                size: if let Some(burst) = burst { self.size(limit, burst, env)? } else { size },
                rate: size,
                period: *period,
            }),
            LimitKind::Window { period, anchor } => {
                let anchor = match anchor {
                    Some(parts) => anchor_of(*period, parts, env)?,
                    None => Anchor::default(),
                };
                Rule::Window(period.window(size, self.now, anchor))
            }
            LimitKind::Sliding { window } => {
                Rule::Sliding(limit::Sliding { limit: size, window: *window })
            }
            LimitKind::Allowance { trickle } => Rule::Allowance(limit::Allowance {
                base: size,
                whole: limit.whole,
                ceiling,
                trickle: *trickle,
            }),
            LimitKind::InFlight { lapse } => Rule::Hold(limit::Hold {
                limit: size,
                lapse: *lapse,
                distinct: false,
                holder: binding.flight.unwrap_or_default().0,
                member: Default::default(),
            }),
            LimitKind::Hold { holder, distinct, lapse } => {
                let mut identity = |index: &Option<usize>| {
                    index.and_then(|index| binding.digest(index)).unwrap_or_default().0
                };
                let (holder, member) = (identity(holder), identity(distinct));
                Rule::Hold(limit::Hold {
                    limit: size,
                    lapse: *lapse,
                    distinct: distinct.is_some(),
                    holder,
                    member,
                })
            }
        })
    }
}

fn anchor_of(period: Period, parts: &[Option<Num>; 3], env: Env<'_>) -> Result<Anchor, Fault> {
    let part = |index: usize, otherwise: i8| {
        let Some(number) = &parts[index] else { return Ok(otherwise) };
        let value = number
            .eval(env)?
            .to_whole()
            .filter(|value| period.anchor_ranges()[index].contains(value));
        value.map(|value| value as i8).ok_or(Fault::Arithmetic)
    };
    let Anchor { month, day, hour } = Anchor::default();
    Ok(Anchor { month: part(0, month)?, day: part(1, day)?, hour: part(2, hour)? })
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
            redeemed.iter().find(|(name, _)| *name == limit.name).map_or(0, |(_, amount)| *amount),
        ),
        Action::Release(formula) => Op::Release(amount(formula.tree.eval(env)?)?),
        Action::Earn(formula) => Op::Grant(amount(formula.tree.eval(env)?)?),
        Action::ReleaseAll => return Ok(Op::ReleaseAll),
        Action::Renew => return Ok(Op::Renew),
    };
    match (op, &limit.kind) {
        (_, LimitKind::Hold { distinct: Some(member), .. }) if !binding.has(*member) => {
            let is_optional = binding.policy.scope.attributes[*member].optional;
            if is_optional { Ok(Op::Renew) } else { Err(Fault::Missing(*member)) }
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
    let Action::Charge(draw) = &step.action else { return false };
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
            if let Some(limit) =
                charge.label.map(usize::from).filter(|limit| limits.contains(limit))
                && let Op::Take { amount, .. } = charge.op
            {
                deferred.push((policy.limits[limit].name.clone(), amount));
                charge.op = Op::Read;
            }
        }
    }
}
