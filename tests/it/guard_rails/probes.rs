//! `check-config --probe`.

use super::*;
use crate::support::s3::S3;

const PROBE: [&str; 2] = ["check-config", "--probe"];

fn failed(out: &str) -> Vec<&str> {
    out.lines().filter(|line| line.starts_with("FAILED")).collect()
}

#[tokio::test]
async fn every_upstream_is_tried_with_its_credential() {
    let registry = Registry::start().await;
    registry.api.require("authorization", "Bearer right");
    let cli = Cli::new(&registry.config("auth: {bearer: right}"));
    let out = cli.ok(&PROBE).await.out;
    for subject in ["store", "terraform", "celerity", "cozy", "influxdb", "git", "the program git"]
    {
        assert_has(&out, format!("ok     {subject}"));
    }
    assert!(!cli.path("data").exists());

    cli.configure(&registry.config("auth: {bearer: wr0ng}"));
    let out = cli.run(&PROBE).await.expect(1).out;
    let names_remedy = |line: &&str| line.contains("401") && line.contains("`auth`");
    assert!(
        failed(&out).len() == 5 && failed(&out).iter().all(names_remedy) && !out.contains("wr0ng"),
        "{out}"
    );
}

#[tokio::test]
async fn a_warm_cache_hides_no_outage_and_offline_nothing_is_asked() {
    let registry = Registry::start().await;
    let cli = Cli::new(&registry.config(""));
    registry.publish(Eco::Influxdb, "demo", "1.0.0", "one");
    cli.ok(&["prefetch", "influxdb:demo"]).await;
    registry.stop();
    let probes =
        cli.run(&["check-config", "--probe", "--json"]).await.expect(1).json()["probes"].take();
    assert_eq!(
        probes.as_array().unwrap().iter().filter(|probe| probe["ok"] == false).count(),
        5,
        "{probes}"
    );
    assert_has(cli.ok(&["check-config", "--probe", "--offline"]).await.out, "not tried");
}

#[tokio::test]
async fn a_parent_is_tried_for_every_ecosystem() {
    let registry = Registry::start().await;
    let auth = "auth: {tokens: [{name: ci, token: right}]}";
    let parent = Mirror::start(&format!("{auth}\n{}", registry.config(""))).await;
    let child =
        |token| Cli::new(&format!("parent: {{url: '{}', auth: {{bearer: {token}}}}}", parent.base));
    child("right").ok(&PROBE).await;
    assert_eq!(failed(&child("wrong").run(&PROBE).await.expect(1).out).len(), 5);
}

#[tokio::test]
async fn the_bucket_the_proxy_and_the_issuers_are_tried() {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    let cli = Cli::new(&(s3.config("") + &registry.config("")));
    assert_has(cli.ok(&PROBE).await.out, "so do conditional writes");
    assert!(s3.stored("").is_empty());

    s3.refuse(403, "AccessDenied", |_, uri| uri.contains("leases/"));
    let issuer =
        format!("auth: {{oidc: [{{issuer: '{}', audience: mirror}}]}}", registry.files.url);
    let egress = "egress: {proxy: 'http://user:s3cret@127.0.0.1:1', no_proxy: [127.0.0.1]}";
    cli.configure(&format!("{issuer}\n{egress}\n{}{}", s3.config(""), registry.config("")));
    let out = cli.run(&PROBE).await.expect(1).out;
    let subjects: Vec<_> =
        failed(&out).iter().map(|line| line.split(' ').nth(1).unwrap()).collect();
    assert_eq!(subjects, ["store", "proxy", "issuer"], "{out}");
    assert!(out.contains("AccessDenied") && !out.contains("s3cret"), "{out}");
}

#[tokio::test]
async fn a_login_page_passes_for_no_upstream() {
    let registry = Registry::start().await;
    for status in [200, 404] {
        registry.outage(Some(Script::html(status)));
        let out = Cli::new(&registry.config("")).run(&PROBE).await.expect(1).out;
        assert_eq!(failed(&out).len(), 5, "{out}");
    }
}

#[tokio::test]
async fn a_git_that_is_missing_or_too_old_fails() {
    let registry = Registry::start().await;
    let cli = Cli::new(&registry.config(""));
    let cli = cli.with("PATH", cli.path("bin"));
    assert_has(failed(&cli.run(&PROBE).await.expect(1).out).concat(), "cannot run git");
    for (version, code) in [("2.34.1", 1), ("2.37.0 (Apple Git-137)", 0), ("3.0.0", 0)] {
        let git = cli.write("bin/git", format!("#!/bin/sh\necho 'git version {version}'\n"));
        std::fs::set_permissions(git, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
        let out = cli.run(&PROBE).await.expect(code).out;
        assert_eq!(out.contains("install git 2.37 or later"), code == 1, "{out}");
    }
}
