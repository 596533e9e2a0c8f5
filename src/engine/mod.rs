//! The engine: descriptors -> attributes -> price -> charges -> store -> decision -> reply.

mod decide;
pub mod pricing;
pub mod reply;
pub mod request;
mod settle;
pub mod tokens;
mod usage;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use metrics::Counter;
use parking_lot::Mutex;

pub use crate::admin::counters::Grant;
pub use crate::admin::overrides::OverrideRow;
use crate::clock::Clock;
use crate::ledger::{Journal, LedgerError, StreamOptions};
use crate::limit::{Millis, SECOND, UNIT};
use crate::limiter::catalog::Catalog;
pub use crate::limiter::catalog::Loaded;
pub use crate::limiter::load::{Domain, LoadOptions, Policies, Rules};
use crate::policy::{Cause, Fallback};
pub use crate::ratelimit::RatelimitOptions;
use crate::store::{Applied, Store, StoreError, Terms};
use crate::telemetry::{DomainMetrics, Event, Heaviest, Hub, Incident, Metrics, Observed};
pub use reply::decision::{CONFIRMATION_HEADER, Decision, DescriptorStatus, USAGE_HEADER};
pub use request::http::{Body, Http};
pub use request::proxied::{
    ANCHOR_KEY, DOMAIN_HEADER, EXT_PROC_FILTER, HEADER_PREFIX, REPEATS_PREFIX, TARGET_KEY,
};
pub use request::{Descriptor, Entry, LimitOverride, Request};
pub use settle::meter::Meter;
pub use settle::{MEASURE_PREFIX, RECEIPT_KEY, ResponseSummary, STATUS_KEY, Stage};
pub use usage::{OwnUsage, Usage};

pub const DEFAULT_MAX_KEYS: usize = 10_000_000;
const WARNING_INTERVAL: Millis = 10 * SECOND;
const STORE_FAILURE: &str = "the limits cannot be checked right now";

#[derive(Clone)]
pub struct Options {
    /// The first signs receipts and tokens; all are accepted.
    pub signing_keys: Vec<String>,
    /// Refuse nothing, in any domain.
    pub shadow: bool,
    pub near_limit_ratio: f64,
    /// For policies that do not choose their own.
    pub on_store_failure: Fallback,
    pub tracks_heaviest: bool,
    pub ratelimit: RatelimitOptions,
    /// Without it no ledger is kept, whatever the policies say.
    pub stream: Option<StreamOptions>,
}

impl Default for Options {
    fn default() -> Self {
        let (signing_keys, shadow, on_store_failure, tracks_heaviest, ratelimit) =
            Default::default();
        Self {
            near_limit_ratio: 0.8,
            stream: None,
            signing_keys,
            shadow,
            on_store_failure,
            tracks_heaviest,
            ratelimit,
        }
    }
}

/// Why a look-up, a settlement or a change failed. A decision never does.
#[derive(Debug, thiserror::Error)]
pub enum EngineError {
    #[error("{0}")]
    UnknownDomain(String),
    #[error("{0}")]
    Invalid(String),
    #[error("the usage token is missing, altered or expired")]
    Forbidden,
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Ledger(#[from] LedgerError),
}

/// Prices requests and charges them to their limits.
pub struct Engine {
    pub(crate) catalog: ArcSwap<Catalog>,
    /// The catalog before the latest reload, which calls in flight may still be counting in.
    pub(crate) retired: Mutex<Option<Arc<Catalog>>>,
    pub(crate) store: Store,
    pub(crate) clock: Clock,
    pub(crate) metrics: Metrics,
    pub(crate) hub: Arc<Hub>,
    pub(crate) options: Options,
    journal: Arc<Journal>,
    keyring: tokens::Keyring,
    pub(crate) heaviest: Option<Heaviest>,
    refusals: usage::refusals::RefusalLog,
    pub(crate) detailed_rules: crate::ratelimit::metrics::rules::DetailedRules,
    unknown_domains: AtomicU64,
    dropped_events: Counter,
    dropped_refusals: Counter,
    next_warning: AtomicI64,
}

/// Counts a failure of the store. Returns why the batch was refused, if not by a limit.
pub fn count_failure(metrics: &DomainMetrics, applied: &Applied) -> Option<Cause> {
    let (incident, cause) = match applied.failure.as_ref()? {
        StoreError::Full => (Incident::StoreFull, Cause::StoreFull),
        _ => (Incident::StoreUnavailable, Cause::StoreUnavailable),
    };
    metrics.record_incident(incident, 1);
    (!applied.admitted && !applied.has_readings).then_some(cause)
}

impl Engine {
    /// An engine that counts in this process's memory, for up to ten million keys. Call
    /// [`Self::reclaim`] now and then. Fails only if the system has no random numbers to give.
    pub fn in_memory(policies: Policies, clock: Clock) -> std::io::Result<Self> {
        Self::new(
            policies,
            Store::in_memory(DEFAULT_MAX_KEYS)?,
            clock,
            Options::default(),
        )
    }

    pub(crate) fn new(
        policies: Policies,
        store: Store,
        clock: Clock,
        options: Options,
    ) -> std::io::Result<Self> {
        let metrics = Metrics::default();
        let journal = Arc::<Journal>::default();
        store.connect_outbox(journal.clone());
        let engine = Self {
            catalog: ArcSwap::default(),
            retired: Mutex::default(),
            hub: Arc::default(),
            journal,
            keyring: tokens::Keyring::new(&options.signing_keys)?,
            heaviest: options.tracks_heaviest.then(Heaviest::default),
            refusals: Default::default(),
            detailed_rules: Default::default(),
            unknown_domains: 0.into(),
            dropped_events: metrics.counter("weir_usage_events_dropped_total", &[]),
            dropped_refusals: metrics.counter("weir_refusal_records_dropped_total", &[]),
            next_warning: 0.into(),
            store,
            clock,
            metrics,
            options,
        };
        engine.reload(policies);
        Ok(engine)
    }

    /// Prices `request` and charges it to all of its limits or to none. Bad input is a refusal,
    /// and an unknown domain is allowed. In memory the future is ready at once.
    pub async fn decide(&self, request: &Request<'_>) -> Decision {
        let catalog = self.catalog.load();
        let Some(loaded) = catalog.get(request.domain) else {
            return self.unknown_domain(request);
        };
        match &loaded.domain.rules {
            Rules::Native(policy) => self.decide_native(loaded, policy, request).await,
            Rules::Ratelimit(rules) => self.decide_ratelimit(loaded, rules, request).await,
        }
    }

    /// Frees the memory of keys that have gone idle.
    pub fn reclaim(&self) {
        (0..crate::store::SHARDS).for_each(|shard| self.store.sweep(shard, self.clock.now()));
    }

    fn unknown_domain(&self, request: &Request<'_>) -> Decision {
        let mut decision = Decision::default();
        if request.explain {
            let error = self
                .domain(request.domain)
                .err()
                .map(|error| format!("no limit applies: {error}"));
            decision.explanation.extend(error);
        }
        if !request.dry_run {
            self.unknown_domains.fetch_add(1, Relaxed);
            self.metrics.statistics().inspect(|statistics| {
                statistics.count_unknown_domain(request.domain, request.descriptors.len())
            });
            let now = self.clock.now();
            if self
                .next_warning
                .fetch_update(Relaxed, Relaxed, |next| {
                    (now >= next).then_some(now + WARNING_INTERVAL)
                })
                .is_ok()
            {
                tracing::warn!(
                    domain = crate::text::excerpt(request.domain),
                    "no policy has this domain, so its requests are allowed"
                );
            }
        }
        decision
    }

    pub(crate) fn unknown_domain_requests(&self) -> u64 {
        self.unknown_domains.load(Relaxed)
    }

    pub(crate) fn pricer(&self) -> pricing::Pricer {
        pricing::Pricer {
            now: self.clock.now(),
            largest_fractional: self.store.largest_fractional() * UNIT,
        }
    }

    /// `fallback` is the policy's own, if it has one.
    pub(crate) fn terms(&self, request: &Request<'_>, fallback: Option<Fallback>) -> Terms {
        let fallback = fallback.unwrap_or(self.options.on_store_failure);
        Terms {
            purpose: request.purpose(),
            deadline: request.deadline,
            fallback,
            replay_mark: None,
        }
    }

    /// Whether anything needs events, which are otherwise not even built.
    pub(crate) fn is_observed(&self) -> bool {
        self.heaviest.is_some() || self.hub.subscribers() > 0
    }

    pub(crate) fn observe(&self, event: &Event, request: &mut dyn Observed) {
        self.heaviest
            .iter()
            .for_each(|heaviest| heaviest.add(event));
        if let dropped @ 1.. = self.hub.publish(event, request) {
            self.dropped_events.increment(dropped);
        }
    }
}
