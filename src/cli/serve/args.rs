//! All the settings of `weir serve`, and the server's configuration that they come to.
//!
//! The help lists the flags in the order of the fields.

use std::path::PathBuf;
use std::thread::available_parallelism;
use std::time::Duration;

use tracing::level_filters::LevelFilter;

use super::numbers::{count, ratio};
use super::{ledger, monitoring, security, storage};
use crate::engine::EngineOptions;
use crate::limiter::{LoadOptions, Options};
use crate::policy::duration_flag;
use crate::ratelimit::flags;
use crate::server::{Address, Config};

const SHORTEST_SECRET: usize = 16;
/// Long enough for the generated Envoy configuration to check the replica's health, and send it no
/// more. A call on a connection that is made just as the port closes would be lost.
const DRAIN_DELAY_ON_REDIS: Duration = Duration::from_secs(1);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);
const STREAM_DRAIN_TIMEOUT: Duration = Duration::from_secs(600);
/// A heading in the help.
const CONNECTIONS: &str = "Connections";

/// Every flag can also be set as WEIR_FLAG_NAME, or as `flag_name` in the settings file.
#[derive(clap::Args)]
pub struct Args {
    /// A policy file or folder; repeatable
    #[arg(long, value_name = "PATH")]
    policy: Vec<PathBuf>,
    /// A settings file: .yaml, .toml or .json
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// HOST:PORT or unix:PATH; repeatable
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8081")]
    grpc_addr: Vec<Address>,
    /// HOST:PORT or unix:PATH; repeatable
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080")]
    http_addr: Vec<Address>,
    /// Threads that serve connections [default: one for each core]
    #[arg(long, value_parser = |text: &str| count(text, 1, 1024))]
    threads: Option<usize>,
    /// Count everything and refuse nothing
    #[arg(long)]
    shadow: bool,
    /// The share of a limit past which a request counts as near it
    #[arg(long, value_name = "RATIO", default_value = "0.8", value_parser = ratio)]
    near_limit_ratio: f64,
    #[arg(long, default_value = "text", value_parser = ["text", "json"], ignore_case = true)]
    pub log_format: String,
    /// error, warn, info or debug. Administrative changes are logged at every level
    #[arg(long, default_value = "info")]
    pub log_level: LevelFilter,

    #[command(flatten)]
    storage: storage::Args,

    #[command(flatten)]
    security: security::Args,

    /// For gRPC, and as many again for HTTP
    #[arg(long, value_name = "COUNT", default_value = "4096", value_parser = |text: &str| count(text, 1, 1_000_000), help_heading = CONNECTIONS)]
    max_connections: usize,
    /// Usage streams, and as many readers of the ledger
    #[arg(long, value_name = "COUNT", default_value = "16", value_parser = |text: &str| count(text, 0, 1024), help_heading = CONNECTIONS)]
    max_subscribers: usize,
    /// Ask clients to reconnect after this long, so that they find new replicas
    #[arg(long, value_name = "DURATION", value_parser = duration_flag, help_heading = CONNECTIONS)]
    max_connection_age: Option<Duration>,
    /// On SIGTERM, keep serving for this long with the health check failing [default: 1s with --redis, otherwise 0s]
    #[arg(long, value_name = "DURATION", value_parser = duration_flag, help_heading = CONNECTIONS)]
    drain_delay: Option<Duration>,
    /// Then wait this long for accepted calls [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = duration_flag, help_heading = CONNECTIONS)]
    shutdown_timeout: Option<Duration>,
    /// Or this long, while ext_proc streams are open [default: 10m, or --shutdown-timeout if that is given]
    #[arg(long, value_name = "DURATION", value_parser = duration_flag, help_heading = CONNECTIONS)]
    stream_drain_timeout: Option<Duration>,

    #[command(flatten)]
    monitoring: monitoring::Args,

    #[command(flatten)]
    ratelimit: flags::Args,

    #[command(flatten)]
    ledger: ledger::Args,
}

impl Args {
    /// Whether any rules are to be loaded, from files or from xDS.
    pub fn names_rules(&self) -> bool {
        !self.policy.is_empty() || self.ratelimit.xds.is_some()
    }

    /// The mistakes that the parser of a single flag does not find.
    pub fn mistakes(&self) -> Vec<&'static str> {
        let storage = &self.storage;
        let security = &self.security;
        let is_short = |secret: &String| secret.len() < SHORTEST_SECRET;
        let mut mistakes = Vec::new();
        if storage.data_dir.is_some() && storage.redis.is_some() {
            mistakes.push("give only one of --data-dir and --redis");
        }
        if security.signing_key.iter().any(is_short) {
            mistakes.push("--signing-key needs at least 16 characters; try `openssl rand -hex 32`");
        }
        if security.admin_token.as_ref().is_some_and(is_short) {
            mistakes.push("--admin-token needs at least 16 characters; try `openssl rand -hex 32`");
        }
        if security.tls_cert.is_some() != security.tls_key.is_some() {
            mistakes.push("--tls-cert and --tls-key go together");
        }
        if storage.redis_cert.is_some() != storage.redis_key.is_some() {
            mistakes.push("--redis-cert and --redis-key go together");
        }
        if self.ratelimit.is_xds_identity_unpaired() {
            mistakes.push("--xds-cert and --xds-key go together");
        }
        if security.tls_cert.is_none() && (security.tls_client_ca.is_some() || security.http_tls) {
            mistakes.push("--tls-client-ca and --http-tls need --tls-cert");
        }
        if security.tls_client_name.is_some() && security.tls_client_ca.is_none() {
            mistakes.push("--tls-client-name needs --tls-client-ca");
        }
        if self.ledger.is_webhook_unpaired() {
            mistakes.push("--webhook-url and --webhook-secret go together");
        }
        if storage.redis_timeout == Some(Duration::ZERO) {
            mistakes.push("--redis-timeout must be above zero");
        }
        if storage.redis_password.is_some() && storage.redis_password_file.is_some() {
            mistakes.push("give only one of --redis-password and --redis-password-file");
        }
        mistakes
    }

    pub fn into_config(self) -> Config {
        let security = self.security;
        let load = LoadOptions {
            largest: self.storage.largest_fractional(),
            merge_domains: self.ratelimit.merge_domains,
            every_file: self.ratelimit.read_every_file,
        };
        // A secret that was read from a file often ends in a line break.
        let signing_keys = security.signing_key.iter().map(|key| key.trim().into());
        let admin_token = security
            .admin_token
            .as_ref()
            .map(|token| token.trim().into());
        let engine = EngineOptions {
            signing_keys: signing_keys.collect(),
            shadow: self.shadow,
            keeps_ledger: true,
            near_limit_ratio: self.near_limit_ratio,
            on_store_failure: self.storage.on_store_failure,
            // Only an administrator can ask for them.
            tracks_heaviest: admin_token.is_some(),
        };
        // Without Redis, there is no other replica for the calls to go to.
        let usual_drain_delay = if self.storage.redis.is_some() {
            DRAIN_DELAY_ON_REDIS
        } else {
            Duration::ZERO
        };
        let limiter = Options {
            stores: self.storage.into_options(self.ledger.stream_options()),
            engine,
            ratelimit: self.ratelimit.options(),
        };
        Config {
            policies: self.policy,
            load,
            is_policy_optional: self.ratelimit.policy_optional,
            monitoring: self.monitoring.into_options(),
            xds: self.ratelimit.into_xds_options(),
            limiter,
            webhook: self.ledger.into_webhook_options(),
            grpc_addresses: self.grpc_addr,
            http_addresses: self.http_addr,
            tls: security.tls_options(),
            http_tls: security.http_tls,
            threads: self.threads.unwrap_or_else(cores),
            admin_token,
            max_connections: self.max_connections,
            max_subscribers: self.max_subscribers,
            max_connection_age: self.max_connection_age.filter(|age| !age.is_zero()),
            drain_delay: self.drain_delay.unwrap_or(usual_drain_delay),
            shutdown_timeout: self.shutdown_timeout.unwrap_or(SHUTDOWN_TIMEOUT),
            // Whoever gives only --shutdown-timeout has chosen it to fit a grace period.
            stream_drain_timeout: self
                .stream_drain_timeout
                .or(self.shutdown_timeout)
                .unwrap_or(STREAM_DRAIN_TIMEOUT),
        }
    }
}

fn cores() -> usize {
    available_parallelism().map_or(1, usize::from)
}
