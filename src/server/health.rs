//! One health state for gRPC's health service and `/healthcheck`.

use std::collections::BTreeMap;

use tokio::sync::Mutex;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

/// The last is the name that probes written for envoyproxy/ratelimit ask about.
const SERVICES: [&str; 4] = [
    "",
    "envoy.service.ratelimit.v3.RateLimitService",
    "weir.v1.Weir",
    "ratelimit",
];

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    /// Waiting for the first configuration.
    #[default]
    Starting,
    Serving,
    Stopping,
}

#[derive(Clone, Copy, Default, PartialEq)]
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

#[derive(Default)]
pub struct Health {
    pub reporter: HealthReporter,
    state: Mutex<State>,
    /// Background work that is failing, and why.
    failing: parking_lot::Mutex<BTreeMap<&'static str, String>>,
}

impl Health {
    /// Why the checks fail, if they do.
    pub async fn complaint(&self) -> Option<&'static str> {
        self.state.lock().await.complaint()
    }

    pub async fn set_lacking(&self, lacking: Option<&'static str>) {
        let mut state = self.state.lock().await;
        if std::mem::replace(&mut state.lacking, lacking) != lacking {
            self.report(*state).await;
        }
    }

    pub async fn set_ready(&self, is_ready: bool) {
        self.advance(if is_ready {
            Phase::Serving
        } else {
            Phase::Starting
        })
        .await;
    }

    /// Logs when `work` starts and stops failing.
    pub fn record(&self, work: &'static str, error: Option<String>) {
        let mut failing = self.failing.lock();
        match error {
            Some(error) if failing.insert(work, error.clone()).is_none() => {
                tracing::error!(error, "{work} is failing, and will be tried again")
            }
            None if failing.remove(work).is_some() => tracing::info!("{work} has recovered"),
            _ => {}
        }
    }

    /// A line for each.
    pub fn failures(&self) -> Vec<String> {
        self.failing
            .lock()
            .iter()
            .map(|(work, error)| format!("{work}: {error}"))
            .collect()
    }

    pub async fn stop(&self) {
        self.advance(Phase::Stopping).await;
    }

    async fn advance(&self, to: Phase) {
        let mut state = self.state.lock().await;
        if to as u8 >= state.phase as u8 {
            state.phase = to;
            self.report(*state).await;
        }
    }

    async fn report(&self, state: State) {
        let status = state
            .complaint()
            .map_or(ServingStatus::Serving, |_| ServingStatus::NotServing);
        for service in SERVICES {
            self.reporter.set_service_status(service, status).await;
        }
    }
}
