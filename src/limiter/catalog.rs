//! The policies in force, swapped whole.

use std::sync::Arc;

use crate::engine::{Domain, Engine, EngineError, Policies, Rules};
use crate::policy::{Name, NameMap, Policy};
use crate::ratelimit::metrics::rules::RuleCounters;
use crate::telemetry::{DomainMetrics, Metrics};
use crate::text::{excerpt, suggest};

pub type Catalog = NameMap<Arc<Loaded>>;

/// A domain's rules with their counters.
pub struct Loaded {
    pub name: Name,
    pub domain: Domain,
    pub metrics: DomainMetrics,
    /// For a `descriptors` file: one for each rule, and one for limits that requests bring.
    pub(crate) rule_counters: Vec<RuleCounters>,
}

impl Loaded {
    fn new(name: Name, domain: Domain, metrics: &Metrics) -> Self {
        let (routes, tiers, limits) = domain.rules.labels();
        let mut rule_counters = Vec::new();
        match &domain.rules {
            Rules::Ratelimit(rules) => {
                metrics.enable_ratelimit();
                rule_counters.resize_with(rules.paths.len() + 1, RuleCounters::default);
            }
            // So that its first rise shows.
            Rules::Native(policy) if policy.ledger.is_some() => metrics
                .counter("weir_ledger_overflow_total", &[("domain", &name)])
                .increment(0),
            Rules::Native(_) => {}
        }
        Self {
            metrics: DomainMetrics::new(metrics, &name, routes, tiers, limits),
            name,
            domain,
            rule_counters,
        }
    }

    pub fn native(&self) -> Result<&Policy, EngineError> {
        match &self.domain.rules {
            Rules::Native(policy) => Ok(policy),
            Rules::Ratelimit(_) => Err(EngineError::Invalid(format!(
                "`{}` comes from a descriptors file, which does not support this",
                self.name
            ))),
        }
    }
}

impl Engine {
    /// Puts `policies` in force for every later request. Counters are kept.
    pub fn reload(&self, policies: Policies) {
        let limit_periods = policies
            .domains
            .values()
            .flat_map(|domain| domain.rules.limit_periods());
        self.store
            .set_periods(limit_periods.collect(), self.clock.now());
        let load = |(name, domain): (Name, _)| {
            (
                name.as_bytes().into(),
                Arc::new(Loaded::new(name, domain, &self.metrics)),
            )
        };
        let old = self
            .catalog
            .swap(Arc::new(policies.domains.into_iter().map(load).collect()));
        // Freeing a large policy takes time, which should be this thread's and not a decision's.
        drop(self.retired.lock().replace(old));
    }

    pub(crate) fn has_domains(&self) -> bool {
        !self.catalog.load().is_empty()
    }

    /// In the order of their names.
    pub(crate) fn domains(&self) -> Vec<Arc<Loaded>> {
        let mut domains: Vec<_> = self.catalog.load().values().cloned().collect();
        domains.sort_by(|a, b| a.name.cmp(&b.name));
        domains
    }

    pub(crate) fn domain(&self, name: &[u8]) -> Result<Arc<Loaded>, EngineError> {
        self.catalog.load().get(name).cloned().ok_or_else(|| {
            let hint = suggest(
                &excerpt(name),
                self.domains().iter().map(|domain| &domain.name),
            );
            EngineError::UnknownDomain(format!("unknown domain `{}`; {hint}", excerpt(name)))
        })
    }

    /// Brings the registry up to date and renders it for Prometheus.
    pub(crate) fn render_metrics(&self) -> String {
        let retired = self.retired.lock().take();
        retired
            .iter()
            .chain([&self.catalog.load_full()])
            .flat_map(|catalog| catalog.values())
            .for_each(|domain| domain.metrics.publish());
        self.metrics
            .counter("weir_unknown_domain_requests_total", &[])
            .absolute(self.unknown_domain_requests());
        self.metrics
            .set("weir_live_keys", &[], self.store.live_keys());
        self.metrics
            .set("weir_overrides", &[], self.store.overrides().len());
        let (owed, dropped) = self.store.backlog();
        self.metrics.set("weir_store_backlog", &[], owed);
        self.metrics
            .counter("weir_store_backlog_dropped_total", &[])
            .absolute(dropped);
        self.metrics
            .set("weir_live_marks", &[], self.store.live_marks());
        self.metrics.set(
            "weir_store_healthy",
            &[],
            self.store.trouble().is_none().into(),
        );
        self.metrics
            .set("weir_usage_subscribers", &[], self.hub.subscribers());
        self.metrics.render()
    }
}
