//! Opens HTTP connections to other programs: the webhook and the collector of traces.

use std::io;
use std::path::Path;

use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::tls::provider;
use crate::text::read_pem;

/// Makes a connector that trusts `ca`, or else the system's authorities.
pub fn connector(is_tls: bool, ca: Option<&Path>) -> io::Result<HttpsConnector<HttpConnector>> {
    // The system's authorities are loaded only for TLS, so plain HTTP works on a machine with none.
    let builder = if is_tls && ca.is_none() {
        HttpsConnectorBuilder::new().with_provider_and_native_roots(provider())?
    } else {
        let mut roots = rustls::RootCertStore::empty();
        if let Some(ca) = ca {
            let pem = read_pem(ca)?;
            roots.add_parsable_certificates(CertificateDer::pem_slice_iter(&pem).flatten());
        }
        let config = rustls::ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?;
        HttpsConnectorBuilder::new()
            .with_tls_config(config.with_root_certificates(roots).with_no_client_auth())
    };
    Ok(builder.https_or_http().enable_http1().build())
}
