//! Bundles between a side that has a parent and a side that has other upstreams.

use plugmirror::Clock;

use crate::support::*;

/// The inside is offline, so nothing ever contacts this parent.
const PARENT: &str = "parent: {url: 'http://127.0.0.1:1', name: inner}";

fn kinds() -> Vec<Eco> {
    [&Eco::KINDS[..], &[Eco::Git]].concat()
}

/// Prefetches a version of every kind, exports with `flags`, and returns the bundle's path.
async fn pack(outside: &Cli, version: &str, context: &[&str], flags: &[&str]) -> String {
    let references = kinds().into_iter().map(|eco| format!("{}@{version}", eco.reference("demo")));
    let references = Vec::from_iter(references);
    let references = Vec::from_iter(references.iter().map(String::as_str));
    outside.ok(&[&["prefetch", "--platform", "linux_amd64"], context, &references].concat()).await;
    let bundle = outside.path(format!("{version}.tar")).display().to_string();
    outside.ok(&[&["export", "--output", &bundle], context, flags].concat()).await;
    bundle
}

fn publish(registry: &Registry, version: &str) {
    kinds().into_iter().for_each(|eco| drop(registry.publish(eco, "demo", version, version)));
}

async fn registry_and_parent() -> (Registry, Mirror, String) {
    let registry = Registry::start().await;
    publish(&registry, "1.0.0");
    let parent = Mirror::start(&registry.config("")).await;
    let config = format!("parent: {{url: '{}', name: central}}", parent.base);
    (registry, parent, config)
}

fn offline(config: &str) -> Cli {
    Cli::new(&format!("offline: true\n{config}"))
}

/// How many of the kinds a client can install in this version.
async fn installable(client: &Client, version: &str) -> usize {
    let mut count = 0;
    for eco in kinds() {
        let installed = client.install(eco, "demo", version).await;
        count += usize::from(installed.is_ok_and(|payload| payload == version.as_bytes()));
    }
    count
}

#[tokio::test]
async fn every_kind_is_served_whichever_side_has_a_parent() {
    let (registry, _parent, through_parent) = registry_and_parent().await;
    let (direct, same_name) = (registry.config(""), registry.config("name: central"));
    for (outside, inside) in [
        (&*through_parent, &*direct),
        (&through_parent, &same_name),
        (&through_parent, PARENT),
        (&direct, PARENT),
    ] {
        let (outside, cli) = (Cli::new(outside), offline(inside));
        let bundle = pack(&outside, "1.0.0", &[], &[]).await;
        assert_has(cli.ok(&["import", "--dry-run", &bundle]).await.out, "Would import 6 files");
        let imported = cli.ok(&["import", &bundle]).await;
        assert!(!imported.err.contains("warning"), "{imported:?}");
        cli.ok(&["verify"]).await;
        let mirror = Mirror::over(cli, Clock::frozen()).await;
        assert_eq!(installable(&mirror, "1.0.0").await, 6, "{inside}");
    }
}

#[tokio::test]
async fn a_second_bundle_builds_on_what_was_stored_under_another_upstream() {
    let registry = Registry::start().await;
    let outside = Cli::new(&format!("cache: {{ttl: 0s}}\n{}", registry.config("")));
    let inside = offline(PARENT);
    publish(&registry, "1.0.0");
    inside.ok(&["import", &pack(&outside, "1.0.0", &[], &[]).await]).await;
    outside.write("inside.json", inside.ok(&["ls", "--json"]).await.out);
    publish(&registry, "1.1.0");
    let second = pack(&outside, "1.1.0", &[], &["--without", "inside.json"]).await;
    let said = inside.ok(&["import", "--json", &second]).await.json();
    assert_eq!((&said["files"], &said["already_held"]), (&6.into(), &0.into()));
    assert_eq!(said["warnings"], serde_json::json!([]));
    let mirror = Mirror::over(inside, Clock::frozen()).await;
    assert_eq!([installable(&mirror, "1.0.0").await, installable(&mirror, "1.1.0").await], [6, 6]);
}

#[tokio::test]
async fn the_pins_rules_and_keys_of_the_inside_apply() {
    let (registry, _parent, through_parent) = registry_and_parent().await;
    let outside = Cli::new(&through_parent);
    let bundle = pack(&outside, "1.0.0", &[], &[]).await;

    let rules = "deny: ['module:registry.test/acme/*/*', 'git:registry.test/acme/demo']";
    let lists = registry.lists("");
    let denying = offline(&format!("contexts: {{default: {{{lists}, policy: {{{rules}}}}}}}"));
    assert_has(denying.ok(&["import", &bundle]).await.err, "is denied by the rule");
    assert_eq!(installable(&*Mirror::over(denying, Clock::frozen()).await, "1.0.0").await, 4);

    let distrusting = offline(&registry.config(&format!("trusted_keys: [{}]", "A".repeat(40))));
    assert_has(distrusting.run(&["import", &bundle]).await.expect(1).err, "`trusted_keys`");

    registry.publish(Eco::Cozy, "demo", "1.0.0", "other bytes");
    let pinned = Cli::new(&registry.config(""));
    pinned.ok(&["prefetch", "cozy:demo@1.0.0"]).await;
    assert_has(pinned.run(&["import", &bundle]).await.expect(1).err, "the store's pin");
}

#[tokio::test]
async fn what_only_one_context_could_see_reaches_no_other() {
    let registry = Registry::start().await;
    publish(&registry, "1.0.0");
    let outside = Cli::new(&format!("contexts: {{team: {{{}}}}}", registry.lists("")));
    let bundle = pack(&outside, "1.0.0", &["--context", "team"], &[]).await;
    let own = "parent: {url: 'http://127.0.0.1:1/c/team', name: teams}";
    for (contexts, flags, context, expected) in [
        (format!("team: {{{own}}}"), &[][..], "team", 6),
        (format!("blue: {{{own}}}"), &["--context", "blue"], "blue", 6),
        (format!("blue: {{{own}}}"), &[], "blue", 0),
        ("team: {}".to_owned(), &["--context", "team"], "team", 0),
    ] {
        let inside = offline(&format!("{PARENT}\ncontexts: {{{contexts}}}"));
        let said = inside.ok(&[&["import", &bundle], flags].concat()).await.err;
        assert_eq!(said.contains("are not served"), expected == 0, "{said}");
        let mirror = Mirror::over(inside, Clock::frozen()).await;
        assert_eq!(installable(&mirror.context(context), "1.0.0").await, expected, "{contexts}");
        assert_eq!(installable(&mirror, "1.0.0").await, 0, "{contexts}");
    }
}

#[tokio::test]
async fn one_registry_never_stands_for_another() {
    let (registry, other) = (Registry::start().await, Registry::start().await);
    publish(&registry, "1.0.0");
    let outside = Cli::new(&registry.config(""));
    let bundle = pack(&outside, "1.0.0", &[], &[]).await;
    let inside = offline(&other.config(""));
    assert_has(inside.ok(&["import", &bundle]).await.err, "are not served");
    assert_eq!(installable(&*Mirror::over(inside, Clock::frozen()).await, "1.0.0").await, 0);
}

#[tokio::test]
async fn a_request_without_a_host_finds_a_module_held_under_either_public_registry() {
    let registry = Registry::start().await;
    let hosts = ["registry.terraform.io", "registry.opentofu.org"];
    let direct = crate::projects::public_config(&registry, &hosts);
    let releases = [(hosts[0], "2.0.0"), (hosts[1], "1.0.0")];
    for (_, version) in releases {
        registry.publish(Eco::Module, "demo", version, version);
    }
    let parent = Mirror::start(&direct).await;
    for config in [direct, format!("parent: '{}'", parent.base)] {
        let (outside, inside) = (Cli::new(&config), offline(&config));
        for (host, version) in releases {
            outside.ok(&["prefetch", &format!("module:{host}/acme/demo/aws@{version}")]).await;
        }
        outside.ok(&["export", "--output", "all.tar"]).await;
        inside.ok(&["import", outside.path("all.tar").to_str().unwrap()]).await;
        let mirror = Mirror::over(inside, Clock::frozen()).await;
        let module = "/terraform/modules/-/acme/demo/aws";
        let list = mirror.json(&format!("{module}/versions")).await;
        assert_eq!(list["modules"][0]["versions"].as_array().unwrap().len(), 2, "{list}");
        for (_, version) in releases {
            let located = mirror.get(&format!("{module}/{version}/download")).await;
            assert_eq!(mirror.get(located.header("x-terraform-get")).await.status, 200);
        }
        let named = format!("/terraform/modules/{}/acme/demo/aws/1.0.0/download", hosts[0]);
        assert_eq!(mirror.get(&named).await.status, 404);
    }
}

#[tokio::test]
async fn a_name_that_two_upstreams_had_stays_its_owners() {
    let (private, public) = (Registry::start().await, Registry::start().await);
    private.publish(Eco::Provider, "demo", "1.0.0", "ours");
    public.publish(Eco::Provider, "demo", "9.0.0", "theirs");
    let first = private.upstream(Eco::Provider, "name: z-private");
    let second = public.upstream(Eco::Provider, "name: a-public");
    let outside = Cli::new("contexts: {}");
    for list in [second.clone(), format!("{first}, {second}")] {
        outside.configure(&format!("contexts: {{default: {{terraform: [{list}]}}}}"));
        outside.ok(&["prefetch", &Eco::Provider.reference("demo")]).await;
    }
    outside.ok(&["export", "--output", "all.tar"]).await;
    let inside = offline(PARENT);
    inside.ok(&["import", outside.path("all.tar").to_str().unwrap()]).await;
    let mirror = Mirror::over(inside, Clock::frozen()).await;
    assert_eq!(mirror.versions(Eco::Provider, "demo").await.unwrap(), ["1.0.0"]);
}

#[tokio::test]
async fn a_bundle_whose_header_names_no_upstreams_shows_its_parent_by_its_pins() {
    let (registry, _parent, through_parent) = registry_and_parent().await;
    let outside = Cli::new(&through_parent);
    let bundle = std::fs::read(pack(&outside, "1.0.0", &[], &[]).await).unwrap();
    let as_released = |entries: &mut Vec<(String, Vec<u8>)>| {
        entries[0].1 = br#"{"plugmirror_bundle":1}"#.to_vec();
    };
    let inside = offline(&registry.config(""));
    inside.write("old.tar", crate::bundles::forge(&bundle, as_released));
    inside.ok(&["import", "old.tar"]).await;
    assert_eq!(installable(&*Mirror::over(inside, Clock::frozen()).await, "1.0.0").await, 6);
}
