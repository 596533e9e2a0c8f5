//! One health state for gRPC's health service and `/healthcheck`.

use std::collections::BTreeMap;

use tokio::sync::Mutex;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

/// The last is the name that probes written for envoyproxy/ratelimit ask about.
const SERVICES: [&str; 4] =
    ["", "envoy.service.ratelimit.v3.RateLimitService", "weir.v1.Weir", "ratelimit"];

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Phase {
    /// Waiting for the first configuration.
    #[default]
    Starting,
    Serving,
    Stopping,
}

#[derive(Default)]
pub struct Health {
    pub reporter: HealthReporter,
    phase: Mutex<Phase>,
    /// Background work that is failing, and why.
    failing: parking_lot::Mutex<BTreeMap<&'static str, String>>,
}

impl Health {
    pub async fn phase(&self) -> Phase {
        *self.phase.lock().await
    }

    pub async fn set_ready(&self, is_ready: bool) {
        self.advance(if is_ready { Phase::Serving } else { Phase::Starting }).await;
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
        self.failing.lock().iter().map(|(work, error)| format!("{work}: {error}")).collect()
    }

    pub async fn stop(&self) {
        self.advance(Phase::Stopping).await;
    }

    async fn advance(&self, to: Phase) {
        let mut phase = self.phase.lock().await;
        if to as u8 >= *phase as u8 {
            *phase = to;
            let status = if to == Phase::Serving {
                ServingStatus::Serving
            } else {
                ServingStatus::NotServing
            };
            for service in SERVICES {
                self.reporter.set_service_status(service, status).await;
            }
        }
    }
}
