//! Hosts that want a login, and the logins that CI jobs have.

use super::exec::{under_exec, user};
use super::{NET, config, net};
use crate::support::git::GitServer;
use crate::support::hosting::{Refusal, basic, passwords};
use crate::support::pki::Authority;
use crate::support::process::finish;
use crate::support::proxy::Proxy;
use crate::support::*;

const TOKEN: &str = "modules-token";
const REFUSALS: [Refusal; 2] = [Refusal::Challenge, Refusal::ErrorPacket];
pub const WAYS: [&str; 4] = ["helper", "rule", "header", "netrc"];

/// A user who has given their git `token` for `host` in one of the usual [`WAYS`].
pub fn logged_in(cli: &Cli, host: &GitServer, way: &str, token: &str) -> Cli {
    let url = &host.origin.url;
    let with_password = url.replace("//", &format!("//me:{token}@"));
    let gitconfig = match way {
        "helper" => {
            let saved = cli.write("saved", format!("{with_password}\n"));
            format!("[credential]\nhelper = store --file {}\n", saved.display())
        }
        "rule" => format!("[url \"{with_password}/\"]\ninsteadOf = {url}/\n"),
        "header" => {
            format!("[http \"{url}/\"]\nextraHeader = Authorization: {}\n", basic("me", token))
        }
        _ => {
            cli.write(".netrc", format!("machine 127.0.0.1 login me password {token}\n"));
            String::new()
        }
    };
    user(cli, &gitconfig)
}

fn clone_from(host: &str) -> String {
    format!("rm -rf x; git clone -q https://{host}/{NET} x; cat x/payload")
}

#[tokio::test]
async fn a_checkouts_token_does_not_displace_the_users() {
    for way in WAYS {
        let (host, mirror) = net().await;
        host.make_private(TOKEN);
        let cli = logged_in(&mirror.cli, &host, way, TOKEN);
        let key = format!("http.{}/.extraheader", host.origin.url);
        let header = format!("AUTHORIZATION: {}", basic("x-access-token", "job-token"));
        for arguments in [&["init", "--quiet"][..], &["config", &key, &header]] {
            finish(cli.program("git").args(arguments)).await.expect(0);
        }
        assert_eq!(under_exec(&cli, &[], &clone_from(HOST)).await.expect(0).out, "two", "{way}");
    }
}

#[tokio::test]
async fn a_throttling_host_gets_the_users_login_and_the_copy_is_theirs() {
    for (refusal, way) in REFUSALS.into_iter().flat_map(|one| WAYS.map(|way| (one, way))) {
        let (host, mirror) = net().await;
        host.throttle(refusal, TOKEN);
        let cli = logged_in(&mirror.cli, &host, way, TOKEN);
        for flags in [&[][..], &["--offline"]] {
            let ran = under_exec(&cli, flags, &clone_from(HOST)).await.expect(0);
            assert_eq!((&*ran.out, &*ran.err), ("two", ""), "{refusal:?} {way}");
        }
        mirror.refs("net").await.unwrap_err().assert_error(502, "upstream_failed", "`auth`");
    }
}

#[tokio::test]
async fn a_repository_that_is_held_needs_no_login_until_it_changes() {
    for refusal in REFUSALS {
        let (host, mirror) = net().await;
        mirror.refs("net").await.unwrap();
        host.throttle(refusal, TOKEN);
        assert_eq!(mirror.clone_payload("net", "refs/heads/main").await.unwrap(), b"two");
        assert!(!mirror.logs().contains("WARN"), "{}", mirror.logs());
        host.commit(NET, "v3.0.0", &[("payload", "three")]);
        let cli = logged_in(&mirror.cli, &host, "helper", TOKEN);
        assert_eq!(under_exec(&cli, &[], &clone_from(HOST)).await.expect(0).out, "three");
    }
}

#[tokio::test]
async fn a_registry_module_on_a_throttling_host_gets_the_upstreams_token_or_the_users() {
    for refusal in REFUSALS {
        let (registry, host) = (Registry::start().await, GitServer::start().await);
        host.commit(NET, "v1.0.0", &[("payload", "one")]);
        host.throttle(refusal, TOKEN);
        registry.publish_module("net", "1.0.0", &format!("git::{}?ref=v1.0.0", host.url(NET)));
        let config = |git: &str| {
            let terraform = registry.upstream(Eco::Module, "");
            format!("contexts: {{default: {{terraform: [{terraform}], git: [{git}]}}}}")
        };
        let url = &host.origin.url;
        let mirror =
            Mirror::start(&config(&format!("{{url: '{url}', auth: {{bearer: {TOKEN}}}}}"))).await;
        assert_eq!(mirror.install(Eco::Module, "net", "1.0.0").await.unwrap(), b"one");
        mirror.cli.ok(&["prefetch", &format!("git:{}/{NET}", host.origin.address)]).await;
        for git in [url, ""] {
            let cli = logged_in(&Cli::new(&config(git)), &host, "helper", TOKEN);
            cli.ok(&["prefetch", &Eco::Module.reference("net")]).await;
        }
        assert!(registry.api.asked().iter().all(|asked| asked.header("authorization").is_none()));
    }
}

/// Only a scripted proxy knows where these names are, and it connects to nothing else.
#[tokio::test]
async fn github_token_goes_from_a_command_to_github_and_nowhere_else() {
    let authority = Authority::new("hosting");
    for refusal in [None, Some(Refusal::Challenge), Some(Refusal::ErrorPacket)] {
        let host = GitServer::on(Origin::listen(Some(&authority)).await);
        host.commit(NET, "v1.0.0", &[("payload", "one")]);
        match refusal {
            Some(refusal) => host.throttle(refusal, TOKEN),
            None => host.make_private(TOKEN),
        }
        let names = ["github.com:443", "git.corp.test:443"];
        let proxy = Proxy::start(&names.map(|name| (name, host.origin.address))).await;
        let cli = Cli::new(
            "egress: {ca_files: [ca.pem]}\ncontexts: {default: {git: ['https://github.com', 'https://git.corp.test']}}",
        );
        let cli = cli
            .with("GIT_SSL_CAINFO", cli.write("ca.pem", authority.pem()))
            .with("HTTPS_PROXY", &proxy.url)
            .with("GIT_HTTP_PROXY_AUTHMETHOD", "basic")
            .with("GIT_TERMINAL_PROMPT", "0")
            .with("GITHUB_TOKEN", TOKEN);

        let serving = cli.serve().await;
        let refs = format!("/git/github.com/{NET}/info/refs?service=git-upload-pack");
        assert_eq!(serving.client.get(&refs).await.status, 502);
        serving.stop().await;
        under_exec(&cli, &[], &clone_from("git.corp.test")).await.expect(128);
        assert!(host.origin.asked().iter().all(|asked| passwords(asked).is_empty()));

        assert_eq!(under_exec(&cli, &[], &clone_from("github.com")).await.expect(0).out, "one");
        assert_has(cli.ok(&["ls"]).await.out, "(personal)");
    }
}

#[tokio::test]
async fn a_wrong_login_is_refused_with_the_hosts_words_and_stays_secret() {
    let host = GitServer::start().await;
    host.commit(NET, "v1.0.0", &[]);
    host.throttle(Refusal::ErrorPacket, TOKEN);
    let cli = logged_in(&Cli::new(&config(&host, "")), &host, "helper", "wrong-secret");
    let said = under_exec(&cli, &[], &clone_from(HOST)).await.expect(128).err;
    assert!(said.contains("Please sign in") && !said.contains("wrong-secret"), "{said}");
}
