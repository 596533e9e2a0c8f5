//! The settings for health checks, further ports, StatsD and traces.

use super::numbers::ratio;
use crate::cli::client::entry;
use crate::proto::v1::Entry;
use crate::ratelimit::flags::StatsdArgs;
use crate::server::{Address, Monitoring, TraceOptions};

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Monitoring")]
pub struct Args {
    /// Fail the health checks while no domain is loaded
    #[arg(long)]
    health_needs_policy: bool,
    /// Fail them while no Redis server can be reached
    #[arg(long)]
    health_needs_redis: bool,
    /// A further port that serves only the metrics
    #[arg(long, value_name = "ADDRESS")]
    metrics_addr: Option<Address>,
    /// Their path on that port
    #[arg(long, value_name = "PATH", default_value = "/metrics")]
    metrics_path: String,
    /// A port for the /rlconfig and /stats of envoyproxy/ratelimit
    #[arg(long, value_name = "ADDRESS")]
    debug_addr: Option<Address>,
    #[command(flatten)]
    statsd: StatsdArgs,
    /// Whether to send traces, as the OTEL_* variables describe [default: if those name an endpoint]
    #[arg(long, value_name = "EXPORTER", value_parser = ["otlp", "none"], ignore_case = true)]
    traces: Option<String>,
    /// In place of OTEL_EXPORTER_OTLP_PROTOCOL
    #[arg(long, value_name = "PROTOCOL", value_parser = ["http", "grpc"], ignore_case = true)]
    trace_protocol: Option<String>,
    /// The share of calls to trace, of those that bring no trace of their own
    #[arg(long, value_name = "RATIO", value_parser = ratio)]
    trace_ratio: Option<f64>,
    /// Describes this service, as in service.name=weir; repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = entry)]
    trace_attribute: Vec<Entry>,
}

/// Each entry as its name and its value.
fn pairs(entries: Vec<Entry>) -> Vec<(String, String)> {
    entries
        .into_iter()
        .map(|entry| (entry.key, entry.value))
        .collect()
}

impl Args {
    pub fn into_options(self) -> Monitoring {
        Monitoring {
            health_needs_policy: self.health_needs_policy,
            health_needs_redis: self.health_needs_redis,
            metrics_address: self.metrics_addr,
            metrics_path: format!("/{}", self.metrics_path.trim_start_matches('/')),
            debug_address: self.debug_addr,
            statsd: self.statsd.into_options(),
            traces: TraceOptions {
                is_on: self
                    .traces
                    .map(|exporter| exporter.eq_ignore_ascii_case("otlp")),
                is_grpc: self
                    .trace_protocol
                    .map(|protocol| protocol.eq_ignore_ascii_case("grpc")),
                ratio: self.trace_ratio,
                attributes: pairs(self.trace_attribute),
            },
        }
    }
}
