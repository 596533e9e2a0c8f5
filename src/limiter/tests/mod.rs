mod backups;
mod bad_days;
mod cookbook;
mod formats;
mod language;
mod ledger;
mod plans;
pub mod ratelimit;
mod reading;
mod retries;
mod routing;
mod settling;

use crate::backend::testing::Backend;
use crate::clock::Clock;
use crate::engine::{LoadOptions, *};
use crate::ledger::StreamOptions;
use crate::limit::{Millis, SECOND, UNIT};
use crate::store::{Store, StoreError};
use crate::telemetry::TokenResult;

/// 2026-03-01T00:00:00Z
const START: Millis = 1_772_323_200_000;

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

fn with_options(policies: Policies, options: Options) -> Engine {
    Engine::new(
        policies,
        Store::in_memory(1000).unwrap(),
        Clock::manual(START),
        options,
    )
    .unwrap()
}

async fn engine_on(backend: &Backend, name: &str, policies: Policies) -> Engine {
    Engine::new(
        policies,
        backend.open(name).await,
        Clock::manual(START),
        Options::default(),
    )
    .unwrap()
}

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
    rest.split(" + ").for_each(|part| {
        request.add_descriptor(part.split(' ').filter_map(|entry| entry.split_once('=')))
    });
    request
}

impl Engine {
    async fn ask(&self, text: &str) -> Decision {
        self.decide(&request(text)).await
    }

    async fn statuses(&self, text: &str, times: usize) -> Vec<u16> {
        let mut statuses = Vec::new();
        for _ in 0..times {
            statuses.push(self.ask(text).await.status);
        }
        statuses
    }

    async fn used(&self, subject: &str, limit: &str) -> String {
        let usage = self.usage(&request(subject)).await.unwrap();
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
        let domain = self.domains()[0].name.clone();
        let summary = ResponseSummary {
            domain: domain.as_bytes(),
            receipt: decision.receipt.as_bytes(),
            status,
            measures: rows.map(|rows| (&b"rows"[..], rows)).into_iter().collect(),
            ..ResponseSummary::default()
        };
        self.settle(&summary).await.unwrap().result
    }

    fn advance(&self, by: Millis) {
        self.clock.set(self.clock.now() + by);
    }

    #[track_caller]
    fn assert_metric(&self, line: &str) {
        let metrics = self.render_metrics();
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
