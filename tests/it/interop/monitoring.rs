//! The dashboard and alerts against a real Prometheus, and the pages in a real browser.

use std::process::Stdio;

use serde_json::Value;

use super::{free_port, project, tool};
use crate::support::origin::Gate;
use crate::support::*;

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn every_dashboard_query_has_data_and_every_alert_is_tested() {
    let (registry, port) = (Registry::start().await, free_port());
    let listen = "listen: {http: '127.0.0.1:0', https: '127.0.0.1:0', admin: '127.0.0.1:0'}";
    let mirror = Mirror::start(&format!(
        "{listen}\nstore: {{max_size: 1GB}}\ncache: {{not_found_ttl: 0s}}\n{}",
        registry.config("")
    ))
    .await;
    let cli = &mirror.cli;
    let exposition = mirror.admin.get("/metrics").await.text();
    process::finish(
        cli.program("promtool")
            .args(["check", "metrics"])
            .stdin(std::fs::File::open(cli.write("metrics", &exposition)).unwrap()),
    )
    .await
    .expect(0);
    tool(cli, "promtool", &["test", "rules", &project("dashboards/alerts.test.yaml")])
        .await
        .expect(0);

    let read = |path: &str| std::fs::read_to_string(project(path)).unwrap();
    let (alerts, dashboard) = (read("dashboards/alerts.yaml"), read("dashboards/plugmirror.json"));
    for alert in alerts.lines().filter_map(|line| line.split_once("- alert: ")) {
        assert_has(read("dashboards/alerts.test.yaml"), alert.1);
    }
    for word in alerts
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("plugmirror_"))
    {
        assert_has(&exposition, format!("# TYPE {word} "));
    }
    for family in exposition
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE plugmirror_")?.split(' ').next())
    {
        assert_has(&dashboard, format!("plugmirror_{family}"));
        assert_has(read("docs/monitoring.md"), format!("`{family}`"));
    }

    cli.write("prometheus.yml", format!("scrape_configs: [{{job_name: plugmirror, scrape_interval: 250ms, static_configs: [{{targets: ['{}']}}]}}]", &mirror.admin.base[7..]));
    let mut server = cli.program("prometheus");
    let _server = server
        .args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=tsdb",
            &format!("--web.listen-address=127.0.0.1:{port}"),
        ])
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let prometheus = Client::new(&format!("http://127.0.0.1:{port}"))
        .with("content-type", "application/x-www-form-urlencoded");
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    for target in dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap())
    {
        let query = target["expr"]
            .as_str()
            .unwrap()
            .replace("$job", ".*")
            .replace("$__rate_interval", "1m")
            .replace("$__range", "1h");
        let form = url::form_urlencoded::Serializer::new(String::new())
            .append_pair("query", &query)
            .finish();
        eventually(&format!("`{query}` has a number"), async || {
            mirror.install(Eco::Provider, "demo", "1.0.0").await.unwrap();
            mirror.versions(Eco::Provider, "absent").await.unwrap_err();
            let answer = prometheus.send(http::Method::POST, "/api/v1/query", &form).await;
            assert_ne!(answer.status, 400, "{answer:?}");
            answer.status == 200
                && answer.json()["data"]["result"][0]["value"][1]
                    .as_str()
                    .is_some_and(|value| value != "NaN")
        })
        .await;
    }
}

/// Leaves its screenshots in `target/screenshots`.
#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn the_pages_work_in_a_browser() {
    let (public, private, gate) = (Registry::start().await, Registry::start().await, Gate::new());
    let default =
        format!("policy: {{deny: ['terraform:acme/template']}}, {}", public.lists("name: public"));
    let team = format!(
        "hosts: [team-a.mirror.example], terraform: [{}], inherit: false",
        private.upstream(Eco::Provider, "name: private")
    );
    let mirror = Mirror::start(&format!(
        "store: {{max_size: 200GiB}}\ncontexts: {{default: {{{default}}}, team-a: {{{team}}}}}"
    ))
    .await;
    for (eco, name) in
        Eco::KINDS.into_iter().zip(["cloud", "network", "queue", "drive", "downsampler"])
    {
        public.publish(eco, name, "1.4.2", noise(eco as u64, 900_000 / (1 + eco as usize)));
        for _ in 0..20 {
            mirror.install(eco, name, "1.4.2").await.unwrap();
        }
    }
    public.publish(Eco::Cozy, "drive", "1.4.2", "published again");
    mirror.advance(PAST_TTL);
    mirror.install(Eco::Cozy, "drive", "1.4.2").await.unwrap();
    mirror.versions(Eco::Provider, "template").await.unwrap_err();
    private.outage(Some(Script::status(503)));
    mirror.context("team-a").versions(Eco::Provider, "billing").await.unwrap_err();
    public
        .files
        .edit(&public.publish(Eco::Provider, "cloud", "1.5.0", noise(9, 5 << 20)).path, |script| {
            script.pause = Some((3 << 20, gate.clone()))
        });
    mirror.advance(std::time::Duration::from_secs(31));
    mirror.head(&mirror.locate(Eco::Provider, "cloud", "1.5.0").await.unwrap().url).await;

    let (chromium, folder) = (
        tool(&mirror.cli, "which", &["chromium"]).await.expect(0).out,
        project("target/screenshots"),
    );
    tool(
        &mirror.cli,
        "node",
        &[
            &project("tests/interop/pages.js"),
            chromium.trim(),
            &mirror.base,
            &mirror.admin.base,
            &folder,
        ],
    )
    .await
    .expect(0);
}
