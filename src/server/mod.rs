//! The running service: listeners, worker threads, background work and shutdown.

mod admin;
mod background;
pub mod config;
mod export;
mod grpc;
mod health;
mod http;
mod listener;
mod messages;
mod reload;
mod reports;
pub mod shared;

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use crate::clock::Clock;
use crate::counters::CounterStore;
use crate::limiter::{Limiter, Policies};
pub use crate::net::address::Address;
pub use crate::net::tls::TlsOptions;
use crate::net::workers::Workers;
use crate::store::StoreError;
pub use config::{Config, Monitoring, TraceOptions, WebhookOptions};
use listener::{Listener, Protocol};
pub use messages::decide::decode_question;
pub use messages::rls::decode_request;
use shared::Shared;

const START_TIMEOUT: Duration = Duration::from_secs(5);

/// Serves until SIGTERM or SIGINT.
pub fn run(config: Config) -> Result<(), Box<dyn Error>> {
    // One single-threaded runtime for each core: a call never leaves its connection's thread.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let served = runtime.block_on(serve(config));
    runtime.shutdown_background();
    served
}

async fn serve(config: Config) -> Result<(), Box<dyn Error>> {
    // Registered first, since until then each of these signals would kill the process.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let hangup = signal(SignalKind::hangup())?;

    let shared = Arc::new(start(config).await?);
    let config = &shared.config;
    let workers = Arc::new(Workers::start(config.threads)?);
    listen(&shared, &workers).await?;
    background::start(&shared, hangup)?;
    shared.review_health().await;
    shared
        .health
        .set_ready(config.xds.as_ref().is_none_or(|xds| xds.is_optional))
        .await;

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("shutting down");
    drain(&shared).await;
    await_backlog(&shared).await;
    await_ledger(&shared).await;
    export::otlp::finish(&shared).await;
    // Before the workers stop, since one of them may be running the connection to Redis.
    shared.limiter.engine.refusals.flush().await;
    workers.stop();
    Ok(shared.limiter.stores.backend.save()?)
}

async fn listen(shared: &Arc<Shared>, workers: &Arc<Workers>) -> Result<(), Box<dyn Error>> {
    let open = async |name: &str, protocol: Protocol, address: &Address| {
        let failed = |error| format!("cannot listen on {address}: {error}");
        let listener = Listener::bind(address).await.map_err(failed)?;
        tracing::info!(protocol = name, address = %listener.address().map_err(failed)?, "listening");
        tokio::spawn(listener.accept_all(protocol, shared.clone(), workers.clone()));
        Ok::<_, String>(())
    };
    let config = &shared.config;
    let grpc_routes = grpc::routes(shared)?;
    for address in &config.grpc_addresses {
        open("grpc", Protocol::Grpc(grpc_routes.clone()), address).await?;
    }
    for address in &config.http_addresses {
        open("http", Protocol::Http(http::routes(shared)), address).await?;
    }
    let side_ports = [
        (
            "metrics",
            &config.monitoring.metrics_address,
            http::side_ports::metrics_routes(shared),
        ),
        (
            "debug",
            &config.monitoring.debug_address,
            http::side_ports::debug_routes(shared),
        ),
    ];
    for (name, address, routes) in side_ports {
        if let Some(address) = address
            && let Err(error) = open(name, Protocol::Http(routes), address).await
        {
            tracing::error!(error, "running without the {name} port");
        }
    }
    Ok(())
}

async fn start(config: Config) -> Result<Shared, Box<dyn Error>> {
    let reloader = reload::Reloader::default();
    let (policies, mistakes) = match reloader.load_first(&config) {
        Ok(policies) => (policies, None),
        Err(error) if config.is_policy_optional => (Policies::default(), Some(error)),
        Err(error) => return Err(format!("the policy has mistakes\n{error}").into()),
    };
    let tracer = export::otlp::start(&config.monitoring.traces);
    let tls = config
        .tls
        .clone()
        .map(crate::net::tls::Certificates::load)
        .transpose()?;
    let limiter = Limiter::open(policies, Clock::system(), config.limiter.clone())?;
    connect(&limiter).await?;
    limiter
        .metrics
        .set("weir_max_marks", &[], config.limiter.stores.max_marks);
    limiter.metrics.set("weir_orphaned_settings", &[], 0);
    limiter
        .metrics
        .set("weir_max_keys", &[], config.limiter.stores.max_keys);
    let Monitoring {
        statsd,
        debug_address,
        ..
    } = &config.monitoring;
    if statsd.is_some() || debug_address.is_some() {
        limiter.ratelimit.metrics.enable_dotted(statsd.is_some());
    }
    match mistakes {
        None => reloader.record_success(&limiter),
        Some(error) => drop(reloader.record_failure(
            &limiter,
            &error,
            "nothing is limited until the policy is mended",
        )),
    }
    let (health, draining, closing, grpc_connections, http_connections) = Default::default();
    Ok(Shared {
        background_tasks: Default::default(),
        ledger_streams: Arc::new(Semaphore::new(config.max_subscribers)),
        histories: Arc::new(Semaphore::new(reports::HISTORIES_AT_ONCE)),
        rates: Default::default(),
        tracer,
        config,
        limiter,
        reloader,
        health,
        tls,
        draining,
        closing,
        grpc_connections,
        http_connections,
        exchanges: Default::default(),
    })
}

/// Waits a while for Redis and its overrides, since a replica that serves without them is not exact.
/// After that the failure has been logged, and the policy's fallback answers until Redis does.
async fn connect(limiter: &Limiter) -> Result<(), StoreError> {
    let end = Instant::now() + START_TIMEOUT;
    loop {
        match limiter.stores.backend.heartbeat(&limiter.clock).await {
            Err(error @ StoreError::NewerFormat(_)) => return Err(error),
            Err(_) if Instant::now() < end => sleep(Duration::from_millis(100)).await,
            _ => return Ok(()),
        }
    }
}

/// Gives Redis until the shutdown's timeout to take what it is owed.
async fn await_backlog(shared: &Shared) {
    let backlog = || shared.limiter.stores.counters.status().backlog;
    let end = Instant::now() + shared.config.shutdown_timeout;
    while backlog() > 0 && Instant::now() < end {
        sleep(Duration::from_millis(20)).await;
    }
    let calls = backlog();
    if calls > 0 {
        tracing::error!(calls, "stopping with calls that have not reached Redis");
    }
}

/// Lets the ledger's upkeep give up its leases, and gives Redis the last of the usage.
async fn await_ledger(shared: &Arc<Shared>) {
    let end = Instant::now() + shared.config.shutdown_timeout;
    shared.background_tasks.close();
    let _ = tokio::time::timeout_at(end, shared.background_tasks.wait()).await;
    // Such a journal goes with the last save.
    if shared.limiter.stores.journal.is_saved_with_counters() {
        return;
    }
    loop {
        let owner = shared.clone();
        match shared::run_blocking(move || owner.limiter.stores.ledger.deposit()).await {
            Ok(Ok(())) => return,
            _ if Instant::now() < end => sleep(Duration::from_millis(100)).await,
            _ => return tracing::error!("stopping with usage that has not reached the ledger"),
        }
    }
}

/// Health fails first; then accepted calls finish; then usage streams report them.
async fn drain(shared: &Shared) {
    shared.health.stop().await;
    sleep(shared.config.drain_delay).await;
    shared.draining.cancel();
    let open = || shared.grpc_connections.len() + shared.http_connections.len();
    let fall_to = async |most: &dyn Fn() -> usize| {
        while open() > most() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    let in_time = timeout(
        shared.config.shutdown_timeout,
        fall_to(&|| shared.limiter.engine.observers.hub.subscribers()),
    )
    .await;
    if shared.limiter.engine.observers.hub.subscribers() > 0 {
        // A subscriber's own connection may still be carrying decisions.
        sleep(Duration::from_millis(200)).await;
    }
    shared.closing.cancel();
    shared.exchanges.close();
    let _ = timeout(Duration::from_secs(2), shared.exchanges.wait()).await;
    if in_time
        .and(timeout(Duration::from_secs(2), fall_to(&|| 0)).await)
        .is_err()
    {
        tracing::warn!(connections = open(), "some calls did not end in time");
    }
}
