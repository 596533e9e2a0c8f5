//! The engine decides a request against one policy, and later settles it:
//!
//! ```text
//! request -> attributes -> price -> charges -> counters -> decision -> reply
//!  request/                pricing/            decide/                 reply/
//! ```
//!
//! It does not know which policies are loaded; [`crate::limiter`] does. Start reading at
//! `decide/mod.rs`.

mod decide;
mod error;
mod ledger;
mod observe;
pub mod pricing;
pub mod refusals;
pub mod reply;
pub mod request;
mod settle;
pub mod tokens;

use std::sync::Arc;

use crate::clock::Clock;
use crate::counters::{Applied, CounterStore, Counters, Terms};
use crate::ledger::{Journal, SharedTransaction};
use crate::limit::{Fallback, UNIT};
use crate::overrides::OverrideTable;
use crate::policy::{Cause, Policy};
use crate::store::{SigningKeys, StoreError};
use crate::telemetry::{DomainMetrics, Incident, Metrics, Observers};
pub use error::EngineError;
use pricing::Pricer;
use refusals::RefusalLog;
pub use reply::decision::{CONFIRMATION_HEADER, Decision, DescriptorStatus, USAGE_HEADER};
pub use reply::usage::Usage;
use request::binding::Binding;
pub use request::http::{Body, Http};
pub use request::proxied::{
    ANCHOR_KEY, DOMAIN_HEADER, EXT_PROC_FILTER, HEADER_PREFIX, REPEATS_PREFIX, TARGET_KEY,
};
pub use request::{Descriptor, Entry, LimitOverride, Request};
pub use settle::meter::Meter;
pub use settle::{MEASURE_PREFIX, RECEIPT_KEY, ResponseSummary, STATUS_KEY, Settlement, Stage};
use tokens::Keyring;

/// The settings that bear on decisions.
#[derive(Clone)]
pub struct EngineOptions {
    /// The first seals receipts and tokens; all are accepted.
    pub signing_keys: Vec<String>,
    /// Refuse nothing, in any domain.
    pub shadow: bool,
    pub near_limit_ratio: f64,
    /// For policies that do not choose their own.
    pub on_store_failure: Fallback,
    pub tracks_heaviest: bool,
    /// If not, no usage is written, whatever the policies say. Only a server empties the journal.
    pub keeps_ledger: bool,
}

impl Default for EngineOptions {
    fn default() -> Self {
        Self {
            signing_keys: Vec::new(),
            shadow: false,
            near_limit_ratio: 0.8,
            on_store_failure: Fallback::default(),
            tracks_heaviest: false,
            keeps_ledger: false,
        }
    }
}

/// The parts of the state that decisions use. Only the counters may have to wait for a server.
pub struct DecisionState {
    pub counters: Counters,
    pub overrides: Arc<OverrideTable>,
    pub journal: Arc<Journal>,
    pub signing_keys: Arc<SigningKeys>,
}

/// Decides and settles.
pub struct Engine {
    pub options: EngineOptions,
    pub clock: Clock,
    pub counters: Counters,
    pub overrides: Arc<OverrideTable>,
    pub keyring: Keyring,
    pub refusals: RefusalLog,
    pub observers: Observers,
    journal: Arc<Journal>,
}

/// Counts a failure of the store. Returns why the batch was refused, if not by a limit.
pub fn count_failure(metrics: &DomainMetrics, applied: &Applied) -> Option<Cause> {
    let (incident, cause) = match applied.failure.as_ref()? {
        StoreError::Full => (Incident::StoreFull, Cause::StoreFull),
        _ => (Incident::StoreUnavailable, Cause::StoreUnavailable),
    };
    metrics.record_incident(incident, 1);
    // With readings, it was the fallback's own count of a limit that refused.
    (!applied.admitted && !applied.has_readings).then_some(cause)
}

impl Engine {
    /// Fails only if the system has no random numbers to give.
    pub fn new(
        state: DecisionState,
        clock: Clock,
        metrics: &Metrics,
        options: EngineOptions,
    ) -> std::io::Result<Self> {
        Ok(Self {
            clock,
            keyring: Keyring::new(&options.signing_keys, state.signing_keys)?,
            refusals: RefusalLog::new(state.counters.clone(), metrics),
            observers: Observers::new(options.tracks_heaviest, metrics),
            counters: state.counters,
            overrides: state.overrides,
            journal: state.journal,
            options,
        })
    }

    /// Prices requests as of now.
    pub fn pricer(&self) -> Pricer {
        Pricer {
            now: self.clock.now(),
            largest_fractional: self.counters.properties().largest_fractional * UNIT,
        }
    }

    /// How to apply a request's charges. `fallback` is the policy's own, if it has one.
    pub fn terms(&self, request: &Request<'_>, fallback: Option<Fallback>) -> Terms {
        Terms {
            purpose: request.purpose(),
            deadline: request.deadline,
            fallback: fallback.unwrap_or(self.options.on_store_failure),
            replay_mark_until: None,
        }
    }

    /// Reads a request's attributes as of now, and finds its route.
    pub fn bind<'a>(&self, policy: &'a Policy, request: &Request<'a>) -> Binding<'a> {
        let mut binding = Binding::new(policy, request, &self.overrides, self.clock.now());
        binding.route(&self.overrides);
        binding
    }

    pub fn keeps_ledger_for(&self, policy: &Policy) -> bool {
        self.options.keeps_ledger && policy.ledger.is_some()
    }

    /// Comes before any charge whose usage goes in the ledger. `None` if the policy keeps none.
    fn begin_transaction(&self, policy: &Policy) -> Option<SharedTransaction<'_>> {
        self.keeps_ledger_for(policy)
            .then(|| SharedTransaction::begin(&self.journal))
    }
}
