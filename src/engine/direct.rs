//! The short way to the commonest decision: a request that its route's [`Tariff`] prices and this
//! process admits. Any other request is left, with nothing changed, to [`super::decide`].

use super::binding::Binding;
use super::plan::Plan;
use super::{Decision, Engine, Request, reply};
use crate::digest::Digest;
use crate::limit::{Millis, Op};
use crate::policy::Tariff;
use crate::store::{Charge, Key, Mode, Purpose};
use crate::telemetry::{Incident, LimitEvent, Ruling, Stats};

impl Engine {
    /// Fills in a blank `plan` and charges it, if the request can go the short way.
    #[inline(always)]
    pub(super) fn charge_directly(
        &self,
        request: &Request<'_>,
        binding: &mut Binding<'_>,
        route: usize,
        plan: &mut Plan,
        now: Millis,
    ) -> Option<()> {
        let route = binding.policy.routes.get(route)?;
        let tariff = route.tariff.as_ref()?;
        let is_unusual =
            request.dry_run | request.explain | binding.is_refund | binding.facts.is_amended();
        if is_unusual
            || !request.id.is_empty()
            || binding.problem.is_some()
            || self.is_disabled(route)
        {
            return None;
        }
        add_charges(plan, binding, tariff, now)?;
        let charges = &mut plan.charges[..];
        self.store.anticipate(charges);
        plan.cost = tariff.price(&binding.facts)?;
        for charge in &mut *charges {
            charge.op = Op::take(plan.cost);
        }
        self.store.apply_locally(charges, now, Purpose::Decision).ok()?.then_some(())
    }

    /// Answers and records a request that [`Self::charge_directly`] has charged.
    #[inline(always)]
    pub(super) fn admit_directly(
        &self,
        request: &Request<'_>,
        binding: &mut Binding<'_>,
        route: usize,
        plan: &Plan,
        now: Millis,
        stats: &Stats,
    ) -> Decision {
        let policy = binding.policy;
        stats.record(Some(route), binding.tier(), Some(Ruling::Allowed), plan.cost);
        if binding.undeclared > 0 {
            stats.record_incident(Incident::Undeclared, binding.undeclared);
        }
        for line in plan.lines(policy).filter(|line| line.is_near(self.options.near_limit_ratio)) {
            stats.record_limit(line.position, LimitEvent::Near);
        }
        let route = policy.routes[route].name.clone();
        let mut decision = Decision { time: now, cost: plan.cost, route, ..Decision::default() };
        if request.wants_limits {
            decision.extras_mut().limits = plan.statuses(policy);
        }
        reply::render(&mut decision, binding, plan, None);
        if self.is_observed() {
            self.observe_decision(&decision, binding, None);
        }
        decision
    }
}

#[inline(always)]
fn add_charges(
    plan: &mut Plan,
    binding: &mut Binding<'_>,
    tariff: &Tariff,
    now: Millis,
) -> Option<()> {
    let mut subject = Digest::default();
    for meter in &tariff.meters {
        if !meter.shares_subject {
            subject = binding.identity(&binding.policy.limits[usize::from(meter.limit)].by).ok()?;
        }
        let (key, rule) = (Key::new(meter.id, subject), meter.rule(&binding.facts, now)?);
        let charge = Charge::new(key, rule, Op::Read, Mode::Enforce);
        plan.charges.push(Charge { label: Some(meter.limit), ..charge });
    }
    Some(())
}
