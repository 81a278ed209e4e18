use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Digest, checksums, openpgp};
use crate::base::json::{Json, base64_bytes};
use crate::base::{Error, Result, Time};

/// What vouches for an archive: a checksum file, and the signature and keys if it is signed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    #[serde(with = "base64_bytes")]
    pub checksums: Bytes,
    /// The signature of `checksums`, in binary form. Without keys, it is relayed unchecked.
    #[serde(with = "base64_bytes")]
    pub signature: Bytes,
    pub keys: Vec<SigningKey>,
    /// The primary fingerprints of the keys whose signature verified. Empty means unsigned.
    pub signers: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SigningKey {
    pub armor: String,
    /// The other fields of upstream's entry for this key, relayed as they came.
    pub fields: Json,
}

impl Evidence {
    /// Makes up a one-line checksum file for an archive that came without any.
    pub fn unsigned(filename: &str, digest: Digest) -> Evidence {
        Evidence { checksums: format!("{digest}  {filename}\n").into(), ..Evidence::default() }
    }

    /// Verifies the signature if there are keys, and fills in `signers`. Blocks.
    pub fn verified(mut self, subject: &str, now: Time) -> Result<Evidence> {
        self.signers.clear();
        if self.keys.is_empty() {
            return Ok(self);
        }
        let keys: Vec<&str> = self.keys.iter().map(|key| key.armor.as_str()).collect();
        let signers = openpgp::verify(&self.checksums, &self.signature, &keys, now)
            .map_err(|why| Error::verification(format!("bad signature: {why}")))?;
        for signer in signers {
            if signer.expired {
                tracing::warn!(
                    subject,
                    key = signer.fingerprint,
                    "accepted a signature by an expired key, as the clients do"
                );
            }
            if !self.signers.contains(&signer.fingerprint) {
                self.signers.push(signer.fingerprint);
            }
        }
        Ok(self)
    }

    /// The digest that the checksum file lists for `filename`. It is an error if the registry has
    /// `claimed` a different digest.
    pub fn digest_of(&self, filename: &str, claimed: Option<Digest>) -> Result<Digest> {
        let listed = checksums::find(&self.checksums, filename).ok_or_else(|| {
            Error::verification(format!("the checksum file does not list {filename}"))
        })?;
        match claimed {
            Some(claimed) if claimed != listed => Err(Error::verification(format!(
                "checksum mismatch for {filename}: expected {listed} by the checksum file, but the registry says {claimed}; its publisher may have replaced the release"
            ))),
            _ => Ok(listed),
        }
    }

    /// The approximate size in memory, in bytes.
    pub fn size(&self) -> usize {
        let keys = self.keys.iter().map(|key| key.armor.len() + key.fields.text().len());
        self.checksums.len() + keys.sum::<usize>()
    }
}
