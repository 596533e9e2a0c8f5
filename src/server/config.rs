//! The settings of a running service.

use std::path::PathBuf;
use std::time::Duration;

use crate::limiter;
use crate::limiter::LoadOptions;
use crate::net::address::Address;
use crate::net::tls::TlsOptions;
use crate::ratelimit::metrics::statsd::StatsdOptions;
use crate::ratelimit::xds::XdsOptions;

/// All that the server is started with. None of it changes while it runs.
pub struct Config {
    /// The policy files and folders.
    pub policies: Vec<PathBuf>,
    pub load: LoadOptions,
    /// Start even if the policies do not load.
    pub is_policy_optional: bool,
    pub monitoring: Monitoring,
    pub xds: Option<XdsOptions>,
    pub limiter: limiter::Options,
    pub webhook: Option<WebhookOptions>,
    pub grpc_addresses: Vec<Address>,
    pub http_addresses: Vec<Address>,
    /// For gRPC, and with `http_tls` for HTTP too.
    pub tls: Option<TlsOptions>,
    pub http_tls: bool,
    /// How many threads serve connections.
    pub threads: usize,
    /// Without one, administration is off.
    pub admin_token: Option<String>,
    /// The most gRPC connections. HTTP may have as many again.
    pub max_connections: usize,
    /// The most usage streams. The ledger may have as many readers.
    pub max_subscribers: usize,
    /// Clients are asked to reconnect after this long, so that they find new replicas.
    pub max_connection_age: Option<Duration>,
    /// The least time from failing the health check to closing the listeners.
    pub drain_delay: Duration,
    /// How long a shutdown waits for accepted calls. Redis and the ledger each get as long again.
    pub shutdown_timeout: Duration,
    /// How long a shutdown waits for open ext_proc streams. The wait for calls is part of it.
    pub stream_drain_timeout: Duration,
}

/// Where the ledger's records are posted.
#[derive(Clone)]
pub struct WebhookOptions {
    pub url: http::Uri,
    /// Each signs every delivery, so that one can be replaced without a gap.
    pub secrets: Vec<Vec<u8>>,
    /// Further headers for every delivery.
    pub headers: Vec<(http::HeaderName, http::HeaderValue)>,
}

/// How the server is watched: health checks, further ports, StatsD and traces.
pub struct Monitoring {
    /// The health checks fail while no domain is loaded.
    pub health_needs_policy: bool,
    /// The health checks fail while no Redis server can be reached.
    pub health_needs_redis: bool,
    /// A further port that serves only the metrics, at `metrics_path`.
    pub metrics_address: Option<Address>,
    pub metrics_path: String,
    /// The debug port of envoyproxy/ratelimit.
    pub debug_address: Option<Address>,
    pub statsd: Option<StatsdOptions>,
    pub traces: TraceOptions,
}

/// How traces are sent. What is `None` here comes from the `OTEL_*` variables.
pub struct TraceOptions {
    pub is_on: Option<bool>,
    /// Whether they go over gRPC rather than HTTP.
    pub is_grpc: Option<bool>,
    /// The share of calls to trace, of those that bring no trace of their own.
    pub ratio: Option<f64>,
    /// Names and values that describe this service.
    pub attributes: Vec<(String, String)>,
}
