//! The real terraform. Every address that it is given leads to loopback.

mod modules;

use serde_json::json;

use super::tool;
use crate::support::archives::{tar_gz, zip};
use crate::support::git::GitServer;
use crate::support::process::Ran;
use crate::support::*;

const BOTH_LISTENERS: &str =
    "listen: {http: '127.0.0.1:0', https: '127.0.0.1:0', admin: '127.0.0.1:0'}\n";
const INIT: [&str; 3] = ["init", "-no-color", "-input=false"];

fn requires(constraint: &str) -> String {
    format!(
        "terraform {{\n  required_providers {{\n    demo = {{ source = \"{HOST}/acme/demo\", version = \"{constraint}\" }}\n  }}\n}}\n"
    )
}

fn host_block(providers: &str, modules: &str) -> String {
    format!(
        "host \"{HOST}\" {{\n  services = {{\n    \"providers.v1\" = \"{providers}\"\n    \"modules.v1\" = \"{modules}\"\n  }}\n}}\n"
    )
}

pub fn direct(registry: &Registry) -> String {
    host_block(
        &format!("{}/v1/providers/", registry.api.url),
        &format!("{}/v1/modules/", registry.api.url),
    )
}

/// A user with a new home and an empty project.
pub struct User(Cli);

impl User {
    pub fn new(cli_configuration: &str, main: &str) -> User {
        let home = Cli::new("contexts: {}");
        home.write(".terraformrc", cli_configuration);
        home.write("main.tf", main);
        User(home)
    }

    /// With what `client-config` prints for this mirror.
    pub async fn of(mirror: &Mirror, kind: &str, main: &str) -> User {
        let url = if kind == "terraform" {
            mirror.base.clone()
        } else {
            format!("https://{}", mirror.server().https_address().unwrap())
        };
        let printed = mirror.cli.ok(&["client-config", kind, "--url", &url]).await.out;
        User(User::new(&printed, main).0.with("SSL_CERT_FILE", mirror.cli.path("data/tls/ca.pem")))
    }

    pub async fn terraform(&self, arguments: &[&str]) -> Ran {
        tool(&self.0, "terraform", arguments).await
    }

    pub async fn init(&self) -> Ran {
        self.terraform(&INIT).await
    }

    async fn exec(&self, mirror: &Cli, flags: &[&str]) -> Ran {
        self.0
            .with("PLUGMIRROR_CONFIG", mirror.config_file())
            .run(&[&["exec"], flags, &["--", "terraform"], &INIT].concat())
            .await
    }

    fn lock_file(&self) -> String {
        String::from_utf8(self.0.read(".terraform.lock.hcl")).unwrap()
    }
}

async fn demo() -> Registry {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", noise(1, 300_000));
    registry
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn init_works_by_both_protocols_and_again_with_the_origin_stopped() {
    for kind in ["terraform", "terraform-mirror"] {
        let registry = demo().await;
        let mut mirror = Mirror::start(&format!("{BOTH_LISTENERS}{}", registry.config(""))).await;
        for _ in ["cold", "restarted, past the TTL, with no origin"] {
            let user = User::of(&mirror, kind, &requires(">= 1.0")).await;
            assert_has(
                user.init().await.expect(0).out,
                if kind == "terraform" { registry.key.id() } else { "verified checksum".into() },
            );
            let advertised = mirror
                .json(&client::offer_path(Eco::NetworkMirror, "demo", "1.0.0"))
                .await["archives"]["linux_amd64"]["hashes"][0]
                .take();
            assert!(
                advertised.as_str().unwrap().starts_with("h1:")
                    && user.lock_file().contains(advertised.as_str().unwrap())
            );
            registry.stop();
            mirror.advance(PAST_TTL);
            mirror = mirror.restart().await;
        }
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn init_succeeds_through_each_outage_and_fails_on_bad_bytes() {
    let registry = demo().await;
    // The real client must outwait the real deadlines.
    let cli = Cli::new(&format!("{BOTH_LISTENERS}{}", registry.config("")));
    let mirror = Mirror::over(cli, plugmirror::Clock::default()).await;
    let path = "/terraform/terraform-provider-demo_1.0.0_linux_amd64.zip";
    registry.files.once(path, Script::bytes(noise(2, 300_000)));
    registry.files.once(path, Script::bytes(noise(2, 300_000)));
    User::of(&mirror, "terraform", &requires("1.0.0")).await.init().await.expect(1);
    mirror.download(Eco::Provider, "demo", "1.0.0").await.ok();
    mirror.download(Eco::Provider, "demo", "1.0.0").await.unwrap();

    for outage in [
        Script::status(429),
        Script::status(503),
        Script::status(401),
        Script::html(404),
        Script::silence(),
    ] {
        let users = [
            User::of(&mirror, "terraform", &requires("1.0.0")).await,
            User::of(&mirror, "terraform-mirror", &requires("1.0.0")).await,
        ];
        registry.outage(Some(outage));
        for user in users {
            mirror.advance(PAST_TTL);
            user.init().await.expect(0);
        }
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn providers_lock_and_providers_mirror_work_with_the_origin_stopped() {
    let registry = demo().await;
    let mirror = Mirror::start(&registry.config("")).await;
    let platforms = ["-platform=linux_amd64", "-platform=darwin_arm64"];
    let lock = [&["providers", "lock"][..], &platforms].concat();
    let (without, cold) = (
        User::new(&direct(&registry), &requires("1.0.0")),
        User::of(&mirror, "terraform", &requires("1.0.0")).await,
    );
    without.terraform(&lock).await.expect(0);
    cold.terraform(&lock).await.expect(0);
    registry.stop();
    mirror.advance(PAST_TTL);

    let user = User::of(&mirror, "terraform", &requires("1.0.0")).await;
    assert_has(user.terraform(&lock).await.expect(0).out, registry.key.id());
    assert_eq!(user.lock_file(), without.lock_file());
    user.terraform(&[&["providers", "mirror"][..], &platforms, &["folder"]].concat())
        .await
        .expect(0);

    // That folder is what people have today, and it must work on the far side of a gap.
    let inside = Cli::new(&registry.config(""));
    assert_has(
        inside.ok(&["import", user.0.path("folder").to_str().unwrap()]).await.out,
        "Imported 2 files",
    );
    for (flags, said) in [
        (&["--offline", "--no-link"][..], "verified checksum"),
        (&["--offline"], "previously-installed"),
    ] {
        let offline = User::new("", &requires(">= 1.0"));
        offline.0.write(".terraform.lock.hcl", without.lock_file());
        assert_has(offline.exec(&inside, flags).await.expect(0).out, said);
        assert_eq!(offline.lock_file(), without.lock_file());
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn exec_gives_the_same_lock_file_and_keeps_the_users_settings() {
    let (registry, private) = (demo().await, Registry::start().await);
    private.publish(Eco::Module, "secret", "1.0.0", "one");
    private.api.require("authorization", "Bearer the-users-own");
    let without = User::new(&direct(&registry), &requires(">= 1.0"));
    without.init().await.expect(0);

    let own =
        direct(&private).replace(HOST, "private.test") + "plugin_cache_dir = \"$HOME/cache\"\n";
    let user = User::new(
        &own,
        &(requires(">= 1.0")
            + "module \"secret\" {\n  source = \"private.test/acme/secret/aws\"\n}\n"),
    );
    user.0.write("cache/.keep", "");
    user.0.write(
        ".terraform.d/credentials.tfrc.json",
        json!({"credentials": {"private.test": {"token": "the-users-own"}}}).to_string(),
    );
    let mirror = Cli::new(&registry.config(""));
    user.exec(&mirror, &[]).await.expect(0);
    assert_eq!(user.lock_file(), without.lock_file());
    assert!(
        user.0.path("cache").join(HOST).is_dir()
            && files_under(&mirror.store().join("pins")).len() == 2
    );
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_credentials_block_works_and_so_do_two_tiers() {
    let (registry, _git, main) = modules::nested_modules().await;
    let central = Mirror::start(&format!(
        "{BOTH_LISTENERS}auth: {{tokens: [{{name: ci, token: users-token}}]}}\n{}",
        registry.config("")
    ))
    .await;
    for (kind, main) in [("terraform", &main), ("terraform-mirror", &requires("1.0.0"))] {
        let user = User::of(&central, kind, main).await;
        user.init().await.expect(1);
        user.0.write(
            ".terraformrc",
            String::from_utf8(user.0.read(".terraformrc"))
                .unwrap()
                .replace("YOUR_MIRROR_TOKEN", "users-token"),
        );
        user.init().await.expect(0);
    }
    let sidecar = Cli::new("contexts: {}")
        .with("PLUGMIRROR_PARENT", central.base.replace("://", "://:users-token@"));
    let serving = sidecar.serve().await;
    let printed =
        sidecar.ok(&["client-config", "terraform", "--url", &serving.client.base]).await.out;
    assert_has(User::new(&printed, &main).init().await.expect(0).out, registry.key.id());
    assert!(!(logs() + &serving.stop().await).contains("users-token"));
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn terraform_prints_what_policy_held_back() {
    let mut registry = demo().await;
    registry.date = time::now() - DAY;
    registry.publish(Eco::Provider, "demo", "1.1.0", "young");
    let with = |policy: &str| {
        format!("contexts: {{default: {{policy: {{{policy}}}, {}}}}}", registry.lists(""))
    };
    let mirror = Mirror::start(&with("min_age: 7d")).await;
    let said = async |code| {
        User::of(&mirror, "terraform", &requires("~> 1.0"))
            .await
            .init()
            .await
            .expect(code)
            .all()
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    };
    let young = said(0).await;
    assert!(
        young.contains("acme/demo v1.0.0")
            && young.contains("1.1.0 is younger than the minimum age"),
        "{young}"
    );
    mirror.reload_with(&with("deny: ['terraform:acme/demo']")).await;
    assert_has(said(1).await, "is denied by the rule");
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_zip_with_folder_entries_installs_again_from_its_lock() {
    let registry = Registry::start().await;
    registry.publish_archive(
        Eco::Provider,
        "demo",
        "1.0.0",
        zip(&[
            ("terraform-provider-demo_v1.0.0", b"#!/bin/sh\n"),
            ("docs/", b""),
            ("docs/a.md", b"a"),
        ]),
    );
    let mirror = Mirror::start(&format!("{BOTH_LISTENERS}{}", registry.config(""))).await;
    let first = User::of(&mirror, "terraform", &requires("1.0.0")).await;
    first.init().await.expect(0);
    let second = User::of(&mirror, "terraform-mirror", &requires("1.0.0")).await;
    second.0.write(".terraform.lock.hcl", first.lock_file());
    second.init().await.expect(0);
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn every_signature_that_terraform_takes_from_gpg_passes() {
    let (registry, gnupg) = (Registry::start().await, Cli::new("contexts: {}"));
    let long_ago = "--faked-system-time=20200101T000000";
    let kinds = [
        ("rsa1024", "never", "--digest-algo=SHA1"),
        ("rsa2048", "never", "--cert-digest-algo=SHA1"),
        ("dsa1024", "never", "--digest-algo=SHA1"),
        ("dsa2048", "never", "--textmode"),
        ("nistp384", "never", "--quiet"),
        ("ed25519", "1d", long_ago),
    ];
    for (minor, (algorithm, expiry, option)) in kinds.into_iter().enumerate() {
        let gpg = async |arguments: &[&str]| {
            tool(
                &gnupg,
                "gpg",
                &[
                    &["--batch", "--yes", "--passphrase=", "--allow-weak-key-signatures", option],
                    arguments,
                ]
                .concat(),
            )
            .await
            .expect(0)
            .out
        };
        let version = format!("1.{minor}.0");
        let published = registry.publish(Eco::Provider, "demo", &version, algorithm);
        gnupg.write("sums", registry.files.script(&published.sums_path).body);
        gpg(&["--quick-generate-key", algorithm, algorithm, "sign", expiry]).await;
        gpg(&["--local-user", &format!("={algorithm}"), "--detach-sign", "sums"]).await;
        let armor = gpg(&["--armor", "--export", &format!("={algorithm}")]).await;
        registry
            .files
            .set(&format!("{}.sig", published.sums_path), Script::bytes(gnupg.read("sums.sig")));
        registry.api.edit_json(&Eco::Provider.offer_path("demo", &version), |answer| {
            answer["signing_keys"]["gpg_public_keys"] = json!([{"ascii_armor": armor}])
        });
    }
    tool(&gnupg, "gpgconf", &["--kill", "all"]).await;
    let mirror = Mirror::start(&registry.config("")).await;
    for minor in 0..kinds.len() {
        assert_has(
            User::of(&mirror, "terraform", &requires(&format!("1.{minor}.0")))
                .await
                .init()
                .await
                .expect(0)
                .out,
            "self-signed",
        );
    }
}
