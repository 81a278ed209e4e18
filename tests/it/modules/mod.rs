//! Terraform modules: their locations, and the archives that the mirror builds.

mod git_hosts;
mod git_service;
mod locations;
mod trees;

use std::io::Write;

use serde_json::json;

use crate::support::archives::{tar, tar_gz, unpack, zip};
use crate::support::git::GitServer;
use crate::support::*;

async fn files(mirror: &Mirror, version: &str) -> Vec<String> {
    let archive = mirror.download(Eco::Module, "demo", version).await.unwrap();
    unpack(&archive)
        .into_iter()
        .map(|(path, content)| format!("{path}={}", String::from_utf8_lossy(&content).trim()))
        .collect()
}

async fn location(mirror: &Mirror, version: &str) -> String {
    let answer = mirror.locate(Eco::Module, "demo", version).await.unwrap().answer;
    assert_eq!(answer.status, 204);
    answer.header("x-terraform-get").split_once(".tar.gz").unwrap().1.to_owned()
}

#[tokio::test]
async fn every_archive_form_becomes_the_same_unwrapped_tar_gz() {
    let registry = Registry::start().await;
    let plain: [(&str, &[u8]); 2] = [("./main.tf", b"root"), ("sub/a.tf", b"sub")];
    let wrapped: [(&str, &[u8]); 2] =
        [("repo-abc/sub/a.tf", b"sub"), ("repo-abc/main.tf", b"root")];
    let mut bzip = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    bzip.write_all(&tar(&plain)).unwrap();
    registry.api.set("/m.zip", Script::bytes(zip(&[("main.tf", b"root"), ("sub/a.tf", b"sub")])));
    registry.files.set("/m.tar.bz2", Script::bytes(bzip.finish().unwrap()));
    registry.files.set("/tarball/v1", Script::bytes(tar_gz(&wrapped)));
    registry.files.set("/blob", Script::bytes(tar(&plain)));
    registry.files.handle(|asked| {
        (asked.path == "/pointer" && asked.query == "terraform-get=1")
            .then(|| Script::status(204).header("x-terraform-get", "/blob?archive=tar"))
    });
    let files_url = &registry.files.url;
    let locations = [
        ("/m.zip".to_owned(), ""),
        (format!("{files_url}/m.tar.bz2//sub"), "//sub"),
        (format!("{files_url}/tarball/v1//*?archive=tar.gz"), ""),
        (format!("{files_url}/tarball/v1//*/sub?archive=tar.gz"), "//sub"),
        (format!("{files_url}/blob"), ""),
        (format!("{files_url}/pointer//sub"), "//sub"),
    ];
    for (minor, (location, _)) in locations.iter().enumerate() {
        registry.publish_module("demo", &format!("1.{minor}.0"), location);
    }
    // OpenTofu's registry answers with JSON.
    registry.api.set(
        &Eco::Module.offer_path("demo", "1.0.0"),
        Script::json(&json!({"location": "/m.zip"})),
    );

    let mirror = Mirror::start(&registry.config("")).await;
    let digest = sha256(
        Mirror::start(&registry.config(""))
            .await
            .download(Eco::Module, "demo", "1.0.0")
            .await
            .unwrap(),
    );
    for (minor, (_, subdir)) in locations.iter().enumerate() {
        let version = format!("1.{minor}.0");
        assert_eq!(location(&mirror, &version).await, *subdir);
        assert_eq!(files(&mirror, &version).await, ["main.tf=root", "sub/a.tf=sub"]);
        assert_eq!(location(&mirror, &version).await, format!("{subdir}?checksum=sha256:{digest}"));
    }
}

#[tokio::test]
async fn a_git_source_is_its_whole_tree_with_submodules() {
    let (registry, git) = (Registry::start().await, GitServer::start().await);
    let inner = git.commit("inner", "v1", &[("inner.tf", "inner")]);
    git.commit("lib", "v0", &[]);
    git.add_submodule("lib", "deep", &git.url("inner"), &inner);
    let lib = git.commit("lib", "v1", &[("lib.tf", "pinned")]);
    git.commit("lib", "v2", &[("lib.tf", "later")]);
    git.commit(
        "demo",
        "v0",
        &[
            ("shared/versions.tf", "versions"),
            ("ignored.txt", "$Format:%H$"),
            (".gitattributes", "ignored.txt export-ignore export-subst"),
        ],
    );
    git.add_submodule("demo", "vendor/lib", "../lib.git", &lib);
    for (link, target) in [
        ("versions.tf", "shared/versions.tf"),
        ("alias", "shared"),
        ("secret", "/etc/passwd"),
        ("up", "../.."),
        ("loop", "loop"),
    ] {
        std::os::unix::fs::symlink(target, git.folder("demo").join(link)).unwrap();
    }
    git.commit("demo", "v1.0.0", &[]);
    registry.publish_module(
        "demo",
        "1.0.0",
        &format!("git::{}//shared?ref=v1.0.0", git.url("demo")),
    );

    let mirror = Mirror::start(&registry.config("")).await;
    let found: Vec<String> =
        files(&mirror, "1.0.0").await.into_iter().filter(|file| !file.contains(".git")).collect();
    let expected = [
        "alias/versions.tf=versions",
        "ignored.txt=$Format:%H$",
        "shared/versions.tf=versions",
        "vendor/lib/deep/inner.tf=inner",
        "vendor/lib/lib.tf=pinned",
        "versions.tf=versions",
    ];
    assert_eq!(found, expected);
    assert!(location(&mirror, "1.0.0").await.starts_with("//shared?checksum="));
    mirror.settle().await;
    assert!(files_under(&mirror.cli.path("data/spool")).is_empty());
}

#[tokio::test]
async fn every_kind_of_ref_is_found() {
    let (registry, git) = (Registry::start().await, GitServer::start().await);
    let first = git.commit("demo", "v1", &[("main.tf", "first")]);
    git.run("demo", &["branch", "release/1"]);
    git.commit("demo", "v2", &[("main.tf", "second")]);
    // A renamed repository redirects, and git itself may follow no redirect.
    let moved = git.url("demo");
    git.origin.handle(move |asked| {
        asked
            .path
            .strip_prefix("/old")
            .map(|rest| Script::redirect(&format!("{moved}{rest}?{}", asked.query)))
    });
    let refs = [
        ("?ref=v1", "first"),
        ("?ref=release/1&depth=1", "first"),
        (&format!("?ref={first}"), "first"),
        (&format!("?ref={}", &first[..8]), "first"),
        ("", "second"),
    ];
    let by_name = git.origin.url.replace("127.0.0.1", "localhost");
    for (minor, (query, _)) in refs.iter().enumerate() {
        let url = [format!("{}/old", git.origin.url), format!("{by_name}/demo.git")];
        registry.publish_module(
            "demo",
            &format!("1.{minor}.0"),
            &format!("git::{}{query}", url[minor % 2]),
        );
    }
    let mirror = Mirror::start(&registry.config("")).await;
    for (minor, (_, content)) in refs.iter().enumerate() {
        assert_eq!(files(&mirror, &format!("1.{minor}.0")).await, [format!("main.tf={content}")]);
    }
}

#[tokio::test]
async fn the_pin_is_the_commit_wherever_the_tag_goes() {
    let (registry, git) = (Registry::start().await, GitServer::start().await);
    git.commit("demo", "v1", &[("main.tf", "first")]);
    registry.publish_module("demo", "1.0.0", &format!("git::{}?ref=v1", git.url("demo")));
    let mirror = Mirror::start(&registry.config("")).await;
    let archive = mirror.download(Eco::Module, "demo", "1.0.0").await.unwrap();

    git.commit("demo", "v1", &[("main.tf", "moved")]);
    mirror.evict_all();
    assert_eq!(mirror.download(Eco::Module, "demo", "1.0.0").await.unwrap(), archive);
}

/// OpenTofu's registry names whatever a tag's ref points at, and older entries name the tag.
#[tokio::test]
async fn an_annotated_tag_is_one_source_by_its_name_its_id_and_its_commit() {
    let (registry, git) = (Registry::start().await, GitServer::start().await);
    let commit = git.commit("demo", "v1", &[("main.tf", "first")]);
    let other = git.commit("demo", "v2", &[("main.tf", "second")]);
    let tag = git.run("demo", &["rev-parse", "v1"]);
    for first in [&tag, "v1"] {
        let mirror = Mirror::start(&registry.config("")).await;
        for (name, alarms) in [(first, 0), (&commit, 0), (&tag, 0), ("v1", 0), (&other, 1)] {
            let location = format!("git::{}?ref={name}", git.url("demo"));
            registry.publish_module("demo", "1.0.0", &location);
            mirror.advance(PAST_TTL);
            mirror.evict_all();
            assert_eq!(files(&mirror, "1.0.0").await, ["main.tf=first"]);
            assert_eq!(mirror.stored("alarms").len(), alarms, "{name}");
        }
        mirror.cli.ok(&["verify"]).await;
    }
}

#[tokio::test]
async fn a_slow_clone_never_delays_the_location() {
    let (registry, git) = (Registry::start().await, GitServer::start().await);
    git.origin.outage(Some(Script::silence()));
    registry.publish_module("demo", "1.0.0", &format!("git::{}?ref=v1", git.url("demo")));
    let mirror = Mirror::start(&registry.config("")).await;
    let url = mirror.locate(Eco::Module, "demo", "1.0.0").await.unwrap().url;
    let meanwhile = async {
        git.origin.wait_for(1, |_| true).await;
        assert_eq!(location(&mirror, "1.0.0").await, "");
        mirror.advance(std::time::Duration::from_secs(601));
    };
    tokio::join!(mirror.get(&url), meanwhile).0.assert_error(504, "upstream_timeout", "");
}

#[tokio::test]
async fn git_gets_the_upstreams_credential_only_where_it_is_due() {
    let (registry, git, public) =
        (Registry::start().await, GitServer::start().await, GitServer::start().await);
    git.commit("demo", "v0", &[]);
    git.add_submodule(
        "demo",
        "lib",
        &public.url("lib"),
        &public.commit("lib", "v1", &[("lib.tf", "lib")]),
    );
    git.commit("demo", "v1", &[]);
    // `x-access-token:secret`, which is how git servers take a token.
    git.origin.require("authorization", "Basic eC1hY2Nlc3MtdG9rZW46c2VjcmV0");
    registry.publish_module("demo", "1.0.0", &format!("git::{}?ref=v1", git.url("demo")));

    let without = Mirror::start(&registry.config("auth: {bearer: secret}")).await;
    without.download(Eco::Module, "demo", "1.0.0").await.unwrap_err().assert_error(
        502,
        "upstream_failed",
        "auth_hosts",
    );
    let mirror = Mirror::start(
        &registry
            .config(&format!("auth: {{bearer: secret}}, auth_hosts: ['{}']", git.origin.address)),
    )
    .await;
    assert!(files(&mirror, "1.0.0").await.contains(&"lib/lib.tf=lib".to_owned()));
    assert!(public.origin.asked().iter().all(|asked| asked.header("authorization").is_none()));
}

#[tokio::test]
async fn git_ignores_the_users_own_configuration() {
    let (registry, git) = (Registry::start().await, GitServer::start().await);
    git.commit("demo", "v1", &[("main.tf", "")]);
    registry.publish_module("demo", "1.0.0", &format!("git::{}?ref=v1", git.url("demo")));
    let cli = Cli::new(&registry.config(""));
    cli.write(".gitconfig", "[http]\nextraHeader = X-Leak: home\n");
    let cli = cli
        .with("GIT_CONFIG_PARAMETERS", "'http.extraHeader=X-Leak: environment'")
        .with("GIT_TRACE", cli.path("trace"));
    cli.ok(&["prefetch", &Eco::Module.reference("demo")]).await;
    assert!(
        git.origin.asked().iter().all(|asked| asked.header("x-leak").is_none())
            && !cli.path("trace").exists()
    );
}

#[tokio::test]
async fn a_source_that_cannot_be_mirrored_is_a_clear_error() {
    let (registry, git, elsewhere) =
        (Registry::start().await, GitServer::start().await, GitServer::start().await);
    let commit = git.commit("demo", "v1", &[("main.tf", "")]);
    for (name, url) in [
        ("local", format!("file://{}", git.folder("demo").display())),
        ("strays", elsewhere.url("lib")),
    ] {
        git.commit(name, "v0", &[]);
        git.add_submodule(name, "sub", &url, &commit);
        git.commit(name, "v1", &[]);
    }
    git.commit("large", "v1", &[("big", &hex::encode(noise(1, 400_000)))]);
    registry.files.set("/escapes.tgz", Script::bytes(tar_gz(&[("../evil", b"")])));
    registry.files.set("/two.zip", Script::bytes(zip(&[("a/x", b""), ("b/x", b"")])));
    registry.files.set("/page.zip", Script::html(200));
    let files = &registry.files.url;
    let cases = [
        ("hg::https://hg.example.test/r".to_owned(), "`hg::` sources are not supported"),
        (format!("git::{}?ref=--upload-pack=touch", git.url("demo")), "`ref`"),
        (format!("git::{}?ref=nowhere", git.url("demo")), "no revision `nowhere`"),
        (format!("git::{}", git.url("missing")), "404"),
        (format!("git::{}", git.url("local")), "git over `file`"),
        (format!("git::{}", git.url("strays")), "download_hosts"),
        (format!("git::{}", git.url("large")), "limits.file"),
        (format!("git::ssh://git@{}/demo.git", git.origin.address), "needs ssh"),
        (format!("{files}/escapes.tgz"), "`../evil` is not a plain relative"),
        (format!("{files}/two.zip//*"), "matches 2"),
        (format!("{files}/page.zip"), "not a whole zip or tar"),
    ];
    for (minor, (location, _)) in cases.iter().enumerate() {
        registry.publish_module("demo", &format!("1.{minor}.0"), location);
    }
    let hosts = format!("download_hosts: ['{}', '{}']", git.origin.address, registry.files.address);
    let mirror =
        Mirror::start(&format!("limits: {{file: 200KB}}\n{}", registry.config(&hosts))).await;
    for (minor, (location, reason)) in cases.iter().enumerate() {
        let refusal =
            mirror.download(Eco::Module, "demo", &format!("1.{minor}.0")).await.unwrap_err();
        assert!(
            refusal.status == 502 && refusal.text().contains(reason),
            "{location}: {refusal:?}"
        );
    }
    assert!(mirror.stored("files").is_empty() && elsewhere.origin.connections() == 0);
}

#[tokio::test]
async fn names_and_versions_are_found_in_either_spelling() {
    let registry = Registry::start().await;
    registry.publish(Eco::Module, "demo", "1.0.0", "lower case only");
    registry.publish(Eco::Module, "Cased", "1.0.0", "as written");
    registry.api.edit_json(&Eco::Module.list_path("demo"), |list| {
        list["modules"][0] =
            json!({"source": "acme/demo/aws", "versions": [{"version": "v1.0.0", "root": {}}]})
    });
    let mirror = Mirror::start(&registry.config("")).await;
    assert_eq!(mirror.install(Eco::Module, "Demo", "1.0.0").await.unwrap(), b"lower case only");
    assert_eq!(mirror.install(Eco::Module, "Cased", "1.0.0").await.unwrap(), b"as written");
    let list = mirror.json(&client::list_path(Eco::Module, "demo")).await;
    assert_eq!(
        list,
        json!({"modules": [{"versions": [{"version": "v1.0.0", "root": {}}], "source": "acme/demo/aws"}]})
    );
}

#[tokio::test]
async fn every_version_that_terraform_reads_is_served_and_can_be_denied() {
    let registry = Registry::start().await;
    let versions = ["1.2.3.4", "1.2.3.5", "2.0beta1", "20.02.10", "0.9.0+1.b", "0.9.0+0.a"];
    for version in versions {
        registry.publish(Eco::Module, "demo", version, version);
    }
    let policy = format!("policy: {{deny: ['{}@1.2.3.5']}}", Eco::Module.reference("demo"));
    let config = format!("contexts: {{default: {{{policy}, {}}}}}", registry.lists(""));
    let mirror = Mirror::start(&config).await;
    let admitted = [&versions[..1], &versions[2..]].concat();
    let list = mirror.json(&client::list_path(Eco::Module, "demo")).await;
    let listed = list["modules"][0]["versions"].as_array().unwrap().iter();
    assert_eq!(listed.map(|entry| &entry["version"]).collect::<Vec<_>>(), admitted);
    let asked = ["1.2.3.4", "2.0.0-beta1", "20.2.10", "0.9.0+1.b", "0.9.0+0.a"];
    for (asked, listed) in asked.into_iter().zip(admitted) {
        assert_eq!(mirror.install(Eco::Module, "demo", asked).await.unwrap(), listed.as_bytes());
    }
    assert_eq!(mirror.install(Eco::Module, "demo", "1.2.3.5").await.unwrap_err().status, 403);
    let exact = format!("{}@1.2.3.4", Eco::Module.reference("demo"));
    assert_has(mirror.cli.ok(&["prefetch", &exact]).await.all(), "demo/aws@1.2.3.4");
}

#[tokio::test]
async fn a_name_in_the_wrong_case_does_not_hand_it_to_the_next_upstream() {
    let (private, public) = (Registry::start().await, Registry::start().await);
    private.publish(Eco::Module, "Net", "1.0.0", "private");
    public.publish(Eco::Module, "net", "9.9.9", "public");
    let mirror = Mirror::start(&format!(
        "contexts: {{default: {{terraform: [{}, {}]}}}}",
        private.upstream(Eco::Module, ""),
        public.upstream(Eco::Module, "")
    ))
    .await;
    assert_eq!(mirror.versions(Eco::Module, "net").await.unwrap(), ["9.9.9"]);
    assert_eq!(mirror.versions(Eco::Module, "Net").await.unwrap(), ["1.0.0"]);
    mirror.advance(PAST_TTL);
    assert_eq!(mirror.install(Eco::Module, "net", "1.0.0").await.unwrap(), b"private");
}

#[tokio::test]
async fn an_encoded_zip_without_a_checksum_is_decoded() {
    let registry = Registry::start().await;
    registry.files.set(
        "/m.zip",
        Script::bytes(archives::gzip(&zip(&[("payload", b"one")])))
            .header("content-encoding", "gzip"),
    );
    registry.publish_module("demo", "1.0.0", &format!("{}/m.zip", registry.files.url));
    assert_eq!(
        Mirror::start(&registry.config(""))
            .await
            .install(Eco::Module, "demo", "1.0.0")
            .await
            .unwrap(),
        b"one"
    );
}

#[tokio::test]
async fn what_git_says_never_shows_a_token_from_the_location() {
    let (registry, git) = (Registry::start().await, GitServer::start().await);
    git.origin.once("/demo.git/info/refs", Script::bytes(""));
    git.origin.require("authorization", "never");
    registry.publish_module(
        "demo",
        "1.0.0",
        &format!("git::{}", git.url("demo").replace("://", "://url-token@")),
    );
    let refusal = Mirror::start(&registry.config(""))
        .await
        .install(Eco::Module, "demo", "1.0.0")
        .await
        .unwrap_err();
    refusal.assert_error(502, "upstream_failed", "git said");
    assert!(!(refusal.text() + &logs()).contains("url-token"));
}

#[tokio::test]
async fn an_evicted_module_comes_back_from_the_same_folder_of_its_archive() {
    let registry = Registry::start().await;
    let archive = tar_gz(&[("first/main.tf", b"first"), ("second/main.tf", b"second")]);
    registry.files.set("/m.tgz", Script::bytes(archive));
    let mirror = Mirror::start(&registry.config("")).await;
    for folder in ["//f*", "//s*", ""] {
        registry.publish_module("demo", "1.0.0", &format!("{}/m.tgz{folder}", registry.files.url));
        mirror.evict_all();
        mirror.advance(PAST_TTL);
        assert_eq!(files(&mirror, "1.0.0").await, ["main.tf=first"]);
    }

    mirror.edit_records("pins", |pin| pin["offer"]["wrapper"] = json!(null));
    mirror.evict_all();
    let refusal = mirror.restart().await.download(Eco::Module, "demo", "1.0.0").await.unwrap_err();
    refusal.assert_error(502, "verification_failed", "another folder");
}

#[tokio::test]
async fn a_credential_that_a_git_server_quotes_back_is_masked() {
    let registry = Registry::start().await;
    let git = GitServer::on(registry.api.clone());
    git.commit("demo", "v1", &[("main.tf", "one")]);
    git.origin.handle(|asked| {
        let quote = format!("rejected: {}", asked.header("authorization")?);
        let refusal =
            Script { status: 403, ..Script::bytes(quote) }.header("content-type", "text/plain");
        (!asked.header("user-agent")?.contains("plugmirror")).then_some(refusal)
    });
    registry.publish_module("demo", "1.0.0", &format!("git::{}?ref=v1", git.url("demo")));
    let mirror = Mirror::start(&registry.config("auth: {bearer: quoted-secret}")).await;
    let refusal = mirror.download(Eco::Module, "demo", "1.0.0").await.unwrap_err();
    refusal.assert_error(502, "upstream_failed", "rejected: …");
    assert!(!(refusal.text() + &logs()).contains("quoted-secret"));
}
