//! OpenPGP keys that sign test releases.

use pgp::composed::{
    ArmorOptions, DetachedSignature, KeyType, SecretKeyParamsBuilder, SignedPublicKey,
    SignedSecretKey,
};
use pgp::crypto::hash::HashAlgorithm;
use pgp::ser::Serialize;
use pgp::types::{KeyDetails, Password};

#[derive(Clone)]
pub struct SigningKey(pub SignedSecretKey);

impl SigningKey {
    pub fn generate() -> SigningKey {
        SigningKey::with(|_| {})
    }

    pub fn with(adjust: impl FnOnce(&mut SecretKeyParamsBuilder)) -> SigningKey {
        let mut parameters = SecretKeyParamsBuilder::default();
        parameters
            .key_type(KeyType::Ed25519Legacy)
            .can_certify(true)
            .can_sign(true)
            .primary_user_id("plugmirror test key".into());
        adjust(&mut parameters);
        SigningKey(parameters.build().unwrap().generate(rand::thread_rng()).unwrap())
    }

    pub fn public(&self) -> SignedPublicKey {
        self.0.clone().into()
    }

    pub fn armor(&self) -> String {
        armor(&self.public())
    }

    pub fn fingerprint(&self) -> String {
        hex::encode_upper(self.0.primary_key.fingerprint().as_bytes())
    }

    pub fn id(&self) -> String {
        self.fingerprint()[24..].to_owned()
    }

    /// By its subkey, if it has one.
    pub fn signature(&self, data: &[u8]) -> DetachedSignature {
        let (random, password) = (rand::thread_rng(), Password::empty());
        match self.0.secret_subkeys.first() {
            Some(subkey) => DetachedSignature::sign_binary_data(
                random,
                &subkey.key,
                &password,
                HashAlgorithm::Sha256,
                data,
            ),
            None => DetachedSignature::sign_binary_data(
                random,
                &self.0.primary_key,
                &password,
                HashAlgorithm::Sha256,
                data,
            ),
        }
        .unwrap()
    }

    pub fn sign(&self, data: &[u8]) -> Vec<u8> {
        self.signature(data).to_bytes().unwrap()
    }

    pub fn sign_armored(&self, data: &[u8]) -> Vec<u8> {
        self.signature(data).to_armored_bytes(ArmorOptions::default()).unwrap()
    }
}

pub fn armor(key: &SignedPublicKey) -> String {
    key.to_armored_string(ArmorOptions::default()).unwrap()
}
