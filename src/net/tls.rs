//! TLS and mutual TLS, with certificates that can change while Weir runs.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use super::io::Io;
use crate::text::read_pem;

/// The server's certificate and key, and what it asks of clients.
#[derive(Clone)]
pub struct TlsOptions {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// Clients must show a certificate from this authority.
    pub client_ca: Option<PathBuf>,
    /// A client's certificate must also be valid for this name, or have this URI.
    pub client_name: Option<String>,
}

/// The server's side of TLS, which can be reloaded from its files.
pub struct Certificates {
    options: TlsOptions,
    acceptors: ArcSwap<Acceptors>,
    /// The files as they were last tried, or why they could not be read. Failures are kept too, so
    /// that [`Self::reload`] returns each only once.
    tried: Mutex<Result<PemFiles, String>>,
}

/// The contents of the files that [`TlsOptions`] names.
#[derive(Clone, PartialEq)]
struct PemFiles {
    cert: Vec<u8>,
    key: Vec<u8>,
    client_ca: Option<Vec<u8>>,
}

/// Two acceptors that differ only in the protocol that they offer through ALPN.
struct Acceptors {
    http: TlsAcceptor,
    grpc: TlsAcceptor,
}

impl TlsOptions {
    fn read(&self) -> Result<PemFiles, String> {
        let read = |path: &PathBuf| read_pem(path).map_err(|error| error.to_string());
        Ok(PemFiles {
            cert: read(&self.cert)?,
            key: read(&self.key)?,
            client_ca: self.client_ca.as_ref().map(read).transpose()?,
        })
    }
}

/// Returns the cryptography that Weir's TLS uses.
#[allow(
    deprecated,
    reason = "ring builds in seconds; it lacks only post-quantum key exchange"
)]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

impl Acceptors {
    fn new(files: &PemFiles) -> Result<Self, String> {
        let config = server_config(files)?;
        let offering = |protocol: &str| {
            let mut config = config.clone();
            config.alpn_protocols = vec![protocol.into()];
            TlsAcceptor::from(Arc::new(config))
        };
        Ok(Self {
            http: offering("http/1.1"),
            grpc: offering("h2"),
        })
    }
}

fn server_config(files: &PemFiles) -> Result<ServerConfig, String> {
    let provider = provider();
    let verifier = match &files.client_ca {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(authority) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(parse_certificates(authority, "--tls-client-ca")?);
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                .build()
                .map_err(|error| format!("--tls-client-ca: {error}"))?
        }
    };
    let key = PrivateKeyDer::from_pem_slice(&files.key)
        .map_err(|_| "--tls-key holds no private key in PEM form")?;
    ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_client_cert_verifier(verifier)
        .with_single_cert(parse_certificates(&files.cert, "--tls-cert")?, key)
        .map_err(|error| format!("--tls-cert and --tls-key do not go together: {error}"))
}

/// Reads one or more certificates. The error names the `flag` that gave the file.
fn parse_certificates(pem: &[u8], flag: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(format!("{flag} holds no certificate in PEM form")),
    }
}

/// Whether the certificate is valid for the host `name`, or lists `name` exactly.
fn has_name(certificate: &CertificateDer<'_>, name: &str) -> bool {
    let Ok(certificate) = webpki::EndEntityCert::try_from(certificate) else {
        return false;
    };
    match ServerName::try_from(name) {
        Ok(host) => certificate.verify_is_valid_for_subject_name(&host).is_ok(),
        // It is no host name, so it is a URI such as a SPIFFE id, or a wildcard taken literally.
        Err(_) => certificate
            .valid_uri_names()
            .chain(certificate.valid_dns_names())
            .any(|listed| listed == name),
    }
}

impl Certificates {
    pub fn load(options: TlsOptions) -> Result<Self, String> {
        let files = options.read()?;
        Ok(Self {
            acceptors: ArcSwap::from_pointee(Acceptors::new(&files)?),
            tried: Mutex::new(Ok(files)),
            options,
        })
    }

    /// Reads the files again, and returns `None` if they have not changed. After a failure the old
    /// certificates stay in use.
    pub fn reload(&self) -> Option<Result<(), String>> {
        let files = self.options.read();
        let previous = std::mem::replace(&mut *self.tried.lock(), files.clone());
        if previous == files {
            return None;
        }
        Some(files.and_then(|files| self.install(&files)))
    }

    fn install(&self, files: &PemFiles) -> Result<(), String> {
        self.acceptors.store(Arc::new(Acceptors::new(files)?));
        Ok(())
    }

    fn acceptor(&self, is_grpc: bool) -> TlsAcceptor {
        let acceptors = self.acceptors.load();
        if is_grpc {
            acceptors.grpc.clone()
        } else {
            acceptors.http.clone()
        }
    }

    /// Does the server's side of the handshake, and checks the client's name if one is required.
    pub async fn accept(&self, io: Box<dyn Io>, is_grpc: bool) -> io::Result<Box<dyn Io>> {
        let stream = self.acceptor(is_grpc).accept(io).await?;
        if let Some(name) = &self.options.client_name {
            let (_, connection) = stream.get_ref();
            // The first of the chain is the client's own certificate.
            let certificate = connection
                .peer_certificates()
                .and_then(<[_]>::first)
                .ok_or(io::ErrorKind::PermissionDenied)?;
            if !has_name(certificate, name) {
                return Err(io::Error::other(
                    "the client's certificate lacks --tls-client-name",
                ));
            }
        }
        Ok(Box::new(stream))
    }
}
