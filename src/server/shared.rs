//! What all connections and tasks share.

use std::hash::BuildHasher;
use std::sync::Arc;

use tokio::sync::Semaphore;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::Status;

use super::config::Config;
use super::{health, reload};
use crate::engine::{Decision, Request};
use crate::limiter::Limiter;
use crate::net::tls;
use crate::telemetry::{Rates, Span, Tracer};

pub struct Shared {
    pub config: Config,
    pub limiter: Limiter,
    pub reloader: reload::Reloader,
    pub health: health::Health,
    pub tls: Option<tls::Certificates>,
    /// Take no new connections or calls.
    pub draining: CancellationToken,
    /// Decisions are over; usage streams send their last totals and end.
    pub closing: CancellationToken,
    pub grpc_connections: TaskTracker,
    pub http_connections: TaskTracker,
    /// Requests that ext_proc is following. Each settles when it ends, or at `closing`.
    pub exchanges: TaskTracker,
    /// The ledger's upkeep and delivery, which give up their leases at `closing`.
    pub background_tasks: TaskTracker,
    pub ledger_streams: Arc<Semaphore>,
    pub histories: Arc<Semaphore>,
    pub rates: Rates,
    pub tracer: Option<Tracer>,
}

impl Shared {
    /// The span of a call with these headers. `None` unless it is traced.
    pub fn trace(&self, method: &'static str, headers: &http::HeaderMap) -> Option<Span> {
        self.tracer.as_ref()?.start(method, headers)
    }

    /// A single decision, timed and traced.
    pub async fn decide(&self, request: &Request<'_>, span: Option<&Span>) -> Decision {
        let started = Instant::now();
        let decision = self.limiter.decide(request).await;
        self.limiter.metrics.record_decision(started.elapsed());
        span.inspect(|span| decision.describe_in(span, request.domain));
        decision
    }

    /// Fails the health checks, or passes them again, for what the operator has made them depend on.
    pub async fn review_health(&self) {
        let limiter = &self.limiter;
        let needs = &self.config.monitoring;
        let lacking = if needs.health_needs_policy && limiter.catalog.is_empty() {
            Some("no domain is loaded")
        } else {
            (needs.health_needs_redis && limiter.stores.backend.is_unreachable())
                .then_some("Redis cannot be reached")
        };
        self.health.set_lacking(lacking).await;
    }
    /// When a connection opened now should be asked to close, under `--max-connection-age`.
    pub fn retirement(&self) -> Option<Instant> {
        let age = self.config.max_connection_age?;
        // Up to a tenth early, so that connections opened together do not all close together.
        let jitter = (std::hash::RandomState::new().hash_one(()) % 1000) as u32;
        Instant::now().checked_add(age - age / 10_000 * jitter)
    }
}

/// Runs work that grows with the policy away from the threads that decide.
pub async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Status> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Status::unavailable("shutting down"))
}
