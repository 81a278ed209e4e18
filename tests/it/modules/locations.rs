//! The forms of location, `ref` and `checksum` that Terraform takes.

use sha2::Digest;

use super::*;
use crate::support::archives::Item;

/// Publishes each location as the next minor version, and installs it.
async fn payloads(registry: &Registry, mirror: &Mirror, locations: &[String]) -> Vec<String> {
    for (minor, location) in locations.iter().enumerate() {
        registry.publish_module("demo", &format!("1.{minor}.0"), location);
    }
    let mut payloads = Vec::new();
    for minor in 0..locations.len() {
        payloads.push(match mirror.install(Eco::Module, "demo", &format!("1.{minor}.0")).await {
            Ok(payload) => String::from_utf8(payload).unwrap(),
            Err(refusal) => refusal.text(),
        });
    }
    payloads
}

#[tokio::test]
async fn a_ref_is_whatever_a_fresh_clone_would_check_out() {
    let (registry, git) = (Registry::start().await, GitServer::start().await);
    git.commit("demo", "both", &[("payload", "first")]);
    let second = git.commit("demo", "odd(#1),ü", &[("payload", "second")]);
    git.run("demo", &["branch", "next"]);
    git.run("demo", &["branch", "both"]);
    git.commit("demo", "v3", &[("payload", "third")]);
    let cases = [
        ("origin/next", "second"),
        ("refs/remotes/origin/next", "second"),
        ("origin", "third"),
        ("tags/both", "first"),
        ("both", "first"),
        ("both&depth=1", "second"),
        ("v3&depth=1", "third"),
        ("odd(%231),%C3%BC", "second"),
        ("HEAD~1", "first"),
        ("main^", "second"),
        ("v3^{}", "third"),
        (&format!("both-1-g{}", &second[..7]), "second"),
        (&second.to_uppercase(), "second"),
        ("&sshkey=YQ==", "third"),
    ];
    let locations = cases.map(|(name, _)| format!("git::{}?ref={name}", git.url("demo")));
    let mirror = Mirror::start(&registry.config("")).await;
    assert_eq!(payloads(&registry, &mirror, &locations).await, cases.map(|(_, payload)| payload));
}

#[tokio::test]
async fn a_repository_may_have_sha256_ids_or_speak_gits_own_protocol() {
    let (registry, git) = (Registry::start().await, GitServer::start().await);
    std::fs::create_dir(git.folder("demo")).unwrap();
    git.run("demo", &["init", "--quiet", "--object-format=sha256", "--initial-branch=main"]);
    let commit = git.commit("demo", "v1", &[("payload", "one")]);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let daemon = format!("git://localhost:{}/demo.git", listener.local_addr().unwrap().port());
    let base = format!("--base-path={}", git.folder("demo").parent().unwrap().display());
    let home = Cli::new("contexts: {}");
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let socket = stream.into_std().unwrap();
            socket.set_nonblocking(false).unwrap();
            let socket = std::os::fd::OwnedFd::from(socket);
            let mut daemon = home.program("git");
            daemon.args(["daemon", "--inetd", "--export-all", "--log-destination=none", &base]);
            daemon.stdin(socket.try_clone().unwrap()).stdout(socket).status().await.unwrap();
        }
    });
    let locations = [format!("git::{}?ref={commit}", git.url("demo")), daemon];
    let mirror = Mirror::start(&registry.config("")).await;
    assert_eq!(payloads(&registry, &mirror, &locations).await, ["one", "one"]);
    mirror.evict_all();
    assert_eq!(payloads(&registry, &mirror, &locations).await, ["one", "one"]);
}

#[tokio::test]
async fn every_kind_of_checksum_is_enforced() {
    let registry = Registry::start().await;
    let (archive, url) = (tar_gz(&[("payload", b"one")]), &registry.files.url);
    let (md5, sha1) =
        (hex::encode(md5::Md5::digest(&archive)), hex::encode(sha1::Sha1::digest(&archive)));
    let sha512 = hex::encode_upper(sha2::Sha512::digest(&archive));
    registry.files.set("/a/m.tgz", Script::bytes(archive));
    registry
        .files
        .set("/SUMS", Script::bytes(format!("{} other.tgz\r\n{sha1}  a/m.tgz\r\n", sha256(""))));
    registry.files.set("/WRONG", Script::bytes(format!("SHA256 (m.tgz) = {}", sha256(""))));
    let location = |checksum: &str| format!("{url}/a/m.tgz?checksum={checksum}");
    let right = [
        format!("md5:{md5}"),
        sha1,
        format!("SHA512:{sha512}"),
        format!("file:{url}/SUMS"),
        String::new(),
    ];
    let right = right.map(|checksum| location(&checksum));
    let mirror = Mirror::start(&registry.config("")).await;
    assert_eq!(payloads(&registry, &mirror, &right).await, ["one"; 5]);

    // Another algorithm for the same archive is no re-release, and another digest is one.
    let mut changed = right.clone();
    changed.rotate_left(1);
    mirror.advance(PAST_TTL);
    mirror.evict_all();
    assert_eq!(payloads(&registry, &mirror, &changed).await, ["one"; 5]);
    assert!(mirror.stored("alarms").is_empty());
    let wrong = ["0".repeat(32), "0".repeat(128), format!("file:{url}/WRONG")]
        .map(|checksum| location(&checksum));
    mirror.advance(PAST_TTL);
    assert_eq!(payloads(&registry, &mirror, &wrong[..1]).await, ["one"]);
    assert_eq!(mirror.stored("alarms").len(), 1);

    for refusal in payloads(&registry, &Mirror::start(&registry.config("")).await, &wrong).await {
        assert_has(refusal, "checksum mismatch");
    }
}

#[tokio::test]
async fn pointers_are_followed_through_headers_and_pages() {
    let (registry, git) = (Registry::start().await, GitServer::start().await);
    git.commit("demo", "v1", &[("modules/a-1/payload", "git")]);
    let (files, url) = (&registry.files, &registry.files.url);
    files.set("/m.tgz", Script::bytes(tar_gz(&[("a/other", b""), ("b/sub/payload", b"tar")])));
    let page = |location: &str| {
        Script::bytes(format!("<html><head><meta name=\"terraform-get\" content=\"{location}\">"))
    };
    files.set(
        "/page.zip",
        page(&format!("git::{}//modules/a-*?depth=1&amp;ref=v1", git.url("demo"))),
    );
    files.set("/0", page(&format!("{url}/m.tgz//*/sub")));
    for hop in 1..=11 {
        files.set(
            &format!("/{hop}"),
            Script::status(204).header("x-terraform-get", &format!("{url}/{}", hop - 1)),
        );
    }
    let locations = ["page.zip?archive=false", "10", "11"].map(|path| format!("{url}/{path}"));
    let mirror = Mirror::start(&registry.config("")).await;
    let payloads = payloads(&registry, &mirror, &locations).await;
    assert_eq!(payloads[..2], ["git", "tar"]);
    assert_has(&payloads[2], "more than 11 pointers");
}

#[tokio::test]
async fn a_pointers_subdirectory_is_all_that_is_installed() {
    let (registry, folder) = (Registry::start().await, ::tar::EntryType::Directory);
    let items = [
        Item::file("other", 0o644, ""),
        Item::file("top/a/main.tf", 0o600, ""),
        Item::new(folder, "top/a/", 0o700, ""),
    ];
    registry.files.set("/m.tgz", Script::bytes(archives::gzip(&archives::tar_of(&items, false))));
    let archive = format!("{}/m.tgz//top", registry.files.url);
    registry.files.set("/pointer", Script::status(204).header("x-terraform-get", &archive));
    registry.publish_module("demo", "1.0.0", &format!("{}/pointer//a", registry.files.url));
    let mirror = Mirror::start(&registry.config("")).await;
    assert_eq!(location(&mirror, "1.0.0").await, "//a");
    assert_eq!(trees::entries(&mirror, "1.0.0").await, ["a/main.tf 600"]);
}

#[tokio::test]
async fn a_subdirectory_may_have_any_name() {
    let registry = Registry::start().await;
    registry.files.set("/m.tgz", Script::bytes(tar_gz(&[("grö [#1]/main.tf", b"")])));
    registry.publish_module(
        "demo",
        "1.0.0",
        &format!("{}/m.tgz//a/../grö [#1]/", registry.files.url),
    );
    let mirror = Mirror::start(&registry.config("")).await;
    let answer = mirror.get(&client::offer_path(Eco::Module, "demo", "1.0.0")).await;
    assert!(answer.headers["x-terraform-get"].as_bytes().ends_with(".tar.gz//grö [#1]".as_bytes()));
}

#[tokio::test]
async fn an_archive_in_s3_is_fetched_with_its_own_keys_or_where_allowed_the_mirrors() {
    let (registry, s3) = (Registry::start().await, s3::S3::start().await);
    let object = s3.put("modules/m.tgz", &tar_gz(&[("payload", b"one")]));
    let keys =
        format!("aws_access_key_id={}&aws_access_key_secret={}", s3::ACCESS_KEY, s3::SECRET_KEY);
    registry.publish_module("demo", "1.0.0", &format!("s3::{object}?region=eu-west-1&{keys}"));
    registry.publish_module("demo", "1.1.0", &format!("s3::{object}"));
    for (allowed, statuses) in [("", [true, false]), ("auth_hosts: [127.0.0.1]", [true, true])] {
        let cli = Cli::new(&registry.config(allowed)).with("AWS_ACCESS_KEY_ID", s3::ACCESS_KEY);
        let serving = cli.with("AWS_SECRET_ACCESS_KEY", s3::SECRET_KEY).serve().await;
        for (version, works) in ["1.0.0", "1.1.0"].into_iter().zip(statuses) {
            let installed = serving.client.install(Eco::Module, "demo", version).await;
            assert_eq!(installed.as_deref().ok(), works.then_some(&b"one"[..]), "{installed:?}");
        }
        assert!(!serving.stop().await.contains(s3::SECRET_KEY));
    }
}

#[tokio::test]
async fn a_registry_can_ask_for_its_token_to_go_to_an_archive() {
    let registry = Registry::start().await;
    registry.files.set("/m.tgz", Script::bytes(tar_gz(&[("payload", b"one")])));
    registry.files.require("authorization", "Bearer secret");
    for (version, asks) in [("1.0.0", true), ("1.1.0", false)] {
        registry.publish_module("demo", version, "unused");
        let location = format!("{}/m.tgz", registry.files.url);
        let answer = json!({"location": location, "use_registry_credentials": asks});
        registry.api.set(&Eco::Module.offer_path("demo", version), Script::json(&answer));
        let mirror = Mirror::start(&registry.config("auth: {bearer: secret}")).await;
        assert_eq!(mirror.install(Eco::Module, "demo", version).await.is_ok(), asks);
    }
}
