//! A route's `confirm`, which ties it to a second route that takes its token.

use crate::limit::{MINUTE, Millis};
use crate::policy::compile::Compiler;
use crate::policy::expr::Stage;
use crate::policy::file::yaml::Node;
use crate::policy::{Action, Confirm, Limit, Route, Step};

pub const KEYS: &[&str] = &["when", "route", "token", "by", "defer", "within"];
const DEFAULT_WITHIN: Millis = 5 * MINUTE;

impl Compiler<'_> {
    /// Compiles what needs no other route. [`Self::link_confirmation`] does the rest.
    pub(super) fn confirm(&self, node: &Node, limits: &[Limit]) -> Option<Confirm> {
        let diagnostics = self.diagnostics;
        diagnostics.keys(node, KEYS);
        // Every key is read before any `?`, so that all their mistakes are shown.
        let when = diagnostics
            .require(node, "when", "amount >= 1000")
            .and_then(|when| self.condition(when, Stage::Charge));
        let route = diagnostics
            .require(node, "route", "confirm")
            .and_then(|route| diagnostics.name(route));
        let by = diagnostics
            .require(node, "by", "api_key")
            .map(|by| self.find_attributes(by));
        let defer = self.find_limits(limits, node.items_under("defer"));
        let within = diagnostics.optional_duration(node, "within");
        Some(Confirm {
            when: when?,
            route: route?,
            by: by?,
            defer,
            within: within.unwrap_or(DEFAULT_WITHIN),
        })
    }

    /// Makes the route that a `confirm` names ask for the token and charge what was deferred.
    /// `issuer` is the position of the route that has the `confirm`.
    pub(super) fn link_confirmation(
        &self,
        node: &Node,
        issuer: usize,
        routes: &mut [Route],
    ) -> Option<()> {
        let diagnostics = self.diagnostics;
        let token_node = diagnostics.require(node, "token", "confirmation_token")?;
        let token = self.find_attribute(token_node)?;
        let route_node = node.get("route")?;
        let names = routes.iter().map(|route| &route.name);
        let target = diagnostics.one_of(route_node, "route", names)?;
        if !self.scope.attributes[token].secret {
            let message = "declare the token's attribute with `secret: true`";
            return diagnostics.fail(token_node, message);
        }
        if !take_token(&mut routes[target], token) {
            let message = "that route has a `confirm` of its own, or takes another token";
            return diagnostics.fail(route_node, message);
        }

        // The file may have the name in another letter case, but a look-up needs it exactly.
        let target_name = routes[target].name.clone();
        let confirm = routes[issuer].confirm.as_mut()?;
        confirm.route = target_name;
        for limit in confirm.defer.clone() {
            let defer_node = node.get("defer")?;
            let Some(draw) = routes[issuer].draw_on(limit) else {
                let message = "only a limit that this route charges can be deferred";
                return diagnostics.fail(defer_node, message);
            };
            let action = Action::Redeem(draw.ceiling);
            let steps = &mut routes[target].steps;
            match steps.binary_search_by_key(&limit, |step| step.limit) {
                Err(position) => steps.insert(position, Step { limit, action }),
                // Several routes may defer one limit to the same confirming route.
                Ok(position) if matches!(steps[position].action, Action::Redeem(_)) => {}
                Ok(_) => {
                    let message = "the confirming route uses this limit itself; give it a \
                        `charge` without it";
                    return diagnostics.fail(defer_node, message);
                }
            }
        }
        Some(())
    }
}

/// Makes `route` ask for a token in the attribute `token`. Returns false if that conflicts with
/// what the route already does.
fn take_token(route: &mut Route, token: usize) -> bool {
    if route.confirm.is_some() {
        return false;
    }
    let earlier = route.token.replace(token);
    earlier.is_none_or(|earlier| earlier == token)
}
