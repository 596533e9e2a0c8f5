//! Works out what follows from a whole route, so that no request has to.

use crate::policy::expr::{Cond, Formula, Scope, Uses};
use crate::policy::value::attribute::AttributeSet;
use crate::policy::{Action, Limit, Route, Step};

/// Fills in what `route` reads and whether it settles, and notes the limits it charges fractions.
pub fn finish(route: &mut Route, limits: &mut [Limit], scope: &Scope) {
    let mut reads = own_inputs(route);
    let mut of_refunds = AttributeSet::default();
    route.settles = route.cost.uses.response || route.refund_when.is_some();
    let mut of_settling = route.cost.uses;
    of_settling.include(uses_of(&route.refund_when));

    // A route that refuses everything charges nothing, so its limits need no attributes.
    if !route.refuses_all() {
        let cost_is_whole = route.cost.tree.is_whole(true);
        for step in &route.steps {
            let limit = &mut limits[step.limit];
            reads = reads.with(step_inputs(step, limit));
            // No request is refused for lacking these, but its receipt must keep those that it has.
            if matches!(step.action, Action::Charge(_) | Action::Redeem(_)) {
                of_refunds = of_refunds.with(uses_of(&limit.refund_when).attributes);
            }
            of_settling.include(uses_of(&limit.refund_when));
            of_settling.include(uses_of(&limit.count_when));
            match &step.action {
                Action::Charge(draw) => {
                    of_settling.include(draw.amount.uses);
                    of_settling.include(uses_of(&draw.when));
                    route.counts_in_flight |= limit.is_in_flight();
                    route.counts_outcomes |= limit.counts_outcomes();
                    route.settles |= draw.awaits_response(&route.cost)
                        || uses_of(&limit.count_when).response
                        || limit.refund_when.is_some();
                    limit.whole &= draw.amount.tree.is_whole(cost_is_whole);
                }
                Action::Redeem(_) => route.settles |= limit.refund_when.is_some(),
                Action::Release(amount) | Action::Earn(amount, _) => {
                    of_settling.include(amount.uses);
                    route.settles |= step.action.awaits_reward(&route.cost);
                }
                Action::ReleaseAll | Action::Renew => {}
            }
        }
    }
    // Settling is what ends a request in flight.
    route.settles |= route.counts_in_flight;
    route.reads_measures = of_settling.measures;
    route.reads_metadata = of_settling.metadata;

    // A computed key needs the attributes that it is worked out from.
    route.reads = reads.with(scope.without_keys(reads));
    route.required = route
        .reads
        .iter()
        .filter(|index| !scope.attributes[*index].optional)
        .collect();
    route.reads = route.reads.with(of_refunds);
}

/// The attributes that a route reads apart from its steps, once it has matched.
fn own_inputs(route: &Route) -> AttributeSet {
    let mut inputs = route.cost.uses.attributes;
    inputs = inputs.with(uses_of(&route.refund_when).attributes);
    for guard in route.guards.iter() {
        inputs = inputs.with(guard.require.uses.attributes);
    }
    if let Some(confirm) = &route.confirm {
        inputs = inputs.with(confirm.when.uses.attributes);
        inputs = inputs.with(confirm.by.iter().copied().collect());
    }
    if let Some(rewrite) = &route.rewrite {
        inputs = inputs.with(uses_of(&rewrite.when).attributes);
    }
    inputs
}

/// The attributes that a step needs to find its counter, size it and work out its amount.
fn step_inputs(step: &Step, limit: &Limit) -> AttributeSet {
    let mut inputs: AttributeSet = limit.by.iter().copied().collect();
    inputs = inputs.with(limit.sized_by);
    inputs = inputs.with(uses_of(&limit.count_when).attributes);
    if let Some(holder) = limit.kind.holder() {
        inputs.insert(holder);
    }
    match &step.action {
        Action::Charge(draw) => inputs
            .with(draw.amount.uses.attributes)
            .with(uses_of(&draw.when).attributes),
        Action::Release(amount) => inputs.with(amount.uses.attributes),
        Action::Earn(amount, id) => {
            if let Some(id) = id {
                inputs.insert(*id);
            }
            inputs.with(amount.uses.attributes)
        }
        Action::Redeem(_) | Action::ReleaseAll | Action::Renew => inputs,
    }
}

/// What a condition reads. One that is absent reads nothing.
fn uses_of(condition: &Option<Formula<Cond>>) -> Uses {
    match condition {
        Some(condition) => condition.uses,
        None => Uses::default(),
    }
}
