//! The settings for secrets and TLS.

use std::path::PathBuf;

use crate::server::TlsOptions;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Security")]
pub struct Args {
    /// Signs receipts and tokens; repeatable. The first signs, and all are accepted
    #[arg(long, value_name = "SECRET")]
    pub signing_key: Vec<String>,
    /// Switches administration on
    #[arg(long, value_name = "SECRET")]
    pub admin_token: Option<String>,
    /// Serve gRPC over TLS
    #[arg(long, value_name = "PEM")]
    pub tls_cert: Option<PathBuf>,
    #[arg(long, value_name = "PEM")]
    pub tls_key: Option<PathBuf>,
    /// Require a client certificate from this authority
    #[arg(long, value_name = "PEM")]
    pub tls_client_ca: Option<PathBuf>,
    /// And require it to be valid for this name, or to have this URI
    #[arg(long, value_name = "NAME")]
    pub tls_client_name: Option<String>,
    /// Use the same TLS settings for HTTP
    #[arg(long)]
    pub http_tls: bool,
}

impl Args {
    /// `None` without a certificate and its key.
    pub fn tls_options(&self) -> Option<TlsOptions> {
        Some(TlsOptions {
            cert: self.tls_cert.clone()?,
            key: self.tls_key.clone()?,
            client_ca: self.tls_client_ca.clone(),
            client_name: self.tls_client_name.clone(),
        })
    }
}
