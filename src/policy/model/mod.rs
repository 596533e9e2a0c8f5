//! A compiled policy. Attributes, limits and routes refer to each other by position.

mod ledger;
mod limit;
mod metering;
mod reply;
mod route;

use std::sync::Arc;

use hashbrown::HashMap;

use super::expr::{Formula, Scope};
use super::pattern::{Candidate, Pattern, Tree};
use super::value::attribute::AttributeSet;
use super::{Name, NameMap};
use crate::digest::Digest;
pub use crate::limit::Fallback;
use crate::limit::Millis;
pub use ledger::*;
pub use limit::*;
pub use metering::*;
pub use reply::*;
pub use route::*;

/// The most that `max_body` can be.
pub const LARGEST_BODY: usize = 64 << 20;

/// All the rules of one domain.
#[derive(Debug)]
pub struct Policy {
    pub domain: Name,
    /// The attributes, measures and lets that the policy declares.
    pub scope: Scope,
    /// What to look for in a response.
    pub metering: Arc<Metering>,
    /// Each attribute's position, by its name.
    pub attribute_index: NameMap<usize>,
    /// The attribute that routes' paths match.
    pub path: Option<usize>,
    /// The attribute that labels metrics as `tier`.
    pub tier: Option<usize>,
    /// The attributes that say whom usage and refusals are counted for.
    pub subject: Vec<usize>,
    /// The digest that the counters of subjects' refusals are stored under.
    pub refusals_id: Digest,
    /// The attributes that overrides can be set for.
    pub identities: AttributeSet,
    /// The attributes that the file itself has overrides for.
    pub overridden: AttributeSet,
    /// The attributes whose value is refused unless it has an override.
    pub known_only: AttributeSet,
    pub limits: Vec<Limit>,
    /// The routes in the order of the file. The first that matches wins.
    pub routes: Vec<Route>,
    pub routes_by_name: HashMap<Name, usize>,
    pub routes_by_path: Tree,
    /// The routes that take any path, in the order of the file.
    pub routes_without_path: Vec<Candidate>,
    pub reply: Reply,
    /// Whether every request is let through, and what would have been refused is only counted.
    pub shadow: bool,
    /// Whether paths match only as the routes spell them.
    pub exact_paths: bool,
    /// The most bytes that a request's body may have, if its route needs the body.
    pub max_body: usize,
    /// A path that begins like one of these has a secret where the prefix ends.
    pub secret_prefixes: Vec<Pattern>,
    /// What to do when the store fails. Without it, the server's setting applies.
    pub on_store_failure: Option<Fallback>,
    /// Whether Envoy is to refuse requests when Weir does not answer.
    pub denies_when_unreachable: bool,
    /// How long a receipt stays valid.
    pub settle_within: Millis,
    /// What the ledger keeps, if the policy turns it on.
    pub ledger: Option<LedgerTerms>,
}

impl Policy {
    /// The position of the attribute called `name`.
    pub fn attribute(&self, name: &str) -> Option<usize> {
        self.attribute_index.get(name.as_bytes()).copied()
    }

    /// Every refusal that the policy can give: the built-in ones, the limits' and the guards'.
    pub fn refusals(&self) -> impl Iterator<Item = &Arc<Refusal>> {
        let guards = self.routes.iter().flat_map(Route::guards);
        let of_guards = guards.map(|guard| &guard.refusal);
        let of_limits = self.limits.iter().map(|limit| &limit.refusal);
        self.reply.refusals.iter().chain(of_limits).chain(of_guards)
    }

    /// Whether `route` needs the request's body, to read an attribute or to rewrite it.
    pub fn reads_request_body(&self, route: &Route) -> bool {
        let direct = route.reads.with(route.matches_on);
        // An attribute's default may in turn read one that comes from the body.
        let inputs = self.scope.with_inputs(direct, AttributeSet::default());
        route.rewrite.is_some() || !inputs.shared_with(self.scope.from_body).is_empty()
    }

    /// Whether `route` reads measures, and any of the policy's comes from the response's body.
    pub fn reads_response_body(&self, route: &Route) -> bool {
        let measures = self.scope.measures.iter();
        let mut sources = measures.flat_map(|measure| &measure.sources);
        route.reads_measures && sources.any(|source| source.needs_body())
    }

    /// Whether `formula` reads a secret. Its text may then hold a secret's value to compare with,
    /// and must not be shown.
    pub fn reads_secret<T>(&self, formula: &Formula<T>) -> bool {
        let mut inputs = formula.uses.attributes.iter();
        inputs.any(|index| self.scope.attributes[index].secret)
    }
}
