//! Checks the conditions that a route sets for a request.

use super::amounts::holds;
use super::refused::Refused;
use crate::engine::request::binding::Binding;
use crate::policy::Route;

/// Refuses the request at the first guard that does not hold, or that cannot be evaluated.
pub fn check_guards<'p>(binding: &Binding<'p>, route: &'p Route) -> Result<(), Refused<'p>> {
    for guard in route.guards() {
        let passes = holds(&guard.require, binding.env())
            .map_err(|fault| Refused::for_fault(binding.policy, fault))?;
        if !passes {
            return Err(Refused {
                refusal: &guard.refusal,
                message: "this request is not allowed".into(),
                limit: None,
            });
        }
    }
    Ok(())
}
