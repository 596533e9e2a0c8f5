//! The `routes` and `defaults` sections.

pub mod confirm;
mod finish;
mod matching;
pub mod steps;

use std::cell::OnceCell;
use std::sync::Arc;

use super::{Compiler, sources};
use crate::json::Query;
use crate::policy::expr::{Cond, Formula, Num, Stage};
use crate::policy::file::yaml::Node;
use crate::policy::value::attribute::AttributeSet;
use crate::policy::{
    Cause, Guard, HiddenEvents, Limit, Name, Refusal, Reply, Rewrite, Route, Step, UsageReply,
    route_id,
};

const MOST_ROUTES: usize = 20_000;
const MOST_PATTERNS: usize = 200_000;
const MOST_REWRITTEN_FIELDS: usize = 16;

pub const KEYS: &[&str] = &[
    "path",
    "match",
    "when",
    "disabled",
    "exempt",
    "refuse",
    "guards",
    "cost",
    "refund_when",
    "charge",
    "release",
    "release_all",
    "renew",
    "earn",
    "confirm",
    "usage",
    "rewrite",
];
pub const DEFAULT_KEYS: &[&str] = &["guards", "cost", "refund_when", "charge"];
/// These keys price or refuse a request, so an exempt route cannot have them.
const NOT_FOR_EXEMPT: &[&str] = &[
    "guards",
    "cost",
    "refund_when",
    "charge",
    "release",
    "release_all",
    "renew",
    "earn",
    "confirm",
    "refuse",
];

/// The policy's `defaults`. Each is compiled when a route first needs it, and then shared.
struct Defaults<'n> {
    node: &'n Node,
    guards: OnceCell<Arc<[Guard]>>,
    cost: OnceCell<Option<Formula<Num>>>,
    refund_when: OnceCell<Option<Formula<Cond>>>,
    steps: OnceCell<Vec<Step>>,
}

impl<'n> Defaults<'n> {
    fn new(node: &'n Node) -> Self {
        Self {
            node,
            guards: OnceCell::new(),
            cost: OnceCell::new(),
            refund_when: OnceCell::new(),
            steps: OnceCell::new(),
        }
    }

    /// Runs `compile` on `route` if that has one of `keys`. Otherwise it gives the default, which
    /// is compiled once and kept in `shared`.
    fn or_own<T: Clone>(
        &self,
        shared: &OnceCell<T>,
        route: &Node,
        keys: &[&str],
        compile: impl Fn(&Node) -> T,
    ) -> T {
        if keys.iter().any(|key| route.get(key).is_some()) {
            compile(route)
        } else {
            shared.get_or_init(|| compile(self.node)).clone()
        }
    }
}

impl Compiler<'_> {
    /// Compiles every route, and notes in `limits` which of them are charged fractions.
    pub fn routes(&self, root: &Node, limits: &mut [Limit], reply: &Reply) -> Vec<Route> {
        let diagnostics = self.diagnostics;
        let empty = Node::null(root.at);
        let defaults = Defaults::new(root.get("defaults").unwrap_or(&empty));
        diagnostics.keys(defaults.node, DEFAULT_KEYS);
        let no_defaults = Defaults::new(&empty);

        // A policy without routes has one that takes every request.
        let implied_name = Node::plain("default");
        let mut entries = self.section(root, "routes", MOST_ROUTES);
        if entries.is_empty() {
            entries.push((&implied_name, &empty));
        }

        let mut routes = Vec::<Route>::new();
        let mut pattern_count = 0;
        for (key, node) in &entries {
            diagnostics.keys(node, KEYS);
            let defaults = if diagnostics.flag(node, "exempt") {
                &no_defaults
            } else {
                &defaults
            };
            let name = diagnostics.name(key).unwrap_or_default();
            let Some(route) = self.route(name, node, defaults, limits, reply) else {
                continue;
            };
            pattern_count += route.patterns.len();
            if pattern_count > MOST_PATTERNS {
                let message =
                    format!("a policy has at most {MOST_PATTERNS} paths, counting alternatives");
                diagnostics.error(key.at, message);
                break;
            }
            routes.push(route);
        }
        // After a mistake a route may be missing, so `routes` no longer lines up with `entries`,
        // and the checks between routes would only echo that mistake.
        if diagnostics.failed() || diagnostics.has_given_up() {
            return routes;
        }
        for (index, (_, node)) in entries.iter().enumerate() {
            if let Some(confirm) = node.get("confirm") {
                self.link_confirmation(confirm, index, &mut routes);
            }
        }
        for route in &mut routes {
            finish::finish(route, limits, &self.scope);
        }
        routes
    }

    fn route(
        &self,
        name: Name,
        node: &Node,
        defaults: &Defaults<'_>,
        limits: &[Limit],
        reply: &Reply,
    ) -> Option<Route> {
        let diagnostics = self.diagnostics;
        let is_exempt = diagnostics.flag(node, "exempt");
        if is_exempt && let Some(key) = NOT_FOR_EXEMPT.iter().find(|key| node.get(key).is_some()) {
            diagnostics.error(node.at, format!("an exempt route cannot have `{key}`"));
        }
        let cost = if is_exempt {
            self.number(&Node::plain("0"), Stage::Cost)
        } else {
            defaults.or_own(&defaults.cost, node, &["cost"], |owner| self.cost(owner))
        };
        let forbidden = reply.refusal(Cause::Forbidden);
        let guards = defaults.or_own(&defaults.guards, node, &["guards"], |owner| {
            self.guards(owner, forbidden)
        });
        let refuse = self.refuse(node, forbidden);
        let refund_when = defaults.or_own(&defaults.refund_when, node, &["refund_when"], |owner| {
            self.optional_condition(owner, "refund_when", Stage::Charge)
        });
        let steps = if is_exempt {
            Vec::new()
        } else {
            defaults.or_own(&defaults.steps, node, steps::KEYS, |owner| {
                self.steps(owner, limits)
            })
        };
        let usage = self.usage_reply(node);
        let patterns = self.patterns(node);
        let mut matches_on = AttributeSet::default();
        let when = self.match_condition(node, &mut matches_on);
        let disabled = diagnostics.flag(node, "disabled");
        let rewrite = node.get("rewrite").map(|rewrite| self.rewrite(rewrite));
        let confirm = node
            .get("confirm")
            .and_then(|confirm| self.confirm(confirm, limits));
        Some(Route {
            id: route_id(&self.domain, &name),
            name,
            patterns,
            when,
            matches_on,
            disabled,
            guards,
            refuse,
            // Giving up only here lets the route's other mistakes be found too.
            cost: cost?,
            refund_when,
            steps,
            rewrite,
            confirm,
            usage,
            // The rest is filled in once all routes are compiled.
            token: None,
            required: AttributeSet::default(),
            reads: AttributeSet::default(),
            settles: false,
            reads_measures: false,
            reads_metadata: false,
            counts_in_flight: false,
            counts_outcomes: false,
        })
    }

    /// Compiles the `cost` of a route or of the defaults.
    fn cost(&self, owner: &Node) -> Option<Formula<Num>> {
        let hits = Node::plain("hits");
        self.number(owner.get("cost").unwrap_or(&hits), Stage::Cost)
    }

    /// Compiles the `guards` of a route or of the defaults. Their refusals start from `base`.
    fn guards(&self, owner: &Node, base: &Refusal) -> Arc<[Guard]> {
        let nodes = owner.items_under("guards").iter();
        nodes.filter_map(|node| self.guard(node, base)).collect()
    }

    fn guard(&self, node: &Node, base: &Refusal) -> Option<Guard> {
        let refusal = self.refusal(node, base, &["require"]);
        let require = self
            .diagnostics
            .require(node, "require", "tier == \"pro\"")?;
        Some(Guard {
            require: self.condition(require, Stage::Request)?,
            refusal,
        })
    }

    /// Compiles a route's `refuse` as a guard that no request passes.
    fn refuse(&self, route: &Node, base: &Refusal) -> Option<Guard> {
        let node = route.get("refuse")?;
        Some(Guard {
            require: self.condition(&Node::plain("false"), Stage::Request)?,
            refusal: self.refusal(node, base, &[]),
        })
    }

    /// Compiles a route's `usage`, which is a boolean or the body to answer with.
    fn usage_reply(&self, route: &Node) -> Option<UsageReply> {
        let node = route.get("usage")?;
        if node.is_map() {
            return Some(UsageReply::Custom(self.json(node)));
        }
        self.diagnostics
            .boolean(node)?
            .then_some(UsageReply::Standard)
    }

    fn rewrite(&self, node: &Node) -> Box<Rewrite> {
        let diagnostics = self.diagnostics;
        diagnostics.keys(node, &["when", "body", "hide_events"]);
        diagnostics.require(node, "body", "{ options.usage: true }");
        let when = self.optional_condition(node, "when", Stage::Request);
        let mut fields = Vec::new();
        for (path, value) in self.section(node, "body", MOST_REWRITTEN_FIELDS) {
            if let Some(keys) = self.parse(path, sources::field) {
                fields.push((keys, self.json(value)));
            }
        }
        let hidden_events = node.get("hide_events").map(|node| self.hidden_events(node));
        Box::new(Rewrite {
            when,
            fields,
            hidden_events,
        })
    }

    fn hidden_events(&self, node: &Node) -> Arc<HiddenEvents> {
        let mut query = Query::default();
        let pattern = self.event_pattern(node, &mut query);
        let query = query.into();
        HiddenEvents { query, pattern }.into()
    }
}
