//! The flags that say how to reach a server, and the connection that they make.

use std::path::PathBuf;

use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;

use crate::net::channel::Remote;
use crate::proto::v1::admin_client::AdminClient;

/// The largest message that is taken from the admin service or the ledger, in bytes.
pub const LARGEST_REPLY: usize = 64 << 20;
/// The page size that listings ask for, which is the most that the server gives.
pub const LARGEST_PAGE: u32 = 10_000;

// The flags that say where a server is. clap would take a doc comment here for help text.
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
        let remote = Remote {
            address: self.addr,
            ca: self.ca,
            identity: self.cert.zip(self.key),
            server_name: None,
        };
        remote.connect().await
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

/// Puts the admin token on every call.
#[derive(Clone)]
pub struct Bearer(AsciiMetadataValue);

/// A connection whose calls carry the admin token.
pub type Authorized = InterceptedService<Channel, Bearer>;
/// A client of the admin service.
pub type Admin = AdminClient<Authorized>;

impl Interceptor for Bearer {
    fn call(&mut self, mut call: tonic::Request<()>) -> Result<tonic::Request<()>, tonic::Status> {
        call.metadata_mut().insert("authorization", self.0.clone());
        Ok(call)
    }
}

impl WithToken {
    pub async fn connect(self) -> Result<Authorized, String> {
        let token = self
            .token
            .ok_or("give the server's admin token with --token or WEIR_ADMIN_TOKEN")?;
        let header = format!("Bearer {}", token.trim())
            .parse()
            .map_err(|_| "the token must be printable ASCII")?;
        let channel = self.server.connect().await?;
        Ok(InterceptedService::new(channel, Bearer(header)))
    }

    /// Connects to the admin service.
    pub async fn admin(self) -> Result<Admin, String> {
        Ok(AdminClient::new(self.connect().await?).max_decoding_message_size(LARGEST_REPLY))
    }
}
