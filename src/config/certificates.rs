//! Certificates and keys. They are read with the configuration, so that a bad one is reported as a
//! configuration error.

use std::path::Path;
use std::sync::Arc;

use der::asn1::{AnyRef, GeneralizedTime, UtcTime};
use der::{Decode, Tagged};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use serde_saphyr::Spanned;

use super::values::{Checked, Reader, required};
use super::{ConfigError, yaml};
use crate::base::{Time, read_text_file};

/// The certificate chain and private key that the `tls` block names for the HTTPS listener.
pub fn server_identity(
    tls: &Spanned<yaml::Tls>,
    reader: &mut Reader,
) -> Checked<Arc<CertifiedKey>> {
    let chain = read(required(&tls.value.cert, "cert", tls)?, reader)?;
    let written = required(&tls.value.key, "key", tls)?;
    let path = reader.existing_file(written)?;
    let bad_key = |problem: &str| ConfigError::at(written, format!("{} {problem}", path.display()));
    let pem = read_text_file(&path).map_err(|message| ConfigError::at(written, message))?;
    let key = PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| bad_key("does not hold an unencrypted PEM private key"))?;
    let certified =
        CertifiedKey::from_der(chain, key, &rustls::crypto::aws_lc_rs::default_provider());
    certified.map(Arc::new).map_err(|cause| {
        bad_key(&format!("is not a usable key for the first certificate in `cert`: {cause}"))
    })
}

pub fn read(file: &yaml::Text, reader: &mut Reader) -> Checked<Vec<CertificateDer<'static>>> {
    certificates(&reader.existing_file(file)?).map_err(|message| ConfigError::at(file, message))
}

/// When a DER certificate expires, or `None` if the bytes are not a certificate.
pub fn expiry_of(certificate: &[u8]) -> Option<Time> {
    // RFC 5280, 4.1: after an optional version come serial, algorithm, issuer and validity.
    let signed: Vec<AnyRef> =
        Vec::<AnyRef>::from_der(certificate).ok()?.first()?.decode_as().ok()?;
    let validity = signed.iter().filter(|field| !field.tag().is_context_specific()).nth(3)?;
    let [_, not_after] = validity.decode_as::<[AnyRef; 2]>().ok()?;
    let short = not_after.decode_as().map(|time: UtcTime| time.to_unix_duration());
    let long = not_after.decode_as().map(|time: GeneralizedTime| time.to_unix_duration());
    Some(Time::default() + short.or(long).ok()?)
}

/// Reads all certificates of a PEM file, or the single one of a DER file as Windows exports it.
fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let is_certificate = |der: &[u8]| expiry_of(der).is_some();
    let found = match read_text_file(path) {
        Ok(pem) => {
            Result::from_iter(CertificateDer::pem_slice_iter(pem.as_bytes())).unwrap_or_default()
        }
        Err(problem) => {
            vec![std::fs::read(path).ok().filter(|der| is_certificate(der)).ok_or(problem)?.into()]
        }
    };
    if found.is_empty() || !found.iter().all(|der| is_certificate(der)) {
        return Err(format!("{} does not hold valid PEM certificates", path.display()));
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_date_give_the_expiry() {
        // From 2050 on, certificates write the year with four digits.
        for year in [2030, 2060] {
            let mut parameters = rcgen::CertificateParams::default();
            parameters.not_after = rcgen::date_time_ymd(year, 1, 2);
            let certificate = parameters.self_signed(&rcgen::KeyPair::generate().unwrap()).unwrap();
            let expiry = Time::parse(&format!("{year}-01-02T00:00:00Z"));
            assert_eq!(expiry_of(certificate.der()), expiry);
            assert_eq!(expiry_of(&certificate.der()[..100]), None);
        }
    }
}
