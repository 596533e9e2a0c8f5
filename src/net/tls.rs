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

#[derive(Clone)]
pub struct TlsOptions {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// Clients must show a certificate from this authority.
    pub client_ca: Option<PathBuf>,
    /// And it must be valid for this name, or have this URI.
    pub client_name: Option<String>,
}

pub struct Certificates {
    options: TlsOptions,
    /// For HTTP/1.1 and for gRPC.
    acceptors: ArcSwap<[TlsAcceptor; 2]>,
    /// The files as they were last tried, or why they could not be read.
    tried: Mutex<Result<Vec<Vec<u8>>, String>>,
}

impl TlsOptions {
    fn read(&self) -> Result<Vec<Vec<u8>>, String> {
        let files = [&self.cert, &self.key].into_iter().chain(&self.client_ca);
        files
            .map(|path| read_pem(path).map_err(|error| error.to_string()))
            .collect()
    }
}

#[allow(
    deprecated,
    reason = "ring builds in seconds; it lacks only post-quantum key exchange"
)]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn acceptors(files: &[Vec<u8>]) -> Result<[TlsAcceptor; 2], String> {
    let certificates = |pem: &[u8], flag: &str| {
        let all = CertificateDer::pem_slice_iter(pem)
            .collect::<Result<Vec<_>, _>>()
            .ok()
            .filter(|all| !all.is_empty());
        all.ok_or_else(|| format!("{flag} holds no certificate in PEM form"))
    };
    let provider = provider();
    let verifier = match files.get(2) {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(authority) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates(authority, "--tls-client-ca")?);
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                .build()
                .map_err(|error| format!("--tls-client-ca: {error}"))?
        }
    };
    let key = PrivateKeyDer::from_pem_slice(&files[1])
        .map_err(|_| "--tls-key holds no private key in PEM form")?;
    let builder = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    let config = builder
        .with_client_cert_verifier(verifier)
        .with_single_cert(certificates(&files[0], "--tls-cert")?, key);
    let config =
        config.map_err(|error| format!("--tls-cert and --tls-key do not go together: {error}"))?;
    Ok(["http/1.1", "h2"].map(|protocol| {
        let mut config = config.clone();
        config.alpn_protocols = vec![protocol.into()];
        Arc::new(config).into()
    }))
}

fn has_name(certificate: &CertificateDer<'_>, name: &str) -> bool {
    let Ok(own) = webpki::EndEntityCert::try_from(certificate) else {
        return false;
    };
    match ServerName::try_from(name) {
        Ok(host) => own.verify_is_valid_for_subject_name(&host).is_ok(),
        // A URI such as a SPIFFE id, or a wildcard that stands for itself.
        Err(_) => own
            .valid_uri_names()
            .chain(own.valid_dns_names())
            .any(|own| own == name),
    }
}

impl Certificates {
    pub fn load(options: TlsOptions) -> Result<Self, String> {
        let files = options.read()?;
        Ok(Self {
            acceptors: Arc::new(acceptors(&files)?).into(),
            tried: Ok(files).into(),
            options,
        })
    }

    /// `None` if the files have not changed. After a failure the old certificates stay in use.
    pub fn reload(&self) -> Option<Result<(), String>> {
        let files = self.options.read();
        let has_changed = std::mem::replace(&mut *self.tried.lock(), files.clone()) != files;
        has_changed
            .then(|| acceptors(&files?).map(|acceptors| self.acceptors.store(acceptors.into())))
    }

    pub async fn accept(&self, io: Box<dyn Io>, is_grpc: bool) -> io::Result<Box<dyn Io>> {
        let acceptor = self.acceptors.load()[usize::from(is_grpc)].clone();
        let stream = acceptor.accept(io).await?;
        if let Some(name) = &self.options.client_name {
            let own = stream
                .get_ref()
                .1
                .peer_certificates()
                .and_then(<[_]>::first)
                .ok_or(io::ErrorKind::PermissionDenied)?;
            if !has_name(own, name) {
                return Err(io::Error::other(
                    "the client's certificate lacks --tls-client-name",
                ));
            }
        }
        Ok(Box::new(stream))
    }
}
