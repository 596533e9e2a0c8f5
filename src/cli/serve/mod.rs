//! `weir serve`: its settings, and the logs.

mod monitoring;
mod numbers;
mod webhook;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::prelude::*;

use crate::backend::{DEFAULT_MAX_KEYS, DEFAULT_MAX_MARKS, DEFAULT_MAX_OVERRIDES};
use crate::backend::{Location, StoreOptions};
use crate::cli::exit::Exit;
use crate::cli::settings;
use crate::engine::EngineOptions;
use crate::limit::{LARGEST_FRACTIONAL_ON_REDIS, LARGEST_LIMIT};
use crate::limiter::{LoadOptions, Options};
use crate::policy::{Fallback, duration_flag};
use crate::server;
use crate::server::{Address, Config, TlsOptions};
use crate::store::connection::RedisOptions;
use numbers::{count, ratio};

const SHORTEST_SECRET: usize = 16;
const STORE: &str = "Storage";
const SECURITY: &str = "Security";
const LIMITS: &str = "Connections";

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
    log_format: String,
    /// error, warn, info or debug. Administrative changes are logged at every level
    #[arg(long, default_value = "info")]
    log_level: LevelFilter,

    /// Save the state in this folder
    #[arg(long, value_name = "FOLDER", help_heading = STORE)]
    data_dir: Option<PathBuf>,
    /// The most counters in memory; past it, a caller with no override that needs a new one gets 503
    #[arg(long, value_name = "COUNT", default_value_t = DEFAULT_MAX_KEYS, value_parser = |text: &str| count(text, 1, 4_000_000_000), help_heading = STORE)]
    max_keys: usize,
    /// The same for the marks of used receipts, tokens and request ids
    #[arg(long, value_name = "COUNT", default_value_t = DEFAULT_MAX_MARKS, value_parser = |text: &str| count(text, 1, 4_000_000_000), help_heading = STORE)]
    max_marks: usize,
    /// The most overrides set at run time. Every replica has them all in memory
    #[arg(long, value_name = "COUNT", default_value_t = DEFAULT_MAX_OVERRIDES, value_parser = |text: &str| count(text, 0, 4_000_000_000), help_heading = STORE)]
    max_overrides: usize,
    /// Keep the state in Redis or Valkey: redis://, rediss://, redis+sentinel:// or redis+unix://
    #[arg(long, value_name = "URL", help_heading = STORE)]
    redis: Option<String>,
    #[arg(long, value_name = "TEXT", default_value = "weir:", help_heading = STORE)]
    redis_prefix: String,
    /// How long a decision waits for Redis [default: nearly as long as its caller does, up to 1s]
    #[arg(long, value_name = "DURATION", value_parser = duration_flag, help_heading = STORE)]
    redis_timeout: Option<Duration>,
    /// In place of a password in the URL
    #[arg(long, value_name = "PASSWORD", help_heading = STORE)]
    redis_password: Option<String>,
    /// Holds the password, and is read again when it changes
    #[arg(long, value_name = "FILE", help_heading = STORE)]
    redis_password_file: Option<PathBuf>,
    #[arg(long, value_name = "[USER:]PASSWORD", help_heading = STORE)]
    redis_sentinel_password: Option<String>,
    /// Trust this authority rather than the system's
    #[arg(long, value_name = "PEM", help_heading = STORE)]
    redis_ca: Option<PathBuf>,
    #[arg(long, value_name = "PEM", help_heading = STORE)]
    redis_cert: Option<PathBuf>,
    #[arg(long, value_name = "PEM", help_heading = STORE)]
    redis_key: Option<PathBuf>,
    /// The name in Redis's certificate, if it is not the host
    #[arg(long, value_name = "NAME", help_heading = STORE)]
    redis_server_name: Option<String>,
    /// Accept any certificate from Redis, and so from whoever poses as it
    #[arg(long, help_heading = STORE)]
    redis_insecure_skip_verify: bool,
    /// allow, deny or local: what to do without Redis, unless the policy says
    #[arg(long, value_name = "CHOICE", default_value = "local", value_parser = fallback, help_heading = STORE)]
    on_store_failure: Fallback,

    /// Signs receipts and tokens; repeatable. The first signs, and all are accepted
    #[arg(long, value_name = "SECRET", help_heading = SECURITY)]
    signing_key: Vec<String>,
    /// Switches administration on
    #[arg(long, value_name = "SECRET", help_heading = SECURITY)]
    admin_token: Option<String>,
    /// Serve gRPC over TLS
    #[arg(long, value_name = "PEM", help_heading = SECURITY)]
    tls_cert: Option<PathBuf>,
    #[arg(long, value_name = "PEM", help_heading = SECURITY)]
    tls_key: Option<PathBuf>,
    /// Require a client certificate from this authority
    #[arg(long, value_name = "PEM", help_heading = SECURITY)]
    tls_client_ca: Option<PathBuf>,
    /// And require it to be valid for this name, or to have this URI
    #[arg(long, value_name = "NAME", help_heading = SECURITY)]
    tls_client_name: Option<String>,
    /// Use the same TLS settings for HTTP
    #[arg(long, help_heading = SECURITY)]
    http_tls: bool,

    /// For gRPC, and as many again for HTTP
    #[arg(long, value_name = "COUNT", default_value = "4096", value_parser = |text: &str| count(text, 1, 1_000_000), help_heading = LIMITS)]
    max_connections: usize,
    /// Usage streams, and as many readers of the ledger
    #[arg(long, value_name = "COUNT", default_value = "16", value_parser = |text: &str| count(text, 0, 1024), help_heading = LIMITS)]
    max_subscribers: usize,
    /// Ask clients to reconnect after this long, so that they find new replicas
    #[arg(long, value_name = "DURATION", value_parser = duration_flag, help_heading = LIMITS)]
    max_connection_age: Option<Duration>,
    /// On SIGTERM, keep serving for this long with the health check failing
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = duration_flag, help_heading = LIMITS)]
    drain_delay: Duration,
    /// Then wait this long for accepted calls
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration_flag, help_heading = LIMITS)]
    shutdown_timeout: Duration,

    #[command(flatten)]
    monitoring: monitoring::Args,

    #[command(flatten)]
    ratelimit: crate::ratelimit::flags::Args,

    #[command(flatten)]
    ledger: webhook::Args,
}

fn fallback(text: &str) -> Result<Fallback, &'static str> {
    let found = Fallback::ALL
        .into_iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    found
        .map(|(_, fallback)| fallback)
        .ok_or("expected allow, deny or local")
}

/// `is_ratelimit` says that Weir was started as envoyproxy/ratelimit.
pub fn run(flags: &clap::ArgMatches, is_ratelimit: bool) -> Exit {
    let settings::Resolved {
        args,
        warnings,
        mut mistakes,
    } = settings::resolve::<Args>(flags, std::env::vars_os(), is_ratelimit);
    let args: Args = args?;
    // After a mistake, the policy may well be in a setting that could not be read.
    if mistakes.is_empty() && args.policy.is_empty() && args.ratelimit.xds.is_none() {
        mistakes.push("give --policy with a file or folder; `weir init` writes a starter".into());
    }
    mistakes.extend(args.mistakes());
    if !mistakes.is_empty() {
        return Err(mistakes.join("\nerror: ").into());
    }
    start_logging(&args);
    warnings
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    Ok(match server::run(args.into_config()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            error
                .to_string()
                .lines()
                .for_each(|line| tracing::error!(target: "weir::start", "{line}"));
            ExitCode::FAILURE
        }
    })
}

fn start_logging(args: &Args) {
    let targets = [
        ("weir", args.log_level.max(LevelFilter::ERROR)),
        ("weir::audit", LevelFilter::INFO),
    ];
    let filter = tracing_subscriber::filter::Targets::new()
        .with_targets(targets)
        .with_default(args.log_level.min(LevelFilter::WARN));
    // A full disk under the log must not take the process down with it.
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    let layer = match args.log_format.eq_ignore_ascii_case("json") {
        true => layer.json().flatten_event(true).boxed(),
        false => layer
            .with_target(false)
            .with_ansi(std::io::stderr().is_terminal())
            .boxed(),
    };
    tracing_subscriber::registry()
        .with(layer)
        .with(filter)
        .init();
}

impl Args {
    /// What no one setting shows by itself.
    fn mistakes(&self) -> Vec<String> {
        let is_short = |secret: &String| secret.len() < SHORTEST_SECRET;
        let unpaired = |a: &Option<PathBuf>, b: &Option<PathBuf>| a.is_some() != b.is_some();
        let checks = [
            (
                self.data_dir.is_some() && self.redis.is_some(),
                "give only one of --data-dir and --redis",
            ),
            (
                self.signing_key.iter().any(is_short),
                "--signing-key needs at least 16 characters; try `openssl rand -hex 32`",
            ),
            (
                self.admin_token.iter().any(is_short),
                "--admin-token needs at least 16 characters; try `openssl rand -hex 32`",
            ),
            (
                unpaired(&self.tls_cert, &self.tls_key),
                "--tls-cert and --tls-key go together",
            ),
            (
                unpaired(&self.redis_cert, &self.redis_key),
                "--redis-cert and --redis-key go together",
            ),
            (
                self.ratelimit.is_xds_identity_unpaired(),
                "--xds-cert and --xds-key go together",
            ),
            (
                self.tls_cert.is_none() && (self.tls_client_ca.is_some() || self.http_tls),
                "--tls-client-ca and --http-tls need --tls-cert",
            ),
            (
                self.tls_client_name.is_some() && self.tls_client_ca.is_none(),
                "--tls-client-name needs --tls-client-ca",
            ),
            (
                self.ledger.is_unpaired(),
                "--webhook-url and --webhook-secret go together",
            ),
            (
                self.redis_timeout == Some(Duration::ZERO),
                "--redis-timeout must be above zero",
            ),
            (
                self.redis_password.is_some() && self.redis_password_file.is_some(),
                "give only one of --redis-password and --redis-password-file",
            ),
        ];
        checks
            .into_iter()
            .filter(|(is_wrong, _)| *is_wrong)
            .map(|(_, message)| message.into())
            .collect()
    }

    fn into_config(self) -> Config {
        let largest = if self.redis.is_some() {
            LARGEST_FRACTIONAL_ON_REDIS
        } else {
            LARGEST_LIMIT
        };
        let redis = self.redis.map(|url| RedisOptions {
            url,
            prefix: self.redis_prefix,
            timeout: self.redis_timeout,
            password: self.redis_password,
            password_file: self.redis_password_file,
            server_name: self.redis_server_name,
            skips_verification: self.redis_insecure_skip_verify,
            sentinel_password: self.redis_sentinel_password,
            ca: self.redis_ca,
            identity: self.redis_cert.zip(self.redis_key),
        });
        let load = LoadOptions {
            largest,
            merge_domains: self.ratelimit.merge_domains,
            every_file: self.ratelimit.read_every_file,
        };
        let is_policy_optional = self.ratelimit.policy_optional;
        let ratelimit = self.ratelimit.options();
        let xds = self.ratelimit.into_xds_options();
        let tls = self.tls_cert.zip(self.tls_key);
        let (stream, webhook) = self.ledger.into_options();
        let location = match (redis, self.data_dir) {
            (Some(redis), _) => Location::Redis(redis.into()),
            (None, Some(folder)) => Location::DataFolder(folder),
            (None, None) => Location::Memory,
        };
        let stores = StoreOptions {
            location,
            max_keys: self.max_keys,
            max_marks: self.max_marks,
            max_overrides: self.max_overrides,
            stream,
        };
        Config {
            webhook,
            policies: self.policy,
            load,
            is_policy_optional,
            monitoring: self.monitoring.into_options(),
            xds,
            limiter: Options {
                stores,
                ratelimit,
                engine: EngineOptions {
                    signing_keys: self
                        .signing_key
                        .iter()
                        .map(|key| key.trim().into())
                        .collect(),
                    shadow: self.shadow,
                    keeps_ledger: true,
                    near_limit_ratio: self.near_limit_ratio,
                    on_store_failure: self.on_store_failure,
                    tracks_heaviest: self.admin_token.is_some(),
                },
            },
            grpc_addresses: self.grpc_addr,
            http_addresses: self.http_addr,
            tls: tls.map(|(cert, key)| TlsOptions {
                cert,
                key,
                client_ca: self.tls_client_ca,
                client_name: self.tls_client_name,
            }),
            http_tls: self.http_tls,
            threads: self
                .threads
                .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from)),
            admin_token: self.admin_token.map(|token| token.trim().into()),
            max_connections: self.max_connections,
            max_subscribers: self.max_subscribers,
            max_connection_age: self.max_connection_age.filter(|age| !age.is_zero()),
            drain_delay: self.drain_delay,
            shutdown_timeout: self.shutdown_timeout,
        }
    }
}
