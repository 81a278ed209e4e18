//! Which servers the mirror trusts when it is the client.

use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use rustls_native_certs::load_certs_from_paths;

use super::error::{Error, Result};

/// The roots that `SSL_CERT_FILE` and `SSL_CERT_DIR` name, or without those the system's. Blocks.
pub fn native_roots() -> Vec<CertificateDer<'static>> {
    rustls_native_certs::load_native_certs().certs
}

/// The usable roots in the system's own files, whatever the environment says. Blocks.
pub fn system_roots() -> Vec<CertificateDer<'static>> {
    // macOS and Alpine keep their roots in this file, and other systems in a folder.
    let mut roots = load_certs_from_paths(Some(Path::new("/etc/ssl/cert.pem")), None).certs;
    for folder in openssl_probe::candidate_cert_dirs() {
        roots.extend(load_certs_from_paths(None, Some(folder)).certs);
    }
    roots.retain(|root| webpki::anchor_from_trusted_cert(root).is_ok());
    roots
}

/// TLS settings that trust each of `roots` both as a CA and as a server's self-signed certificate.
pub fn client_settings(roots: Vec<CertificateDer<'static>>) -> Result<ClientConfig> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut authorities = RootCertStore::empty();
    authorities.add_parsable_certificates(roots.iter().cloned());
    // The builder fails if there are no roots. That is tolerated, since plain HTTP must still work.
    let chains =
        WebPkiServerVerifier::builder_with_provider(authorities.into(), Arc::clone(&provider));
    let algorithms = provider.signature_verification_algorithms;
    let settings = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|cause| Error::internal(format!("cannot set up TLS: {cause}")))?;
    let verifier = Arc::new(Verifier { chains: chains.build().ok(), roots, algorithms });
    Ok(settings.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
}

/// Whether `certificate` was issued for the server name `host`.
pub fn is_for_host(certificate: &CertificateDer<'_>, host: &str) -> bool {
    let name = ServerName::try_from(host.trim_matches(['[', ']'])).ok();
    let both = ParsedCertificate::try_from(certificate).ok().zip(name);
    both.is_some_and(|(certificate, name)| verify_server_name(&certificate, &name).is_ok())
}

/// Verifies as rustls does, but also accepts a server certificate that is itself in `roots`, as Go
/// and curl do. `openssl req -x509` marks such a certificate as a CA, which rustls would refuse.
#[derive(Debug)]
struct Verifier {
    chains: Option<Arc<WebPkiServerVerifier>>,
    roots: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

/// Whether the error only concerns the chain to a CA. webpki checks a certificate's dates before
/// its chain, so such an error implies that the dates are valid.
fn is_chain_error(error: &rustls::Error) -> bool {
    match error {
        rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer) => true,
        rustls::Error::InvalidCertificate(CertificateError::Other(other)) => {
            other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity)
        }
        _ => false,
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let chains = self.chains.as_ref().ok_or(CertificateError::UnknownIssuer)?;
        match chains.verify_server_cert(leaf, intermediates, name, ocsp, now) {
            Err(error) if is_chain_error(&error) && self.roots.iter().any(|root| root == leaf) => {
                verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
