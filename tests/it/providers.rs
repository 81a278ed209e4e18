//! Terraform providers on the wire.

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
            json!({"version": "1.0.0"}),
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

#[tokio::test]
async fn discovery_is_cached_and_followed_from_where_it_ends() {
    let (registry, front) = (Registry::start().await, Origin::start().await);
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    registry.publish(Eco::Module, "demo", "1.0.0", "one");
    front.set(
        "/.well-known/terraform.json",
        Script::redirect(&format!("{}/v1/moved.json", registry.api.url)),
    );
    registry
        .api
        .set("/v1/moved.json", Script::json(&json!({"providers.v1": "providers", "login.v1": {}})));
    let mirror = Mirror::start(&format!("contexts: {{default: {{terraform: [{{url: '{}', serves: [{HOST}], auth: {{bearer: t}}}}]}}}}", front.url)).await;
    assert_eq!(mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap(), b"one");
    mirror.versions(Eco::Module, "demo").await.unwrap_err().assert_error(
        404,
        "not_found",
        "no `modules.v1`",
    );
    assert_eq!(front.asked().len(), 1);
    // The service that discovery names gets the credential; a mere redirect does not.
    let token =
        |path: &str| registry.api.asked_for(path)[0].header("authorization").map(str::to_owned);
    assert_eq!(
        (token("/v1/moved.json"), token(&Eco::Provider.list_path("demo"))),
        (None, Some("Bearer t".to_owned()))
    );
}

#[tokio::test]
async fn a_site_that_is_all_html_404s_is_down_not_empty() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    let mirror = Mirror::start(&registry.config("")).await;
    mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap();
    registry.outage(Some(Script::html(404)));
    mirror.versions(Eco::Provider, "other").await.unwrap_err().assert_error(
        502,
        "upstream_failed",
        "discovery",
    );
    assert_has(
        logs(),
        format!("{}/v1/providers/acme/other/versions answered 404", registry.api.url),
    );
}

#[tokio::test]
async fn hosts_choose_upstreams_and_the_mirrors_own_name_takes_any() {
    let (first, second) = (Registry::start().await, Registry::start().await);
    first.publish(Eco::Provider, "demo", "1.0.0", "first");
    second.publish(Eco::Provider, "demo", "2.0.0", "second");
    second.publish(Eco::Provider, "other", "3.0.0", "second");
    let config = format!(
        "contexts: {{default: {{terraform: [{}, '{}']}}}}",
        first.upstream(Eco::Provider, ""),
        second.api.url
    );
    let mirror = Mirror::start(&config).await;
    let own = mirror.json("/.well-known/terraform.json").await;
    assert_eq!(own["modules.v1"], format!("{}/terraform/modules/-/", mirror.base));
    let any = own["providers.v1"].as_str().unwrap();
    for (url, version) in [
        (format!("{any}acme/demo"), "1.0.0"),
        (format!("{any}acme/other"), "3.0.0"),
        (format!("/terraform/providers/{}/acme/demo", second.api.address), "2.0.0"),
    ] {
        assert_eq!(
            mirror.json(&format!("{url}/versions")).await["versions"][0]["version"],
            version
        );
        let package = mirror.json(&format!("{url}/{version}/download/linux/amd64")).await;
        assert_eq!(mirror.get(package["download_url"].as_str().unwrap()).await.status, 200);
    }
    assert_eq!(mirror.versions(Eco::Provider, "other").await.unwrap_err().status, 404);
    mirror.get("/terraform/mirror/elsewhere.test/acme/demo/index.json").await.assert_error(
        404,
        "not_found",
        "serves the host elsewhere.test",
    );
    mirror.get("/terraform/registry.test/acme/demo/index.json").await.assert_error(
        404,
        "not_found",
        "final slash",
    );
}

#[tokio::test]
async fn policy_reasons_reach_the_cli_as_warnings() {
    let mut registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "old");
    registry.publish(Eco::Provider, "demo", "1.0.1", "denied");
    registry.publish(Eco::Provider, "banned", "1.0.0", "denied");
    registry.date = std::time::SystemTime::now();
    registry.publish(Eco::Provider, "demo", "1.1.0", "young");
    // The rules name the registry under its other host.
    let upstream = format!("{{url: '{}', serves: [{HOST}, alias.test]}}", registry.api.url);
    let policy = "{min_age: 7d, deny: ['terraform:alias.test/acme/demo@1.0.1', 'terraform:alias.test/acme/banned']}";
    let mirror = Mirror::start(&format!(
        "contexts: {{default: {{policy: {policy}, terraform: [{upstream}]}}}}"
    ))
    .await;
    let list = mirror.json(&list_path(Eco::Provider, "demo")).await;
    assert_has(
        list["warnings"][0].as_str().unwrap(),
        "demo@1.1.0 is younger than the minimum age of 7d",
    );
    assert_has(list["warnings"][1].as_str().unwrap(), "demo@1.0.1 is denied by the rule");

    let banned = mirror
        .with("x-terraform-version", "1.11.4")
        .json(&list_path(Eco::Provider, "banned"))
        .await;
    assert_eq!(banned["versions"][0]["version"], "0.0.0-withheld");
    assert_has(banned["warnings"][0].as_str().unwrap(), "is denied by the rule");
    assert_eq!(mirror.versions(Eco::Provider, "banned").await.unwrap_err().status, 403);
    assert_eq!(mirror.metric("refusals_total", "\"denied\"").await, 2.0);
}

#[tokio::test]
async fn only_the_newest_few_versions_are_dated_for_a_list() {
    let registry = Registry::start().await;
    for minor in 0..40 {
        registry.publish(Eco::Provider, "demo", &format!("1.{minor}.0"), "old");
    }
    let mirror = Mirror::start(&format!(
        "contexts: {{default: {{policy: {{min_age: 7d}}, {}}}}}",
        registry.lists("")
    ))
    .await;
    assert_eq!(mirror.versions(Eco::Provider, "demo").await.unwrap().len(), 40);
    assert_eq!(registry.requests(), 2 + 3 * 3);
}

#[tokio::test]
async fn a_network_mirror_can_be_an_upstream() {
    let site = Origin::start().await;
    let (folder, other) = (format!("/static/{HOST}/acme/demo"), zip(&[("plugin", b"other")]));
    site.set(&format!("{folder}/index.json"), Script::json(&json!({"versions": {"1.0.0": {}}})));
    let listed = json!({
        "linux_amd64": {"url": "linux.zip", "hashes": [H1]},
        "linux_arm64": {"url": "linux.zip", "hashes": ["h1:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="]},
        "darwin_arm64": {"url": "/other.zip", "hashes": [format!("zh:{}", sha256(&other))]},
        "windows_amd64": {"url": "linux.zip"},
    });
    site.set(&format!("{folder}/1.0.0.json"), Script::json(&json!({ "archives": listed })));
    site.set(&format!("{folder}/linux.zip"), Script::bytes(known_zip()));
    site.set("/other.zip", Script::bytes(other.clone()));
    let parent = Mirror::start(&format!(
        "contexts: {{default: {{terraform: [{{url: '{}/static/', protocol: network_mirror}}]}}}}",
        site.url
    ))
    .await;

    let cold = archives(&parent).await;
    assert_eq!(
        (&cold["linux_amd64"]["hashes"], &cold["windows_amd64"]),
        (&json!([H1]), &json!(null))
    );
    assert_eq!(parent.get(cold["darwin_arm64"]["url"].as_str().unwrap()).await.body, other);
    parent.get(cold["linux_arm64"]["url"].as_str().unwrap()).await.assert_error(
        502,
        "verification_failed",
        H1,
    );

    let sidecar = Mirror::start(&format!("parent: {}", parent.base)).await;
    for mirror in [&sidecar, &parent] {
        for eco in [Eco::NetworkMirror, Eco::Provider] {
            assert_eq!(mirror.download(eco, "demo", "1.0.0").await.unwrap(), known_zip());
        }
    }
}

#[tokio::test]
async fn one_failing_package_does_not_freeze_the_others() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    registry.api.set(&Eco::Provider.list_path("broken"), Script::status(500));
    let mirror = Mirror::start(&registry.config("")).await;
    mirror.versions(Eco::Provider, "demo").await.unwrap();
    registry.publish(Eco::Provider, "demo", "1.1.0", "two");
    mirror.advance(PAST_TTL);
    eventually("the new version is listed", async || {
        mirror.versions(Eco::Provider, "broken").await.unwrap_err();
        mirror.versions(Eco::Provider, "demo").await.unwrap().len() == 2
    })
    .await;
}

#[tokio::test]
async fn a_slow_refresh_does_not_undo_a_later_one() {
    for status in [200, 401] {
        let (registry, gate, path) =
            (Registry::start().await, Gate::new(), Eco::Provider.list_path("demo"));
        registry.publish(Eco::Provider, "demo", "1.0.0", "one");
        let mirror = Mirror::start(&registry.config("")).await;
        mirror.versions(Eco::Provider, "demo").await.unwrap();
        registry
            .api
            .once(&path, Script { status, hold: Some(gate.clone()), ..registry.api.script(&path) });
        registry.publish(Eco::Provider, "demo", "1.1.0", "two");
        mirror.advance(PAST_TTL);
        mirror.locate(Eco::Provider, "demo", "1.1.0").await.unwrap();
        let answers = || logs().matches("asked upstream").count();
        let before = answers();
        gate.cancel();
        eventually("the slow one has ended", async || {
            answers() > before && mirror.admin.get("/healthz").await.status == 200
        })
        .await;
        assert_eq!(mirror.versions(Eco::Provider, "demo").await.unwrap(), ["1.0.0", "1.1.0"]);
    }
}

#[tokio::test]
async fn a_sidecar_can_date_releases_and_warns_of_an_untrusted_signer() {
    let mut registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "old");
    registry.date = std::time::SystemTime::now();
    registry.publish(Eco::Provider, "demo", "1.1.0", "young");
    let parent = Mirror::start(&registry.config("")).await;
    let sidecar = Mirror::start(&format!(
        "parent: {}\ncontexts: {{default: {{policy: {{min_age: 7d}}}}}}",
        parent.base
    ))
    .await;
    assert_eq!(sidecar.versions(Eco::Provider, "demo").await.unwrap(), ["1.0.0"]);

    sidecar
        .reload_with(&format!(
            "parent: {{url: '{}', trusted_keys: ['{}']}}",
            parent.base,
            "A".repeat(40)
        ))
        .await;
    assert_has(
        sidecar.json(&list_path(Eco::Provider, "demo")).await["warnings"][0].as_str().unwrap(),
        "trusted_keys",
    );
}
