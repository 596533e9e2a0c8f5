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
mod shutdown;
mod startup;
mod streams;

use std::error::Error;
use std::sync::Arc;

use tokio::signal::unix::{SignalKind, signal};

pub use crate::net::address::Address;
pub use crate::net::tls::TlsOptions;
use crate::net::workers::Workers;
pub use config::{Config, Monitoring, TraceOptions, WebhookOptions};
pub use messages::decide::decode_decide_request;
pub use messages::rls::decode_request;

/// Serves until SIGTERM or SIGINT.
pub fn run(config: Config) -> Result<(), Box<dyn Error>> {
    // One single-threaded runtime for each core: a call never leaves its connection's thread.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let served = runtime.block_on(serve(config));
    // Dropping the runtime would wait for any blocking work that is still running.
    runtime.shutdown_background();
    served
}

async fn serve(config: Config) -> Result<(), Box<dyn Error>> {
    // Registered first, since until then each of these signals would kill the process.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let hangup = signal(SignalKind::hangup())?;

    let shared = Arc::new(startup::open(config).await?);
    let config = &shared.config;
    let workers = Arc::new(Workers::start(config.threads)?);
    startup::listen(&shared, &workers).await?;
    background::start(&shared, hangup)?;
    shared.review_health().await;
    // With xDS, it is the first configuration that makes the server ready.
    let is_ready = config.xds.as_ref().is_none_or(|xds| xds.is_optional);
    shared.health.set_ready(is_ready).await;

    let mut told_to_stop = async || {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    told_to_stop().await;
    shutdown::run(&shared, &workers, told_to_stop()).await
}
