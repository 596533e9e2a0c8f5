//! The engine decides a request against one policy, and later settles it:
//!
//! ```text
//! request -> attributes -> price -> charges -> counters -> decision -> reply
//!  request/                pricing/            decide/                 reply/
//! ```
//!
//! It does not know which policies are loaded; [`crate::limiter`] does. Start reading at
//! `decide/mod.rs`, and go on to `settle/mod.rs`. What passes from the one to the other is in
//! `tokens/`.

mod charging;
mod decide;
mod error;
mod ledger;
mod meter;
mod observe;
pub mod pricing;
pub mod refusals;
pub mod reply;
pub mod request;
mod settle;
pub mod tokens;
pub mod unsettled;

use std::io;
use std::sync::Arc;

use crate::clock::Clock;
use crate::counters::{CounterStore, Counters, Terms};
use crate::ledger::{Journal, SharedTransaction};
use crate::limit::{Fallback, UNIT};
use crate::overrides::OverrideTable;
use crate::policy::Policy;
use crate::store::SigningKeys;
use crate::telemetry::{Metrics, Observers};
pub use charging::count_failure;
pub use decide::{Caller, Patient, Undecided};
pub use error::EngineError;
pub use meter::Meter;
use pricing::Pricer;
use refusals::RefusalLog;
pub use reply::decision::{CONFIRMATION_HEADER, Decision, DescriptorStatus, USAGE_HEADER};
pub use reply::usage::Usage;
use request::binding::Binding;
pub use request::http::{Body, Http};
pub use request::proxied::{
    ANCHOR_KEY, DOMAIN_HEADER, EXT_PROC_FILTER, HEADER_PREFIX, REPEATS_PREFIX, TARGET_KEY,
    TIMEOUT_HEADER,
};
pub use request::{Descriptor, Entry, LimitOverride, Request};
pub use settle::{
    COMPLETE_KEY, Extent, MEASURE_PREFIX, ONLY_HEADERS, RECEIPT_KEY, ResponseSummary, STATUS_KEY,
    Settlement, Stage,
};
use tokens::Keyring;
use unsettled::{OpenReceipt, OpenReceipts};

/// The server's settings that bear on decisions.
#[derive(Clone)]
pub struct EngineOptions {
    /// The first seals receipts and tokens; all are accepted.
    pub signing_keys: Vec<String>,
    /// Refuse nothing, in any domain.
    pub shadow: bool,
    /// The metrics count a limit as nearly used up once more than this share of it is used.
    pub near_limit_ratio: f64,
    /// The fallback for policies that do not choose their own.
    pub on_store_failure: Fallback,
    /// Whether to keep track of the subjects that use the most.
    pub tracks_heaviest: bool,
    /// Without this no usage is written, whatever the policies say, and open receipts are not
    /// counted. It is off outside a server, because nothing else moves them to the stores.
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

/// Decides and settles. This file has what the two share; [`Self::decide`] and [`Self::settle`] are
/// in their own folders.
pub struct Engine {
    pub options: EngineOptions,
    pub clock: Clock,
    pub counters: Counters,
    pub overrides: Arc<OverrideTable>,
    pub keyring: Keyring,
    pub refusals: RefusalLog,
    pub open_receipts: OpenReceipts,
    pub observers: Observers,
    journal: Arc<Journal>,
}

impl Engine {
    /// Fails only if the system has no random numbers to give.
    pub fn new(
        state: DecisionState,
        clock: Clock,
        metrics: &Metrics,
        options: EngineOptions,
    ) -> io::Result<Self> {
        Ok(Self {
            clock,
            keyring: Keyring::new(&options.signing_keys, state.signing_keys)?,
            refusals: RefusalLog::new(state.counters.clone(), metrics),
            open_receipts: OpenReceipts::new(state.counters.clone()),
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

    /// Whether this policy's usage goes in the ledger.
    pub fn keeps_ledger_for(&self, policy: &Policy) -> bool {
        self.options.keeps_ledger && policy.ledger.is_some()
    }

    /// See [`OpenReceipts::add`].
    fn count_open_receipt(&self, receipt: &OpenReceipt<'_>, change: i64) {
        if self.options.keeps_ledger {
            self.open_receipts.add(receipt, change);
        }
    }

    /// Call this before any charge whose usage goes in the ledger. `None` if the policy keeps none.
    fn begin_transaction(&self, policy: &Policy) -> Option<SharedTransaction<'_>> {
        if !self.keeps_ledger_for(policy) {
            return None;
        }
        Some(SharedTransaction::begin(&self.journal))
    }
}
