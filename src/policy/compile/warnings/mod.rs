//! Warnings about what is legal, and almost surely wrong.

use hashbrown::HashMap;

use super::Compiler;
use crate::limit::Period;
use crate::policy::expr::{Formula, Num};
use crate::policy::pattern::{Pattern, Segment, Segments, Tree};
use crate::policy::source::yaml::Node;
use crate::policy::value::source::Source;
use crate::policy::{Action, Draw, Limit, LimitKind, Ratio, Route};

/// The routes so far that have one condition.
#[derive(Default)]
struct Earlier {
    by_path: Tree,
    without_path: Option<usize>,
}

impl Earlier {
    /// A route that takes every path that `pattern` does.
    fn covering(&self, pattern: Option<&Pattern>) -> Option<usize> {
        let mut found = self.without_path;
        // No literal is `*`, so only a wildcard fits these stand-ins; and only `**` fits both with
        // and without further segments.
        let example = pattern.into_iter().flatten().map(|segment| match segment {
            Segment::Literal(text) => format!("/{text}"),
            Segment::Any(_) => "/*".into(),
            Segment::Rest => "/*".repeat(64),
        });
        if pattern.is_some() {
            let example: String = example.collect();
            let segments = Segments::new(example.as_bytes(), true)?;
            self.by_path.visit(&segments, &mut |candidate| {
                _ = found.get_or_insert(candidate.route)
            });
        }
        found
    }
}

/// Each thing that a route's `match` and `when` require, as text.
fn conditions(route: &Node) -> Vec<String> {
    let one = |(name, values): &(Node, Node)| {
        let values: Vec<_> = values.items().iter().filter_map(Node::text).collect();
        format!("{:?} {values:?}", name.text())
    };
    let matched = route
        .get("match")
        .map_or(&[][..], Node::pairs)
        .iter()
        .map(one);
    let when = route
        .get("when")
        .and_then(Node::text)
        .map(|when| when.trim().to_owned());
    let mut all: Vec<_> = matched.chain(when).collect();
    all.sort();
    all
}

fn is_from_client(source: &Source) -> bool {
    matches!(source.place(), Source::Query(_))
        || source.client_header().is_some()
        || source.needs_body()
}

fn draw_on(route: &Route, limit: usize) -> Option<&Draw> {
    match &route.steps.iter().find(|step| step.limit == limit)?.action {
        Action::Charge(draw) => Some(draw),
        _ => None,
    }
}

fn amount_of<'r>(route: &'r Route, draw: &'r Draw) -> &'r Formula<Num> {
    if draw.amount.source.trim() == "cost" {
        &route.cost
    } else {
        &draw.amount
    }
}

/// Whether `tighter` refuses whenever `limit` would, if both are charged the same.
fn is_within(tighter: &Limit, limit: &Limit) -> bool {
    let is_plain = |own: &Limit| {
        own.size.tree.is_constant()
            && own.refund_when.is_none()
            && !own.counts_outcomes()
            && !own.shadow
            && !own.overdraft
    };
    let every = |own: &Limit| match &own.kind {
        LimitKind::Window(calendar) if calendar.anchor.is_none() && calendar.timezone.is_none() => {
            if let Period::Every(length) = calendar.period {
                Some(length)
            } else {
                None
            }
        }
        _ => None,
    };
    let spans_it = match (&tighter.kind, &limit.kind) {
        (LimitKind::Sliding { .. }, LimitKind::Sliding { .. } | LimitKind::Window(_)) => {
            tighter.window > limit.window
        }
        _ => every(tighter)
            .zip(every(limit))
            .is_some_and(|(long, short)| long % short == 0),
    };
    let is_smaller =
        tighter.size.tree.largest.is_some() && tighter.size.tree.largest < limit.size.tree.largest;
    spans_it
        && is_smaller
        && is_plain(tighter)
        && is_plain(limit)
        && tighter.by.iter().all(|key| limit.by.contains(key))
}

impl Compiler<'_> {
    /// For a policy with no mistakes, so that each route and limit is at its place in the file.
    pub(super) fn warn(&self, root: &Node, routes: &[Route], limits: &[Limit]) {
        let section = |name| root.get(name).map_or(&[][..], Node::pairs);
        self.warn_of_hidden_routes(routes, section("routes"));
        let mut users = vec![Vec::new(); limits.len()];
        for route in routes {
            route
                .steps
                .iter()
                .for_each(|step| users[step.limit].push((route, &step.action)));
        }
        for (index, ((key, _), users)) in section("limits").iter().zip(users).enumerate() {
            if let Some(warning) = self.doubt_about_limit(index, limits, &users) {
                self.diagnostics.warn(key.at, warning);
            }
        }
        for (index, (key, node)) in section("attributes").iter().enumerate() {
            if !self.diagnostics.flag(node, "acted_on") && self.is_declared_price(index, routes) {
                self.diagnostics.warn(key.at, "clients state this themselves, and it sets their price; price what the back end acts on, or if it does act on this, add `acted_on: true`");
            }
        }
    }

    fn doubt_about_limit(
        &self,
        index: usize,
        limits: &[Limit],
        users: &[(&Route, &Action)],
    ) -> Option<String> {
        let limit = &limits[index];
        let takes = |(route, action): &&(&Route, &Action)| match action {
            Action::Charge(draw) => !amount_of(route, draw)
                .tree
                .is_always(|amount| amount == Ratio::ZERO),
            other => matches!(other, Action::Redeem(_)),
        };
        let Some((first, _)) = users.iter().find(takes) else {
            return Some(match users {
                [] => "no route uses this limit; add it to a route's `charge`".into(),
                _ => "nothing is ever charged to this limit, so it can never refuse".into(),
            });
        };
        if limit.size.tree.is_always(Ratio::is_unlimited) {
            return Some("this limit is unlimited for everyone, so it can never refuse".into());
        }
        let is_charged_alike = |other: usize| {
            users.iter().all(|(route, _)| {
                draw_on(route, index)
                    .zip(draw_on(route, other))
                    .is_some_and(|(own, other)| {
                        own.amount.source == other.amount.source && other.when.is_none()
                    })
            })
        };
        let mut others = first.steps.iter().map(|step| step.limit);
        if let Some(other) =
            others.find(|other| is_within(&limits[*other], limit) && is_charged_alike(*other))
        {
            let other = &limits[other].name;
            return Some(format!(
                "this limit can never be the one that refuses, since `{other}` allows less in a longer time"
            ));
        }
        let keys = self.scope.without_keys(limit.by.iter().copied().collect());
        let mut chosen = limit
            .sized_by
            .without(keys)
            .iter()
            .map(|index| &self.scope.attributes[index]);
        let chosen = chosen.find(|attribute| attribute.sources.iter().any(is_from_client))?;
        Some(format!(
            "clients set `{}`, and so choose the size of their own limit `{}`",
            chosen.name, limit.name
        ))
    }

    /// Back ends seldom act on a number in a header, or on one that is the price itself.
    fn is_declared_price(&self, index: usize, routes: &[Route]) -> bool {
        let attribute = &self.scope.attributes[index];
        let stated = || {
            attribute
                .sources
                .iter()
                .filter(|source| !source.is_count() && **source != Source::BodySize)
        };
        let is_number = matches!(
            attribute.kind,
            crate::policy::value::attribute::Kind::Number { .. }
        );
        let in_header = stated().any(|source| source.client_header().is_some());
        let is_priced_by = |route: &Route| {
            let draws = route
                .steps
                .iter()
                .filter_map(|step| draw_on(route, step.limit));
            let mut prices = draws.map(|draw| &draw.amount).chain([&route.cost]);
            route.cost.tree.as_attribute() == Some(index)
                || (in_header
                    && prices
                        .any(|price| price.uses.attributes.contains(index) && !price.uses.measures))
        };
        is_number && stated().any(is_from_client) && routes.iter().any(is_priced_by)
    }

    /// A route that an earlier one always wins against would silently never apply.
    fn warn_of_hidden_routes(&self, routes: &[Route], entries: &[(Node, Node)]) {
        let mut earlier = HashMap::<Vec<String>, Earlier>::new();
        for (index, (route, (key, node))) in routes.iter().zip(entries).enumerate() {
            let own = conditions(node);
            let laxer = [Vec::new(), own.clone()]
                .into_iter()
                .chain(own.iter().map(|one| vec![one.clone()]));
            let rivals: Vec<_> = laxer
                .filter_map(|conditions| earlier.get(&conditions))
                .collect();
            let winner = |pattern| rivals.iter().find_map(|rival| rival.covering(pattern));
            let winners: Option<Vec<_>> = route
                .patterns
                .iter()
                .map(|pattern| winner(Some(pattern)))
                .collect();
            if let Some(winner) = winner(None).or(winners.and_then(|all| all.first().copied())) {
                let winner = &routes[winner].name;
                self.diagnostics.warn(
                    key.at,
                    format!("never reached, since `{winner}` matches first; move it up"),
                );
            }
            let is_choice = |segment: &Segment| matches!(segment, Segment::Any(Some(index)) if self.scope.attributes[*index].table().is_some());
            let is_captured = |segment: &Segment| {
                !own.is_empty()
                    && matches!(segment, Segment::Any(Some(index)) if route.matches_on.contains(*index))
            };
            let always: Vec<_> = route
                .patterns
                .iter()
                .filter(|pattern| !pattern.iter().any(|own| is_choice(own) || is_captured(own)))
                .collect();
            let same = earlier.entry(own).or_default();
            always
                .into_iter()
                .for_each(|pattern| same.by_path.insert(pattern, (index, 0), true));
            same.without_path = same
                .without_path
                .or(route.patterns.is_empty().then_some(index));
        }
    }
}
