//! The short way to the commonest decision: a request that its route's [`Tariff`] prices and this
//! process admits. Any other request is left, with nothing changed, to [`super::decide`].

use arrayvec::ArrayVec;
use futures_util::FutureExt as _;

use super::binding::Binding;
use super::lines::{Line, Lines as _, Tally};
use super::{Decision, Engine, Loaded, Request, reply};
use crate::limit::{Micros, Millis, Reading};
use crate::policy::{Route, Rules, Tariff};
use crate::store::{Key, Take};
use crate::telemetry::{Incident, LimitEvent, Ruling};

type Takes = ArrayVec<Take, { Tariff::MOST_METERS }>;

struct Charged<'p> {
    tariff: &'p Tariff,
    now: Millis,
    cost: Micros,
}

/// Without Redis, one poll finishes a decision. Its large future stays out of the caller's frame.
#[inline(never)]
fn at_once<F: Future<Output = Decision>>(start: impl FnOnce() -> F) -> Decision {
    start().now_or_never().unwrap_or_default()
}

impl Engine {
    /// For a store that never waits. Tries the short way first.
    #[inline(never)]
    pub(super) fn decide_at_once(&self, request: &Request<'_>) -> Decision {
        let catalog = self.catalog.load();
        let Some(loaded) = catalog.get(request.domain) else { return self.unknown_domain(request) };
        let Rules::Native(policy) = &loaded.domain.rules else {
            return at_once(|| self.decide_in(Some(loaded), request));
        };
        let mut binding = Binding::empty(policy);
        binding.bind(request, self.store.settings());
        if let Some(subject) = binding.known_digest() {
            self.store.anticipate_subject(subject);
        }
        let route = binding.route(self.store.settings());
        let mut takes = Takes::new();
        if let Some((index, route)) = route
            && let Some(charged) = self.charge_directly(request, &mut binding, route, &mut takes)
        {
            return self.admit_directly(loaded, request, &mut binding, index, &takes, charged);
        }
        std::hint::cold_path();
        at_once(|| self.deliberate(loaded, request, &mut binding, route))
    }

    /// Fills in `takes` and applies them, if the request can go the short way.
    #[inline(always)]
    fn charge_directly<'p>(
        &self,
        request: &Request<'_>,
        binding: &mut Binding<'_>,
        route: &'p Route,
        takes: &mut Takes,
    ) -> Option<Charged<'p>> {
        let tariff = route.tariff.as_ref()?;
        if request.dry_run
            || request.explain
            || !request.id.is_empty()
            || binding.is_refund
            || binding.problem.is_some()
            || binding.unknown_key(route).is_some()
            || binding.facts.is_amended()
            || self.is_disabled(route)
        {
            return None;
        }
        let subject = binding.identity(&tariff.by).ok()?;
        self.store.anticipate(tariff.meters.iter().map(|meter| Key::new(meter.id, subject)));
        let (cost, now) = (tariff.price(&binding.facts)?, self.clock.now());
        for meter in &tariff.meters {
            let (key, rule) = (Key::new(meter.id, subject), meter.rule(&binding.facts, now)?);
            takes.try_push(Take { key, rule, reading: Reading::default() }).ok()?;
        }
        self.store.take_locally(takes, cost, now).then_some(Charged { tariff, now, cost })
    }

    /// Records and answers a request that [`Self::charge_directly`] has charged.
    #[inline(always)]
    fn admit_directly(
        &self,
        loaded: &Loaded,
        request: &Request<'_>,
        binding: &mut Binding<'_>,
        route: usize,
        takes: &[Take],
        Charged { tariff, now, cost }: Charged<'_>,
    ) -> Decision {
        let (stats, policy) = (&loaded.stats, binding.policy);
        let lines =
            tariff.meters.iter().zip(takes).map(move |(meter, Take { rule, reading, .. })| Line {
                position: meter.limit,
                limit: &policy.limits[meter.limit],
                tally: Tally { rule, amount: cost, fits: true, reading },
            });
        stats.record(Some(route), binding.tier(), Some(Ruling::Allowed), cost);
        if binding.undeclared > 0 {
            stats.record_incident(Incident::Undeclared, binding.undeclared);
        }
        for line in lines.clone().filter(|line| line.is_near(self.options.near_limit_ratio)) {
            stats.record_limit(line.position, LimitEvent::Near);
        }
        let mut decision = Decision::on(loaded, Some(route), now);
        decision.cost = cost;
        if request.lists_limits() {
            decision.extras_mut().limits = lines.clone().statuses();
        }
        reply::render(&mut decision, binding, lines, None);
        if self.is_observed() {
            self.observe_decision(&decision, binding, None);
        }
        decision
    }
}
