//! Memory stays level while repositories and lists keep changing, and however many clients ask.

use super::*;
use crate::support::git::GitServer;

/// The most memory that the process has had so far, in MiB.
#[cfg(target_os = "linux")]
fn peak(mirror: &Serving) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", mirror.child.id().unwrap()));
    let status = status.unwrap();
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    kibibytes.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10
}

/// A host whose repository `net` has 1,000 tags with long names, which are quick to handle and
/// take over a megabyte in each view.
async fn host_with_many_tags() -> (GitServer, String) {
    let host = GitServer::start().await;
    host.publish("acme/net", "refs/heads/main", b"main", time::now());
    let (commit, name) = (host.run("acme/net", &["rev-parse", "main"]), "directory/".repeat(90));
    let refs = (0..1000).map(|number| format!("{commit} refs/tags/{name}{number}\n"));
    write(host.folder("acme/net").join("packed-refs"), refs.collect::<String>());
    let upstreams = format!("{{git: [{{url: '{}', serves: [{HOST}]}}]}}", host.origin.url);
    (host, upstreams)
}

#[tokio::test]
async fn a_push_replaces_the_view_of_its_repository() {
    let (host, upstreams) = host_with_many_tags().await;
    let mirror = Mirror::start(&format!("contexts: {{default: {upstreams}}}")).await;
    for push in 0..3 {
        let tag = format!("refs/tags/v1.{push}.0");
        host.run("acme/net", &["update-ref", &tag, "main"]);
        mirror.advance(PAST_TTL);
        assert!(mirror.refs("net").await.unwrap().contains_key(&tag));
        mirror.settle().await;
        assert_eq!(views(&mirror), 1);
    }
}

#[tokio::test]
async fn the_views_of_many_contexts_stay_within_the_setting() {
    let (_host, upstreams) = host_with_many_tags().await;
    let others: String = (0..6).map(|number| format!(", team{number}: {{}}")).collect();
    let config = format!("cache: {{memory: 8MiB}}\ncontexts: {{default: {upstreams}{others}}}");
    let mirror = Mirror::start(&config).await;
    for number in 0..6 {
        let refs = mirror.context(&format!("team{number}")).refs("net").await;
        assert_eq!(refs.unwrap().len(), 1001);
    }
    mirror.settle().await;
    // Views share 4 MiB with the two lists of refs, and each of these takes about one.
    assert!((1..=4).contains(&views(&mirror)), "{}", views(&mirror));
}

fn views(mirror: &Mirror) -> usize {
    let files = files_under(&mirror.cli.path("data"));
    files.iter().filter(|path| path.ends_with("packed-refs")).count()
}

#[tokio::test]
async fn a_repository_that_is_too_large_to_cache_is_served() {
    let (_host, upstreams) = host_with_many_tags().await;
    let config = format!("cache: {{memory: 64KiB}}\ncontexts: {{default: {upstreams}}}");
    let mirror = Mirror::start(&config).await;
    assert_eq!(mirror.clone_payload("net", "refs/heads/main").await.unwrap(), b"main");
    mirror.settle().await;
    assert_eq!(views(&mirror), 0);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn lists_that_are_too_large_to_cache_do_not_pile_up() {
    let registry = Registry::start().await;
    let cli = Cli::new(&format!("cache: {{memory: 1MiB}}\n{}", registry.config("")));
    let mirror = capped(&cli).await;
    let list =
        format!(r#"{{"versions": [{{"version": "1.0.0", "x": "{}"}}]}}"#, "x".repeat(2 << 20));
    let mut peaks = Vec::new();
    for number in 0..12 {
        let name = format!("large{number}");
        registry.api.set(&Eco::Provider.list_path(&name), Script::bytes(list.clone()));
        assert_eq!(mirror.client.versions(Eco::Provider, &name).await.unwrap(), ["1.0.0"]);
        peaks.push(peak(&mirror));
    }
    assert!(peaks[11] - peaks[1] < 8, "{peaks:?}");
}
