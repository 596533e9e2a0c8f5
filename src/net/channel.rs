//! Opens gRPC connections to other programs: for the command line, and to an xDS server.

use std::error::Error;
use std::path::PathBuf;
use std::time::Duration;

use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

use crate::text::read_pem;

#[derive(Clone, Default)]
pub struct Remote {
    /// `HOST:PORT`, `https://HOST:PORT` or `unix:PATH`. A certificate implies TLS.
    pub address: String,
    pub ca: Option<PathBuf>,
    /// A certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The name in the server's certificate, if it is not the host.
    pub server_name: Option<String>,
}

impl Remote {
    pub async fn connect(&self) -> Result<Channel, String> {
        self.try_connect().await.map_err(|error| {
            let cause =
                std::iter::successors(Some(&*error as &dyn Error), |error| (*error).source())
                    .last();
            format!(
                "cannot reach {}: {}",
                self.address,
                cause.unwrap_or(&*error)
            )
        })
    }

    async fn try_connect(&self) -> Result<Channel, Box<dyn Error + Send + Sync>> {
        let is_tls =
            self.address.starts_with("https://") || self.ca.is_some() || self.identity.is_some();
        let host = self
            .address
            .trim_start_matches("https://")
            .trim_start_matches("http://");
        let url = if host.starts_with("unix:") {
            host.into()
        } else {
            format!("http{}://{host}", if is_tls { "s" } else { "" })
        };
        let mut endpoint = Endpoint::from_shared(url)?
            .connect_timeout(Duration::from_secs(5))
            .tcp_keepalive(Some(Duration::from_secs(30)));
        if is_tls {
            let mut tls = match &self.ca {
                Some(ca) => {
                    ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read_pem(ca)?))
                }
                None => ClientTlsConfig::new().with_native_roots(),
            };
            if let Some((cert, key)) = &self.identity {
                tls = tls.identity(Identity::from_pem(read_pem(cert)?, read_pem(key)?));
            }
            if let Some(name) = &self.server_name {
                tls = tls.domain_name(name);
            }
            endpoint = endpoint.tls_config(tls)?;
        }
        Ok(endpoint.connect().await?)
    }
}
