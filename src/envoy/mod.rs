//! Writes an Envoy configuration that cannot disagree with the policy.

pub mod bootstrap;
pub mod clusters;
pub mod descriptors;
pub mod ext_proc;
pub mod filters;
pub mod warnings;
pub mod yaml;

use std::time::Duration;

use crate::policy::{Policy, duration_flag};
pub use warnings::warnings;

const FILTER_ONLY_ADVICE: &str = "\
# `clusters` go beside your own, and `routes` stand for those of your API's virtual host. Every other
# key is a setting of your HTTP connection manager that the limits depend on. Put the first of the
# `http_filters` ahead of your authentication and the others after it, before the router.
";

#[derive(clap::Args)]
pub struct Options {
    /// Your API
    #[arg(long, value_name = "HOST:PORT", value_parser = host_port, required_unless_present = "filter_only")]
    upstream: Option<HostPort>,
    /// Where Envoy takes requests
    #[arg(long, value_name = "IP:PORT", value_parser = host_port, default_value = "127.0.0.1:10000")]
    listen: HostPort,
    /// Where Envoy finds Weir's gRPC port; repeat it for each replica, or give a name that has all
    #[arg(long, value_name = "HOST:PORT", value_parser = host_port, value_delimiter = ',', default_value = "127.0.0.1:8081")]
    grpc_addr: Vec<HostPort>,
    /// Where Envoy finds Weir's HTTP port; repeatable too
    #[arg(long, value_name = "HOST:PORT", value_parser = host_port, value_delimiter = ',', default_value = "127.0.0.1:8080")]
    http_addr: Vec<HostPort>,
    /// How long Envoy waits for Weir. It also runs while Envoy itself is busy
    #[arg(long, value_name = "DURATION", value_parser = duration_flag, default_value = "5s")]
    timeout: Duration,
    /// How long your API may take over a whole response; 0 for no limit
    #[arg(long, value_name = "DURATION", value_parser = duration_flag, default_value = "0")]
    route_timeout: Duration,
    /// How many proxies of yours stand before Envoy, each adding to X-Forwarded-For
    #[arg(long, value_name = "COUNT", default_value_t = 0)]
    trusted_hops: u32,
    /// Serve Envoy's own metrics here, at /stats/prometheus
    #[arg(long, value_name = "IP:PORT", value_parser = host_port)]
    metrics_listen: Option<HostPort>,
    /// Print only the parts that go into a configuration which you already have
    #[arg(long)]
    filter_only: bool,
}

type HostPort = (String, u16);

fn host_port(text: &str) -> Result<HostPort, &'static str> {
    let (host, port) = text
        .rsplit_once(':')
        .filter(|(host, _)| !host.is_empty() && !host.contains('/'))
        .ok_or("expected HOST:PORT")?;
    Ok((
        host.trim_matches(['[', ']']).into(),
        port.parse().map_err(|_| "expected HOST:PORT")?,
    ))
}

pub fn generate(policy: &Policy, options: &Options) -> Result<String, yaml_rust2::EmitError> {
    let heading = format!(
        "# Written by `weir envoy-config` for the domain {}. Write it again when the policy changes.",
        policy.domain
    );
    let (advice, config) = match &options.upstream {
        Some(upstream) if !options.filter_only => ("", bootstrap::whole(policy, options, upstream)),
        _ => (FILTER_ONLY_ADVICE, bootstrap::parts(policy, options)),
    };
    let door = match ext_proc::reason(policy) {
        Some(reason) => format!("# It uses the ext_proc filter, because {reason}."),
        None => "# It uses the rate-limit filter, because the policy needs no body.".into(),
    };
    Ok(format!(
        "{heading}\n{door}\n{advice}{}",
        yaml::emit(&config)?
    ))
}
