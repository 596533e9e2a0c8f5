//! What a route does to the limits: `charge`, `release`, `earn`, `release_all` and `renew`.

use std::sync::Arc;

use crate::limit::{Ceiling, LARGEST_LIMIT, Micros, UNLIMITED};
use crate::policy::compile::Compiler;
use crate::policy::expr::Stage;
use crate::policy::file::diagnostics::Diagnostics;
use crate::policy::file::yaml::{Node, Position};
use crate::policy::{Action, Draw, Limit, LimitKind, Ratio, Step};

/// A route's counters are all locked at once, or sent to Redis in one call.
const MOST_STEPS: usize = 32;
const LARGEST_CEILING_FACTOR: i64 = 1000;

/// A route with one of these keys takes no steps from the defaults, and only those that it lists.
pub const KEYS: &[&str] = &["charge", "release", "earn", "release_all", "renew"];
pub const DRAW_KEYS: &[&str] = &["amount", "when", "ceiling"];

/// The steps of one route so far.
struct StepList<'a> {
    diagnostics: &'a Diagnostics<'a>,
    limits: &'a [Limit],
    steps: Vec<Step>,
}

impl StepList<'_> {
    /// Adds a step that the file has at `at`. `action` is `None` if it had a mistake.
    fn add(&mut self, at: Position, limit: usize, action: Option<Action>) {
        if self.steps.iter().any(|step| step.limit == limit) {
            // Any use of a hold renews it, so a `renew` beside another use is no conflict.
            if !matches!(action, Some(Action::Renew)) {
                let message = format!("this route already uses `{}`", self.limits[limit].name);
                self.diagnostics.error(at, message);
            }
        } else if self.steps.len() == MOST_STEPS {
            let message = format!("a route uses at most {MOST_STEPS} limits");
            self.diagnostics.error(at, message);
        } else if let Some(action) = action {
            self.steps.push(Step { limit, action });
        }
    }
}

impl Compiler<'_> {
    /// Compiles the steps of a route or of the defaults.
    pub(super) fn steps(&self, owner: &Node, limits: &[Limit]) -> Vec<Step> {
        let mut list = StepList {
            diagnostics: self.diagnostics,
            limits,
            steps: Vec::new(),
        };
        let cost = Node::plain("cost");
        if KEYS.iter().all(|key| owner.get(key).is_none()) {
            // By default every limit takes the cost. One too many is enough to show that mistake.
            for (index, limit) in limits.iter().enumerate().take(MOST_STEPS + 1) {
                list.add(owner.at, index, self.charge(&cost, limit));
            }
        }
        for (name, amount) in self.amounts(owner, "charge", &cost) {
            if let Some(index) = self.find_limit(limits, name) {
                list.add(name.at, index, self.charge(amount, &limits[index]));
            }
        }
        for (name, amount) in self.amounts(owner, "release", &cost) {
            if let Some(index) = self.find_limit(limits, name) {
                list.add(name.at, index, self.release(amount));
            }
        }
        for (name, amount) in self.amounts(owner, "earn", &cost) {
            if let Some(index) = self.find_limit(limits, name) {
                list.add(name.at, index, self.earn(name, amount, &limits[index]));
            }
        }
        if let Some(holder) = owner.get("release_all") {
            self.add_to_each_hold(&mut list, holder, Action::ReleaseAll);
        }
        // This comes last, since it applies only to holds that nothing else uses.
        if let Some(holder) = owner.get("renew") {
            self.add_to_each_hold(&mut list, holder, Action::Renew);
        }
        // Limits are checked in the order of the `limits` section, however a route lists them.
        list.steps.sort_by_key(|step| step.limit);
        list.steps
    }

    /// The limits' names under `key`, each with its amount. In a list, each name gets `default`.
    fn amounts<'n>(
        &self,
        owner: &'n Node,
        key: &str,
        default: &'n Node,
    ) -> Vec<(&'n Node, &'n Node)> {
        match owner.get(key) {
            Some(node) if node.is_map() => self.diagnostics.entries(node),
            Some(node) => node.items().iter().map(|name| (name, default)).collect(),
            None => Vec::new(),
        }
    }

    /// Adds `action` for every hold whose holder is the attribute that `node` names.
    fn add_to_each_hold(&self, list: &mut StepList<'_>, node: &Node, action: Action) {
        let Some(holder) = self.find_attribute(node) else {
            return;
        };
        let mut has_hold = false;
        for (index, limit) in list.limits.iter().enumerate() {
            if limit.kind.holder() == Some(holder) {
                has_hold = true;
                list.add(node.at, index, Some(action.clone()));
            }
        }
        if !has_hold {
            let message = "no hold has this attribute as its `holder`";
            self.diagnostics.error(node.at, message);
        }
    }

    fn release(&self, amount: &Node) -> Option<Action> {
        let amount = self.number(amount, Stage::Charge)?;
        Some(Action::Release(Arc::new(amount)))
    }

    /// Compiles an entry of `earn`: an amount, or a mapping with `amount` and `id`.
    fn earn(&self, name: &Node, node: &Node, limit: &Limit) -> Option<Action> {
        let can_be_earned = matches!(
            limit.kind,
            LimitKind::Allowance { .. } | LimitKind::Window(_) | LimitKind::Balance(_)
        );
        if !can_be_earned {
            let message = "only an allowance, a fixed window or a balance can be earned";
            return self.diagnostics.fail(name, message);
        }
        let amount = if node.is_map() {
            self.diagnostics.keys(node, &["amount", "id"]);
            self.diagnostics.require(node, "amount", "100")?
        } else {
            node
        };
        let id = node.get("id").and_then(|id| self.find_attribute(id));
        let amount = self.number(amount, Stage::Charge)?;
        Some(Action::Earn(Arc::new(amount), id))
    }

    /// Compiles an entry of `charge`: an amount, or a mapping with the [`DRAW_KEYS`].
    fn charge(&self, node: &Node, limit: &Limit) -> Option<Action> {
        let diagnostics = self.diagnostics;
        let cost = Node::plain("cost");
        let one = Node::plain("1");
        let mut amount = node;
        if node.is_map() {
            diagnostics.keys(node, DRAW_KEYS);
            amount = node.get("amount").unwrap_or(&cost);
        }
        if limit.is_in_flight() {
            if !matches!(amount.text(), Some("cost" | "1")) {
                return diagnostics.fail(amount, "a request in flight counts 1");
            }
            amount = &one;
        } else if limit.counts_outcomes() && !amount.is_in_file() {
            // Unless the file itself gives an amount, an outcome counts 1 and not the cost.
            amount = &one;
        }
        let when = self.optional_condition(node, "when", Stage::Charge);
        let ceiling = node
            .get("ceiling")
            .and_then(|ceiling| self.ceiling(ceiling, limit));
        Some(Action::Charge(Arc::new(Draw {
            amount: self.number(amount, Stage::Charge)?,
            when,
            ceiling: ceiling.unwrap_or(Ceiling::THE_LIMIT),
        })))
    }

    fn ceiling(&self, node: &Node, limit: &Limit) -> Option<Ceiling> {
        let diagnostics = self.diagnostics;
        diagnostics.keys(node, &["plus", "times"]);
        if !matches!(limit.kind, LimitKind::Allowance { .. }) {
            return diagnostics.fail(node, "only an allowance has a ceiling");
        }
        if node.get("plus").is_none() && node.get("times").is_none() {
            return diagnostics.fail(node, "a ceiling needs `plus`, `times` or both");
        }
        let plus = node
            .get("plus")
            .and_then(|plus| self.ceiling_plus(plus, limit));
        Some(Ceiling {
            // The lower of the two bounds applies, so one that is absent must not bind.
            plus: plus.unwrap_or(UNLIMITED),
            times: diagnostics.optional_whole(node, "times", 1..=LARGEST_CEILING_FACTOR),
        })
    }

    fn ceiling_plus(&self, node: &Node, limit: &Limit) -> Option<Micros> {
        let largest = if limit.whole {
            LARGEST_LIMIT
        } else {
            self.largest_fractional
        };
        let number = self.diagnostics.number(node)?;
        if number < Ratio::ZERO || number > largest.into() {
            let message = format!("expected a number from 0 to {largest}");
            return self.diagnostics.fail(node, message);
        }
        Some(number.micros_down())
    }
}
