//! The settings of a running service.

use std::path::PathBuf;
use std::time::Duration;

use crate::limiter;
use crate::limiter::LoadOptions;
use crate::net::address::Address;
use crate::net::tls::TlsOptions;
use crate::ratelimit::metrics::statsd::StatsdOptions;
use crate::ratelimit::xds::XdsOptions;

pub struct Config {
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
    pub tls: Option<TlsOptions>,
    pub http_tls: bool,
    pub threads: usize,
    pub admin_token: Option<String>,
    pub max_connections: usize,
    pub max_subscribers: usize,
    pub max_connection_age: Option<Duration>,
    /// From failing the health check to closing the listeners.
    pub drain_delay: Duration,
    pub shutdown_timeout: Duration,
}

#[derive(Clone)]
pub struct WebhookOptions {
    pub url: http::Uri,
    /// Each signs every delivery, so that one can be replaced without a gap.
    pub secrets: Vec<Vec<u8>>,
    pub headers: Vec<(http::HeaderName, http::HeaderValue)>,
}

pub struct Monitoring {
    pub health_needs_policy: bool,
    pub health_needs_redis: bool,
    pub metrics_address: Option<Address>,
    pub metrics_path: String,
    pub debug_address: Option<Address>,
    pub statsd: Option<StatsdOptions>,
    pub traces: TraceOptions,
}

/// What is `None` here comes from the `OTEL_*` variables.
pub struct TraceOptions {
    pub is_on: Option<bool>,
    pub is_grpc: Option<bool>,
    pub ratio: Option<f64>,
    pub attributes: Vec<(String, String)>,
}
