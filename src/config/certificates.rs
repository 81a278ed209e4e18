//! Certificates and keys. They are read with the configuration, so that a bad one is its mistake.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use serde_saphyr::Spanned;

use super::values::{Checked, Reader, required};
use super::{ConfigError, yaml};
use crate::base::text;

pub fn own(tls: &Spanned<yaml::Tls>, reader: &mut Reader) -> Checked<Arc<CertifiedKey>> {
    let chain = read(required(&tls.value.cert, "cert", tls)?, reader)?;
    let written = required(&tls.value.key, "key", tls)?;
    let path = reader.existing_file(written)?;
    let mistake = |problem: &str| ConfigError::at(written, format!("{} {problem}", path.display()));
    let pem = text::read_file(&path).map_err(|message| ConfigError::at(written, message))?;
    let key = PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| mistake("does not hold an unencrypted PEM private key"))?;
    let certified =
        CertifiedKey::from_der(chain, key, &rustls::crypto::aws_lc_rs::default_provider());
    certified.map(Arc::new).map_err(|cause| {
        mistake(&format!("is not a usable key for the first certificate in `cert`: {cause}"))
    })
}

pub fn read(file: &yaml::Text, reader: &mut Reader) -> Checked<Vec<CertificateDer<'static>>> {
    certificates(&reader.existing_file(file)?).map_err(|message| ConfigError::at(file, message))
}

/// The certificates in a PEM file, or the one in a DER file as Windows exports it.
fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let is_certificate = |der: &[u8]| x509_parser::parse_x509_certificate(der).is_ok();
    let found = match text::read_file(path) {
        Ok(pem) => CertificateDer::pem_slice_iter(pem.as_bytes())
            .collect::<Result<_, _>>()
            .unwrap_or_default(),
        Err(problem) => {
            vec![std::fs::read(path).ok().filter(|der| is_certificate(der)).ok_or(problem)?.into()]
        }
    };
    if found.is_empty() || !found.iter().all(|der| is_certificate(der)) {
        return Err(format!("{} does not hold valid PEM certificates", path.display()));
    }
    Ok(found)
}
