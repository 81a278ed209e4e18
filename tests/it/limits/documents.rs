//! Documents that are too large, too dense or too deep.

use serde_json::{Value, json};

use super::*;

/// A list with this many of the shortest values. Parsed, each takes 72 bytes.
fn zeros(count: usize) -> String {
    format!("[{}0]", "0,".repeat(count - 1))
}

#[tokio::test]
async fn oversized_ones_are_refused() {
    let registry = Registry::start().await;
    let cli = Cli::new(&format!("limits: {{document: 2MiB}}\n{}", registry.config("")));
    let Serving { client, .. } = &capped(&cli).await;
    let nested = "[".repeat(500_000) + &"]".repeat(500_000);
    let documents = [
        (Script::bytes(vec![b' '; 3 << 20]), "limits.document"),
        (Script { is_chunked: true, ..Script::bytes(vec![b' '; 3 << 20]) }, "limits.document"),
        (
            Script::bytes(bomb(b"{", b' ', 500)).header("content-encoding", "gzip"),
            "limits.document",
        ),
        (
            Script::bytes(format!(r#"{{"versions": [], "x": {}}}"#, &nested[400_000..600_000])),
            "nested over 128",
        ),
        (Script::bytes(format!(r#"{{"versions": {nested}}}"#)), "none of its 1 versions"),
        (Script::redirect("versions"), "redirects more than 10 times"),
    ];
    for (number, (script, reason)) in documents.into_iter().enumerate() {
        let name = format!("large{number}");
        registry.api.set(&Eco::Provider.list_path(&name), script);
        let refusal = client.versions(Eco::Provider, &name).await.unwrap_err();
        refusal.assert_error(502, "upstream_failed", reason);
    }

    for ending in ["", ".sig"] {
        let published = registry.publish(Eco::Provider, "proof", "1.0.0", "one");
        registry.files.set(&(published.sums_path + ending), Script::bytes(vec![b' '; 3 << 19]));
        let refusal = client.locate(Eco::Provider, "proof", "1.0.0").await.unwrap_err();
        refusal.assert_error(502, "upstream_failed", "larger than 1.0 MiB");
    }
    registry.publish(Eco::Provider, "keys", "1.0.0", "one");
    registry.api.edit_json(&Eco::Provider.offer_path("keys", "1.0.0"), |offer| {
        offer["signing_keys"]["gpg_public_keys"][0]["ascii_armor"] = " ".repeat(3 << 19).into();
    });
    let refusal = client.locate(Eco::Provider, "keys", "1.0.0").await.unwrap_err();
    refusal.assert_error(502, "upstream_failed", "keys are larger than 1 MiB");
    assert_still_serves(client, &registry).await;
}

#[tokio::test]
async fn many_oversized_ones_at_once_are_refused() {
    let registry = Registry::start().await;
    let endless = Script { is_chunked: true, ..Script::bytes(vec![b' '; 33 << 20]) };
    registry.api.handle(move |asked| asked.path.contains("large").then(|| endless.clone()));
    let cli = Cli::new(&registry.config(""));
    let Serving { client, .. } = &capped(&cli).await;
    let ask = async |number| client.versions(Eco::Provider, &format!("large{number}")).await;
    for refusal in join_all((0..20).map(ask)).await {
        // On a slow machine the last ones wait past their deadline.
        assert!(matches!(refusal.unwrap_err().status, 502 | 504));
    }
    assert_still_serves(client, &registry).await;
}

#[tokio::test]
async fn millions_of_tiny_values_are_refused_in_every_ecosystem() {
    let (registry, dense) = (Registry::start().await, zeros(4_000_000));
    let cli = Cli::new(&registry.config(""));
    let Serving { client, .. } = &capped(&cli).await;
    let answers = [
        (Eco::Provider, r#"{"versions": DENSE}"#, "262144 entries"),
        (Eco::Module, r#"{"modules": [{"versions": [], "x": DENSE}]}"#, "262144 JSON values"),
        (Eco::Celerity, r#"{"versions": [{"version": "1.0.0", "x": DENSE}]}"#, "none of its 1"),
        (Eco::Cozy, r#"{"slug": "dense", "x": DENSE}"#, "262144 JSON values"),
        (Eco::Influxdb, r#"{"plugins": DENSE}"#, "262144 entries"),
    ];
    for (eco, answer, reason) in answers {
        registry.api.set(&eco.list_path("dense"), Script::bytes(answer.replace("DENSE", &dense)));
        let path = client::list_path(eco, "dense");
        in_time(client, &path).await.assert_error(502, "upstream_failed", reason);
    }
    assert_still_serves(client, &registry).await;
}

/// An unoptimised build on a busy machine can take longer than a request may wait.
async fn in_time(client: &Client, path: &str) -> Got {
    for _ in 0..20 {
        let got = client.get(path).await;
        if got.status != 504 {
            return got;
        }
    }
    panic!("{path} is never answered")
}

#[tokio::test]
async fn lists_that_are_dense_but_within_the_limits_are_served() {
    let (registry, dense) = (Registry::start().await, zeros(100_000));
    let with_dense = |answer: Value| Script::bytes(answer.to_string().replace("\"DENSE\"", &dense));
    let entry = |number| json!({"slug": format!("p{number}"), "name": "demo", "version": format!("1.0.{number}"), "hash": format!("sha256:{}", sha256("")), "x": "DENSE"});
    let entries: Vec<Value> = (0..36).map(entry).collect();
    let index = json!({"index_schema_version": "2.1", "artifacts_url": registry.files.url, "plugins": entries});
    registry.api.set("/index.json", with_dense(index));
    let apps = with_dense(json!({ "data": entries }));
    registry.api.handle(move |asked| (asked.path == "/registry").then(|| apps.clone()));
    let cli = Cli::new(&registry.config(""));
    let Serving { client, .. } = &capped(&cli).await;
    for path in ["/influxdb/index.json", "/cozy/registry"] {
        assert_eq!(in_time(client, path).await.ok().unwrap().text().matches(&dense).count(), 36);
    }
}
