//! The flags of `weir envoy-config`.

use std::time::Duration;

use crate::policy::duration_flag;

/// What the configuration depends on besides the policy.
#[derive(clap::Args)]
pub struct Options {
    /// Your API
    #[arg(long, value_name = "HOST:PORT", value_parser = host_port, required_unless_present = "filter_only")]
    pub(super) upstream: Option<HostPort>,
    /// Where Envoy takes requests
    #[arg(long, value_name = "IP:PORT", value_parser = host_port, default_value = "127.0.0.1:10000")]
    pub(super) listen: HostPort,
    /// Where Envoy finds Weir's gRPC port; repeat it for each replica, or give a name that has all
    #[arg(long, value_name = "HOST:PORT", value_parser = host_port, value_delimiter = ',', default_value = "127.0.0.1:8081")]
    pub(super) grpc_addr: Vec<HostPort>,
    /// Where Envoy finds Weir's HTTP port; repeatable too
    #[arg(long, value_name = "HOST:PORT", value_parser = host_port, value_delimiter = ',', default_value = "127.0.0.1:8080")]
    pub(super) http_addr: Vec<HostPort>,
    /// How long Envoy waits for Weir's answer or, with ext_proc, for any sign of life from it
    #[arg(long, value_name = "DURATION", value_parser = duration_flag, default_value = "5s")]
    pub(super) timeout: Duration,
    /// How long your API may take over a whole response; 0 for no limit
    #[arg(long, value_name = "DURATION", value_parser = duration_flag, default_value = "0")]
    pub(super) route_timeout: Duration,
    /// How many proxies of yours stand before Envoy, each adding to X-Forwarded-For
    #[arg(long, value_name = "COUNT", default_value_t = 0)]
    pub(super) trusted_hops: u32,
    /// Serve Envoy's own metrics here, at /stats/prometheus
    #[arg(long, value_name = "IP:PORT", value_parser = host_port)]
    pub(super) metrics_listen: Option<HostPort>,
    /// Print only the parts that go into a configuration which you already have
    #[arg(long)]
    pub(super) filter_only: bool,
}

/// An address as a flag gives it.
#[derive(Clone)]
pub struct HostPort {
    /// A DNS name or an IP address.
    pub host: String,
    pub port: u16,
}

fn host_port(text: &str) -> Result<HostPort, &'static str> {
    const EXPECTED: &str = "expected HOST:PORT";
    let (host, port) = text.rsplit_once(':').ok_or(EXPECTED)?;
    // With a slash it is a URL, such as `http://api:3000`.
    if host.is_empty() || host.contains('/') {
        return Err(EXPECTED);
    }
    Ok(HostPort {
        // Envoy takes an IPv6 address without its brackets.
        host: host.trim_matches(['[', ']']).into(),
        port: port.parse().map_err(|_| EXPECTED)?,
    })
}
