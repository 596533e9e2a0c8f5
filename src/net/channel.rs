//! Opens gRPC connections to other programs: for the command line, and to an xDS server.

use std::error::Error;
use std::path::PathBuf;
use std::time::Duration;

use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

use crate::text::read_pem;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const TCP_KEEPALIVE: Duration = Duration::from_secs(30);

/// A gRPC server, and how to reach it.
#[derive(Clone, Default)]
pub struct Remote {
    /// `HOST:PORT`, `https://HOST:PORT` or `unix:PATH`. A certificate implies TLS.
    pub address: String,
    /// The authority to trust, in place of the system's.
    pub ca: Option<PathBuf>,
    /// The client's certificate and its key, for mutual TLS.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The name in the server's certificate, if it is not the host.
    pub server_name: Option<String>,
}

impl Remote {
    pub async fn connect(&self) -> Result<Channel, String> {
        self.try_connect().await.map_err(|error| {
            // tonic's own error says only "transport error", so its root cause is shown.
            format!("cannot reach {}: {}", self.address, root_cause(&*error))
        })
    }

    async fn try_connect(&self) -> Result<Channel, Box<dyn Error + Send + Sync>> {
        let mut endpoint = Endpoint::from_shared(self.url())?
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_keepalive(Some(TCP_KEEPALIVE));
        if self.is_tls() {
            endpoint = endpoint.tls_config(self.tls_config()?)?;
        }
        Ok(endpoint.connect().await?)
    }

    fn is_tls(&self) -> bool {
        self.address.starts_with("https://") || self.ca.is_some() || self.identity.is_some()
    }

    /// Gives the address the scheme that tonic needs.
    fn url(&self) -> String {
        let host = self
            .address
            .trim_start_matches("https://")
            .trim_start_matches("http://");
        if host.starts_with("unix:") {
            host.into()
        } else if self.is_tls() {
            format!("https://{host}")
        } else {
            format!("http://{host}")
        }
    }

    fn tls_config(&self) -> std::io::Result<ClientTlsConfig> {
        let mut tls = match &self.ca {
            Some(ca) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read_pem(ca)?)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        if let Some((cert, key)) = &self.identity {
            tls = tls.identity(Identity::from_pem(read_pem(cert)?, read_pem(key)?));
        }
        if let Some(name) = &self.server_name {
            tls = tls.domain_name(name);
        }
        Ok(tls)
    }
}

fn root_cause(mut error: &dyn Error) -> &dyn Error {
    while let Some(source) = error.source() {
        error = source;
    }
    error
}
