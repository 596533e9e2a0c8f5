//! Finds where a policy lets clients choose their own price, or the size of their own limit.

use crate::policy::compile::Compiler;
use crate::policy::file::yaml::Node;
use crate::policy::value::attribute::Kind;
use crate::policy::value::source::Source;
use crate::policy::{Action, Limit, Route};

impl Compiler<'_> {
    pub(super) fn warn_of_declared_prices(&self, root: &Node, routes: &[Route]) {
        for (index, (key, node)) in root.pairs_under("attributes").iter().enumerate() {
            if !self.diagnostics.flag(node, "acted_on") && self.is_declared_price(index, routes) {
                let message = "clients state this themselves, and it sets their price; price what \
                    the back end acts on, or if it does act on this, add `acted_on: true`";
                self.diagnostics.warn(key.at, message);
            }
        }
    }

    /// Whether a price rests on an attribute that clients merely declare.
    fn is_declared_price(&self, index: usize, routes: &[Route]) -> bool {
        let attribute = &self.scope.attributes[index];
        let sources = attribute.sources.iter();
        let stated: Vec<_> = sources.filter(|source| is_stated(source)).collect();
        if !matches!(attribute.kind, Kind::Number { .. }) || stated.is_empty() {
            return false;
        }
        // Back ends seldom act on a number in a header, or on one that is the price itself.
        let is_in_header = stated.iter().any(|source| source.client_header().is_some());
        routes.iter().any(|route| {
            route.cost.tree.as_attribute() == Some(index)
                || (is_in_header && has_final_price_from(route, index))
        })
    }

    /// The warning for a limit whose size depends on an attribute that clients set.
    pub(super) fn size_chosen_by_clients(&self, limit: &Limit) -> Option<String> {
        // An attribute that the limit is kept by picks another counter, not just another size.
        let keys = self.scope.without_keys(limit.by.iter().copied().collect());
        for index in limit.sized_by.without(keys).iter() {
            let attribute = &self.scope.attributes[index];
            if attribute.sources.iter().any(is_from_client) {
                return Some(format!(
                    "clients set `{}`, and so choose the size of their own limit `{}`",
                    attribute.name, limit.name
                ));
            }
        }
        None
    }
}

/// Whether the route's cost or one of its charges reads the attribute, and no measure corrects it.
fn has_final_price_from(route: &Route, attribute: usize) -> bool {
    let mut prices = vec![route.cost.uses];
    for step in &route.steps {
        if let Action::Charge(draw) = &step.action {
            prices.push(draw.amount.uses);
        }
    }
    prices
        .iter()
        .any(|uses| uses.attributes.contains(attribute) && !uses.measures)
}

/// Whether this source reads what clients fill in freely: their headers, query or body.
fn is_from_client(source: &Source) -> bool {
    match source {
        Source::Header(_)
        | Source::Bearer
        | Source::Query(_)
        | Source::Body(_)
        | Source::BodySize
        | Source::Aggregate(_) => true,
        Source::Count(counted) => is_from_client(counted),
        Source::TrustedHeader(_)
        | Source::Metadata(..)
        | Source::Path
        | Source::Method
        | Source::RemoteAddress => false,
    }
}

/// Whether clients write this source's value themselves. A count or a size is measured instead.
fn is_stated(source: &Source) -> bool {
    match source {
        Source::Header(_) | Source::Bearer | Source::Query(_) | Source::Body(_) => true,
        Source::Count(_)
        | Source::Aggregate(_)
        | Source::BodySize
        | Source::TrustedHeader(_)
        | Source::Metadata(..)
        | Source::Path
        | Source::Method
        | Source::RemoteAddress => false,
    }
}
