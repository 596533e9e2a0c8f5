//! Compiles a policy's YAML into a [`Policy`].
//!
//! Each part records its mistakes and carries on, so that one run shows them all. A function that
//! returns `None` for a mistake has already recorded it.

mod compiler;
mod declarations;
mod ledger;
mod limits;
mod refusals;
mod reply;
mod routes;
mod sources;
#[cfg(test)]
mod tests;
mod warnings;

use hashbrown::HashMap;

use super::expr::Scope;
use super::file::diagnostics::Diagnostics;
use super::file::yaml::Node;
use super::pattern::{Candidate, Tree};
use super::value::attribute::{Attribute, AttributeSet};
use super::{Fallback, LARGEST_BODY, Limit, Name, NameMap, Policy, Route, pattern};
use crate::digest::Digest;
use crate::limit::{MINUTE, Millis};
use compiler::Compiler;

const KEYS: &[&str] = &[
    "domain",
    "attributes",
    "tables",
    "overrides",
    "measures",
    "last_event",
    "let",
    "limits",
    "defaults",
    "routes",
    "reply",
    "subject",
    "shadow",
    "exact_paths",
    "on_store_failure",
    "on_unreachable",
    "settle_within",
    "max_body",
    "ledger",
];
const DEFAULT_MAX_BODY: i64 = 4 << 20;
const DEFAULT_SETTLE_WITHIN: Millis = 15 * MINUTE;

/// Compiles one YAML document, adding its mistakes and warnings to `diagnostics`.
///
/// `largest_fractional` is the largest limit with fractions that the store counts exactly.
pub fn compile(
    root: &Node,
    diagnostics: &Diagnostics<'_>,
    largest_fractional: i64,
) -> Option<Policy> {
    diagnostics.keys(root, KEYS);
    let domain = diagnostics
        .require(root, "domain", "my-api")
        .and_then(|node| diagnostics.name(node));
    let mut compiler = Compiler {
        diagnostics,
        domain: domain.unwrap_or_default(),
        scope: Scope::default(),
        largest_fractional,
    };
    compiler.declare(root);

    // The reply and the limits need each other: a limit's refusal starts from the reply's, and the
    // reply's `about` names limits.
    let mut reply = compiler.reply(root.get("reply"));
    let mut limits = compiler.limits(root, &reply);
    if let Some(about) = root.get("reply").and_then(|reply| reply.get("about")) {
        reply.about = compiler.find_limits(&limits, about.items());
    }
    let routes = compiler.routes(root, &mut limits, &reply);
    compiler.check_fractional_sizes(root, &limits);

    let subject = match (root.get("subject"), limits.first()) {
        (Some(node), _) => compiler.find_attributes(node),
        (None, Some(first)) => first.by.clone(),
        (None, None) => Vec::new(),
    };
    let ledger = compiler.ledger(root, &subject, &limits);
    let metering = compiler.metering(root);
    let options = Options::read(root, diagnostics);
    if diagnostics.failed() || diagnostics.has_given_up() {
        return None;
    }
    compiler.warn(root, &routes, &limits);

    let attributes = &compiler.scope.attributes;
    let overridden = attributes_where(attributes, |attribute| !attribute.overrides.is_empty());
    let known_only = attributes_where(attributes, |attribute| attribute.known_only);
    let counted_by = counted_by(&compiler.scope, &limits, &subject);
    let patterns = routes.iter().flat_map(|route| &route.patterns);
    Some(Policy {
        attribute_index: attributes_by_name(attributes),
        metering: metering.into(),
        path: compiler.path_attribute(),
        tier: attributes.iter().position(is_tier),
        identities: overridden.with(counted_by).with(known_only),
        known_only,
        overridden,
        routes_by_name: routes_by_name(&routes),
        routes_by_path: routes_by_path(&routes, options.exact_paths),
        routes_without_path: routes_without_path(&routes),
        secret_prefixes: pattern::secret_prefixes(patterns, attributes),
        shadow: options.shadow,
        exact_paths: options.exact_paths,
        max_body: options.max_body,
        on_store_failure: options.on_store_failure,
        denies_when_unreachable: options.denies_when_unreachable,
        settle_within: options.settle_within,
        refusals_id: Digest::of_parts(["refusals", &compiler.domain]),
        domain: compiler.domain,
        scope: compiler.scope,
        subject,
        limits,
        routes,
        reply,
        ledger,
    })
}

/// The top-level keys that hold a single value. [`Policy`] describes each.
struct Options {
    on_store_failure: Option<Fallback>,
    denies_when_unreachable: bool,
    settle_within: Millis,
    max_body: usize,
    shadow: bool,
    exact_paths: bool,
}

impl Options {
    fn read(root: &Node, diagnostics: &Diagnostics<'_>) -> Self {
        let on_store_failure = root
            .get("on_store_failure")
            .and_then(|node| diagnostics.keyword(node, "choice", &Fallback::ALL));
        let settle_within = diagnostics.optional_duration(root, "settle_within");
        let max_body = diagnostics.optional_whole(root, "max_body", 1..=LARGEST_BODY as i64);
        let denies_when_unreachable = root.get("on_unreachable").and_then(|node| {
            diagnostics.keyword(node, "choice", &[("allow", false), ("deny", true)])
        });
        Self {
            on_store_failure,
            // A policy that refuses without its store is taken to refuse without Weir too.
            denies_when_unreachable: denies_when_unreachable
                .unwrap_or(on_store_failure == Some(Fallback::Deny)),
            settle_within: settle_within.unwrap_or(DEFAULT_SETTLE_WITHIN),
            max_body: max_body.unwrap_or(DEFAULT_MAX_BODY) as usize,
            shadow: diagnostics.flag(root, "shadow"),
            exact_paths: diagnostics.flag(root, "exact_paths"),
        }
    }
}

/// Whether this attribute gives the `tier` label of metrics.
fn is_tier(attribute: &Attribute) -> bool {
    attribute.name == "tier" && attribute.table().is_some() && !attribute.secret
}

/// The declared attributes that the limits' counters and the subject are keyed by.
fn counted_by(scope: &Scope, limits: &[Limit], subject: &[usize]) -> AttributeSet {
    let of_limits = limits.iter().flat_map(|limit| &limit.by);
    scope.without_keys(of_limits.chain(subject).copied().collect())
}

fn attributes_where(attributes: &[Attribute], test: fn(&Attribute) -> bool) -> AttributeSet {
    (0..attributes.len())
        .filter(|index| test(&attributes[*index]))
        .collect()
}

fn attributes_by_name(attributes: &[Attribute]) -> NameMap<usize> {
    attributes
        .iter()
        .enumerate()
        .map(|(index, attribute)| (attribute.name.as_bytes().into(), index))
        .collect()
}

fn routes_by_name(routes: &[Route]) -> HashMap<Name, usize> {
    routes
        .iter()
        .enumerate()
        .map(|(index, route)| (route.name.clone(), index))
        .collect()
}

fn routes_by_path(routes: &[Route], exact_paths: bool) -> Tree {
    let mut tree = Tree::default();
    for (route_index, route) in routes.iter().enumerate() {
        for (pattern_index, pattern) in route.patterns.iter().enumerate() {
            let candidate = Candidate::new(route_index, pattern_index);
            tree.insert(pattern, candidate, exact_paths);
        }
    }
    tree
}

fn routes_without_path(routes: &[Route]) -> Vec<Candidate> {
    (0..routes.len())
        .filter(|index| routes[*index].patterns.is_empty())
        .map(|index| Candidate::new(index, 0))
        .collect()
}
