//! The short way to the commonest decision: a request that its route's [`Tariff`] prices and this
//! process admits. Any other request is left, with nothing changed, to [`super::decide`].

use arrayvec::ArrayVec;

use super::binding::Binding;
use super::lines::Lines;
use super::{Decision, Engine, Loaded, Request, reply};
use crate::limit::{Micros, Millis, Op};
use crate::policy::{Route, Tariff};
use crate::store::{Charge, Key, Mode, Purpose};
use crate::telemetry::{Incident, LimitEvent, Ruling};

pub type Charges = ArrayVec<Charge, { Tariff::MOST_METERS }>;

/// When a request was charged, and how much.
pub struct Charged(Millis, Micros);

impl Engine {
    /// Fills in `charges` and applies them, if the request can go the short way.
    #[inline(always)]
    pub(super) fn charge_directly(
        &self,
        request: &Request<'_>,
        binding: &mut Binding<'_>,
        route: &Route,
        charges: &mut Charges,
    ) -> Option<Charged> {
        let tariff = route.tariff.as_ref()?;
        if request.dry_run
            || request.explain
            || !request.id.is_empty()
            || binding.is_refund
            || binding.problem.is_some()
            || binding.facts.is_amended()
            || self.is_disabled(route)
        {
            return None;
        }
        let subject = binding.identity(&tariff.by).ok()?;
        self.store.anticipate(tariff.meters.iter().map(|meter| Key::new(meter.id, subject)));
        let (now, cost) = (self.clock.now(), tariff.price(&binding.facts)?);
        for meter in &tariff.meters {
            let (key, rule) = (Key::new(meter.id, subject), meter.rule(&binding.facts, now)?);
            let charge = Charge::new(key, rule, Op::take(cost), Mode::Enforce);
            charges.try_push(Charge { label: Some(meter.limit), ..charge }).ok()?;
        }
        let applied = self.store.apply_locally(charges, now, Purpose::Decision);
        matches!(applied, Ok(true)).then_some(Charged(now, cost))
    }

    /// Records and answers a request that [`Self::charge_directly`] has charged.
    #[inline(always)]
    pub(super) fn admit_directly(
        &self,
        loaded: &Loaded,
        request: &Request<'_>,
        binding: &mut Binding<'_>,
        route: usize,
        charges: &[Charge],
        Charged(now, cost): Charged,
    ) -> Decision {
        let (stats, lines) = (&loaded.stats, Lines { policy: binding.policy, charges });
        stats.record(Some(route), binding.tier(), Some(Ruling::Allowed), cost);
        if binding.undeclared > 0 {
            stats.record_incident(Incident::Undeclared, binding.undeclared);
        }
        for line in lines.iter().filter(|line| line.is_near(self.options.near_limit_ratio)) {
            stats.record_limit(line.position, LimitEvent::Near);
        }
        let mut decision = Decision::on(loaded, Some(route), now);
        decision.cost = cost;
        if request.wants_limits {
            decision.extras_mut().limits = lines.statuses();
        }
        reply::render(&mut decision, &mut binding.facts, lines, None);
        if self.is_observed() {
            self.observe_decision(&decision, binding, None);
        }
        decision
    }
}
