//! Weir without its network: the loaded domains, the state, and the two front ends that decide.
//!
//! Every front door comes to [`Limiter::decide_for`]. That is where a request's way divides: to the
//! [`Engine`] if its domain has a policy, or to [`crate::ratelimit`] if it has a `descriptors` file.

mod catalog;
mod load;
pub mod metrics;
mod rules;
#[cfg(test)]
pub mod tests;
mod unknown;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use crate::backend::{StoreOptions, Stores};
use crate::clock::Clock;
use crate::counters::{CounterStore, SHARDS};
use crate::engine::{
    Caller, Decision, DecisionState, Engine, EngineError, EngineOptions, Patient, Request,
    ResponseSummary, Settlement, Undecided,
};
use crate::ratelimit::{self, Ratelimit, RatelimitOptions};
use crate::telemetry::{Metrics, Subject};
pub use catalog::{Catalog, Loaded};
pub use load::{LoadOptions, Policies, Rules};
use unknown::UnknownDomains;

/// The settings of all that a [`Limiter`] has.
#[derive(Clone, Default)]
pub struct Options {
    pub stores: StoreOptions,
    pub engine: EngineOptions,
    pub ratelimit: RatelimitOptions,
}

/// Prices requests and charges them to their limits.
///
/// Programs name it `weir::Engine`. Inside the crate, and so in this page's headings, it is `Limiter`.
pub struct Limiter {
    pub(crate) catalog: Catalog,
    pub(crate) engine: Arc<Engine>,
    pub(crate) ratelimit: Ratelimit,
    pub(crate) stores: Stores,
    pub(crate) clock: Clock,
    pub(crate) metrics: Metrics,
    pub(crate) unknown_domains: UnknownDomains,
}

// The `pub` methods are the library's API, where this type is `weir::Engine`.
impl Limiter {
    /// An engine that counts in this process's memory, for up to ten million keys. Call
    /// [`Self::reclaim`] now and then. Fails only if the system has no random numbers to give.
    pub fn in_memory(policies: Policies, clock: Clock) -> io::Result<Self> {
        Self::open(policies, clock, Options::default())
    }

    /// Prices `request` and charges it to all of its limits or to none. Bad input is a refusal,
    /// and an unknown domain is allowed. In memory the future is ready at once.
    pub async fn decide(&self, request: &Request<'_>) -> Decision {
        // A caller that waits, and offers no body, always gets a decision.
        let decided = self.decide_for(request, &mut Patient).await;
        decided.unwrap_or_default()
    }

    /// As [`Self::decide`], for a caller that may leave before it has the answer.
    pub(crate) async fn decide_for(
        &self,
        request: &Request<'_>,
        caller: &mut impl Caller,
    ) -> Result<Decision, Undecided> {
        let domains = self.catalog.current();
        let Some(loaded) = domains.get(request.domain) else {
            return Ok(self.allow_unknown_domain(request));
        };
        let metrics = &loaded.metrics;
        match &loaded.domain.rules {
            Rules::Policy(policy) => self.engine.decide(policy, metrics, request, caller).await,
            Rules::Ratelimit(rules) => {
                if caller.has_left().await {
                    return Err(Undecided::CallerLeft);
                }
                let domain = ratelimit::Domain {
                    rules,
                    metrics,
                    rule_counters: &loaded.rule_counters,
                };
                Ok(self.ratelimit.decide(&domain, request).await)
            }
        }
    }

    /// Puts `policies` in force for every later request. Counters are kept.
    pub fn reload(&self, policies: Policies) {
        let mut periods = Vec::new();
        let mut retentions = BTreeMap::new();
        for (name, domain) in &policies.domains {
            match &domain.rules {
                Rules::Policy(policy) => {
                    periods.extend(load::periods_of(policy));
                    if let Some(terms) = &policy.ledger {
                        retentions.insert(name.clone(), terms.retention);
                    }
                }
                Rules::Ratelimit(_) => self.ratelimit.metrics.enable(),
            }
        }
        // Before the swap, or states written under a new period would be lengthened too.
        self.stores.counters.set_periods(&periods, self.clock.now());
        self.stores.ledger.set_retentions(retentions);
        self.catalog.replace(policies, &self.metrics);
    }

    /// Frees the memory of keys that have gone idle.
    pub fn reclaim(&self) {
        for shard in 0..SHARDS {
            self.stores.counters.sweep(shard, self.clock.now());
        }
    }

    pub(crate) fn open(policies: Policies, clock: Clock, options: Options) -> io::Result<Self> {
        let metrics = Metrics::default();
        let stores = Stores::open(&options.stores, &clock, &metrics)?;
        let state = DecisionState {
            counters: stores.counters.clone(),
            overrides: stores.overrides.table.clone(),
            journal: stores.journal.clone(),
            signing_keys: stores.signing_keys.clone(),
        };
        let engine = Arc::new(Engine::new(state, clock.clone(), &metrics, options.engine)?);
        let limiter = Self {
            catalog: Catalog::default(),
            ratelimit: Ratelimit::new(engine.clone(), metrics.clone(), options.ratelimit),
            engine,
            stores,
            clock,
            metrics,
            unknown_domains: UnknownDomains::default(),
        };
        limiter.reload(policies);
        Ok(limiter)
    }

    /// Brings a receipt back with its response. Only a policy issues receipts.
    pub(crate) async fn settle(
        &self,
        response: &ResponseSummary<'_>,
    ) -> Result<Settlement, EngineError> {
        let loaded = self.catalog.get(response.domain)?;
        Ok(self
            .engine
            .settle(loaded.policy()?, &loaded.metrics, response)
            .await)
    }

    /// Shares this replica's open receipts, and counts those that have not come back in time.
    pub(crate) async fn count_unsettled(&self) {
        let receipts = &self.engine.open_receipts;
        let now = self.clock.now();
        receipts.flush(now).await;
        for loaded in self.catalog.all() {
            if let Rules::Policy(policy) = &loaded.domain.rules {
                receipts.review(policy, &loaded.metrics, now).await;
            }
        }
    }

    /// The subject that telemetry would show `request` under.
    pub(crate) fn subject(&self, request: &Request<'_>) -> Subject {
        let loaded = self.catalog.get(request.domain).ok();
        match loaded.as_ref().and_then(|loaded| loaded.policy().ok()) {
            Some(policy) => self.engine.bind(policy, request).subject(),
            None => request.entries.iter().copied().collect(),
        }
    }

    fn allow_unknown_domain(&self, request: &Request<'_>) -> Decision {
        let mut decision = Decision::default();
        if request.explain
            && let Err(error) = self.catalog.get(request.domain)
        {
            decision
                .explanation
                .push(format!("no limit applies: {error}"));
        }
        if !request.dry_run {
            self.ratelimit
                .metrics
                .count_unknown_domain(request.domain, request.descriptors.len());
            self.unknown_domains
                .record(request.domain, self.clock.now());
        }
        decision
    }
}
