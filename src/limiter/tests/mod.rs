//! Whole decisions, made in this process on a clock that the tests move, and the helpers for them.
//!
//! `Engine` in these tests is the library's name for `Limiter`. The engine inside it, which decides
//! by a policy, is `engine.engine`.

mod backups;
mod bad_days;
mod cookbook;
mod estimates;
mod formats;
mod language;
mod leaving;
mod ledger;
mod measures;
mod plans;
pub mod ratelimit;
mod reading;
mod retries;
mod rewards;
mod routing;
mod settling;

use super::{LoadOptions, Options, Policies, Rules};
use crate::admin::Grant;
use crate::backend::StoreOptions;
use crate::backend::testing::TestBackend;
use crate::clock::Clock;
use crate::counters::CounterStore;
use crate::engine::{
    Body, CONFIRMATION_HEADER, Decision, Descriptor, EngineOptions, Entry, Http, LimitOverride,
    Meter, Request, ResponseSummary,
};
use crate::json::Amount;
use crate::limit::{Millis, SECOND, UNIT};
use crate::policy::expr::inputs::Finding;
use crate::ratelimit::RatelimitOptions;
use crate::store::StoreError;
use crate::telemetry::TokenResult;
use crate::{Engine, admin, backup, usage};

/// 2026-03-01T00:00:00Z
const START: Millis = 1_772_323_200_000;

/// The policies under `policies/`.
fn shipped() -> Policies {
    Policies::load(
        &[concat!(env!("CARGO_MANIFEST_DIR"), "/policies").into()],
        LoadOptions::default(),
    )
    .unwrap()
}

/// The policies as 0.1 shipped them.
fn released() -> Policies {
    let folder = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/release-0.1/policies"
    );
    Policies::load(&[folder.into()], LoadOptions::default()).unwrap()
}

/// An engine in memory, with room for a thousand keys.
fn with_options(policies: Policies, options: Options) -> Engine {
    with_stores(policies, room_for(1000), options)
}

/// Stores in memory that hold at most `max_keys` counters.
fn room_for(max_keys: usize) -> StoreOptions {
    StoreOptions {
        max_keys,
        ..StoreOptions::default()
    }
}

/// An engine whose clock stands at [`START`]. For Redis, use [`connected`].
fn with_stores(policies: Policies, stores: StoreOptions, options: Options) -> Engine {
    Engine::open(
        policies,
        Clock::manual(START),
        Options { stores, ..options },
    )
    .unwrap()
}

/// An engine on any back end, which has already made contact with it.
async fn connected(policies: Policies, stores: StoreOptions, options: Options) -> Engine {
    let engine = with_stores(policies, stores, options);
    engine.stores.heartbeat(&engine.clock).await.unwrap();
    engine
}

/// An engine on `backend` that shares its state only with those of the same `name`.
async fn engine_on(backend: &TestBackend, name: &str, policies: Policies) -> Engine {
    connected(policies, backend.options(name), Options::default()).await
}

/// An engine in memory, on a policy with this text.
fn engine_for(policy: &str) -> Engine {
    with_options(Policies::parse(policy).unwrap(), Options::default())
}

/// Reads `domain a=1 b=2 + c=3`, where `+` starts another descriptor.
fn request(text: &str) -> Request<'_> {
    let (domain, rest) = text.split_once(' ').unwrap_or((text, ""));
    let mut request = Request {
        wants_limits: true,
        ..Request::new(domain, [])
    };
    for part in rest.split(" + ") {
        request.add_descriptor(part.split(' ').filter_map(|entry| entry.split_once('=')));
    }
    request
}

/// The measures of a response that has reported `rows`, and nothing else.
fn rows_reported(rows: u64) -> Vec<(&'static [u8], Finding)> {
    vec![(b"rows", Finding::Reported(Amount::whole(rows).into()))]
}

impl Engine {
    /// Decides a request in the form that [`request`] reads.
    async fn ask(&self, text: &str) -> Decision {
        self.decide(&request(text)).await
    }

    /// Asks the same so many times, and returns each decision's status.
    async fn statuses(&self, text: &str, times: usize) -> Vec<u16> {
        let mut statuses = Vec::new();
        for _ in 0..times {
            statuses.push(self.ask(text).await.status);
        }
        statuses
    }

    /// The use of one limit of a subject such as `d key=k`, as a decimal.
    async fn used(&self, subject: &str, limit: &str) -> String {
        let usage = usage::look_up(self, &request(subject)).await.unwrap();
        crate::limit::decimal(
            usage
                .limits
                .iter()
                .find(|status| status.name == limit)
                .unwrap()
                .used,
        )
    }

    /// Settles `decision` in the first domain, with `rows` as its one measure.
    async fn respond(
        &self,
        decision: &Decision,
        status: Option<u16>,
        rows: Option<u64>,
    ) -> TokenResult {
        let domain = self.catalog.all()[0].name.clone();
        let summary = ResponseSummary {
            domain: domain.as_bytes(),
            receipt: decision.receipt.as_bytes(),
            status,
            measures: rows.map(rows_reported).unwrap_or_default(),
            ..ResponseSummary::default()
        };
        self.settle(&summary).await.unwrap().result
    }

    /// Moves the clock, backwards if `by` is negative.
    fn advance(&self, by: Millis) {
        self.clock.set(self.clock.now() + by);
    }

    /// Asserts that the metrics have exactly this line.
    #[track_caller]
    fn assert_metric(&self, line: &str) {
        let metrics = crate::limiter::metrics::render(self);
        assert!(
            metrics.lines().any(|own| own == line),
            "no `{line}` in:\n{metrics}"
        );
    }
}

impl Decision {
    fn header(&self, name: &str) -> Option<&'static str> {
        self.header_list()
            .into_iter()
            .find(|(own, _)| *own == name)
            .map(|(_, value)| value)
    }

    /// The headers, leaked so that tests can compare them with literals.
    fn header_list(&self) -> Vec<(&'static str, &'static str)> {
        self.headers()
            .into_iter()
            .map(|(name, value)| (&*name.leak(), &*value.leak()))
            .collect()
    }

    fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap()
    }
}
