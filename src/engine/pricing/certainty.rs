//! Tells a price that is final from one that rests on an estimate.

use super::amounts::drawn;
use crate::engine::request::binding::Binding;
use crate::policy::expr::Fault;
use crate::policy::{Action, Ratio, Route};

/// Whether the route's cost, or what it does to a limit, depends on something of the response that
/// is not known for certain.
pub fn rests_on_estimate(route: &Route, binding: &Binding<'_>) -> bool {
    let env = binding.env().only_certain();
    let refund = route.refund_when.as_ref().map(|when| when.tree.eval(env));
    if refund == Some(Ok(true)) {
        return false;
    }
    let cost = route.cost.tree.eval(env);
    if cost == Err(Fault::Unknown) {
        return true;
    }
    // A refund that may yet be due matters only if there is something to refund.
    if refund == Some(Err(Fault::Unknown)) && cost != Ok(Ratio::ZERO) {
        return true;
    }
    // A failure that names no reward has earned none, and that is no guess.
    let has_failed = binding.inputs.response.has_failure_status();
    route.steps.iter().any(|step| match &step.action {
        Action::Charge(draw) => drawn(draw, env) == Err(Fault::Unknown),
        Action::Earn(amount, _) | Action::Release(amount) => {
            !has_failed && amount.tree.eval(env) == Err(Fault::Unknown)
        }
        Action::Redeem(_) | Action::ReleaseAll | Action::Renew => false,
    })
}
