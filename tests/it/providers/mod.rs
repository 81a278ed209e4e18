//! Terraform providers on the wire.

mod policy;
mod registries;
mod upstreams;

use http::Method;
use serde_json::json;

use crate::support::archives::zip;
use crate::support::client::{list_path, offer_path};
use crate::support::origin::Gate;
use crate::support::*;

const H1: &str = "h1:B4FK64jOBxa65Y8dZ5KLT1/MgecOTtgsAhu/sTxqlK4=";

fn known_zip() -> bytes::Bytes {
    zip(&[("LICENSE", b"x"), ("terraform-provider-demo_v1.0.0", b"#!/bin/sh\n")])
}

async fn archives(mirror: &Mirror) -> serde_json::Value {
    mirror.json(&offer_path(Eco::NetworkMirror, "demo", "1.0.0")).await["archives"].take()
}

#[tokio::test]
async fn a_cold_version_costs_five_requests_and_gains_h1_once_held() {
    let registry = Registry::start().await;
    let zh = format!(
        "zh:{}",
        sha256(registry.publish_archive(Eco::Provider, "demo", "1.0.0", known_zip()).archive)
    );
    let mirror = Mirror::start(&registry.config("")).await;
    let cold = archives(&mirror).await;
    assert_eq!(
        (cold.as_object().unwrap().len(), &cold["linux_amd64"]["hashes"]),
        (3, &json!([zh]))
    );
    assert_eq!(
        registry.requests(),
        5,
        "discovery, the list, one package, its checksums and their signature"
    );

    for platform in ["linux_amd64", "darwin_arm64"] {
        let archive = mirror.get(cold[platform]["url"].as_str().unwrap()).await;
        assert_eq!(
            (archive.header("content-type"), format!("zh:{}", sha256(&archive.body)).into()),
            ("application/zip", cold[platform]["hashes"][0].clone())
        );
    }
    assert_eq!(archives(&mirror).await["linux_amd64"]["hashes"], json!([H1, zh]));
}

#[tokio::test]
async fn twenty_clients_all_get_bytes_before_the_one_download_ends() {
    let registry = Registry::start().await;
    let (published, gate) =
        (registry.publish(Eco::Provider, "demo", "1.0.0", noise(1, 40 << 20)), Gate::new());
    registry.files.edit(&published.path, |script| {
        (script.bytes_per_second, script.pause) = (Some(100 << 20), Some((39 << 20, gate.clone())))
    });
    let mirror = Mirror::start(&registry.config("")).await;
    let url = mirror.locate(Eco::NetworkMirror, "demo", "1.0.0").await.unwrap().url;
    let have_bytes = tokio::sync::Barrier::new(20);
    let clients = (0..20).map(|_| async {
        let (mut response, mut received) =
            (mirror.request(Method::GET, &url).send().await.unwrap(), 0);
        while let Some(chunk) = response.chunk().await.unwrap() {
            assert!(chunk == published.archive[received..received + chunk.len()]);
            if received == 0 && have_bytes.wait().await.is_leader() {
                gate.cancel();
            }
            received += chunk.len();
        }
        received
    });
    assert_eq!(futures_util::future::join_all(clients).await, [published.archive.len(); 20]);
    assert_eq!(registry.files.hits(&published.path), 1);

    // A file this large is delivered before it is stored, and shutdown waits for that.
    registry.stop();
    let mirror = mirror.restart().await;
    assert_eq!(archives(&mirror).await["linux_amd64"]["hashes"].as_array().unwrap().len(), 2);
    assert_eq!(
        mirror.head(&mirror.locate(Eco::Provider, "demo", "1.0.0").await.unwrap().url).await.status,
        200
    );
}

#[tokio::test]
async fn the_package_answer_keeps_its_proofs_and_unknown_fields() {
    let registry = Registry::start().await;
    let published = registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    registry.api.edit_json(&Eco::Provider.offer_path("demo", "1.0.0"), |answer| {
        answer["packages"] = json!({"linux_amd64": {"package_size": 7}});
        answer["signing_keys"]["gpg_public_keys"][0]["trust_signature"] = "partner".into();
        answer["shasums_url"] = "../../sums".into();
    });
    registry
        .api
        .set("/v1/providers/acme/demo/1.0.0/sums", registry.files.script(&published.sums_path));
    let mirror = Mirror::start(&registry.config("")).await;
    mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap();
    let (sums, signature) = (
        registry.files.script(&published.sums_path).body,
        registry.files.script(&format!("{}.sig", published.sums_path)).body,
    );

    registry.publish(Eco::Provider, "demo", "1.0.0", "a re-release changes none of this");
    mirror.advance(PAST_TTL);
    let answer = mirror.json(&offer_path(Eco::Provider, "demo", "1.0.0")).await;
    assert_eq!(answer["packages"]["linux_amd64"]["package_size"], 7);
    assert_eq!(
        answer["signing_keys"]["gpg_public_keys"],
        json!([{"key_id": registry.key.id(), "trust_signature": "partner", "ascii_armor": registry.key.armor()}])
    );
    assert_eq!(mirror.get(answer["shasums_url"].as_str().unwrap()).await.body, sums);
    assert_eq!(mirror.get(answer["shasums_signature_url"].as_str().unwrap()).await.body, signature);
    let wrong_name = answer["download_url"].as_str().unwrap().replace(".zip", ".exe");
    mirror.get(&wrong_name).await.assert_error(404, "not_found", "its archive is");
}

#[tokio::test]
async fn lists_keep_their_spellings_and_lose_only_bad_entries() {
    let registry = Registry::start().await;
    for version in ["1.0", "v2.0.0", "0.4.0-RC1", "0.25.35-pre+5515443"] {
        registry.publish(Eco::Provider, "demo", version, version);
    }
    registry.api.edit_json(&Eco::Provider.list_path("demo"), |list| {
        list["versions"].as_array_mut().unwrap().extend([
            json!({"version": "../x"}),
            json!(7),
            json!({"version": "v1.0"}),
        ]);
        (list["warnings"], list["id"]) = (json!(["archived"]), json!("Acme/demo"));
    });
    let mirror = Mirror::start(&registry.config("")).await;
    for eco in [Eco::Provider, Eco::NetworkMirror] {
        assert_eq!(
            mirror.versions(eco, "Demo").await.unwrap(),
            ["0.25.35-pre+5515443", "0.4.0-RC1", "1.0", "2.0.0"]
        );
        for (asked, published) in [
            ("1.0.0", "1.0"),
            ("2.0.0", "v2.0.0"),
            ("0.4.0-RC1", "0.4.0-RC1"),
            ("0.25.35-pre%2B5515443", "0.25.35-pre+5515443"),
        ] {
            assert_eq!(mirror.install(eco, "demo", asked).await.unwrap(), published.as_bytes());
        }
    }
    let list = mirror.json(&list_path(Eco::Provider, "demo")).await;
    assert_eq!((&list["warnings"], &list["id"]), (&json!(["archived"]), &json!("Acme/demo")));
}

#[tokio::test]
async fn platforms_are_found_however_the_registry_lists_them() {
    let registry = Registry::start().await;
    let published = registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    // One platform has an odd name and a checksum file of its own, and one is listed but not built.
    let odd = zip(&[("plugin", b"odd")]);
    let sums = format!("{}  odd.zip\n", sha256(&odd));
    registry.files.set("/odd.sig", Script::bytes(registry.key.sign(sums.as_bytes())));
    registry.files.set("/odd.sums", Script::bytes(sums));
    let mut answer: serde_json::Value = serde_json::from_slice(
        &registry.api.script(&Eco::Provider.offer_path("demo", "1.0.0")).body,
    )
    .unwrap();
    (answer["os"], answer["filename"], answer["shasum"]) =
        (json!("plan9"), json!("odd.zip"), json!(sha256(&odd)));
    (answer["shasums_url"], answer["shasums_signature_url"]) = (
        json!(format!("{}/odd.sums", registry.files.url)),
        json!(format!("{}/odd.sig", registry.files.url)),
    );
    registry.api.set("/v1/providers/acme/demo/1.0.0/download/plan9/amd64", Script::json(&answer));
    let list = |platforms| {
        registry.api.edit_json(&Eco::Provider.list_path("demo"), |list| {
            list["versions"][0]["platforms"] = platforms
        })
    };
    let platforms = async || {
        archives(&Mirror::start(&registry.config("")).await)
            .await
            .as_object()
            .unwrap()
            .keys()
            .cloned()
            .collect::<Vec<_>>()
    };

    list(
        json!([{"os": "linux", "arch": "amd64"}, {"os": "plan9", "arch": "amd64"}, {"os": "aix", "arch": "ppc"}]),
    );
    assert_eq!(platforms().await, ["linux_amd64", "plan9_amd64"]);
    list(json!(null));
    assert_eq!(platforms().await, ["darwin_arm64", "linux_amd64", "linux_arm64"]);
    assert_eq!(registry.files.hits(&published.path), 0);
}

#[tokio::test]
async fn offline_answers_name_only_held_platforms() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    let mirror = Mirror::start(&registry.config("")).await;
    mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap();
    let mirror = mirror.restart_with(&format!("offline: true\n{}", registry.config(""))).await;
    assert_eq!(
        archives(&mirror).await.as_object().unwrap().keys().collect::<Vec<_>>(),
        ["linux_amd64"]
    );
    assert_eq!(
        mirror.json(&list_path(Eco::Provider, "demo")).await["versions"][0]["platforms"],
        json!([{"os": "linux", "arch": "amd64"}])
    );
}
