//! What all connections and tasks share.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use tokio::sync::Semaphore;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::Status;

use super::config::Config;
use super::health::Health;
use super::reload::Reloader;
use super::streams::OpenStreams;
use crate::engine::{Caller, Decision, Patient, Request, Undecided};
use crate::limiter::{Limiter, Loaded};
use crate::net::tls::Certificates;
use crate::telemetry::{Rates, Span, Tracer};

/// The state of the running server. `admin.rs` and `reports.rs` give it further methods.
pub struct Shared {
    pub config: Config,
    pub limiter: Limiter,
    pub reloader: Reloader,
    pub health: Health,
    pub tls: Option<Certificates>,
    /// Cancelled first in a shutdown, when gRPC clients are asked to connect afresh.
    /// Those that have no other replica come back, and are served.
    pub stopping: CancellationToken,
    /// Cancelled next, after which no connections or calls are taken.
    pub draining: CancellationToken,
    /// Cancelled last, when decisions are over. Usage streams then send their last
    /// totals and end.
    pub closing: CancellationToken,
    /// The tasks that accept connections. At `draining`, each hands over those that were waiting.
    pub listeners: TaskTracker,
    /// The tasks of the open connections, which a shutdown waits for.
    pub grpc_connections: TaskTracker,
    pub http_connections: TaskTracker,
    /// Requests that ext_proc is following, each of which settles when it ends or at `closing`, and
    /// HTTP requests that are waiting for the store.
    pub exchanges: TaskTracker,
    /// The exchanges of ext_proc that a shutdown lets finish.
    pub streams: OpenStreams,
    /// The ledger's upkeep and delivery, which give up their leases at `closing`.
    pub background_tasks: TaskTracker,
    /// Each `ReadLedger` call holds one of these permits.
    pub ledger_streams: Arc<Semaphore>,
    /// Each of the API's clients holds one of these permits while its own history is read.
    pub histories: Arc<Semaphore>,
    pub rates: Rates,
    /// `None` if tracing is off.
    pub tracer: Option<Tracer>,
}

impl Shared {
    /// The span of a call with these headers. `None` unless it is traced.
    pub fn trace(&self, method: &'static str, headers: &http::HeaderMap) -> Option<Span> {
        self.tracer.as_ref()?.start(method, headers)
    }

    /// A single decision, timed and traced.
    pub async fn decide(&self, request: &Request<'_>, span: Option<&Span>) -> Decision {
        // A caller that waits, and offers no body, always gets a decision.
        let decided = self.decide_for(request, span, &mut Patient).await;
        decided.unwrap_or_default()
    }

    /// As [`Self::decide`], for a caller that may leave before it has the answer.
    pub async fn decide_for(
        &self,
        request: &Request<'_>,
        span: Option<&Span>,
        caller: &mut impl Caller,
    ) -> Result<Decision, Undecided> {
        let started = Instant::now();
        let decision = self.limiter.decide_for(request, caller).await?;
        self.limiter.metrics.record_decision(started.elapsed());
        if let Some(span) = span {
            decision.describe_in(span, request.domain);
        }
        Ok(decision)
    }

    /// Counts a call whose caller left before it was decided.
    pub fn count_abandoned_call(&self) {
        self.limiter.metrics.count_refused_request("incomplete");
    }

    /// The domain called `name`, or all domains if that is empty.
    pub fn domains(&self, name: &str) -> Result<Vec<Arc<Loaded>>, Status> {
        if name.is_empty() {
            return Ok(self.limiter.catalog.all());
        }
        Ok(vec![self.limiter.catalog.get(name.as_bytes())?])
    }

    /// Fails the health checks, or passes them again, for what the operator has made them depend on.
    pub async fn review_health(&self) {
        let limiter = &self.limiter;
        let monitoring = &self.config.monitoring;
        let lacking = if monitoring.health_needs_policy && limiter.catalog.is_empty() {
            Some("no domain is loaded")
        } else if monitoring.health_needs_redis && limiter.stores.backend.is_unreachable() {
            Some("Redis cannot be reached")
        } else {
            None
        };
        self.health.set_lacking(lacking).await;
    }

    /// The step of a shutdown at which a gRPC connection opened now should be asked to close.
    pub fn dismissal(&self) -> &CancellationToken {
        if self.stopping.is_cancelled() {
            &self.draining
        } else {
            &self.stopping
        }
    }

    /// When a connection opened now should be asked to close, under `--max-connection-age`.
    pub fn retirement(&self) -> Option<Instant> {
        const STEPS: u32 = 1000;
        let age = self.config.max_connection_age?;
        // Each new hasher has its own keys, so its hash of nothing serves as a random number.
        let random = RandomState::new().hash_one(());
        // Up to a tenth early, so that connections opened together do not all close together.
        let step = age / (10 * STEPS);
        let early = step * (random % u64::from(STEPS)) as u32;
        Instant::now().checked_add(age - early)
    }
}

/// Runs work that blocks, or that grows with the policy, away from the threads that decide.
pub async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Status> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Status::unavailable("shutting down"))
}
