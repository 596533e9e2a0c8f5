//! Takes back a confirmation token, and charges what it had put off.

use super::pending::Pending;
use crate::engine::pricing::Refused;
use crate::engine::tokens::{Confirmation, Deferred, HolderAttribute, Sealed};
use crate::policy::{Action, Cause, Policy, Route};
use crate::telemetry::{Incident, TokenResult};

impl<'a> Pending<'_, 'a> {
    /// Prices a request to a route that needs a token in `attribute`.
    pub(super) fn price_with_token(
        &mut self,
        route: &Route,
        attribute: usize,
    ) -> Result<(), Refused<'a>> {
        let token = self
            .open_token(route, attribute)
            .map_err(|why| self.reject_token(why))?;
        let deferred = &token.contents.deferred;
        self.pricer
            .price(&mut self.plan, &mut self.binding, route, deferred)?;
        // The mark lands with the charges or not at all, so a request that a limit refuses does not
        // use its token up.
        self.token_mark = Some(self.plan.add_mark(token.mark(None)));
        Ok(())
    }

    /// Opens the token, and checks that it is for this route and this caller.
    fn open_token(
        &mut self,
        route: &Route,
        attribute: usize,
    ) -> Result<Sealed<Confirmation>, TokenResult> {
        let policy = self.binding.policy;
        let text = self.binding.spell(attribute);
        let keyring = &self.engine.keyring;
        let token = keyring.open::<Confirmation>(&text, Some(&policy.domain), self.pricer.now)?;
        if is_for_route(&token.contents, policy, route) && self.is_holder(&token.contents.holder) {
            Ok(token)
        } else {
            Err(TokenResult::Invalid)
        }
    }

    /// Whether the request has the same values as the one that was given the token.
    fn is_holder(&mut self, holder: &[HolderAttribute]) -> bool {
        for attribute in holder {
            let Some(index) = self.binding.policy.attribute(&attribute.name) else {
                return false;
            };
            if self.binding.digest(index) != attribute.digest {
                return false;
            }
        }
        true
    }

    /// Whether the store found that the request's token has been used.
    pub(super) fn was_token_used(&self) -> bool {
        self.token_mark
            .is_some_and(|position| !self.plan.mark(position).fits())
    }

    /// The refusal for a bad token. Only the metrics learn what was wrong with it.
    pub(super) fn reject_token(&self, why: TokenResult) -> Refused<'a> {
        self.count(Incident::Confirmation(why), 1);
        let message = "the confirmation token is missing, used, expired or someone else's";
        Refused::because(self.binding.policy, Cause::InvalidConfirmation, message)
    }
}

/// Whether `route` may take this token.
fn is_for_route(token: &Confirmation, policy: &Policy, route: &Route) -> bool {
    if let Some(named) = policy.routes_by_name.get(&token.route)
        && policy.routes[*named].token.is_some()
    {
        return token.route == route.name;
    }
    // A reload has renamed the token's route. Another will do, but only if it charges all that was
    // put off, or the confirmation would be free.
    token
        .deferred
        .iter()
        .all(|deferred| redeems(policy, route, deferred))
}

/// Whether `route` has a step that charges this deferred amount.
fn redeems(policy: &Policy, route: &Route, deferred: &Deferred) -> bool {
    route.steps.iter().any(|step| {
        matches!(step.action, Action::Redeem(_)) && policy.limits[step.limit].name == deferred.limit
    })
}
