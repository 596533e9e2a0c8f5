//! Starting up: loads the policies, opens the stores, and listens.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::config::Config;
use super::export::otlp;
use super::health::Health;
use super::http::side_ports;
use super::listener::{Listener, Protocol};
use super::reload::Reloader;
use super::reports::HISTORIES_AT_ONCE;
use super::shared::Shared;
use super::streams::OpenStreams;
use super::{grpc, http};
use crate::clock::Clock;
use crate::limiter::{Limiter, Policies};
use crate::net::address::Address;
use crate::net::tls::Certificates;
use crate::net::workers::Workers;
use crate::store::StoreError;
use crate::telemetry::Rates;

/// How long to wait for the store before serving without it.
const STORE_TIMEOUT: Duration = Duration::from_secs(5);
const STORE_RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Builds all that the connections and the background tasks will share.
pub async fn open(config: Config) -> Result<Shared, Box<dyn Error>> {
    let reloader = Reloader::default();
    let mut mistakes = None;
    let policies = match reloader.load_first(&config) {
        Ok(policies) => policies,
        Err(error) if config.is_policy_optional => {
            mistakes = Some(error);
            Policies::default()
        }
        Err(error) => return Err(format!("the policy has mistakes\n{error}").into()),
    };
    let tracer = otlp::start(&config.monitoring.traces);
    let tls = config.tls.clone().map(Certificates::load).transpose()?;
    let limiter = Limiter::open(policies, Clock::system(), config.limiter.clone())?;
    wait_for_store(&limiter).await?;

    // The first load is recorded only now, since the metrics that count it belong to the limiter.
    prepare_metrics(&limiter, &config);
    if let Some(error) = mistakes {
        let consequence = "nothing is limited until the policy is mended";
        reloader.record_failure(&limiter, &error, consequence);
    } else {
        reloader.record_success(&limiter);
    }
    Ok(Shared {
        ledger_streams: Arc::new(Semaphore::new(config.max_subscribers)),
        histories: Arc::new(Semaphore::new(HISTORIES_AT_ONCE)),
        config,
        limiter,
        reloader,
        health: Health::default(),
        tls,
        stopping: CancellationToken::new(),
        draining: CancellationToken::new(),
        closing: CancellationToken::new(),
        listeners: TaskTracker::new(),
        grpc_connections: TaskTracker::new(),
        http_connections: TaskTracker::new(),
        exchanges: TaskTracker::new(),
        streams: OpenStreams::default(),
        background_tasks: TaskTracker::new(),
        rates: Rates::default(),
        tracer,
    })
}

/// Waits a while for Redis and its overrides, since a replica that serves without them is not exact.
/// After that the failure has been logged, and the policy's fallback answers until Redis does.
async fn wait_for_store(limiter: &Limiter) -> Result<(), StoreError> {
    let end = Instant::now() + STORE_TIMEOUT;
    loop {
        match limiter.stores.heartbeat(&limiter.clock).await {
            // A newer Weir has written to the store, which no waiting will mend.
            Err(error @ StoreError::NewerFormat(_)) => return Err(error),
            Err(_) if Instant::now() < end => sleep(STORE_RETRY_PAUSE).await,
            _ => return Ok(()),
        }
    }
}

/// Sets what the very first scrape should show.
fn prepare_metrics(limiter: &Limiter, config: &Config) {
    let metrics = &limiter.metrics;
    let stores = &config.limiter.stores;
    metrics.set("weir_max_marks", &[], stores.max_marks);
    metrics.set("weir_orphaned_settings", &[], 0);
    metrics.set("weir_max_keys", &[], stores.max_keys);
    // Only StatsD and the debug port read the dotted names, and only StatsD the response times.
    let has_statsd = config.monitoring.statsd.is_some();
    if has_statsd || config.monitoring.debug_address.is_some() {
        limiter.ratelimit.metrics.enable_dotted(has_statsd);
    }
}

/// Opens every port, and hands its connections to `workers`.
pub async fn listen(shared: &Arc<Shared>, workers: &Arc<Workers>) -> Result<(), Box<dyn Error>> {
    let config = &shared.config;
    let grpc_routes = grpc::routes(shared)?;
    for address in &config.grpc_addresses {
        let protocol = Protocol::Grpc(grpc_routes.clone());
        open_port("grpc", protocol, address, shared, workers).await?;
    }
    for address in &config.http_addresses {
        let protocol = Protocol::Http(http::routes(shared));
        open_port("http", protocol, address, shared, workers).await?;
    }
    // No decision needs these two, so Weir starts even if they cannot be opened.
    if let Some(address) = &config.monitoring.metrics_address {
        let protocol = Protocol::Http(side_ports::metrics_routes(shared));
        if let Err(error) = open_port("metrics", protocol, address, shared, workers).await {
            tracing::error!(error, "running without the metrics port");
        }
    }
    if let Some(address) = &config.monitoring.debug_address {
        let protocol = Protocol::Http(side_ports::debug_routes(shared));
        if let Err(error) = open_port("debug", protocol, address, shared, workers).await {
            tracing::error!(error, "running without the debug port");
        }
    }
    Ok(())
}

/// `name` is what the log calls the port.
async fn open_port(
    name: &str,
    protocol: Protocol,
    address: &Address,
    shared: &Arc<Shared>,
    workers: &Arc<Workers>,
) -> Result<(), String> {
    let failed = |error| format!("cannot listen on {address}: {error}");
    let listener = Listener::bind(address).await.map_err(failed)?;
    // The listener's own address is logged, since port 0 leaves the choice to the system.
    tracing::info!(protocol = name, address = %listener.address().map_err(failed)?, "listening");
    let accepting = listener.accept_all(protocol, shared.clone(), workers.clone());
    shared.listeners.spawn(accepting);
    Ok(())
}
