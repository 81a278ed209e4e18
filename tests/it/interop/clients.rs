//! Cozy's and InfluxDB's own tools, and Azure's emulator.

use std::process::Stdio;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::{free_port, listening, project, tool};
use crate::support::*;

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn influxdb3_plugin_packages_a_plugin_and_finds_it_through_the_mirror() {
    let origin = Origin::start().await;
    let mirror = Mirror::start(&format!(
        "contexts: {{default: {{influxdb: ['{}/index.json']}}}}",
        origin.url
    ))
    .await;
    let sdk = async |line: &str| {
        tool(&mirror.cli, "influxdb3-plugin", &line.split(' ').collect::<Vec<_>>()).await.expect(0)
    };
    sdk(&format!("new index registry --artifacts-url {}/files", origin.url)).await;
    sdk("new process_writes my-plugin").await;
    sdk("package my-plugin --index registry/index.json --out built").await;
    let archive = mirror.cli.read("built/my-plugin-0.1.0.tar.gz");
    origin.set("/files/my-plugin-0.1.0.tar.gz", Script::bytes(archive.clone()));
    sdk("yank my-plugin@0.1.0 --index built/index.json --out yanked").await;

    for (index, visibility) in [("built", "visible"), ("yanked", "yanked"), ("built", "visible")] {
        origin.set("/index.json", Script::bytes(mirror.cli.read(&format!("{index}/index.json"))));
        mirror.advance(PAST_TTL);
        mirror.cli.write("mirrored.json", mirror.get("/influxdb/index.json").await.body);
        let info = sdk("info my-plugin --version 0.1.0 --index mirrored.json --output json").await;
        let plugin = info.json()["result"]["plugin"].take();
        assert_has(info.out, visibility);
        assert!(
            plugin["artifact_url"].as_str().unwrap().starts_with(&mirror.base)
                && plugin["hash"] == format!("sha256:{}", sha256(&archive))
        );
        assert_eq!(mirror.get(plugin["artifact_url"].as_str().unwrap()).await.body, archive);
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn cozy_app_publish_publishes_and_cozy_client_reads() {
    let registry = Registry::start().await;
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    registry.publish(Eco::Cozy, "bank", "1.0.0", "one");
    registry.edit_entries(Eco::Cozy, "bank", |versions| versions[0].1["type"] = "konnector".into());
    registry.api.set("/registry/maintenance", Script::json(&json!([{"slug": "bank"}])));
    let mirror = Mirror::start(&format!(
        "auth: {{tokens: [{{name: a, token: t}}]}}\ncontexts: {{default: {{cozy: [{}]}}}}",
        registry.upstream(Eco::Cozy, "publish: true")
    ))
    .await;
    let url = format!("{}/cozy", mirror.base);
    let read = async || {
        tool(&mirror.cli, "node", &[&project("tests/interop/cozy-client.js"), &url, "t"])
            .await
            .expect(0)
            .json()
    };
    let seen = read().await;
    assert_eq!(
        [&seen["apps"], &seen["konnectors"], &seen["maintenance"]],
        [&json!(["bank", "demo"]), &json!(["bank"]), &json!(["bank"])]
    );
    assert_eq!([&seen["latest"], &seen["exact"]], [&seen["app"]["latest_version"]; 2]);
    assert_eq!(mirror.get(seen["latest"]["url"].as_str().unwrap()).await.status, 200);

    let build = registry.publish(Eco::Cozy, "demo", "1.1.0", "two");
    registry.api.once(
        "/registry/demo",
        Script { status: 201, ..registry.api.script("/registry/demo/1.1.0") },
    );
    mirror.cli.write("build/manifest.webapp", json!({"slug": "demo", "name": "Demo", "editor": "Acme", "type": "webapp", "version": "1.1.0"}).to_string());
    let flags = format!(
        "--yes --token editor --build-dir build --manual-version 1.1.0 --registry-url {url} --build-url {}{}",
        registry.files.url, build.path
    );
    tool(&mirror.cli, "cozy-app-publish", &flags.split(' ').collect::<Vec<_>>()).await.expect(0);
    let posted = registry.api.asked().pop().unwrap();
    assert_eq!(posted.header("authorization"), Some("Token editor"));
    assert_has(String::from_utf8_lossy(&posted.body), sha256(&build.archive));
    assert_eq!(read().await["latest"]["version"], "1.1.0");
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn the_store_suite_passes_on_azure() {
    let (home, port, key) = (Cli::new("contexts: {}"), free_port(), b"a key for this test only");
    let flags = format!(
        "--blobHost 127.0.0.1 --blobPort {port} --inMemoryPersistence --skipApiVersionCheck --disableTelemetry --silent"
    );
    let mut azurite = home
        .with("AZURITE_ACCOUNTS", format!("account:{}", BASE64_STANDARD.encode(key)))
        .program("azurite-blob");
    let _azurite = azurite.args(flags.split(' ')).stdout(Stdio::null()).spawn().unwrap();
    listening(port).await;

    // object_store cannot create a container.
    let (endpoint, date) =
        (format!("http://127.0.0.1:{port}/account"), httpdate::fmt_http_date(time::now()));
    let to_sign = format!(
        "PUT{}x-ms-date:{date}\nx-ms-version:2021-08-06\n/account/account/mirror\nrestype:container",
        "\n".repeat(12)
    );
    let signature = aws_lc_rs::hmac::sign(
        &aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, key),
        to_sign.as_bytes(),
    );
    let admin = Client::new(&endpoint).with("x-ms-date", &date).with("x-ms-version", "2021-08-06");
    admin
        .with("authorization", &format!("SharedKey account:{}", BASE64_STANDARD.encode(signature)))
        .send(http::Method::PUT, "/mirror?restype=container", "")
        .await
        .ok()
        .unwrap();

    let options = format!(
        "endpoint: '{endpoint}', account_name: account, account_key: '{}'",
        BASE64_STANDARD.encode(key)
    );
    crate::stores::suite(async |more| {
        format!(
            "store: {{url: 'az://mirror/{}', options: {{{options}}}, {more}}}\n",
            fastrand::u64(..)
        )
    })
    .await;
}
