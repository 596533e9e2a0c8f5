//! Tells a price that is final from one that rests on an estimate.

use super::amounts::drawn;
use crate::engine::request::binding::Binding;
use crate::limit::Micros;
use crate::policy::expr::{Env, Fault};
use crate::policy::{Action, Ratio, Route};

/// How much of a price depends on something of the response that is not known for certain.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Doubt {
    #[default]
    Nothing,
    /// The cost is certain, but not what the request does to some limit.
    Limits,
    Cost,
}

impl Doubt {
    /// The doubt about the route's price, given what `binding` has of the response.
    pub fn of(route: &Route, binding: &Binding<'_>) -> Self {
        let env = binding.env().only_certain();
        let refund = route.refund_when.as_ref().map(|when| when.tree.eval(env));
        if refund == Some(Ok(true)) {
            return Self::Nothing;
        }
        let cost = route.cost.tree.eval(env);
        // A refund that may yet be due matters only if there is something to refund.
        let may_be_refunded = refund == Some(Err(Fault::Unknown)) && cost != Ok(Ratio::ZERO);
        if cost == Err(Fault::Unknown) || may_be_refunded {
            return Self::Cost;
        }
        let has_failed = binding.inputs.response.has_failure_status();
        let mut actions = route.steps.iter().map(|step| &step.action);
        if actions.any(|action| is_in_doubt(action, env, has_failed)) {
            Self::Limits
        } else {
            Self::Nothing
        }
    }

    /// How much of a request's `cost` is an estimate, which is all of it or none.
    pub fn part_of(self, cost: Micros) -> Micros {
        if self == Self::Cost { cost } else { 0 }
    }
}

fn is_in_doubt(action: &Action, env: Env<'_>, has_failed: bool) -> bool {
    match action {
        Action::Charge(draw) => drawn(draw, env) == Err(Fault::Unknown),
        // A failure that names no reward has earned none, and that is no guess.
        Action::Earn(amount, _) | Action::Release(amount) => {
            !has_failed && amount.tree.eval(env) == Err(Fault::Unknown)
        }
        Action::Redeem(_) | Action::ReleaseAll | Action::Renew => false,
    }
}
