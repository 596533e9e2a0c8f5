//! Certificates from an authority that lasts for one test.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair, SanType};

use super::write;

/// Writes `<authority>.pem`, and a certificate and key for each of `names`. Each is also valid for
/// 127.0.0.1, and has the URI `spiffe://test/<name>`.
pub fn issue(folder: &tempfile::TempDir, authority: &str, names: &[&str]) {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
        .distinguished_name
        .push(rcgen::DnType::CommonName, authority);
    let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    write(folder, &format!("{authority}.pem"), issuer.pem());
    for name in names {
        let key = KeyPair::generate().unwrap();
        let mut params = CertificateParams::new([name.to_string(), "127.0.0.1".into()]).unwrap();
        params.subject_alt_names.push(SanType::URI(
            format!("spiffe://test/{name}").try_into().unwrap(),
        ));
        write(
            folder,
            &format!("{name}.pem"),
            params.signed_by(&key, &issuer).unwrap().pem(),
        );
        write(folder, &format!("{name}.key"), key.serialize_pem());
    }
}
