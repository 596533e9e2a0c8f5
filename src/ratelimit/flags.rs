//! The flags of `weir serve` that belong to this front end. A field's doc comment is its help text.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Map, Value as Json};

use super::metrics::statsd::{StatsdOptions, StatsdProtocol};
use super::options::RatelimitOptions;
use super::xds::XdsOptions;
use crate::net::address::Address;
use crate::net::channel::Remote;
use crate::policy::{Name, duration_flag};

/// A shorter `--statsd-interval` is raised to this.
const SHORTEST_STATSD_INTERVAL: Duration = Duration::from_millis(10);

/// The flags for `descriptors` files and for xDS.
#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Files of envoyproxy/ratelimit")]
pub struct Args {
    /// Also read that service's environment variables
    #[arg(long)]
    ratelimit_env: bool,
    /// Let several files share a domain
    #[arg(long)]
    pub merge_domains: bool,
    /// Read every file under a --policy folder, whatever its name
    #[arg(long)]
    pub read_every_file: bool,
    /// Start even if the files are missing or have mistakes, and limit nothing until they load
    #[arg(long)]
    pub policy_optional: bool,
    /// A refused request counts toward no limit
    #[arg(long)]
    all_or_nothing: bool,
    /// A request that passes some limits counts only toward those
    #[arg(long)]
    stop_increment: bool,
    /// A month is a calendar month rather than 30 days
    #[arg(long)]
    calendar_months: bool,
    /// Treat every rule as having quota_mode
    #[arg(long)]
    quota_mode: bool,
    /// Send these three headers
    #[arg(long, value_name = "LIMIT,REMAINING,RESET", value_parser = header_names)]
    descriptor_headers: Option<[Name; 3]>,
    /// Return the request and its rules' metadata as dynamic metadata
    #[arg(long)]
    descriptor_metadata: bool,
    /// Take configurations from this xDS server: HOST:PORT or https://HOST:PORT
    #[arg(long, value_name = "ADDRESS")]
    pub xds: Option<String>,
    #[arg(long, value_name = "ID", default_value = "default")]
    xds_node_id: String,
    #[arg(long, value_name = "JSON", default_value = "{}", value_parser = json_object)]
    xds_node_metadata: Map<String, Json>,
    /// gRPC metadata for the xDS server; repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = name_and_value)]
    xds_header: Vec<(String, String)>,
    #[arg(long, value_name = "PEM")]
    xds_ca: Option<PathBuf>,
    #[arg(long, value_name = "PEM")]
    xds_cert: Option<PathBuf>,
    #[arg(long, value_name = "PEM")]
    xds_key: Option<PathBuf>,
    /// The name in the xDS server's certificate, if it is not the host
    #[arg(long, value_name = "NAME")]
    xds_server_name: Option<String>,
    /// Be healthy before the first xDS configuration has come
    #[arg(long)]
    xds_optional: bool,
}

impl Args {
    /// Whether only one of `--xds-cert` and `--xds-key` is given.
    pub fn is_xds_identity_unpaired(&self) -> bool {
        self.xds_cert.is_some() != self.xds_key.is_some()
    }

    pub fn options(&self) -> RatelimitOptions {
        RatelimitOptions {
            all_or_nothing: self.all_or_nothing,
            stop_increment: self.stop_increment,
            calendar_months: self.calendar_months,
            quota_mode: self.quota_mode,
            headers: self.descriptor_headers.clone(),
            dynamic_metadata: self.descriptor_metadata,
        }
    }

    /// `None` without `--xds`.
    pub fn into_xds_options(self) -> Option<XdsOptions> {
        Some(XdsOptions {
            remote: Remote {
                address: self.xds?,
                ca: self.xds_ca,
                identity: self.xds_cert.zip(self.xds_key),
                server_name: self.xds_server_name,
            },
            node_id: self.xds_node_id,
            node_metadata: self.xds_node_metadata,
            headers: self.xds_header,
            is_optional: self.xds_optional,
        })
    }
}

/// The flags for StatsD. They are apart because the help lists them under "Monitoring".
#[derive(clap::Args)]
#[group(skip)]
pub struct StatsdArgs {
    /// Send the statistics of envoyproxy/ratelimit to this StatsD server
    #[arg(long, value_name = "HOST:PORT", value_parser = host_and_port)]
    statsd: Option<String>,
    #[arg(
        long,
        value_name = "PROTOCOL",
        default_value = "tcp",
        ignore_case = true
    )]
    statsd_protocol: StatsdProtocol,
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration_flag)]
    statsd_interval: Duration,
    /// For every statistic; repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = name_and_value)]
    statsd_tag: Vec<(String, String)>,
}

impl StatsdArgs {
    /// `None` without `--statsd`.
    pub fn into_options(self) -> Option<StatsdOptions> {
        Some(StatsdOptions {
            address: self.statsd?,
            protocol: self.statsd_protocol,
            interval: self.statsd_interval.max(SHORTEST_STATSD_INTERVAL),
            tags: self.statsd_tag,
        })
    }
}

fn header_names(text: &str) -> Result<[Name; 3], &'static str> {
    const EXPECTED: &str = "expected three header names";
    let mut names = Vec::new();
    for name in text.split(',').map(str::trim) {
        if http::HeaderName::try_from(name).is_err() {
            return Err(EXPECTED);
        }
        names.push(Name::from(name));
    }
    names.try_into().map_err(|_| EXPECTED)
}

fn json_object(text: &str) -> serde_json::Result<Map<String, Json>> {
    serde_json::from_str(text)
}

fn name_and_value(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.into(), value.into()))
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    match text.parse() {
        Ok(Address::Tcp(address)) => Ok(address),
        _ => Err("expected HOST:PORT"),
    }
}
