//! Tells a price that is final from one that rests on an estimate.

use super::amounts::drawn;
use crate::policy::expr::{Env, Fault};
use crate::policy::{Action, Route};

/// Whether the route's cost, or what it charges a limit, depends on something of the response that
/// is not known for certain.
pub fn rests_on_estimate(route: &Route, env: Env<'_>) -> bool {
    let env = env.only_certain();
    let refund = route.refund_when.as_ref().map(|when| when.tree.eval(env));
    if refund == Some(Ok(true)) {
        return false;
    }
    let cost = route.cost.tree.eval(env);
    if cost == Err(Fault::Unknown) {
        return true;
    }
    // Whether nothing is given back makes no difference to the bill.
    if refund == Some(Err(Fault::Unknown)) && cost != Ok(0.into()) {
        return true;
    }
    route.steps.iter().any(|step| match &step.action {
        Action::Charge(draw) => drawn(draw, env) == Err(Fault::Unknown),
        _ => false,
    })
}
