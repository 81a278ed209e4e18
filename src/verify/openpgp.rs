//! Verifies detached OpenPGP signatures by the same rules as Terraform.
//!
//! Old algorithms (DSA, SHA-1, short RSA) and expired keys pass, because real providers use
//! them. Revoked keys, expired signatures, MD5 and subkeys not bound for signing do not.

use std::io::Read;

use pgp::armor::{BlockType, Dearmor};
use pgp::composed::{Deserializable, DetachedSignature, SignedPublicKey, SignedPublicSubKey};
use pgp::crypto::hash::HashAlgorithm;
use pgp::packet::{Signature, SignatureType};
use pgp::types::{KeyDetails, Tag};

use crate::base::{Time, decode_text};

/// Every signature is tried with every key, so both are limited. Real releases have one or two.
const MAX_KEYS: usize = 64;
const MAX_SIGNATURES: usize = 16;

#[derive(Debug)]
pub struct Signer {
    /// The primary key's fingerprint in upper-case hex. Extending its expiry does not change it.
    pub fingerprint: String,
    pub expired: bool,
}

/// Returns every key of `armored_keys` that validly signed `data`, or why there is none. Blocks.
pub fn verify(
    data: &[u8],
    signature: &[u8],
    armored_keys: &[&str],
    now: Time,
) -> Result<Vec<Signer>, String> {
    let signatures: Vec<Signature> = DetachedSignature::from_bytes_many(signature)
        .map(|all| all.take(MAX_SIGNATURES).flatten().map(|one| one.signature).collect())
        .unwrap_or_default();
    if signatures.is_empty() {
        return Err("the signature file holds no binary OpenPGP signature".to_owned());
    }
    let keys = armored_keys.iter().take(MAX_KEYS).flat_map(|armor| parse_keys(armor));
    let keys: Vec<SignedPublicKey> = keys.take(MAX_KEYS).collect();

    let mut signers = Vec::new();
    let mut rejection = None;
    for key in &keys {
        for signature in &signatures {
            match check_signature(key, signature, data, now) {
                Some(Ok(signer)) => signers.push(signer),
                Some(Err(why)) => rejection = Some(format!("key {}: {why}", fingerprint(key))),
                None => {}
            }
        }
    }
    if !signers.is_empty() {
        return Ok(signers);
    }
    Err(rejection.unwrap_or_else(|| {
        let listed: Vec<String> = keys.iter().map(fingerprint).collect();
        let issuers: Vec<String> = signatures.iter().map(issuer).collect();
        format!(
            "the checksum file was changed after signing, or signed by another key: expected one of [{}], and the signature names [{}]",
            listed.join(", "),
            issuers.join(", "),
        )
    }))
}

/// Returns `None` if `key` did not make the signature, and an error if it did but is not accepted.
fn check_signature(
    key: &SignedPublicKey,
    signature: &Signature,
    data: &[u8],
    now: Time,
) -> Option<Result<Signer, &'static str>> {
    let primary = &key.primary_key;
    let subkey = match signature.verify(primary, data) {
        Ok(()) => None,
        Err(_) => Some(key.public_subkeys.iter().find(|s| signature.verify(&s.key, data).is_ok())?),
    };
    if key.details.revocation_signatures.iter().any(|r| r.verify_key(primary).is_ok()) {
        return Some(Err("it is revoked"));
    }
    if signature.hash_alg() == Some(HashAlgorithm::Md5) {
        return Some(Err("the signature uses MD5"));
    }
    if has_expired(signature.created(), signature.signature_expiration_time(), now) {
        return Some(Err("the signature has expired"));
    }
    let mut expired = newest_self_signature(key)
        .is_some_and(|own| has_expired(Some(primary.created_at()), own.key_expiration_time(), now));
    if let Some(subkey) = subkey {
        let binding = match signing_binding(key, subkey) {
            Ok(binding) => binding,
            Err(why) => return Some(Err(why)),
        };
        expired |= has_expired(Some(subkey.key.created_at()), binding.key_expiration_time(), now);
    }
    Some(Ok(Signer { fingerprint: fingerprint(key), expired }))
}

/// The signature that binds `subkey` to its primary key for signing. Without this check anyone
/// could append their own subkey to a trusted primary key.
fn signing_binding<'a>(
    key: &SignedPublicKey,
    subkey: &'a SignedPublicSubKey,
) -> Result<&'a Signature, &'static str> {
    let primary = &key.primary_key;
    let genuine: Vec<&Signature> = (subkey.signatures.iter())
        .filter(|binding| binding.verify_subkey_binding(primary, &subkey.key).is_ok())
        .collect();
    if genuine.iter().any(|one| one.typ() == Some(SignatureType::SubkeyRevocation)) {
        return Err("its signing subkey is revoked");
    }
    let signs_back = |sig: &Signature| sig.verify_primary_key_binding(&subkey.key, primary).is_ok();
    (genuine.into_iter().max_by_key(|binding| binding.created()))
        .filter(|binding| binding.key_flags().sign())
        .filter(|binding| binding.embedded_signature().is_some_and(signs_back))
        .ok_or("the subkey that signed is not bound to it for signing")
}

fn newest_self_signature(key: &SignedPublicKey) -> Option<&Signature> {
    let self_signatures = key.details.users.iter().flat_map(|user| {
        user.signatures.iter().filter(|signature| {
            signature.verify_certification(&key.primary_key, Tag::UserId, &user.id).is_ok()
        })
    });
    self_signatures.max_by_key(|signature| signature.created())
}

/// A lifetime that is missing or zero never ends.
fn has_expired(
    start: Option<pgp::types::Timestamp>,
    lifetime: Option<pgp::types::Duration>,
    now: Time,
) -> bool {
    let (Some(start), Some(lifetime)) = (start, lifetime) else { return false };
    lifetime.as_secs() != 0
        && i64::from(start.as_secs()) + i64::from(lifetime.as_secs()) < now.seconds()
}

fn fingerprint(key: &SignedPublicKey) -> String {
    hex::encode_upper(key.primary_key.fingerprint().as_bytes())
}

fn issuer(signature: &Signature) -> String {
    let by_fingerprint =
        signature.issuer_fingerprint().first().map(|f| hex::encode_upper(f.as_bytes()));
    let by_id = || signature.issuer_key_id().first().map(hex::encode_upper);
    by_fingerprint.or_else(by_id).unwrap_or_else(|| "an unnamed key".to_owned())
}

fn parse_keys(armor: &str) -> Vec<SignedPublicKey> {
    let Some(binary) = dearmor(armor) else { return Vec::new() };
    SignedPublicKey::from_bytes_many(&binary[..])
        .map(|keys| keys.take(MAX_KEYS).flatten().collect())
        .unwrap_or_default()
}

/// The 16-digit ID of the first key in `armor`, if there is one. Blocks.
pub fn key_id(armor: &str) -> Option<String> {
    parse_keys(armor).first().map(|key| hex::encode_upper(key.primary_key.legacy_key_id()))
}

/// Decodes ASCII armour. Published keys have stray spaces, some non-breaking, so lines are trimmed.
fn dearmor(armor: &str) -> Option<Vec<u8>> {
    let is_stray = |character: char| character.is_whitespace() || character == '\u{FEFF}';
    let mut lines = armor.split('\n').map(|line| line.trim_matches(is_stray));
    let begin = lines.find(|line| line.starts_with("-----BEGIN PGP"))?;
    let body: Vec<&str> = lines.filter(|line| !line.is_empty() && !line.contains(':')).collect();
    let tidy = format!("{begin}\n\n{}\n", body.join("\n"));
    let mut binary = Vec::new();
    Dearmor::new(tidy.as_bytes()).read_to_end(&mut binary).ok().map(|_| binary)
}

/// Converts a signature file to binary form, if it is armoured.
pub fn binary_signature(file: &[u8]) -> Vec<u8> {
    decode_text(file).ok().and_then(|armor| dearmor(&armor)).unwrap_or_else(|| file.to_vec())
}

/// Wraps a binary signature in ASCII armour, without changing its packets.
pub fn armored_signature(binary: &[u8]) -> Vec<u8> {
    struct Packets<'a>(&'a [u8]);
    impl pgp::ser::Serialize for Packets<'_> {
        fn to_writer<W: std::io::Write>(&self, writer: &mut W) -> pgp::errors::Result<()> {
            Ok(writer.write_all(self.0)?)
        }
        fn write_len(&self) -> usize {
            self.0.len()
        }
    }
    let mut armor = Vec::new();
    // Writing to memory cannot fail.
    pgp::armor::write(&Packets(binary), BlockType::Signature, &mut armor, None, true).ok();
    armor
}

#[cfg(test)]
mod tests {
    use super::*;

    /// These keys are tested through their owners' self-signatures, the only real signatures
    /// available for DSA-1024, SHA-1, Ed25519, and a signing subkey.
    #[test]
    #[ignore = "run by tests/real-data.sh"]
    fn real_data_community_keys_verify_their_own_signatures() {
        let data = crate::config::Environment::capture().path("PLUGMIRROR_TEST_DATA").unwrap();
        let mut keys = 0;
        let mut signing_subkeys = 0;
        for file in std::fs::read_dir(data.join("terraform/community-keys")).unwrap() {
            let path = file.unwrap().path();
            let key = parse_keys(&std::fs::read_to_string(&path).unwrap()).remove(0);
            assert!(newest_self_signature(&key).is_some(), "{}", path.display());
            let subkeys = key.public_subkeys.iter();
            signing_subkeys += subkeys.filter(|sub| signing_binding(&key, sub).is_ok()).count();
            keys += 1;
        }
        assert!(keys == 12 && signing_subkeys >= 2);
    }
}
