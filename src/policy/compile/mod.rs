//! Compiles a policy file's YAML. Each part reports its mistakes and carries on, so that one run
//! shows them all.

mod declarations;
mod ledger;
mod limits;
mod reply;
mod routes;
mod sources;
#[cfg(test)]
mod tests;
mod warnings;

use super::expr::{Checker, Cond, Formula, Mistake, Num, Scope, Stage};
use super::pattern::{self, Candidate, Tree};
use super::source::diagnostics::Diagnostics;
use super::source::yaml::Node;
use super::value::attribute::{self, AttributeSet, Kind};
use super::{Fallback, LARGEST_BODY, Limit, Name, Policy};
use crate::digest::Digest;
use crate::limit::MINUTE;

const KEYS: &[&str] = &[
    "domain",
    "attributes",
    "tables",
    "overrides",
    "measures",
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
const USUAL_MAX_BODY: i64 = 4 << 20;

struct Compiler<'c> {
    diagnostics: &'c Diagnostics<'c>,
    domain: Name,
    scope: Scope,
    /// The largest limit with fractions that the store counts exactly.
    largest: i64,
}

/// `None` if `diagnostics` has an error.
pub fn compile(root: &Node, diagnostics: &Diagnostics<'_>, largest: i64) -> Option<Policy> {
    diagnostics.keys(root, KEYS);
    let domain = diagnostics
        .require(root, "domain", "my-api")
        .and_then(|node| diagnostics.name(node));
    let mut compiler = Compiler {
        diagnostics,
        domain: domain.unwrap_or_default(),
        scope: Scope::default(),
        largest,
    };
    compiler.declare(root);

    let mut reply = compiler.reply(root.get("reply"));
    let mut limits = compiler.limits(root, &reply);

    if let Some(about) = root.get("reply").and_then(|reply| reply.get("about")) {
        reply.about = about
            .items()
            .iter()
            .filter_map(|node| compiler.limit(&limits, node))
            .collect();
    }
    let routes = compiler.routes(root, &mut limits, &reply);
    compiler.check_fractional_sizes(root, &limits);
    let subject = match root.get("subject") {
        Some(node) => compiler.attributes(node),
        None => limits
            .first()
            .map(|limit| limit.by.clone())
            .unwrap_or_default(),
    };
    let ledger = compiler.ledger(root, &subject, &limits);
    let fallback = root
        .get("on_store_failure")
        .and_then(|node| diagnostics.keyword(node, "choice", &Fallback::ALL));
    let settle_within = root
        .get("settle_within")
        .and_then(|node| diagnostics.duration(node));
    let max_body = root
        .get("max_body")
        .and_then(|node| diagnostics.whole(node, 1..=LARGEST_BODY as i64));
    let denies_when_unreachable = root
        .get("on_unreachable")
        .and_then(|node| diagnostics.keyword(node, "choice", &[("allow", false), ("deny", true)]))
        .unwrap_or(fallback == Some(Fallback::Deny));
    let shadow = diagnostics.flag(root, "shadow");
    let exact_paths = diagnostics.flag(root, "exact_paths");
    if diagnostics.failed() || diagnostics.has_given_up() {
        return None;
    }

    compiler.warn(root, &routes, &limits);
    let mut routes_by_path = Tree::default();
    let mut routes_without_path = Vec::new();
    for (index, route) in routes.iter().enumerate() {
        for (position, pattern) in route.patterns.iter().enumerate() {
            routes_by_path.insert(pattern, (index, position), exact_paths);
        }
        if route.patterns.is_empty() {
            routes_without_path.push(Candidate {
                route: index,
                pattern: 0,
                captures: Vec::new(),
            });
        }
    }
    let attributes = &compiler.scope.attributes;
    let overridden: AttributeSet = (0..attributes.len())
        .filter(|index| !attributes[*index].overrides.is_empty())
        .collect();
    let known_only = (0..attributes.len())
        .filter(|index| attributes[*index].known_only)
        .collect();
    let keyed = limits
        .iter()
        .flat_map(|limit| &limit.by)
        .chain(&subject)
        .copied();
    Some(Policy {
        attribute_index: attributes
            .iter()
            .zip(0..)
            .map(|(a, index)| (a.name.as_bytes().into(), index))
            .collect(),
        path: compiler.path_attribute(),
        tier: attributes
            .iter()
            .position(|a| a.name == "tier" && a.table().is_some() && !a.secret),
        identities: overridden
            .with(compiler.scope.without_keys(keyed.collect()))
            .with(known_only),
        known_only,
        overridden,
        routes_by_name: routes
            .iter()
            .zip(0..)
            .map(|(route, index)| (route.name.clone(), index))
            .collect(),
        exact_paths,
        max_body: max_body.unwrap_or(USUAL_MAX_BODY) as usize,
        secret_prefixes: pattern::secret_prefixes(
            routes.iter().flat_map(|route| &route.patterns),
            attributes,
        ),
        on_store_failure: fallback,
        denies_when_unreachable,
        ledger,
        settle_within: settle_within.unwrap_or(15 * MINUTE),
        refusals_id: Digest::of_parts(["refusals", &compiler.domain]),
        domain: compiler.domain,
        scope: compiler.scope,
        subject,
        limits,
        routes,
        routes_by_path,
        routes_without_path,
        reply,
        shadow,
    })
}

impl Compiler<'_> {
    /// Runs `compile` on a scalar's text, and reports a mistake at its place inside the scalar.
    fn within<T>(
        &self,
        node: &Node,
        compile: impl FnOnce(&str) -> Result<T, Mistake>,
    ) -> Option<T> {
        let diagnostics = |(offset, message)| {
            self.diagnostics
                .error(self.diagnostics.inside(node, offset), message)
        };
        let text = self.diagnostics.text(node)?;
        let operations = text
            .bytes()
            .filter(|byte| b"+-*/%<>=!&|?,$(".contains(byte))
            .count();
        self.diagnostics.add_parts(node.at, operations)?;
        compile(text).map_err(diagnostics).ok()
    }

    fn number(&self, node: &Node, stage: Stage) -> Option<Formula<Num>> {
        self.within(node, |source| {
            Checker::compile(&self.scope, stage, source, Checker::number)
        })
    }

    fn condition(&self, node: &Node, stage: Stage) -> Option<Formula<Cond>> {
        self.within(node, |source| {
            Checker::compile(&self.scope, stage, source, Checker::condition)
        })
    }

    fn attribute(&self, node: &Node) -> Option<usize> {
        self.within(node, |name| {
            attribute::find(&self.scope.attributes, name).map_err(|hint| (0, hint))
        })
    }

    fn attributes(&self, node: &Node) -> Vec<usize> {
        node.items()
            .iter()
            .filter_map(|node| self.attribute(node))
            .collect()
    }

    fn limit(&self, limits: &[Limit], node: &Node) -> Option<usize> {
        let exact = node
            .text()
            .and_then(|name| self.scope.limits.get(name).copied());
        let exact = exact.filter(|index| *index < limits.len());
        exact.or_else(|| {
            self.diagnostics
                .one_of(node, "limit", limits.iter().map(|limit| &limit.name))
        })
    }

    fn path_attribute(&self) -> Option<usize> {
        self.scope
            .attributes
            .iter()
            .position(|attribute| matches!(attribute.kind, Kind::Path))
    }
}
