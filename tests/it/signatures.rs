//! Which signatures and checksum files pass. `interop` adds the algorithms that only gpg makes.

use pgp::composed::{KeyType, SubkeyParamsBuilder};
use pgp::crypto::hash::HashAlgorithm;
use pgp::packet::{SignatureConfig, SignatureType, Subpacket, SubpacketData};
use pgp::ser::Serialize;
use pgp::types::{KeyDetails, Password, Tag, Timestamp};
use serde_json::json;

use crate::support::keys::{SigningKey, armor};
use crate::support::registry::Published;
use crate::support::*;

fn with_subkey() -> SigningKey {
    let subkey = SubkeyParamsBuilder::default()
        .key_type(KeyType::Ed25519Legacy)
        .can_sign(true)
        .build()
        .unwrap();
    SigningKey::with(|key| {
        key.subkey(subkey);
    })
}

/// A signature by the primary key, with `more` among its signed fields.
fn signing(key: &SigningKey, kind: SignatureType, more: Option<SubpacketData>) -> SignatureConfig {
    let primary = &key.0.primary_key;
    let mut signature = SignatureConfig::v4(kind, primary.algorithm(), HashAlgorithm::Sha256);
    let fields = [
        SubpacketData::SignatureCreationTime(Timestamp::now()),
        SubpacketData::IssuerFingerprint(primary.fingerprint()),
    ];
    signature.hashed_subpackets =
        fields.into_iter().chain(more).map(|field| Subpacket::regular(field).unwrap()).collect();
    signature
}

fn an_hour() -> pgp::types::Duration {
    pgp::types::Duration::from_secs(3600)
}

struct Case {
    registry: Registry,
    published: Published,
    sums: Vec<u8>,
}

impl Case {
    async fn new() -> Case {
        let registry = Registry::start().await;
        let published = registry.publish(Eco::Provider, "demo", "1.0.0", "one");
        Case {
            sums: registry.files.script(&published.sums_path).body.to_vec(),
            registry,
            published,
        }
    }

    fn offer(&self, keys: &[&str], signature: Vec<u8>) {
        let keys: Vec<_> = keys.iter().map(|armor| json!({"ascii_armor": armor})).collect();
        self.registry.api.edit_json(&Eco::Provider.offer_path("demo", "1.0.0"), |answer| {
            answer["signing_keys"]["gpg_public_keys"] = keys.into()
        });
        self.registry
            .files
            .set(&format!("{}.sig", self.published.sums_path), Script::bytes(signature));
    }

    /// Through a new mirror, a day from now. A refusal must leave nothing behind.
    async fn install(&self, settings: &str) -> Result<(), String> {
        let mirror = Mirror::start(&self.registry.config(settings)).await;
        mirror.advance(DAY);
        let Err(refusal) = mirror.install(Eco::Provider, "demo", "1.0.0").await else {
            return Ok(());
        };
        assert!(
            refusal.status == 502
                && mirror.stored("files").is_empty()
                && mirror.stored("pins").is_empty()
        );
        Err(refusal.text())
    }
}

#[tokio::test]
async fn what_terraform_accepts_is_accepted() {
    let (case, key, other, subkeyed) =
        (Case::new().await, SigningKey::generate(), SigningKey::generate(), with_subkey());
    let text_mode = signing(&key, SignatureType::Text, None)
        .sign(&key.0.primary_key, &Password::empty(), &case.sums[..])
        .unwrap();
    let untidy_armor = key.armor().replace("\n\n", "\n\u{A0}\n").replace('\n', "\r\n");
    for (keys, signature) in [
        (vec![subkeyed.armor()], subkeyed.sign(&case.sums)),
        (vec![other.armor(), key.armor()], key.sign(&case.sums)),
        (vec![key.armor()], [other.sign(&case.sums), key.sign(&case.sums)].concat()),
        (vec![untidy_armor], pgp::composed::DetachedSignature::new(text_mode).to_bytes().unwrap()),
    ] {
        case.offer(&keys.iter().map(String::as_str).collect::<Vec<_>>(), signature);
        assert_eq!(case.install("").await, Ok(()));
    }
}

#[tokio::test]
async fn an_expired_key_is_accepted_with_a_warning() {
    let (case, key) = (Case::new().await, SigningKey::generate());
    let mut public = key.public();
    let expiring = signing(
        &key,
        SignatureType::CertPositive,
        Some(SubpacketData::KeyExpirationTime(an_hour())),
    );
    let user = &mut public.details.users[0];
    user.signatures = vec![
        expiring
            .sign_certification(
                &key.0.primary_key,
                &public.primary_key,
                &Password::empty(),
                Tag::UserId,
                &user.id,
            )
            .unwrap(),
    ];
    case.offer(&[&armor(&public)], key.sign(&case.sums));
    assert_eq!(case.install("").await, Ok(()));
    assert!(
        logs()
            .lines()
            .any(|line| line.contains("expired key") && line.contains(&key.fingerprint()))
    );
}

#[tokio::test]
async fn what_terraform_refuses_is_refused() {
    let (case, key, other, password) =
        (Case::new().await, SigningKey::generate(), with_subkey(), Password::empty());
    let mut revoked = key.public();
    revoked.details.revocation_signatures.push(
        signing(&key, SignatureType::KeyRevocation, None)
            .sign_key(&key.0.primary_key, &password, &revoked.primary_key)
            .unwrap(),
    );
    let mut with_foreign_subkey = key.public();
    with_foreign_subkey.public_subkeys = other.public().public_subkeys;
    let expiring = signing(
        &key,
        SignatureType::Binary,
        Some(SubpacketData::SignatureExpirationTime(an_hour())),
    );
    let expired = pgp::composed::DetachedSignature::new(
        expiring.sign(&key.0.primary_key, &password, &case.sums[..]).unwrap(),
    );
    for (keys, signature, reason) in [
        (vec![key.armor()], other.sign(&case.sums), key.fingerprint()),
        (vec![key.armor()], key.sign(b"other checksums"), "bad signature".into()),
        (vec![key.armor()], key.sign_armored(&case.sums), "no binary OpenPGP signature".into()),
        (vec![key.armor()], Vec::new(), "no binary OpenPGP signature".into()),
        (vec!["rubbish".into()], key.sign(&case.sums), "bad signature".into()),
        (vec![armor(&revoked)], key.sign(&case.sums), "revoked".into()),
        (vec![armor(&with_foreign_subkey)], other.sign(&case.sums), "not bound".into()),
        (vec![key.armor()], expired.to_bytes().unwrap(), "signature has expired".into()),
        (vec![], key.sign(&case.sums), "requires a signature".into()),
    ] {
        case.offer(&keys.iter().map(String::as_str).collect::<Vec<_>>(), signature);
        assert_has(case.install("").await.unwrap_err(), reason);
    }
    assert_eq!(case.registry.files.hits(&case.published.path), 0);
}

#[tokio::test]
async fn the_checksum_file_must_agree_with_the_registry() {
    let case = Case::new().await;
    let sums = String::from_utf8(case.sums.clone()).unwrap();
    let digest = sha256(&case.published.archive);
    for (bad, reason) in [
        (sums.replace(&digest, &sha256("other")), digest.as_str()),
        (sums.replace("linux_amd64", "x"), "does not list"),
    ] {
        case.registry.files.set(&case.published.sums_path, Script::bytes(bad.clone()));
        case.offer(&[&case.registry.key.armor()], case.registry.key.sign(bad.as_bytes()));
        assert_has(case.install("").await.unwrap_err(), reason);
    }
    case.registry.files.remove_under(&case.published.sums_path);
    assert_has(case.install("").await.unwrap_err(), "the checksum file is missing");
}

#[tokio::test]
async fn a_bad_signature_advertises_nothing_and_is_tried_afresh() {
    let case = Case::new().await;
    let signature = format!("{}.sig", case.published.sums_path);
    let good = case.registry.files.script(&signature);
    case.registry.files.set(&signature, Script::bytes(SigningKey::generate().sign(&case.sums)));
    let mirror = Mirror::start(&case.registry.config("")).await;
    mirror.locate(Eco::NetworkMirror, "demo", "1.0.0").await.unwrap_err().assert_error(
        502,
        "verification_failed",
        "bad signature",
    );
    case.registry.files.set(&signature, good);
    assert_eq!(mirror.install(Eco::NetworkMirror, "demo", "1.0.0").await.unwrap(), b"one");
}

#[tokio::test]
async fn unsigned_providers_pass_only_where_the_client_or_the_operator_allows() {
    let case = Case::new().await;
    case.offer(&[], Vec::new());
    assert_eq!(case.install("signatures: if_present").await, Ok(()));
    assert_has(
        case.install(&format!(
            "signatures: if_present, trusted_keys: ['{}']",
            case.registry.key.fingerprint()
        ))
        .await
        .unwrap_err(),
        "not signed",
    );

    let mirror = Mirror::start(
        &case.registry.config("").replace(HOST, &format!("{HOST}, registry.opentofu.org")),
    )
    .await;
    let answer = mirror
        .json("/terraform/providers/registry.opentofu.org/acme/demo/1.0.0/download/linux/amd64")
        .await;
    for url in ["download_url", "shasums_url", "shasums_signature_url"] {
        assert_eq!(mirror.get(answer[url].as_str().unwrap()).await.status, 200);
    }
    // It is held now, and still not served under an address that needs a signature.
    assert_eq!(
        mirror
            .get(&answer["download_url"].as_str().unwrap().replace("registry.opentofu.org", HOST))
            .await
            .status,
        502
    );
}

#[tokio::test]
async fn trusted_keys_are_primary_fingerprints_and_bind_what_is_held() {
    let (case, key) = (Case::new().await, with_subkey());
    case.offer(&[&key.armor()], key.sign(&case.sums));
    let trusting = |fingerprint: &str| {
        case.registry.config(&format!("trusted_keys: ['{}']", fingerprint.to_lowercase()))
    };
    let mirror = Mirror::start(&trusting(&key.fingerprint())).await;
    let url = mirror.locate(Eco::Provider, "demo", "1.0.0").await.unwrap().url;
    assert_eq!(mirror.get(&url).await.status, 200);
    mirror.reload_with(&trusting(&case.registry.key.fingerprint())).await;
    mirror.get(&url).await.assert_error(
        502,
        "verification_failed",
        &format!("is signed by {}", key.fingerprint()),
    );
}

#[tokio::test]
async fn a_pin_gains_signatures_and_serves_the_newest_with_its_keys() {
    let (case, key, other) = (Case::new().await, SigningKey::generate(), SigningKey::generate());
    case.offer(&[], Vec::new());
    let mirror = Mirror::start(&case.registry.config("signatures: if_present")).await;
    mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap();
    let both = [key.armor(), other.armor()];
    for (keys, signer) in [(&both[..1], &key), (&both[..], &other), (&both[1..], &other)] {
        let signature = signer.sign(&case.sums);
        case.offer(&keys.iter().map(String::as_str).collect::<Vec<_>>(), signature.clone());
        mirror.advance(PAST_TTL);
        let answer = mirror.locate(Eco::Provider, "demo", "1.0.0").await.unwrap().answer.json();
        let served: Vec<&str> = answer["signing_keys"]["gpg_public_keys"]
            .as_array()
            .unwrap()
            .iter()
            .map(|key| key["ascii_armor"].as_str().unwrap())
            .collect();
        assert_eq!(served, keys);
        assert_eq!(
            mirror.get(answer["shasums_signature_url"].as_str().unwrap()).await.body,
            signature
        );
    }
    assert_eq!(
        mirror.cli.ok(&["ls", "--json"]).await.json()[0]["signers"],
        json!([other.fingerprint(), key.fingerprint()])
    );
}
