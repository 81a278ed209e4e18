//! Celerity and Bluelink on the wire.

mod cli;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use pgp::composed::{Deserializable, DetachedSignature};
use serde_json::{Value, json};

use crate::support::client::offer_path;
use crate::support::keys::SigningKey;
use crate::support::*;

const DISCOVERY: &str = "/.well-known/bluelink-services.json";

fn edit_package(registry: &Registry, change: impl FnOnce(&mut Value)) {
    registry.api.edit_json(&Eco::Celerity.offer_path("demo", "1.0.0"), change);
}

#[tokio::test]
async fn each_discovery_file_leads_to_its_own_dialect() {
    let mirror = Mirror::start("public_url: https://mirror.test/base\ncontexts: {team: }").await;
    let documented = mirror.json("/c/team/.well-known/celerity-services.json").await;
    assert_eq!(
        documented["transformer.v1"]["endpoint"],
        "https://mirror.test/base/c/team/celerity/v1/plugins"
    );
    let service = json!({"endpoint": "/base/bluelink/v1/plugins", "downloadAcceptContentType": "application/octet-stream"});
    assert_eq!(
        mirror.json(DISCOVERY).await,
        json!({"provider.v1": service, "transformer.v1": service})
    );

    mirror.reload_with("contexts: {}\nauth: {tokens: [{name: a, token: secret}]}").await;
    let login = mirror.json(DISCOVERY).await["auth.v1"].take();
    assert_eq!(
        mirror
            .with(login["apiKeyHeader"].as_str().unwrap(), "secret")
            .versions(Eco::Celerity, "demo")
            .await
            .unwrap_err()
            .status,
        404
    );
}

#[tokio::test]
async fn both_dialects_are_read_and_both_are_served() {
    for upstream_is_cli in [false, true] {
        let registry = Registry::start().await;
        let published = registry.publish(Eco::Celerity, "demo", "1.0.0", "one");
        let sums = registry.files.script(&published.sums_path).body;
        if upstream_is_cli {
            registry.api.set("/files/sig", Script::bytes(registry.key.sign_armored(&sums)));
            edit_package(&registry, |answer| {
                (answer["signingKeys"], answer["shasumsSignatureUrl"]) =
                    (json!({"release": registry.key.armor()}), json!("/files/sig"));
                answer["shasum"] = "".into();
            });
        }
        let mirror = Mirror::start(&registry.config("")).await;
        let documented = mirror.json(&offer_path(Eco::Celerity, "demo", "1.0.0")).await;
        let cli = mirror.json(&offer_path(Eco::Bluelink, "demo", "1.0.0")).await;
        assert_eq!(
            documented["signingKeys"],
            json!({"gpg": [{"keyId": registry.key.id(), "publicKey": registry.key.armor()}]})
        );
        assert_eq!(cli["signingKeys"], json!({registry.key.id(): registry.key.armor()}));
        assert_eq!(
            (&cli["shasum"], &cli["supportedProtocols"]),
            (&json!(sha256(&published.archive)), &json!(["5.0"]))
        );
        assert_eq!(mirror.get(cli["shasumsUrl"].as_str().unwrap()).await.body, sums);

        let binary = mirror.get(documented["shasumsSignatureUrl"].as_str().unwrap()).await.body;
        let armored = mirror.get(cli["shasumsSignatureUrl"].as_str().unwrap()).await.text();
        for signature in [
            DetachedSignature::from_bytes(&binary[..]).unwrap(),
            DetachedSignature::from_string(&armored).unwrap().0,
        ] {
            signature.verify(&registry.key.public(), &sums).unwrap();
        }
    }
}

#[tokio::test]
async fn the_old_discovery_name_and_the_transformer_endpoint_are_tried() {
    let (registry, front) = (Registry::start().await, Origin::start().await);
    registry.publish(Eco::Celerity, "demo", "1.0.0", "one");
    let transformers = json!({"endpoint": format!("{}/v1/plugins/", registry.api.url), "downloadAcceptContentType": "application/x-asset"});
    front.set(
        "/.well-known/celerity-services.json",
        Script::json(
            &json!({"provider.v1": {"endpoint": "providers"}, "transformer.v1": transformers}),
        ),
    );
    let mirror =
        Mirror::start(&format!("contexts: {{default: {{celerity: ['{}']}}}}", front.url)).await;
    assert_eq!(mirror.install(Eco::Bluelink, "demo", "1.0.0").await.unwrap(), b"one");
    assert_eq!(front.hits("/providers/acme/demo/versions"), 1);
    assert_eq!(
        registry
            .files
            .asked()
            .iter()
            .map(|asked| asked.header("accept").unwrap())
            .collect::<Vec<_>>(),
        ["application/x-asset"; 3]
    );
}

#[tokio::test]
async fn a_signature_is_optional_but_never_wrong() {
    let registry = Registry::start().await;
    let published = registry.publish(Eco::Celerity, "demo", "1.0.0", "one");
    let install = async |settings| {
        Mirror::start(&registry.config(settings)).await.locate(Eco::Celerity, "demo", "1.0.0").await
    };
    let sums = registry.files.script(&published.sums_path).body;
    registry.files.set(
        &format!("{}.sig", published.sums_path),
        Script::bytes(SigningKey::generate().sign(&sums)),
    );
    install("").await.unwrap_err().assert_error(502, "verification_failed", "bad signature");

    edit_package(&registry, |answer| answer["shasumsSignatureUrl"] = Value::Null);
    assert!(install("").await.unwrap().answer.json().get("shasumsSignatureUrl").is_none());
    install("signatures: required").await.unwrap_err().assert_error(
        502,
        "verification_failed",
        "not signed",
    );

    // How one server says that a platform was not built.
    edit_package(&registry, |answer| {
        (answer["downloadUrl"], answer["filename"]) = (json!(""), json!(""))
    });
    install("").await.unwrap_err().assert_error(404, "not_found", "no build");
}

#[tokio::test]
async fn a_dependency_is_rewritten_only_where_its_host_owns_the_name() {
    let (first, second) = (Registry::start().await, Registry::start().await);
    for (registry, name) in
        [(&first, "demo"), (&first, "shadowed"), (&second, "shadowed"), (&second, "core")]
    {
        registry.publish(Eco::Celerity, name, "1.0.0", name);
    }
    let host = second.api.address;
    let unchanged = [
        format!("{host}/acme/shadowed"),
        format!("{host}/acme/absent"),
        "foreign.test/acme/core".into(),
        "acme/local".into(),
    ];
    let with = |first: String| {
        Value::Object(
            [first].into_iter().chain(unchanged.clone()).map(|id| (id, json!("^1.0.0"))).collect(),
        )
    };
    edit_package(&first, |answer| answer["dependencies"] = with(format!("{host}/acme/core")));
    let mirror = Mirror::start(&format!(
        "contexts: {{team: , default: {{celerity: ['{}', '{}']}}}}",
        first.api.url, second.api.url
    ))
    .await;
    let path = offer_path(Eco::Bluelink, "demo", "1.0.0");
    assert_eq!(
        mirror.json(&path).await["dependencies"],
        with(format!("{}/acme/core", &mirror.base[7..]))
    );
    assert_eq!(mirror.context("team").json(&path).await["dependencies"], with("acme/core".into()));
}

#[tokio::test]
async fn an_api_key_is_sent_as_discovery_says() {
    for (scheme, key, expected) in [("bearer", "k", "Bearer k"), ("basic", "u:p", "Basic dTpw")] {
        let registry = Registry::start().await;
        registry.publish(Eco::Celerity, "demo", "1.0.0", "one");
        registry.api.edit_json(DISCOVERY, |services| {
            services["auth.v1"] = json!({"apiKeyHeader": "Registry-Token", "downloadAuth": scheme})
        });
        registry.api.handle(move |asked| {
            (asked.path != DISCOVERY && asked.header("registry-token") != Some(key))
                .then(|| Script::status(401))
        });
        registry.files.require("authorization", expected);
        let mirror = Mirror::start(&registry.config(&format!(
            "auth: {{api_key: '{key}'}}, auth_hosts: ['{}']",
            registry.files.address
        )))
        .await;
        assert_eq!(mirror.install(Eco::Celerity, "demo", "1.0.0").await.unwrap(), b"one");
    }
}

#[tokio::test]
async fn an_oauth2_token_is_cached_and_renewed() {
    let (registry, issuer, issued) =
        (Registry::start().await, Origin::start().await, Arc::new(AtomicUsize::new(0)));
    registry.publish(Eco::Celerity, "demo", "1.0.0", "one");
    registry.api.edit_json(DISCOVERY, |services| {
        services["auth.v1"] =
            json!({"endpoint": format!("{}/oauth", issuer.url), "token": "/token"})
    });
    let (count, valid) = (Arc::clone(&issued), Arc::clone(&issued));
    // This one takes the client's secret only in the body.
    issuer.handle(move |asked| match (asked.path.as_str(), &asked.body[..]) {
        ("/oauth/token", b"grant_type=client_credentials&client_id=id&client_secret=s%26cret") => {
            Some(Script::json(&json!({"access_token": format!("token-{}", count.fetch_add(1, Ordering::SeqCst) + 1), "expires_in": 1000})))
        }
        _ => Some(Script::status(401)),
    });
    registry.api.handle(move |asked| {
        let expected = format!("Bearer token-{}", valid.load(Ordering::SeqCst));
        (asked.path != DISCOVERY && asked.header("authorization") != Some(&expected))
            .then(|| Script::status(401))
    });
    let mirror =
        Mirror::start(&registry.config("auth: {oauth2: {client_id: id, client_secret: 's&cret'}}"))
            .await;
    let refreshed = async |after: u64| {
        mirror.advance(Duration::from_secs(after));
        assert_ne!(
            mirror
                .locate(Eco::Celerity, "demo", "1.0.0")
                .await
                .unwrap()
                .answer
                .header("cache-status"),
            "plugmirror; hit; detail=stale"
        );
        issued.load(Ordering::SeqCst)
    };
    assert_eq!((refreshed(0).await, refreshed(400).await, refreshed(600).await), (1, 1, 2));
    // The issuer revokes it early.
    issued.fetch_add(1, Ordering::SeqCst);
    assert_eq!(refreshed(400).await, 4);
    assert!(!logs().contains("token-") && !logs().contains("cret"));
}
