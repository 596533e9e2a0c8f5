//! The settings for envoyproxy/ratelimit's files and its xDS.

use std::path::PathBuf;

use super::RatelimitOptions;
use crate::cli::client::entry;
use crate::net::channel::Remote;
use crate::proto::v1::Entry;
use crate::server::XdsOptions;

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
    descriptor_headers: Option<[String; 3]>,
    /// Return the request and its rules' metadata as dynamic metadata
    #[arg(long)]
    descriptor_metadata: bool,
    /// Take configurations from this xDS server: HOST:PORT or https://HOST:PORT
    #[arg(long, value_name = "ADDRESS")]
    pub xds: Option<String>,
    #[arg(long, value_name = "ID", default_value = "default")]
    xds_node_id: String,
    #[arg(long, value_name = "JSON", default_value = "{}", value_parser = json_object)]
    xds_node_metadata: serde_json::Map<String, serde_json::Value>,
    /// gRPC metadata for the xDS server; repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = entry)]
    xds_header: Vec<Entry>,
    #[arg(long, value_name = "PEM")]
    xds_ca: Option<PathBuf>,
    #[arg(long, value_name = "PEM")]
    pub xds_cert: Option<PathBuf>,
    #[arg(long, value_name = "PEM")]
    pub xds_key: Option<PathBuf>,
    /// The name in the xDS server's certificate, if it is not the host
    #[arg(long, value_name = "NAME")]
    xds_server_name: Option<String>,
    /// Be healthy before the first xDS configuration has come
    #[arg(long)]
    xds_optional: bool,
}

fn header_names(text: &str) -> Result<[String; 3], &'static str> {
    let names = text.split(',').map(|name| {
        http::HeaderName::try_from(name.trim())
            .ok()
            .map(|_| name.trim().to_owned())
    });
    names
        .collect::<Option<Vec<_>>>()
        .and_then(|names| names.try_into().ok())
        .ok_or("expected three header names")
}

fn json_object(text: &str) -> serde_json::Result<serde_json::Map<String, serde_json::Value>> {
    serde_json::from_str(text)
}

impl Args {
    pub fn into_options(self) -> (RatelimitOptions, Option<XdsOptions>) {
        let ratelimit = RatelimitOptions {
            all_or_nothing: self.all_or_nothing,
            stop_increment: self.stop_increment,
            calendar_months: self.calendar_months,
            quota_mode: self.quota_mode,
            headers: self.descriptor_headers.map(|names| names.map(Into::into)),
            dynamic_metadata: self.descriptor_metadata,
        };
        let xds = self.xds.map(|address| XdsOptions {
            remote: Remote {
                address,
                ca: self.xds_ca,
                identity: self.xds_cert.zip(self.xds_key),
                server_name: self.xds_server_name,
            },
            node_id: self.xds_node_id,
            node_metadata: self.xds_node_metadata,
            headers: self
                .xds_header
                .into_iter()
                .map(|header| (header.key, header.value))
                .collect(),
            is_optional: self.xds_optional,
        });
        (ratelimit, xds)
    }
}
