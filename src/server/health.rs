//! One health state for gRPC's health service and `/healthcheck`.

use std::collections::BTreeMap;

use tokio::sync::Mutex;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

/// The names that a gRPC health check may ask about. All of them get the same answer.
const SERVICES: [&str; 4] = [
    // The server as a whole.
    "",
    "envoy.service.ratelimit.v3.RateLimitService",
    "weir.v1.Weir",
    // The name that probes written for envoyproxy/ratelimit use.
    "ratelimit",
];

/// Where the server is in its life. It passes through these in order, and never goes back.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Phase {
    /// Waiting for the first configuration.
    #[default]
    Starting,
    Serving,
    Stopping,
}

/// All that decides whether the checks pass.
#[derive(Clone, Copy, Default)]
struct State {
    phase: Phase,
    /// What the operator has made health depend on, while it is missing.
    lacking: Option<&'static str>,
}

impl State {
    fn complaint(self) -> Option<&'static str> {
        match self.phase {
            Phase::Starting => Some("waiting for a configuration"),
            Phase::Serving => self.lacking,
            Phase::Stopping => Some("shutting down"),
        }
    }
}

/// Whether the server should be sent calls, and what is going wrong in it.
#[derive(Default)]
pub struct Health {
    /// What gRPC's health service answers from.
    pub reporter: HealthReporter,
    /// This stays locked while `reporter` is told of a change, so that changes reach it in order.
    state: Mutex<State>,
    /// Background work that is failing, and why. It is shown, but does not fail the checks.
    failing: parking_lot::Mutex<BTreeMap<&'static str, String>>,
}

impl Health {
    /// Why the checks fail, if they do.
    pub async fn complaint(&self) -> Option<&'static str> {
        self.state.lock().await.complaint()
    }

    /// Fails the checks with this complaint, or with `None` withdraws it.
    pub async fn set_lacking(&self, lacking: Option<&'static str>) {
        let mut state = self.state.lock().await;
        if state.lacking != lacking {
            state.lacking = lacking;
            self.publish(*state).await;
        }
    }

    /// Says whether the server has its first configuration. Once it has, `false` changes nothing.
    pub async fn set_ready(&self, is_ready: bool) {
        let phase = if is_ready {
            Phase::Serving
        } else {
            Phase::Starting
        };
        self.advance(phase).await;
    }

    /// Fails the checks for good, because the server is shutting down.
    pub async fn stop(&self) {
        self.advance(Phase::Stopping).await;
    }

    /// Notes how the latest attempt at some background work went. Only the first failure and the
    /// recovery are logged.
    pub fn record(&self, work: &'static str, error: Option<String>) {
        let mut failing = self.failing.lock();
        if let Some(error) = error {
            if !failing.contains_key(work) {
                tracing::error!(error, "{work} is failing, and will be tried again");
            }
            failing.insert(work, error);
        } else if failing.remove(work).is_some() {
            tracing::info!("{work} has recovered");
        }
    }

    /// A line for each piece of background work that is failing.
    pub fn failures(&self) -> Vec<String> {
        self.failing
            .lock()
            .iter()
            .map(|(work, error)| format!("{work}: {error}"))
            .collect()
    }

    async fn advance(&self, phase: Phase) {
        let mut state = self.state.lock().await;
        // The same phase is published too, since gRPC has not yet been told of the first one.
        if phase >= state.phase {
            state.phase = phase;
            self.publish(*state).await;
        }
    }

    /// Tells gRPC's health service.
    async fn publish(&self, state: State) {
        let status = match state.complaint() {
            None => ServingStatus::Serving,
            Some(_) => ServingStatus::NotServing,
        };
        for service in SERVICES {
            self.reporter.set_service_status(service, status).await;
        }
    }
}
