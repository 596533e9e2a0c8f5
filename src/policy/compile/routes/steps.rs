//! What a route does to the limits: `charge`, `release`, `earn`, `release_all` and `renew`.

use std::sync::Arc;

use super::Compiler;
use crate::limit::{Ceiling, LARGEST_LIMIT, UNLIMITED};
use crate::policy::expr::Stage;
use crate::policy::source::yaml::{Node, Position};
use crate::policy::{Action, Draw, Limit, LimitKind, Ratio, Step};

/// They are all locked at once, or sent to Redis in one call.
const MOST_STEPS: usize = 32;

/// A route with one of these reports something, and charges only what it lists itself.
pub const ADJUSTMENT_KEYS: [&str; 4] = ["release", "earn", "release_all", "renew"];
pub const DRAW_KEYS: &[&str] = &["amount", "when", "ceiling"];

impl Compiler<'_> {
    /// `route` may also be the `defaults`.
    pub(super) fn steps(&self, route: &Node, limits: &[Limit]) -> Vec<Step> {
        let diagnostics = self.diagnostics;
        let mut steps = Vec::<Step>::new();
        let mut add = |at: Position, limit: usize, action: Option<Action>| {
            let is_taken = steps.iter().any(|step| step.limit == limit);
            match action {
                // Any use of a hold renews it.
                Some(Action::Renew) if is_taken => {}
                _ if is_taken => diagnostics.error(
                    at,
                    format!("this route already uses `{}`", limits[limit].name),
                ),
                _ if steps.len() == MOST_STEPS => {
                    diagnostics.error(at, format!("a route uses at most {MOST_STEPS} limits"))
                }
                _ => steps.extend(action.map(|action| Step { limit, action })),
            }
        };

        let cost = Node::plain("cost");
        let is_adjustment = ADJUSTMENT_KEYS.iter().any(|key| route.get(key).is_some());
        match route.get("charge") {
            Some(charges) => {
                for (name, draw) in self.named(charges, &cost) {
                    let Some(limit) = self.limit(limits, name) else {
                        continue;
                    };
                    add(name.at, limit, self.draw(draw, &limits[limit]));
                }
            }
            None if is_adjustment => {}
            None => {
                let all = limits.iter().enumerate().take(MOST_STEPS + 1);
                all.for_each(|(index, limit)| add(route.at, index, self.draw(&cost, limit)));
            }
        }
        for (name, amount) in route
            .get("release")
            .map(|node| self.named(node, &cost))
            .unwrap_or_default()
        {
            let Some(limit) = self.limit(limits, name) else {
                continue;
            };
            add(
                name.at,
                limit,
                self.number(amount, Stage::Charge)
                    .map(Arc::new)
                    .map(Action::Release),
            );
        }
        for (name, amount) in route
            .get("earn")
            .map(|node| self.named(node, &cost))
            .unwrap_or_default()
        {
            let Some(limit) = self.limit(limits, name) else {
                continue;
            };
            add(name.at, limit, self.earning(name, amount, &limits[limit]));
        }
        for key in ["release_all", "renew"] {
            let Some((node, holder)) = route
                .get(key)
                .and_then(|node| Some((node, self.attribute(node)?)))
            else {
                continue;
            };
            let mut held = (0..limits.len())
                .filter(|index| limits[*index].kind.holder() == Some(holder))
                .peekable();
            if held.peek().is_none() {
                diagnostics.error(node.at, "no hold has this attribute as its `holder`");
            }
            held.for_each(|limit| {
                add(
                    node.at,
                    limit,
                    Some(if key == "renew" {
                        Action::Renew
                    } else {
                        Action::ReleaseAll
                    }),
                )
            });
        }
        steps.sort_by_key(|step| step.limit);
        steps
    }

    /// A mapping of names to amounts, or a list of names that each get `otherwise`.
    fn named<'n>(&self, node: &'n Node, otherwise: &'n Node) -> Vec<(&'n Node, &'n Node)> {
        match node.is_map() {
            true => self.diagnostics.entries(node),
            false => node.items().iter().map(|name| (name, otherwise)).collect(),
        }
    }

    fn earning(&self, name: &Node, node: &Node, limit: &Limit) -> Option<Action> {
        if limit.kind.calendar().is_none() && !matches!(limit.kind, LimitKind::Allowance { .. }) {
            return self.diagnostics.fail(
                name,
                "only an allowance, a fixed window or a balance can be earned",
            );
        }
        let amount = match node.is_map() {
            true => {
                self.diagnostics.keys(node, &["amount", "id"]);
                self.diagnostics.require(node, "amount", "100")?
            }
            false => node,
        };
        let id = node.get("id").and_then(|id| self.attribute(id));
        Some(Action::Earn(self.number(amount, Stage::Charge)?.into(), id))
    }

    fn draw(&self, node: &Node, limit: &Limit) -> Option<Action> {
        let cost = Node::plain("cost");
        let amount = match node.is_map() {
            true => {
                self.diagnostics.keys(node, DRAW_KEYS);
                node.get("amount").unwrap_or(&cost)
            }
            false => node,
        };
        let one = Node::plain("1");
        let amount = match (&limit.kind, amount.text()) {
            (LimitKind::InFlight { .. }, Some("cost" | "1")) => &one,
            (LimitKind::InFlight { .. }, _) => {
                return self
                    .diagnostics
                    .fail(amount, "a request in flight counts 1");
            }
            // Unless the file itself says otherwise, an outcome counts 1.
            _ if limit.counts_outcomes() && amount.at == Position::default() => &one,
            _ => amount,
        };
        Some(Action::Charge(Arc::new(Draw {
            when: node
                .get("when")
                .and_then(|when| self.condition(when, Stage::Charge)),
            ceiling: node
                .get("ceiling")
                .and_then(|node| self.ceiling(node, limit))
                .unwrap_or(Ceiling::THE_LIMIT),
            amount: self.number(amount, Stage::Charge)?,
        })))
    }

    fn ceiling(&self, node: &Node, limit: &Limit) -> Option<Ceiling> {
        let diagnostics = self.diagnostics;
        diagnostics.keys(node, &["plus", "times"]);
        if !matches!(limit.kind, LimitKind::Allowance { .. }) {
            return diagnostics.fail(node, "only an allowance has a ceiling");
        }
        let largest = if limit.whole {
            LARGEST_LIMIT
        } else {
            self.largest
        };
        let plus = node
            .get("plus")
            .and_then(|plus| match diagnostics.number(plus)? {
                number if number >= Ratio::ZERO && number <= largest.into() => {
                    Some(number.micros_down())
                }
                _ => diagnostics.fail(plus, format!("expected a number from 0 to {largest}")),
            });
        let times = node
            .get("times")
            .and_then(|times| diagnostics.whole(times, 1..=1000));
        if node.get("plus").or(node.get("times")).is_none() {
            return diagnostics.fail(node, "a ceiling needs `plus`, `times` or both");
        }
        Some(Ceiling {
            plus: plus.unwrap_or(UNLIMITED),
            times,
        })
    }
}
