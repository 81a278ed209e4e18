//! A registry module whose repository the context also serves as a git source.

use std::time::Duration;

use super::*;
use crate::support::client::Asking;

const NET: &str = "acme/net";
const TOKEN: &str = "auth: {basic: {username: ci, password: secret}}";
/// `ci:secret`
const BASIC: &str = "Basic Y2k6c2VjcmV0";

/// The module `demo` 1.0.0 is the tag v1.0.0 of `acme/net`, which has `acme/lib` as a submodule.
struct World {
    registry: Registry,
    host: GitServer,
    commit: String,
    lib_commit: String,
}

impl World {
    async fn start() -> World {
        let (registry, host) = (Registry::start().await, GitServer::start().await);
        let lib_commit = host.commit("acme/lib", "v0.1.0", &[("lib.tf", "lib")]);
        host.commit(NET, "start", &[]);
        host.add_submodule(NET, "lib", "../lib.git", &lib_commit);
        let commit = host.commit(NET, "v1.0.0", &[("payload", "first")]);
        let world = World { registry, host, commit, lib_commit };
        world.publish("1.0.0", "v1.0.0");
        world
    }

    fn publish(&self, version: &str, revision: &str) {
        let location = format!("git::{}?ref={revision}", self.host.url(NET));
        self.registry.publish_module("demo", version, &location);
    }

    fn move_tag(&self) {
        self.host.commit(NET, "v1.0.0", &[("payload", "moved")]);
    }

    /// The registry may lead to the git host's own address, and to no other.
    fn registry_list(&self, keys: &str) -> String {
        let keys = format!("download_hosts: ['{}'], {keys}", self.host.origin.address);
        format!("terraform: [{}]", self.registry.upstream(Eco::Module, &keys))
    }

    fn git_list(&self, keys: &str) -> String {
        format!("git: [{{url: '{}', serves: [{HOST}, github.com], {keys}}}]", self.host.origin.url)
    }

    fn config(&self, git_keys: &str, policy: &str) -> String {
        let lists = format!("{}, {}", self.registry_list(""), self.git_list(git_keys));
        format!("contexts: {{default: {{{lists}, policy: {{{policy}}}}}}}\n")
    }

    async fn mirror(&self) -> Mirror {
        Mirror::start(&self.config("", "")).await
    }
}

async fn install(client: &Client, version: &str) -> Asking<String> {
    Ok(String::from_utf8(client.install(Eco::Module, "demo", version).await?).unwrap())
}

fn deny(rule: &str) -> String {
    format!("deny: ['git:{HOST}/{rule}']")
}

fn in_context(mirror: &Mirror, name: &str) -> Client {
    Client::new(&format!("{}/c/{name}", mirror.base))
}

#[tokio::test]
async fn a_tag_has_one_commit_whether_the_module_or_the_clone_comes_first() {
    for (module_first, is_evicted) in [(true, false), (false, false), (false, true)] {
        let world = World::start().await;
        let mirror = world.mirror().await;
        if module_first {
            install(&mirror, "1.0.0").await.unwrap();
        } else {
            mirror.refs("net").await.unwrap();
        }
        if is_evicted {
            mirror.evict_all();
        }
        world.move_tag();
        world.publish("1.0.1", "v1.0.0");
        world.publish("1.0.2", "v1.0.0^0");
        mirror.advance(PAST_TTL);
        for version in ["1.0.0", "1.0.1", "1.0.2"] {
            assert_eq!(install(&mirror, version).await.unwrap(), "first");
        }
        assert_eq!(mirror.stored("alarms").len(), 1);
        assert_eq!(mirror.clone_payload("net", "refs/tags/v1.0.0").await.unwrap(), b"first");
        assert_eq!(mirror.clone_payload("net", "refs/heads/main").await.unwrap(), b"moved");
        mirror.cli.ok(&["verify"]).await;
    }
}

#[tokio::test]
async fn a_module_pins_a_new_tag_of_a_held_repository() {
    let world = World::start().await;
    let mirror = world.mirror().await;
    mirror.refs("net").await.unwrap();
    world.host.run(NET, &["checkout", "--quiet", "-b", "side"]);
    world.host.commit(NET, "v1.1.0", &[("payload", "new")]);
    world.publish("1.1.0", "v1.1.0");
    mirror.advance(PAST_TTL);
    assert_eq!(install(&mirror, "1.1.0").await.unwrap(), "new");
    world.host.commit(NET, "v1.1.0", &[("payload", "moved")]);
    mirror.advance(PAST_TTL);
    assert_eq!(mirror.clone_payload("net", "refs/tags/v1.1.0").await.unwrap(), b"new");
}

#[tokio::test]
async fn a_tag_that_is_made_again_on_its_commit_raises_no_alarm_and_keeps_its_age() {
    let world = World::start().await;
    let mirror = Mirror::start(&world.config("", "min_age: 1d, approve: ['module:*']")).await;
    mirror.advance(2 * DAY);
    install(&mirror, "1.0.0").await.unwrap();
    assert_eq!(mirror.clone_payload("net", "refs/tags/v1.0.0").await.unwrap(), b"first");
    world.host.run(NET, &["tag", "--force", "--annotate", "--message", "again", "v1.0.0"]);
    world.publish("1.0.1", "v1.0.0");
    mirror.advance(PAST_TTL);
    assert_eq!(install(&mirror, "1.0.1").await.unwrap(), "first");
    assert!(mirror.stored("alarms").is_empty());
}

#[tokio::test]
async fn a_modules_own_pin_wins_over_a_later_pin_of_its_tag() {
    let world = World::start().await;
    let without_git = format!("contexts: {{default: {{{}}}}}", world.registry_list(""));
    let mirror = Mirror::start(&without_git).await;
    let archive = mirror.download(Eco::Module, "demo", "1.0.0").await.unwrap();
    world.move_tag();
    let mirror = mirror.restart_with(&world.config("", "")).await;
    mirror.evict_all();
    assert_eq!(mirror.clone_payload("net", "refs/tags/v1.0.0").await.unwrap(), b"moved");
    assert_eq!(mirror.download(Eco::Module, "demo", "1.0.0").await.unwrap(), archive);
}

#[tokio::test]
async fn a_cold_module_costs_one_commit_and_leaves_no_empty_repository_to_serve() {
    let world = World::start().await;
    world.host.commit(NET, "v2.0.0", &[("large", &hex::encode(noise(1, 400_000)))]);
    let mirror = Mirror::start(&format!("limits: {{file: 200KB}}\n{}", world.config("", ""))).await;
    assert_eq!(install(&mirror, "1.0.0").await.unwrap(), "first");
    assert_eq!((world.host.fetches(), mirror.stored("files").len()), (2, 1));
    world.host.origin.stop();
    assert_eq!(mirror.refs("net").await.unwrap_err().status, 502);
}

#[tokio::test]
async fn held_packs_serve_a_cold_or_evicted_module_while_the_host_is_down() {
    let world = World::start().await;
    world.publish("1.0.1", &world.commit);
    world.publish("1.0.2", &world.commit[..8]);
    let mirror = world.mirror().await;
    mirror.refs("net").await.unwrap();
    mirror.refs("lib").await.unwrap();
    let packs = mirror.stored("files");
    world.host.origin.stop();
    mirror.advance(PAST_TTL);
    for version in ["1.0.0", "1.0.1", "1.0.2", "1.0.0"] {
        assert!(files(&mirror, version).await.contains(&"lib/lib.tf=lib".to_owned()));
        for archive in mirror.stored("files").iter().filter(|file| !packs.contains(file)) {
            std::fs::remove_file(archive).unwrap();
        }
    }
}

#[tokio::test]
async fn every_spelling_of_the_location_gets_the_upstreams_token_and_its_rules() {
    let world = World::start().await;
    world.host.origin.require("authorization", BASIC);
    let locations = [
        format!("git::https://{HOST}/{NET}"),
        format!("git::https://me@{}:443/ACME/%6Eet.git/", HOST.to_uppercase()),
        format!("git::ssh://git@{HOST}:22/{NET}.git"),
        format!("git@{HOST}:{NET}.git"),
        format!("git://{HOST}/{NET}"),
        format!("github.com/{NET}"),
    ];
    for (minor, location) in locations.iter().enumerate() {
        let location = format!("{location}?ref=v1.0.0");
        world.registry.publish_module("demo", &format!("2.{minor}.0"), &location);
    }
    let mirror = Mirror::start(&world.config(TOKEN, "allow: ['module:*']")).await;
    let denying = Mirror::start(&world.config(TOKEN, &deny(NET))).await;
    for (minor, location) in locations.iter().enumerate() {
        let version = format!("2.{minor}.0");
        assert_eq!(install(&mirror, &version).await.expect(location), "first");
        install(&denying, &version).await.unwrap_err().assert_error(403, "denied", NET);
    }
    assert_eq!(mirror.refs("net").await.unwrap_err().status, 403);
}

#[tokio::test]
async fn a_deny_rule_keeps_out_a_cold_module_and_a_held_one() {
    let world = World::start().await;
    world.publish("1.0.1", &world.commit);
    let rules = [
        NET.to_owned(),
        format!("{NET}@v1.0.0"),
        format!("{NET}@{}", &world.commit[..10]),
        "acme/lib".to_owned(),
        "acme/lib@< 1".to_owned(),
        format!("acme/lib@{}", world.lib_commit),
    ];
    let held = world.mirror().await;
    for version in ["1.0.0", "1.0.1"] {
        install(&held, version).await.unwrap();
        let url = held.locate(Eco::Module, "demo", version).await.unwrap().url;
        for rule in &rules {
            let config = world.config("", &deny(rule));
            let cold = Mirror::start(&config).await;
            held.reload_with(&config).await;
            for mirror in [&cold, &held] {
                install(mirror, version).await.expect_err(rule).assert_error(403, "denied", "rule");
            }
            assert!(cold.stored("files").is_empty());
            assert_eq!(held.get(&url).await.status, 403);
        }
        held.reload_with(&world.config("", &deny(&format!("{NET}@v2.0.0")))).await;
        assert_eq!(install(&held, version).await.unwrap(), "first");
    }
}

#[tokio::test]
async fn a_deny_rule_reaches_a_pin_that_does_not_name_its_repository() {
    let world = World::start().await;
    let mirror = world.mirror().await;
    install(&mirror, "1.0.0").await.unwrap();
    mirror
        .edit_records("pins", |pin| drop(pin["offer"].as_object_mut().unwrap().remove("commits")));
    let rule = format!("{NET}@{}", world.commit);
    let mirror = mirror.restart_with(&world.config("", &deny(&rule))).await;
    install(&mirror, "1.0.0").await.unwrap_err().assert_error(403, "denied", NET);
}

#[tokio::test]
async fn a_context_without_the_token_gets_only_what_it_can_fetch_by_itself() {
    for is_public in [false, true] {
        let world = World::start().await;
        if !is_public {
            world.host.origin.require("authorization", BASIC);
        }
        let (registry, git) = (world.registry_list(""), world.git_list(TOKEN));
        let team = format!("team: {{inherit: false, {registry}, {git}}}");
        let mirror = Mirror::start(&format!("contexts: {{default: {{{registry}}}, {team}}}")).await;
        let team = in_context(&mirror, "team");
        let (own, other) = tokio::join!(install(&team, "1.0.0"), install(&mirror, "1.0.0"));
        assert_eq!((own.unwrap().as_str(), other.is_ok()), ("first", is_public));
        assert_eq!(install(&mirror, "1.0.0").await.is_ok(), is_public);
        world.host.origin.stop();
        let mirror = mirror.restart().await;
        assert_eq!(install(&mirror, "1.0.0").await.is_ok(), is_public);
        assert_eq!(install(&in_context(&mirror, "team"), "1.0.0").await.unwrap(), "first");
    }
}

#[tokio::test]
async fn the_registrys_credential_still_serves_where_the_git_upstream_has_none() {
    let world = World::start().await;
    world.host.origin.require("authorization", BASIC);
    let keys = format!("{TOKEN}, auth_hosts: ['{}']", world.host.origin.address);
    let lists = format!("{}, {}", world.registry_list(&keys), world.git_list(""));
    let mirror = Mirror::start(&format!("contexts: {{default: {{{lists}}}}}")).await;
    assert_eq!(install(&mirror, "1.0.0").await.unwrap(), "first");
}

#[tokio::test]
async fn the_rules_of_a_parent_and_of_its_child_both_apply() {
    let world = World::start().await;
    let parent = world.mirror().await;
    let child = async |keys: &str| {
        Mirror::start(&format!("contexts: {{default: {{parent: '{}', {keys}}}}}", parent.base))
            .await
    };
    for rule in [format!("{NET}@v1.0.0"), "acme/lib".to_owned()] {
        let denying = child(&format!("policy: {{{}}}", deny(&rule))).await;
        install(&denying, "1.0.0").await.expect_err(&rule).assert_error(403, "denied", "rule");
        assert_eq!(install(&*child("").await, "1.0.0").await.unwrap(), "first");
    }

    // This child asks the registry itself, and its parent only for git.
    parent.reload_with(&world.config("", &deny(&format!("{NET}@v1.0.0")))).await;
    world.registry.publish_module("demo", "1.0.0", &format!("git@{HOST}:{NET}?ref=v1.0.0"));
    let direct = child(&world.registry_list("")).await;
    install(&direct, "1.0.0").await.unwrap_err().assert_error(403, "denied", "parent's policy");
}

fn child_of(parent: &Mirror, policy: &str) -> String {
    format!("contexts: {{default: {{parent: '{}', policy: {{{policy}}}}}}}\n", parent.base)
}

#[tokio::test]
async fn a_childs_rules_apply_to_what_its_parent_learns_only_by_building() {
    let world = World::start().await;
    for rule in [format!("{NET}@{}", world.commit), "acme/lib".to_owned()] {
        let parent = world.mirror().await;
        let child = Mirror::start(&child_of(&parent, &deny(&rule))).await;
        install(&child, "1.0.0").await.expect_err(&rule);
        install(&child, "1.0.0").await.unwrap_err().assert_error(403, "denied", "rule");
        assert!(child.stored("pins").is_empty());
    }
}

#[tokio::test]
async fn a_childs_later_rules_apply_without_its_parent() {
    let world = World::start().await;
    let mut parent = world.mirror().await;
    let mut child = Mirror::start(&child_of(&parent, "")).await;
    assert_eq!(install(&child, "1.0.0").await.unwrap(), "first");
    parent.stop().await;
    for rule in [NET.to_owned(), format!("acme/lib@{}", world.lib_commit)] {
        for offline in [false, true] {
            let config = format!("offline: {offline}\n{}", child_of(&parent, &deny(&rule)));
            child = child.restart_with(&config).await;
            install(&child, "1.0.0").await.expect_err(&rule).assert_error(403, "denied", "rule");
        }
    }
}

#[tokio::test]
async fn a_bundle_brings_the_module_and_what_it_was_built_from() {
    let world = World::start().await;
    world.host.origin.require("authorization", BASIC);
    let cli = Cli::new(&world.config(&format!("name: private, {TOKEN}"), ""));
    cli.ok(&["prefetch", &Eco::Module.reference("demo")]).await;
    assert!(!cli.ok(&["export", "--output", "bundle.tar"]).await.err.contains("left out"));
    let offline = |policy: &str| format!("offline: true\n{}", world.config("", policy));
    let inside = Mirror::start(&offline("")).await;
    inside.cli.ok(&["import", cli.path("bundle.tar").to_str().unwrap()]).await;
    inside.advance(PAST_TTL);
    assert_eq!(install(&inside, "1.0.0").await.unwrap(), "first");
    inside.reload_with(&offline(&deny("acme/lib"))).await;
    install(&inside, "1.0.0").await.unwrap_err().assert_error(403, "denied", "acme/lib");
}

#[tokio::test]
async fn a_users_own_copy_of_the_repository_pins_their_module_which_stays_theirs() {
    let world = World::start().await;
    world.host.origin.require("authorization", BASIC);
    let mirror = world.mirror().await;
    let url = &world.host.origin.url;
    let header = format!("[http \"{url}/\"]\nextraHeader = Authorization: {BASIC}\n");
    mirror.cli.write(".gitconfig", header);
    mirror.cli.ok(&["exec", "--", "git", "ls-remote", &world.host.url(NET)]).await;
    world.move_tag();
    mirror.cli.ok(&["prefetch", &Eco::Module.reference("demo")]).await;
    assert_has(mirror.cli.ok(&["ls", "--json"]).await.out, "(personal)");
    let pins = mirror.stored("pins").into_iter().map(|pin| std::fs::read_to_string(pin).unwrap());
    assert_has(pins.collect::<String>(), format!("\"source\":\"{}\"", world.commit));
    mirror.advance(Duration::from_secs(5));
    install(&mirror, "1.0.0").await.unwrap_err().assert_error(502, "upstream_failed", "401");
}
