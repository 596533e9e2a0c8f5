//! Builds a decision's batch, and refuses what can be refused without the store.

use super::pending::Pending;
use crate::counters::{CounterStore, Terms};
use crate::engine::pricing::{self, Refused};
use crate::engine::tokens::receipt_marks_until;
use crate::limit::Fallback;
use crate::overrides::OverrideTable;
use crate::policy::{Cause, Route};

impl<'a> Pending<'_, 'a> {
    /// Checks the request, prices it and adds its marks. After a refusal, the plan only reads.
    pub(super) fn check_and_price(&mut self) -> Result<(), Refused<'a>> {
        let policy = self.binding.policy;
        if let Some(problem) = self.binding.problem {
            return Err(Refused::for_problem(policy, problem));
        }
        let Some(route) = self.route() else {
            return Ok(());
        };
        if let Some(index) = self.binding.unknown_key(route) {
            let name = &policy.scope.attributes[index].name;
            let message = format!("this `{name}` is not known");
            return Err(Refused::because(policy, Cause::UnknownKey, message));
        }
        if is_disabled(route, &self.engine.overrides) {
            let message = "this route is switched off for now";
            return Err(Refused::because(policy, Cause::RouteDisabled, message));
        }
        pricing::check_guards(&self.binding, route)?;

        if let Some(attribute) = route.token {
            self.price_with_token(route, attribute)?;
        } else {
            self.pricer
                .price(&mut self.plan, &mut self.binding, route, &[])?;
        }
        if let Some(rewrite) = &route.rewrite {
            self.rewritten_body = self.binding.rewritten(rewrite);
        }
        // The marks come last, so that a request which is refused above is not remembered.
        self.add_earning_marks(route);
        if !self.request.id.is_empty() {
            self.add_retry_marks(route);
        }
        Ok(())
    }

    /// Whether the request must be refused because it would leave a mark, and there are too many.
    ///
    /// A receipt leaves its mark only when it is settled. But a settlement is never refused, so the
    /// room is checked before the receipt is issued. A caller with an override always has room.
    pub(super) fn lacks_room_for_marks(&self) -> bool {
        let leaves_marks = self.retry_marks.is_some() || self.route_settles();
        leaves_marks
            && self.refused.is_none()
            && !self.binding.is_known()
            && !self.engine.counters.has_room_for_marks()
    }

    /// How the store is to apply the batch.
    pub(super) fn terms(&self) -> Terms {
        let policy = self.binding.policy;
        let fallback = if self.token_mark.is_some() {
            // Without Redis, each replica would accept the same token once.
            Some(Fallback::Deny)
        } else {
            policy.on_store_failure
        };
        let mut terms = self.engine.terms(self.request, fallback);
        if self.refused.is_none() && self.route_settles() {
            // The replay mark outlives its receipt, so that a late settlement still finds it.
            terms.replay_mark_until = Some(receipt_marks_until(policy, self.pricer.now));
        }
        terms
    }

    fn route_settles(&self) -> bool {
        self.route().is_some_and(|route| route.settles)
    }
}

/// Whether a route is switched off. An override of the switch wins over the policy's file.
fn is_disabled(route: &Route, overrides: &OverrideTable) -> bool {
    // Most servers have no overrides, and this spares them a lock.
    if !overrides.is_empty()
        && let Some(own) = overrides.of(route.id)
        && let Some(switch) = own.first()
    {
        return switch.value == "true";
    }
    route.disabled
}
