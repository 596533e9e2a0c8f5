//! The settings for where the state is kept.

use std::path::PathBuf;
use std::time::Duration;

use super::numbers::count;
use crate::backend::{
    DEFAULT_MAX_KEYS, DEFAULT_MAX_MARKS, DEFAULT_MAX_OVERRIDES, Location, StoreOptions,
};
use crate::ledger::StreamOptions;
use crate::limit::{LARGEST_FRACTIONAL_ON_REDIS, LARGEST_LIMIT};
use crate::policy::{Fallback, duration_flag};
use crate::store::connection::RedisOptions;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Storage")]
pub struct Args {
    /// Save the state in this folder
    #[arg(long, value_name = "FOLDER")]
    pub data_dir: Option<PathBuf>,
    /// The most counters in memory; past it, a caller with no override that needs a new one gets 503
    #[arg(long, value_name = "COUNT", default_value_t = DEFAULT_MAX_KEYS, value_parser = |text: &str| count(text, 1, 4_000_000_000))]
    max_keys: usize,
    /// The same for the marks of used receipts, tokens and request ids
    #[arg(long, value_name = "COUNT", default_value_t = DEFAULT_MAX_MARKS, value_parser = |text: &str| count(text, 1, 4_000_000_000))]
    max_marks: usize,
    /// The most overrides set at run time. Every replica has them all in memory
    #[arg(long, value_name = "COUNT", default_value_t = DEFAULT_MAX_OVERRIDES, value_parser = |text: &str| count(text, 0, 4_000_000_000))]
    max_overrides: usize,
    /// Keep the state in Redis or Valkey: redis://, rediss://, redis+sentinel:// or redis+unix://
    #[arg(long, value_name = "URL")]
    pub redis: Option<String>,
    #[arg(long, value_name = "TEXT", default_value = "weir:")]
    redis_prefix: String,
    /// How long a decision waits for Redis [default: nearly as long as its caller does, up to 1s]
    #[arg(long, value_name = "DURATION", value_parser = duration_flag)]
    pub redis_timeout: Option<Duration>,
    /// In place of a password in the URL
    #[arg(long, value_name = "PASSWORD")]
    pub redis_password: Option<String>,
    /// Holds the password, and is read again when it changes
    #[arg(long, value_name = "FILE")]
    pub redis_password_file: Option<PathBuf>,
    #[arg(long, value_name = "[USER:]PASSWORD")]
    redis_sentinel_password: Option<String>,
    /// Trust this authority rather than the system's
    #[arg(long, value_name = "PEM")]
    redis_ca: Option<PathBuf>,
    #[arg(long, value_name = "PEM")]
    pub redis_cert: Option<PathBuf>,
    #[arg(long, value_name = "PEM")]
    pub redis_key: Option<PathBuf>,
    /// The name in Redis's certificate, if it is not the host
    #[arg(long, value_name = "NAME")]
    redis_server_name: Option<String>,
    /// Accept any certificate from Redis, and so from whoever poses as it
    #[arg(long)]
    redis_insecure_skip_verify: bool,
    /// allow, deny or local: what to do without Redis, unless the policy says
    #[arg(long, value_name = "CHOICE", default_value = "local", value_parser = fallback)]
    pub on_store_failure: Fallback,
}

impl Args {
    /// The largest limit with fractions that the chosen store counts exactly.
    pub fn largest_fractional(&self) -> i64 {
        if self.redis.is_some() {
            LARGEST_FRACTIONAL_ON_REDIS
        } else {
            LARGEST_LIMIT
        }
    }

    pub fn into_options(self, stream: StreamOptions) -> StoreOptions {
        let location = if let Some(url) = self.redis {
            let redis = RedisOptions {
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
            };
            Location::Redis(redis.into())
        } else if let Some(folder) = self.data_dir {
            Location::DataFolder(folder)
        } else {
            Location::Memory
        };
        StoreOptions {
            location,
            max_keys: self.max_keys,
            max_marks: self.max_marks,
            max_overrides: self.max_overrides,
            stream,
        }
    }
}

fn fallback(text: &str) -> Result<Fallback, &'static str> {
    for (name, fallback) in Fallback::ALL {
        if name.eq_ignore_ascii_case(text.trim()) {
            return Ok(fallback);
        }
    }
    Err("expected allow, deny or local")
}
