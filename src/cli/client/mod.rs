//! What the commands that talk to a running server share.

pub mod admin;
pub mod ask;
mod backup;
mod output;
mod overrides;
pub mod records;
pub mod report;
mod sheet;
pub mod usage;
pub mod watch;

use std::path::PathBuf;

use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;

use crate::net::channel::Remote;
use crate::proto::v1;
use crate::proto::v1::admin_client::AdminClient;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Server {
    /// The server's gRPC address: HOST:PORT, https://HOST:PORT or unix:PATH
    #[arg(
        long,
        global = true,
        env = "WEIR_ADDR",
        default_value = "127.0.0.1:8081"
    )]
    addr: String,
    /// Use TLS, and trust this authority
    #[arg(long, global = true, value_name = "PEM")]
    ca: Option<PathBuf>,
    /// This client's certificate
    #[arg(long, global = true, value_name = "PEM", requires = "key")]
    cert: Option<PathBuf>,
    /// The certificate's key
    #[arg(long, global = true, value_name = "PEM", requires = "cert")]
    key: Option<PathBuf>,
}

impl Server {
    pub async fn connect(self) -> Result<Channel, String> {
        Remote {
            address: self.addr,
            ca: self.ca,
            identity: self.cert.zip(self.key),
            server_name: None,
        }
        .connect()
        .await
    }
}

/// A server, for what needs its admin token.
#[derive(clap::Args)]
pub struct WithToken {
    /// The server's admin token
    #[arg(long, global = true, env = "WEIR_ADMIN_TOKEN", hide_env_values = true)]
    token: Option<String>,
    #[command(flatten)]
    server: Server,
}

#[derive(Clone)]
pub struct Bearer(AsciiMetadataValue);

type Authorized = InterceptedService<Channel, Bearer>;
type Admin = AdminClient<Authorized>;

impl Interceptor for Bearer {
    fn call(&mut self, mut call: tonic::Request<()>) -> Result<tonic::Request<()>, tonic::Status> {
        call.metadata_mut().insert("authorization", self.0.clone());
        Ok(call)
    }
}

impl WithToken {
    async fn connect(self) -> Result<Authorized, String> {
        let token = self
            .token
            .ok_or("give the server's admin token with --token or WEIR_ADMIN_TOKEN")?;
        let header = format!("Bearer {}", token.trim())
            .parse()
            .map_err(|_| "the token must be printable ASCII")?;
        Ok(InterceptedService::new(
            self.server.connect().await?,
            Bearer(header),
        ))
    }

    async fn admin(self) -> Result<Admin, String> {
        Ok(AdminClient::new(self.connect().await?).max_decoding_message_size(64 << 20))
    }
}

/// A domain and some of its attributes.
#[derive(clap::Args)]
pub struct Subject {
    pub domain: String,
    /// A secret may be given as its fingerprint
    #[arg(value_name = "NAME=VALUE", value_parser = entry)]
    pub attributes: Vec<v1::Entry>,
}

impl Subject {
    pub fn message(self) -> Option<v1::Subject> {
        Some(v1::Subject {
            domain: self.domain,
            attributes: self.attributes,
        })
    }
}

pub fn entry(text: &str) -> Result<v1::Entry, &'static str> {
    text.split_once('=')
        .map(|(key, value)| v1::Entry {
            key: key.into(),
            value: value.into(),
        })
        .ok_or("expected NAME=VALUE")
}

pub fn time(time: Option<prost_types::Timestamp>) -> String {
    time.map_or("-".into(), |time| {
        crate::clock::rfc3339(crate::proto::millis(time))
    })
}

pub fn limit_table(limits: &[v1::LimitStatus]) -> String {
    let row = |limit: &v1::LimitStatus| {
        let name = if limit.shadow {
            format!("{} (shadow)", limit.name)
        } else {
            limit.name.clone()
        };
        vec![
            name,
            limit.used.clone(),
            limit.capacity.clone(),
            limit.remaining.clone(),
            time(limit.reset_time),
            match limit.overage.as_str() {
                _ if limit.repeated => "this id was granted before".into(),
                _ if limit.banned => "banned".into(),
                "" => String::new(),
                overage => format!("overage {overage}"),
            },
        ]
    };
    let heading = ["LIMIT", "USED", "OF", "REMAINING", "RESETS"]
        .map(String::from)
        .to_vec();
    super::table(
        &[heading]
            .into_iter()
            .chain(limits.iter().map(row))
            .collect::<Vec<_>>(),
    )
}
