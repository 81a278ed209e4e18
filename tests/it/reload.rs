//! Changing the configuration under a running server.

use std::time::Duration;

use http::Method;

use crate::support::origin::Gate;
use crate::support::pki::Authority;
use crate::support::*;

/// The watcher reloads once two polls in a row have found the same changed files.
async fn poll_twice(mirror: &Mirror) {
    for _ in 0..2 {
        mirror.run_for(Duration::from_millis(500)).await;
    }
}

#[tokio::test]
async fn a_changed_file_takes_effect_and_a_bad_one_does_not() {
    let cli = Cli::new("contexts: {}\nauth: {tokens: [{name: ci, token: {file: token}}]}");
    cli.write("token", "first");
    let mirror = Mirror::over(cli, plugmirror::Clock::frozen()).await;
    mirror.cli.write("token", "second");
    poll_twice(&mirror).await;
    assert_eq!(mirror.bearer("second").get("/").await.status, 200);
    assert_eq!(mirror.bearer("first").get("/").await.status, 401);

    for (count, (bad, reason)) in
        [("contexts: {}\nauht: {}", "line 2: unknown key `auht`"), ("", "the file is empty")]
            .into_iter()
            .enumerate()
    {
        mirror.cli.write("config.yaml", bad);
        poll_twice(&mirror).await;
        assert_eq!(mirror.metric("reloads_total", "failed").await, count as f64 + 1.0);
        assert!(
            mirror
                .logs()
                .lines()
                .any(|line| line.contains("the old one stays in force") && line.contains(reason))
        );
        assert_eq!(
            (
                mirror.get("/").await.status,
                mirror.bearer("second").get("/").await.status,
                mirror.metric("config_valid", "").await
            ),
            (401, 200, 0.0)
        );
    }
    mirror.cli.configure("contexts: {team: }\nlisten: {http: '127.0.0.1:1'}");
    poll_twice(&mirror).await;
    assert_eq!(mirror.get("/c/team").await.status, 200);
    assert!(
        mirror
            .logs()
            .lines()
            .any(|line| line.contains("only after a restart") && line.contains("listen"))
    );
}

#[tokio::test]
async fn a_new_certificate_is_served_and_no_connection_is_dropped() {
    let (registry, gate, old, new) =
        (Registry::start().await, Gate::new(), Authority::new("old"), Authority::new("new"));
    let published = registry.publish(Eco::Provider, "demo", "1.0.0", noise(1, 500_000));
    registry.files.edit(&published.path, |script| script.pause = Some((300_000, gate.clone())));
    let cli = Cli::new(&format!(
        "listen: {{https: '127.0.0.1:0', admin: '127.0.0.1:0'}}\ntls: {{cert: tls.crt, key: tls.key}}\n{}",
        registry.config("")
    ));
    let install = |(certificate, key): (String, String)| {
        (cli.write("tls.crt", certificate), cli.write("tls.key", key))
    };
    install(old.issue());
    let mirror = Mirror::over(cli.clone(), plugmirror::Clock::frozen()).await;
    let trusting = |authority: &Authority| {
        Client::trusting(
            &format!("https://{}", mirror.server().https_address().unwrap()),
            &authority.pem(),
        )
    };
    let url = trusting(&old).locate(Eco::Provider, "demo", "1.0.0").await.unwrap().url;
    let under_way = trusting(&old).request(Method::GET, &url).send().await.unwrap();

    install(new.issue());
    // The paused download keeps the mirror from settling, so the log has to tell of the reload.
    let reloaded = mirror.wait_for_log("reloaded the configuration");
    mirror.advance_until(Duration::from_millis(500), reloaded).await;
    assert_eq!(trusting(&new).get("/").await.status, 200);
    let joining = trusting(&new).request(Method::GET, &url).send().await.unwrap();
    gate.cancel();
    assert!(
        under_way.bytes().await.unwrap() == published.archive
            && joining.bytes().await.unwrap() == published.archive
    );
    assert_eq!(registry.files.hits(&published.path), 1);
    assert!(mirror.metric("certificate_expiry_timestamp_seconds", "").await > 2e9);
}

#[tokio::test]
async fn sighup_reloads() {
    let cli = Cli::new("contexts: {}");
    let serving = cli.serve().await;
    process::signal(&serving.child, rustix::process::Signal::HUP);
    eventually("it has reloaded", async || serving.log().contains("reloaded the configuration"))
        .await;
    assert_eq!(serving.client.get("/").await.status, 200);
}

#[tokio::test]
async fn an_upstreams_new_credential_never_goes_to_its_old_url() {
    for (restarts, is_new_down) in [(false, false), (false, true), (true, false), (true, true)] {
        let (old, new) = (Registry::start().await, Registry::start().await);
        // With files beside the API, where downloads get the credential too.
        let old = Registry::on(old.api.clone(), old.api);
        for (registry, eco) in
            [&old, &new].into_iter().flat_map(|one| Eco::KINDS.map(|eco| (one, eco)))
        {
            registry.publish(eco, "demo", "1.0.0", &registry.api.url);
        }
        let mut mirror = Mirror::start(&old.config("name: corp, auth: {bearer: old}")).await;
        for eco in Eco::KINDS {
            mirror.versions(eco, "demo").await.unwrap();
            mirror.locate(eco, "demo", "1.0.0").await.unwrap();
        }
        old.forget_requests();
        new.outage(is_new_down.then(|| Script::status(401)));
        let config = new.config("name: corp, auth: {bearer: new}");
        if restarts && is_new_down {
            // A stored document need not say where it came from.
            mirror
                .edit_records("documents", |document| document["source"] = serde_json::Value::Null);
        }
        if restarts {
            mirror = mirror.restart_with(&config).await;
        } else {
            mirror.reload_with(&config).await;
        }
        for eco in Eco::KINDS {
            assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"], "{eco:?}");
            let expected = if is_new_down { Err(502) } else { Ok(new.api.url.clone().into()) };
            assert_eq!(
                mirror.install(eco, "demo", "1.0.0").await.map_err(|got| got.status),
                expected
            );
        }
        assert_eq!(old.requests(), 0);
    }
}

#[tokio::test]
async fn a_pause_that_upstream_asked_for_outlasts_a_reload() {
    let registry = Registry::start().await;
    registry.outage(Some(Script::status(429).header("retry-after", "600")));
    let mirror = Mirror::start(&registry.config("")).await;
    mirror.versions(Eco::Cozy, "demo").await.unwrap_err();
    mirror.reload_with(&registry.config("concurrency: 4")).await;
    let refusal = mirror.versions(Eco::Cozy, "demo").await.unwrap_err();
    refusal.assert_error(502, "upstream_failed", "as asked");
    assert_eq!(registry.requests(), 1);
}
