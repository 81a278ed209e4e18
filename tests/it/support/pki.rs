//! A private certificate authority.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

/// With `true`, its servers show its own certificate.
pub struct Authority(CertifiedIssuer<'static, KeyPair>, bool);

impl Authority {
    pub fn new(name: &str) -> Authority {
        let mut parameters = CertificateParams::default();
        parameters.distinguished_name.push(DnType::CommonName, name);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Authority(
            CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap(),
            false,
        )
    }

    /// What `openssl req -x509` makes: a server's certificate that is marked as an authority's.
    pub fn self_signed(host: &str, last_year: i32) -> Authority {
        let mut parameters = CertificateParams::new([host.to_owned()]).unwrap();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.not_after = rcgen::date_time_ymd(last_year, 12, 31);
        Authority(
            CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap(),
            true,
        )
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate for loopback, the scripted hosts and every name under `.test`'s `corp`, and its key, as PEM.
    pub fn issue(&self) -> (String, String) {
        if self.1 {
            return (self.pem(), self.0.key().serialize_pem());
        }
        let key = KeyPair::generate().unwrap();
        let parameters = CertificateParams::new(
            ["localhost", "127.0.0.1", "*.corp.test", "github.com", super::HOST].map(str::to_owned),
        )
        .unwrap();
        (parameters.signed_by(&key, &self.0).unwrap().pem(), key.serialize_pem())
    }

    pub fn acceptor(&self) -> tokio_rustls::TlsAcceptor {
        let (certificate, key) = self.issue();
        let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
        let settings = rustls::ServerConfig::builder_with_provider(Arc::new(
            rustls::crypto::aws_lc_rs::default_provider(),
        ))
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth();
        Arc::new(
            settings
                .with_single_cert(chain, PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap())
                .unwrap(),
        )
        .into()
    }
}
