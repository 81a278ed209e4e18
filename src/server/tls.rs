//! The HTTPS listener's certificates: the operator's, or the local CA's.

use std::collections::HashMap;
use std::sync::Arc;

use rustls::crypto::aws_lc_rs;
use tokio_rustls::TlsAcceptor;

use super::certificates::Certificates;
use super::local_ca;
use crate::base::{Error, Result, Time};
use crate::config::{Config, expiry_of};

pub struct Tls {
    pub acceptor: TlsAcceptor,
    pub expires: Time,
}

impl Tls {
    /// Uses the operator's certificate, or else issues one from the local CA. Blocks.
    pub fn new(config: &Config, local_ca: &std::path::Path, now: Time) -> Result<Tls> {
        let certificates = match &config.tls {
            Some(own) => Certificates { default: Arc::clone(own), by_name: HashMap::new() },
            None => local_ca::issue(config, local_ca, now)?,
        };
        let leaf = certificates.default.cert.first();
        let expires = leaf.and_then(|leaf| expiry_of(leaf)).unwrap_or_default();
        if expires < now {
            tracing::warn!(%expires, "the HTTPS certificate has expired");
        }
        Ok(Tls { acceptor: acceptor(certificates, &[b"h2", b"http/1.1"])?, expires })
    }
}

/// `protocols` lists the ALPN protocols to offer, best first.
pub fn acceptor(certificates: Certificates, protocols: &[&[u8]]) -> Result<TlsAcceptor> {
    let mut settings =
        rustls::ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .map_err(|cause| Error::internal(format!("cannot set up TLS: {cause}")))?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(certificates));
    settings.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
    Ok(Arc::new(settings).into())
}
