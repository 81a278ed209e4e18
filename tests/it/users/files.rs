//! Archives and repositories that need the user's own set-up, though their registry does not.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::*;
use crate::support::git::GitServer;

fn basic() -> String {
    format!("Basic {}", BASE64_STANDARD.encode("me:s3cret"))
}

async fn is_personal_and_works_offline(registry: &Registry, cli: &Cli, eco: Eco) {
    assert_eq!(upstreams(cli).await, [format!("{} (personal)", registry.api.address)]);
    let server = Mirror::over(cli.clone(), plugmirror::Clock::frozen()).await;
    server.install(eco, "demo", "1.0.0").await.unwrap_err();
    for flags in [&[][..], &["--offline"]] {
        assert_eq!(Running::start(cli, flags).await.install(eco).await, b"one");
    }
    cli.ok(&["export", "-o", "bundle.tar", &eco.reference("demo")]).await;
}

#[tokio::test]
async fn netrc_opens_an_archive() {
    for eco in KINDS {
        let registry = Registry::start().await;
        let path = registry.publish(eco, "demo", "1.0.0", "one").path;
        registry.files.handle(move |asked| {
            (asked.path == path && asked.header("authorization") != Some(&basic()))
                .then(|| Script::status(401))
        });
        let (cli, prefetch) =
            (Cli::new(&registry.config("")), ["prefetch", &eco.reference("demo")]);
        cli.write(".netrc", "machine other.test login me password s3cret");
        cli.run(&prefetch).await.expect(1);
        cli.write(".netrc", format!("machine {} login me password s3cret", registry.files.address));
        cli.ok(&prefetch).await;
        assert_eq!(crate::eviction::states(&cli).await, ["kept"]);
        assert!(!has_credential(&registry.api));
        is_personal_and_works_offline(&registry, &cli, eco).await;
    }
}

#[tokio::test]
async fn the_users_git_opens_a_modules_repository() {
    let (host, closed) = (GitServer::start().await, Origin::start().await);
    host.commit("acme/net", "v1.0.0", &[("payload", "one")]);
    host.origin.handle(|asked| {
        let refusal = Script::status(401).header("www-authenticate", "Basic realm=\"git\"");
        (asked.header("authorization") != Some(&basic())).then_some(refusal)
    });
    closed.stop();
    let helper = "[credential]\nhelper = \"!f() { echo username=me; echo password=s3cret; }; f\"\n";
    for start in [&host.origin.url, &closed.url, "ssh://git@127.0.0.1"] {
        let registry = Registry::start().await;
        registry.publish_module("demo", "1.0.0", &format!("git::{start}/acme/net.git?ref=v1.0.0"));
        let cli = Cli::new(&registry.config("")).with("GIT_ALLOW_PROTOCOL", "http");
        cli.run(&["prefetch", &Eco::Module.reference("demo")]).await.expect(1);
        let rule = format!("[url \"{}/\"]\ninsteadOf = {start}/\n", host.origin.url);
        cli.write(".gitconfig", format!("{helper}{rule}"));
        let running = Running::start(&cli, &[]).await;
        assert_eq!(running.install(Eco::Module).await, b"one");
        assert!(!running.end().await.contains("s3cret"));
        is_personal_and_works_offline(&registry, &cli, Eco::Module).await;
    }
}

#[tokio::test]
async fn a_public_repository_stays_shared() {
    let (registry, host) = (Registry::start().await, GitServer::start().await);
    host.commit("acme/net", "v1.0.0", &[("payload", "one")]);
    registry.publish_module("demo", "1.0.0", &format!("git::{}?ref=v1.0.0", host.url("acme/net")));
    let cli = Cli::new(&registry.config(""));
    cli.write(".gitconfig", "[http]\nextraHeader = Authorization: Bearer s3cret\n");
    cli.ok(&["prefetch", &Eco::Module.reference("demo")]).await;
    assert_eq!(upstreams(&cli).await, [registry.api.address.to_string()]);
    assert!(!has_credential(&host.origin));
}

#[tokio::test]
async fn an_archive_on_the_registry_gets_the_token_only_if_it_asks() {
    let company = Company::private(401).await;
    let archive = archives::tar_gz(&[("payload", b"one")]);
    company.registry.api.set("/demo.tar.gz", Script::bytes(archive));
    company.registry.publish_module("demo", "1.0.0", "/demo.tar.gz");
    company.logged_in(&listed("")).ok(&["prefetch", "."]).await;
    let asked = company.registry.api.asked_for("/demo.tar.gz");
    assert_eq!(Vec::from_iter(asked.iter().map(is_mine)), [false, true]);
}
