//! The domains in force, which a reload swaps whole.

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::load::{Domain, Policies, Rules};
use crate::engine::EngineError;
use crate::policy::{Name, NameMap, Policy};
use crate::ratelimit::metrics::RuleCounters;
use crate::telemetry::{DomainMetrics, Metrics};
use crate::text::{excerpt, suggest};

type Domains = NameMap<Arc<Loaded>>;

/// Finds a domain by its name.
#[derive(Default)]
pub struct Catalog {
    current: ArcSwap<Domains>,
    /// Those before the latest reload, whose metrics calls in flight may still be adding to.
    retired: Mutex<Option<Arc<Domains>>>,
}

/// A domain's rules with their metrics.
pub struct Loaded {
    pub name: Name,
    pub domain: Domain,
    pub metrics: DomainMetrics,
    /// For a `descriptors` file: one for each rule, and one for limits that requests bring.
    pub(super) rule_counters: Vec<RuleCounters>,
}

impl Loaded {
    fn new(name: Name, domain: Domain, metrics: &Metrics) -> Self {
        let mut rule_counters = Vec::new();
        let mut tiers = Vec::new();
        match &domain.rules {
            Rules::Policy(policy) => {
                if let Some(table) = policy
                    .tier
                    .and_then(|tier| policy.scope.attributes[tier].table())
                {
                    tiers.clone_from(&table.rows);
                }
                if policy.ledger.is_some() {
                    // So that its first rise shows.
                    metrics
                        .counter("weir_ledger_overflow_total", &[("domain", &name)])
                        .increment(0);
                }
            }
            Rules::Ratelimit(rules) => {
                rule_counters.resize_with(rules.paths.len() + 1, RuleCounters::default)
            }
        }
        let routes = domain.rules.route_names();
        let limits = domain.rules.limit_names();
        let metrics = DomainMetrics::new(metrics, &name, routes, tiers, limits);
        if let Rules::Policy(policy) = &domain.rules
            && policy.routes.iter().any(|route| route.settles)
        {
            metrics.expect_estimates();
        }
        Self {
            metrics,
            name,
            domain,
            rule_counters,
        }
    }

    /// For all that only a policy can do.
    pub fn policy(&self) -> Result<&Policy, EngineError> {
        match &self.domain.rules {
            Rules::Policy(policy) => Ok(policy),
            Rules::Ratelimit(_) => Err(EngineError::Invalid(format!(
                "`{}` comes from a descriptors file, which does not support this",
                self.name
            ))),
        }
    }
}

impl Catalog {
    /// For a decision. Unlike [`Self::get`], it writes to no count that other threads share.
    pub(super) fn current(&self) -> arc_swap::Guard<Arc<Domains>> {
        self.current.load()
    }

    pub fn get(&self, name: &[u8]) -> Result<Arc<Loaded>, EngineError> {
        if let Some(loaded) = self.current.load().get(name) {
            return Ok(loaded.clone());
        }
        let name = excerpt(name);
        let hint = suggest(&name, self.all().iter().map(|domain| &domain.name));
        Err(EngineError::UnknownDomain(format!(
            "unknown domain `{name}`; {hint}"
        )))
    }

    /// In the order of their names.
    pub fn all(&self) -> Vec<Arc<Loaded>> {
        let mut domains: Vec<_> = self.current.load().values().cloned().collect();
        domains.sort_by(|a, b| a.name.cmp(&b.name));
        domains
    }

    pub fn is_empty(&self) -> bool {
        self.current.load().is_empty()
    }

    /// Whether any domain's policy asks for a ledger.
    pub fn has_ledger(&self) -> bool {
        let has_one = |loaded: &Arc<Loaded>| matches!(&loaded.domain.rules, Rules::Policy(policy) if policy.ledger.is_some());
        self.current.load().values().any(has_one)
    }

    pub(super) fn replace(&self, policies: Policies, metrics: &Metrics) {
        let mut domains = Domains::default();
        for (name, domain) in policies.domains {
            domains.insert(
                name.as_bytes().into(),
                Arc::new(Loaded::new(name, domain, metrics)),
            );
        }
        let old = self.current.swap(domains.into());
        // Freeing a large policy takes time, which should be this thread's and not a decision's.
        drop(self.retired.lock().replace(old));
    }

    /// Moves what decisions have counted to the registry.
    pub(super) fn publish_metrics(&self) {
        let retired = self.retired.lock().take();
        for domains in retired.into_iter().chain([self.current.load_full()]) {
            for loaded in domains.values() {
                loaded.metrics.publish();
            }
        }
    }
}
