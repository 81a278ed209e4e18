//! Real signatures, keys, version lists and indexes, read where they lie.

use serde_json::{Value, json};

use super::terraform::User;
use super::{data, tool};
use crate::support::*;

fn read(path: &str) -> Vec<u8> {
    std::fs::read(data(path)).unwrap()
}

fn read_json(path: &str) -> Value {
    serde_json::from_slice(&read(path)).unwrap()
}

#[tokio::test]
#[ignore = "run by tests/real-data.sh"]
async fn hashicorps_signature_verifies_under_its_expired_and_its_extended_key() {
    let sums = read("terraform/hashicorp/terraform-provider-null_3.1.0_SHA256SUMS");
    let (registry, digest) = (
        Registry::start().await,
        "53e30545ff8926a8e30ad30648991ca8b93b6fa496272cd23b26763c8ee84515",
    );
    let published = registry.publish(Eco::Provider, "null", "3.1.0", "not the real zip");
    registry.api.edit_json(&Eco::Provider.list_path("null"), |list| {
        list["versions"][0]["platforms"] = Value::Null
    });
    registry.files.set(
        &format!("{}.sig", published.sums_path),
        Script::bytes(read("terraform/hashicorp/terraform-provider-null_3.1.0_SHA256SUMS.sig")),
    );
    for (key, sums, passes) in [
        ("72D7468F-2021", sums.clone(), true),
        ("72D7468F-extended-2026", sums.clone(), true),
        ("partners", sums.clone(), false),
        ("72D7468F-2021", [&sums[..], b"\n"].concat(), false),
    ] {
        registry.files.set(&published.sums_path, Script::bytes(sums));
        let armor =
            String::from_utf8(read(&format!("terraform/hashicorp/hashicorp-{key}.asc"))).unwrap();
        registry.api.edit_json(&Eco::Provider.offer_path("null", "3.1.0"), |answer| {
            (answer["shasum"], answer["signing_keys"]["gpg_public_keys"]) =
                (json!(digest), json!([{"ascii_armor": armor}]))
        });
        let mirror = Mirror::start(
            &registry.config("trusted_keys: [C874 011F 0AB4 0511 0D02 1055 3436 5D94 72D7 468F]"),
        )
        .await;
        match mirror.locate(Eco::NetworkMirror, "null", "3.1.0").await {
            Ok(located) => {
                assert_eq!(
                    (
                        passes,
                        located.sha256.as_deref(),
                        located.answer.json()["archives"].as_object().unwrap().len()
                    ),
                    (true, Some(digest), 11)
                );
                mirror.get(&located.url).await.assert_error(502, "verification_failed", digest);
            }
            Err(refusal) => {
                assert!(!passes && refusal.text().contains("bad signature"), "{key}: {refusal:?}")
            }
        }
    }
}

#[tokio::test]
#[ignore = "run by tests/real-data.sh"]
async fn every_community_key_is_read_and_relayed_unchanged() {
    let (registry, paths) =
        (Registry::start().await, files_under(&data("terraform/community-keys")));
    let armors: Vec<String> = paths
        .iter()
        .map(|path| std::fs::read_to_string(path).unwrap())
        .chain([registry.key.armor()])
        .collect();
    assert_eq!(armors.len(), 13);
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    registry.publish(Eco::Celerity, "demo", "1.0.0", "one");
    registry.api.edit_json(&Eco::Provider.offer_path("demo", "1.0.0"), |answer| {
        answer["signing_keys"]["gpg_public_keys"] =
            armors.iter().map(|armor| json!({"ascii_armor": armor})).collect()
    });
    registry.api.edit_json(&Eco::Celerity.offer_path("demo", "1.0.0"), |answer| {
        answer["signingKeys"]["gpg"] =
            armors.iter().map(|armor| json!({"publicKey": armor})).collect()
    });
    let mirror = Mirror::start(&registry.config("")).await;

    // Celerity's answer names only the keys that the mirror could read, by the IDs that it found.
    let answer = mirror.locate(Eco::Celerity, "demo", "1.0.0").await.unwrap().answer.json();
    for (position, armor) in armors.iter().enumerate() {
        let served = &answer["signingKeys"]["gpg"][position];
        mirror.cli.write("key.asc", armor.replace('\u{A0}', ""));
        let shown = tool(
            &mirror.cli,
            "gpg",
            &["--batch", "--no-autostart", "--with-colons", "--show-keys", "key.asc"],
        )
        .await
        .out;
        assert_eq!(
            (served["publicKey"].as_str(), served["keyId"].as_str()),
            (Some(armor.as_str()), shown.split(':').nth(4))
        );
    }
    let main = format!(
        "terraform {{\n required_providers {{\n demo = {{ source = \"{HOST}/acme/demo\" }}\n }}\n}}"
    );
    assert_has(
        User::of(&mirror, "terraform", &main).await.init().await.expect(0).out,
        registry.key.id(),
    );
}

#[tokio::test]
#[ignore = "run by tests/real-data.sh"]
async fn real_version_lists_lose_nothing() {
    let registry = Registry::start().await;
    let mirror = Mirror::start(&registry.config("")).await;
    for path in files_under(&data("terraform/opentofu-metadata")) {
        let (name, metadata) = (
            path.file_stem().unwrap().to_str().unwrap(),
            serde_json::from_slice::<Value>(&std::fs::read(&path).unwrap()).unwrap(),
        );
        let eco = if name.starts_with("module") { Eco::Module } else { Eco::Provider };
        let entries = registry::wire_versions(&metadata);
        let mut expected: Vec<&str> =
            entries.iter().map(|entry| entry["version"].as_str().unwrap()).collect();
        registry.edit_entries(eco, name, |versions| {
            versions.extend(entries.iter().map(|entry| (String::new(), entry.clone())))
        });
        expected.sort_unstable();
        assert_eq!(mirror.versions(eco, name).await.unwrap(), expected, "{name}");
    }
}

#[tokio::test]
#[ignore = "run by tests/real-data.sh"]
async fn bluelinks_published_examples_are_understood() {
    let registry = Registry::start().await;
    let published = registry.publish(Eco::Celerity, "demo", "1.0.0", "one");
    let example = |name: &str| String::from_utf8(read(&format!("celerity/{name}.json"))).unwrap();
    // Only the examples' URLs and placeholders are replaced.
    let discovery = example("bluelink-services")
        .replace("https://api.registry.bluelink.dev", &registry.api.url)
        .replace("https://github.com", &registry.api.url);
    registry.api.set("/.well-known/bluelink-services.json", Script::bytes(discovery));
    registry.api.set("/login/oauth/access_token", Script::json(&json!({"access_token": "t"})));
    registry.api.set(&Eco::Celerity.list_path("demo"), Script::bytes(example("versions")));
    let mut package = read_json("celerity/package-answer.json");
    registry.api.edit_json(&Eco::Celerity.offer_path("demo", "1.0.0"), |answer| {
        ["filename", "downloadUrl", "shasumsUrl", "shasumsSignatureUrl", "shasum", "signingKeys"]
            .iter()
            .for_each(|field| package[field] = answer[field].take());
        *answer = package.clone();
    });
    let mirror =
        Mirror::start(&registry.config("auth: {oauth2: {client_id: a, client_secret: b}}")).await;
    assert_eq!(
        mirror.json(&client::list_path(Eco::Bluelink, "demo")).await,
        read_json("celerity/versions.json")
    );
    assert_eq!(
        mirror.locate(Eco::Bluelink, "demo", "1.0.0").await.unwrap().answer.json()["dependencies"],
        package["dependencies"]
    );
    assert_eq!(mirror.download(Eco::Bluelink, "demo", "1.0.0").await.unwrap(), published.archive);
    assert_eq!(registry.api.asked().pop().unwrap().header("authorization"), Some("Bearer t"));
}

#[tokio::test]
#[ignore = "run by tests/real-data.sh"]
async fn real_influxdb_indexes_come_out_as_they_went_in() {
    let origin = Origin::start().await;
    let url = format!("{}/index.json", origin.url);
    let through_mirror = async |index: String| {
        origin.set("/index.json", Script::bytes(index));
        let mirror =
            Mirror::start(&format!("contexts: {{default: {{influxdb: ['{url}']}}}}")).await;
        let answer = mirror.get("/influxdb/index.json").await;
        mirror.cli.write("index.json", &answer.body);
        let is_readable =
            tool(&mirror.cli, "influxdb3-plugin", &["search", "--index", "index.json"]).await.code
                == 0;
        (answer.status, answer.text().replace(&mirror.base, "MIRROR"), is_readable)
    };
    let official = String::from_utf8(read("influxdb/derived/index-official-33.json")).unwrap();
    let home = "https://github.com/influxdata/influxdb3_plugins/releases/download/registry";
    let expected = official
        .replace(&format!("{home}/index.json"), "MIRROR/influxdb/index.json")
        .replace(home, "MIRROR/influxdb/artifacts");
    assert_eq!(through_mirror(official.replace(home, &origin.url)).await, (200, expected, true));

    for (file, status) in [
        ("published/index-2.0-empty", 200),
        ("sdk-examples/full_index", 200),
        ("sdk-examples/minimal_index", 200),
        ("sdk-examples/invalid/index_duplicate_entry", 200),
        ("published/index-1.1-empty", 502),
        ("sdk-examples/invalid/index_bad_scheme", 502),
        ("sdk-examples/invalid/index_bad_hash", 502),
        ("sdk-examples/invalid/index_unsupported_schema_version", 502),
    ] {
        let (got, text, is_readable) =
            through_mirror(String::from_utf8(read(&format!("influxdb/{file}.json"))).unwrap())
                .await;
        assert_eq!((got, is_readable), (status, status == 200), "{file}: {text}");
    }
}
