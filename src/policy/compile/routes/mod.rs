//! The `routes` and `defaults` sections.

pub mod steps;

use std::cell::OnceCell;
use std::sync::Arc;

use self::steps::ADJUSTMENT_KEYS;
use super::{Compiler, sources};
use crate::limit::MINUTE;
use crate::policy::expr::{Cond, Formula, Num, Stage, membership};
use crate::policy::pattern::{self, Pattern};
use crate::policy::source::yaml::{Content, Node};
use crate::policy::value::attribute::AttributeSet;
use crate::policy::{
    Action, Cause, Confirm, Guard, Limit, Name, Reply, Rewrite, Route, Step, UsageReply, route_id,
};

const MOST_ROUTES: usize = 20_000;
const MOST_PATTERNS: usize = 200_000;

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
pub const CONFIRM_KEYS: &[&str] = &["when", "route", "token", "by", "defer", "within"];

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
        let (guards, cost, refund_when, steps) = Default::default();
        Self {
            node,
            guards,
            cost,
            refund_when,
            steps,
        }
    }

    /// What `compile` makes of the `route` if that has one of `keys`, and else of the defaults.
    fn or_own<T: Clone>(
        &self,
        shared: &OnceCell<T>,
        route: &Node,
        keys: &[&str],
        compile: impl Fn(&Node) -> T,
    ) -> T {
        match keys.iter().any(|key| route.get(key).is_some()) {
            true => compile(route),
            false => shared.get_or_init(|| compile(self.node)).clone(),
        }
    }
}

impl Compiler<'_> {
    pub(super) fn routes(&self, root: &Node, limits: &mut [Limit], reply: &Reply) -> Vec<Route> {
        let diagnostics = self.diagnostics;
        let implied = (
            Node::plain("default"),
            Node {
                at: root.at,
                content: Content::Null,
            },
        );
        let defaults = root
            .get("defaults")
            .inspect(|defaults| diagnostics.keys(defaults, DEFAULT_KEYS));
        let defaults = Defaults::new(defaults.unwrap_or(&implied.1));
        let no_defaults = Defaults::new(&implied.1);
        let mut entries = self.section(root, "routes", MOST_ROUTES);
        if entries.is_empty() {
            entries.push((&implied.0, &implied.1));
        }

        let mut routes = Vec::<Route>::new();
        let mut patterns = 0;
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
            patterns += route.patterns.len();
            if patterns > MOST_PATTERNS {
                diagnostics.error(
                    key.at,
                    format!("a policy has at most {MOST_PATTERNS} paths, counting alternatives"),
                );
                break;
            }
            routes.push(route);
        }
        // The checks between routes would only echo an earlier mistake.
        if diagnostics.failed() || diagnostics.has_given_up() {
            return routes;
        }
        for (index, (_, node)) in entries.iter().enumerate() {
            node.get("confirm")
                .and_then(|confirm| self.link_confirmation(confirm, index, &mut routes));
        }
        routes
            .iter_mut()
            .for_each(|route| self.finish(route, limits));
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
        let exempt = diagnostics.flag(node, "exempt");
        let prices = DEFAULT_KEYS.iter().chain(&[
            "release",
            "release_all",
            "renew",
            "earn",
            "confirm",
            "refuse",
        ]);
        if let Some(key) = prices
            .into_iter()
            .find(|key| exempt && node.get(key).is_some())
        {
            diagnostics.error(node.at, format!("an exempt route cannot have `{key}`"));
        }
        let cost = match exempt {
            true => self.number(&Node::plain("0"), Stage::Cost),
            false => defaults.or_own(&defaults.cost, node, &["cost"], |owner| {
                self.number(
                    owner.get("cost").unwrap_or(&Node::plain("hits")),
                    Stage::Cost,
                )
            }),
        };
        let forbidden = reply.refusal(Cause::Forbidden);
        let guard = |node: &Node| {
            let refusal = self.refusal(node, forbidden, &["require"]);
            let require = diagnostics.require(node, "require", "tier == \"pro\"")?;
            Some(Guard {
                require: self.condition(require, Stage::Request)?,
                refusal,
            })
        };
        let guards = defaults.or_own(&defaults.guards, node, &["guards"], |owner| {
            owner
                .get("guards")
                .map_or(&[][..], Node::items)
                .iter()
                .filter_map(guard)
                .collect()
        });
        let refuse = node.get("refuse").and_then(|refuse| {
            let require = self.condition(&Node::plain("false"), Stage::Request)?;
            Some(Guard {
                require,
                refusal: self.refusal(refuse, forbidden, &[]),
            })
        });
        let refund_when = defaults.or_own(&defaults.refund_when, node, &["refund_when"], |owner| {
            self.condition(owner.get("refund_when")?, Stage::Charge)
        });
        let steps = match exempt {
            true => Vec::new(),
            false => {
                let keys = [&["charge"][..], &ADJUSTMENT_KEYS].concat();
                defaults.or_own(&defaults.steps, node, &keys, |owner| {
                    self.steps(owner, limits)
                })
            }
        };
        let usage = node.get("usage").and_then(|usage| match usage.is_map() {
            true => Some(UsageReply::Custom(self.json(usage))),
            false => diagnostics
                .flag(node, "usage")
                .then_some(UsageReply::Standard),
        });
        let mut matches_on = AttributeSet::default();
        Some(Route {
            id: route_id(&self.domain, &name),
            name,
            patterns: node
                .get("path")
                .map(|paths| self.patterns(paths))
                .unwrap_or_default(),
            when: self.matcher(node, &mut matches_on),
            matches_on,
            disabled: diagnostics.flag(node, "disabled"),
            required: AttributeSet::default(),
            reads: AttributeSet::default(),
            guards,
            refuse,
            refund_when,
            steps,
            settles: false,
            reads_measures: false,
            counts_in_flight: false,
            counts_outcomes: false,
            rewrite: node
                .get("rewrite")
                .map(|rewrite| self.rewrite(rewrite).into()),
            confirm: node
                .get("confirm")
                .and_then(|confirm| self.confirm(confirm, limits)),
            token: None,
            usage,
            cost: cost?,
        })
    }

    fn patterns(&self, paths: &Node) -> Vec<Pattern> {
        if self.path_attribute().is_none() {
            self.diagnostics.error(paths.at, "`path` needs an attribute to match; declare `endpoint: { type: path, from: path }`");
        }
        if !(1..=256).contains(&paths.items().len()) {
            self.diagnostics.error(paths.at, "list from 1 to 256 paths");
            return Vec::new();
        }
        let parse = |text: &str| {
            pattern::parse(text.trim(), &self.scope.attributes).map_err(|hint| (0, hint))
        };
        // Alternatives multiply a path, and each segment is a node in two trees.
        let counted = |node: &Node| {
            let patterns = self.within(node, parse)?;
            let each = 2 * patterns.first()?.len() + node.text()?.len() / 64;
            self.diagnostics
                .add_parts(node.at, patterns.len() * each)
                .map(|()| patterns)
        };
        paths.items().iter().filter_map(counted).flatten().collect()
    }

    /// `match` and `when` as one condition.
    fn matcher(&self, route: &Node, reads: &mut AttributeSet) -> Option<Cond> {
        let has_value = |(key, values): (&Node, &Node)| {
            let texts = values
                .items()
                .iter()
                .map(|value| self.diagnostics.text(value).map(String::from));
            let index = self.attribute(key)?;
            if self.scope.attributes[index].list.is_some() {
                return self
                    .diagnostics
                    .fail(key, "this is a list; use `when` with `any` or `all`");
            }
            reads.insert(index);
            let condition = membership(&self.scope, index, &texts.collect::<Option<Vec<_>>>()?);
            if values.items().is_empty() {
                self.diagnostics
                    .error(key.at, "give a value or a list of values to match");
            }
            condition
                .map_err(|(item, hint)| self.diagnostics.error(values.items()[item].at, hint))
                .ok()
        };
        let mut parts: Vec<Cond> = self
            .diagnostics
            .entries(route.get("match"))
            .into_iter()
            .filter_map(has_value)
            .collect();
        if let Some(when) = route
            .get("when")
            .and_then(|when| self.condition(when, Stage::Request))
        {
            *reads = reads.with(when.uses.attributes);
            parts.push(when.tree);
        }
        if parts.len() > 1 {
            Some(Cond::All(parts.into()))
        } else {
            parts.pop()
        }
    }

    fn rewrite(&self, node: &Node) -> Rewrite {
        self.diagnostics.keys(node, &["when", "body"]);
        let field = |(key, value): (&Node, &Node)| {
            let keys = self.within(key, |path| {
                sources::field(path).map_err(|hint| (0, hint.into()))
            })?;
            Some((keys, self.json(value)))
        };
        self.diagnostics
            .require(node, "body", "{ options.usage: true }");
        Rewrite {
            when: node
                .get("when")
                .and_then(|when| self.condition(when, Stage::Request)),
            fields: self
                .section(node, "body", 16)
                .into_iter()
                .filter_map(field)
                .collect(),
        }
    }

    fn confirm(&self, node: &Node, limits: &[Limit]) -> Option<Confirm> {
        let diagnostics = self.diagnostics;
        diagnostics.keys(node, CONFIRM_KEYS);
        let defer = node.get("defer").map_or(&[][..], Node::items);
        let when = diagnostics
            .require(node, "when", "amount >= 1000")
            .and_then(|when| self.condition(when, Stage::Charge));
        let route = diagnostics
            .require(node, "route", "confirm")
            .and_then(|route| diagnostics.name(route));
        let by = diagnostics
            .require(node, "by", "api_key")
            .map(|by| self.attributes(by));
        Some(Confirm {
            defer: defer
                .iter()
                .filter_map(|name| self.limit(limits, name))
                .collect(),
            within: node
                .get("within")
                .and_then(|within| diagnostics.duration(within))
                .unwrap_or(5 * MINUTE),
            when: when?,
            route: route?,
            by: by?,
        })
    }

    /// Makes the route that `confirm` names ask for the token and charge what was deferred.
    fn link_confirmation(&self, node: &Node, source: usize, routes: &mut [Route]) -> Option<()> {
        let diagnostics = self.diagnostics;
        let token = self.attribute(diagnostics.require(node, "token", "confirmation_token")?)?;
        let target = diagnostics.one_of(
            node.get("route")?,
            "route",
            routes.iter().map(|route| &route.name),
        )?;
        if !self.scope.attributes[token].secret {
            return diagnostics.fail(
                node.get("token")?,
                "declare the token's attribute with `secret: true`",
            );
        }
        if routes[target].confirm.is_some()
            || routes[target]
                .token
                .replace(token)
                .is_some_and(|old| old != token)
        {
            return diagnostics.fail(
                node.get("route")?,
                "that route has a `confirm` of its own, or takes another token",
            );
        }
        let name = routes[target].name.clone();
        let confirm = routes[source].confirm.as_mut()?;
        confirm.route = name;
        for limit in confirm.defer.clone() {
            let step = routes[source].steps.iter().find(|step| step.limit == limit);
            let Some(Step {
                action: Action::Charge(draw),
                ..
            }) = step
            else {
                return diagnostics.fail(
                    node.get("defer")?,
                    "only a limit that this route charges can be deferred",
                );
            };
            let action = Action::Redeem(draw.ceiling);
            let steps = &mut routes[target].steps;
            match steps.binary_search_by_key(&limit, |step| step.limit) {
                Ok(at) if matches!(steps[at].action, Action::Redeem(_)) => {}
                Ok(_) => return diagnostics.fail(
                    node.get("defer")?,
                    "the confirming route uses this limit itself; give it a `charge` without it",
                ),
                Err(at) => steps.insert(at, Step { limit, action }),
            }
        }
        Some(())
    }

    /// Works out what follows from the whole route.
    fn finish(&self, route: &mut Route, limits: &mut [Limit]) {
        let attributes = &self.scope.attributes;
        let whole_cost = route.cost.tree.is_whole(true);
        let of_guards = route
            .guards
            .iter()
            .map(|guard| guard.require.uses.attributes);
        let mut uses = vec![of_guards.fold(route.cost.uses.attributes, AttributeSet::with)];
        uses.extend(route.refund_when.iter().map(|when| when.uses.attributes));
        uses.extend(
            route
                .confirm
                .iter()
                .flat_map(|c| [c.when.uses.attributes, c.by.iter().copied().collect()]),
        );
        uses.extend(
            route
                .rewrite
                .iter()
                .flat_map(|rewrite| &rewrite.when)
                .map(|when| when.uses.attributes),
        );
        route.settles = route.cost.uses.response || route.refund_when.is_some();
        let measures =
            |when: &Option<Formula<Cond>>| when.as_ref().is_some_and(|when| when.uses.measures);
        route.reads_measures = route.cost.uses.measures || measures(&route.refund_when);
        // A route that refuses everything charges nothing, so its limits need no attributes.
        let refuses = route.refuses_all();
        for step in route.steps.iter().filter(|_| !refuses) {
            let limit = &mut limits[step.limit];
            uses.extend([
                limit.sized_by,
                limit
                    .by
                    .iter()
                    .copied()
                    .chain(limit.kind.holder())
                    .collect(),
            ]);
            route.reads_measures |= measures(&limit.refund_when) || measures(&limit.count_when);
            uses.extend(limit.count_when.iter().map(|when| when.uses.attributes));
            match &step.action {
                Action::Charge(draw) => {
                    route.reads_measures |= draw.amount.uses.measures || measures(&draw.when);
                    route.counts_in_flight |= limit.is_in_flight();
                    route.counts_outcomes |= limit.counts_outcomes();
                    route.settles |= limit
                        .count_when
                        .as_ref()
                        .is_some_and(|when| when.uses.response);
                    limit.whole &= draw.amount.tree.is_whole(whole_cost);
                    uses.push(draw.amount.uses.attributes);
                    uses.extend(draw.when.iter().map(|when| when.uses.attributes));
                    route.settles |=
                        draw.awaits_response(&route.cost) || limit.refund_when.is_some();
                }
                Action::Redeem(_) => route.settles |= limit.refund_when.is_some(),
                Action::Release(amount) => uses.push(amount.uses.attributes),
                Action::Earn(amount, id) => {
                    uses.extend([amount.uses.attributes, id.iter().copied().collect()])
                }
                Action::ReleaseAll | Action::Renew => {}
            }
        }
        route.settles |= route.counts_in_flight;
        route.reads = uses
            .into_iter()
            .fold(AttributeSet::default(), AttributeSet::with);
        route.reads = route.reads.with(self.scope.without_keys(route.reads));
        route.required = route
            .reads
            .iter()
            .filter(|index| !attributes[*index].optional)
            .collect();
    }
}
