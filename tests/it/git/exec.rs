//! How `exec` and the printed set-up send a client's git to the mirror.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{NET, config, net};
use crate::support::git::GitServer;
use crate::support::process::{Ran, finish};
use crate::support::*;

/// A user whose git can reach nothing but loopback, by plain HTTP.
pub fn user(cli: &Cli, gitconfig: &str) -> Cli {
    cli.write(".gitconfig", gitconfig);
    cli.with("GIT_ALLOW_PROTOCOL", "http").with("GIT_TERMINAL_PROMPT", "0")
}

pub async fn under_exec(cli: &Cli, flags: &[&str], script: &str) -> Ran {
    cli.run(&[&["exec"], flags, &["--", "sh", "-ec", script]].concat()).await
}

fn forms(host: &GitServer) -> Vec<String> {
    let starts = ["https://H/", "https://H:443/", "ssh://git@H/", "ssh://git@H:22/", "git@H:"];
    starts
        .iter()
        .map(|start| format!("{}{NET}", start.replace('H', HOST)))
        .chain([host.url(NET)])
        .collect()
}

#[tokio::test]
async fn every_form_and_its_submodules_come_from_the_mirror_and_then_offline() {
    let (host, mirror) = net().await;
    let commit = host.commit("acme/lib", "v1.0.0", &[("payload", "lib")]);
    host.commit("acme/lib", "v1.1.0", &[("payload", "later")]);
    host.add_submodule(NET, "relative", "../lib.git", &commit);
    host.add_submodule(NET, "scp", &format!("git@{HOST}:acme/lib"), &commit);
    host.commit(NET, "v3.0.0", &[]);
    let clone = |url: &String| {
        format!(
            "rm -rf x; git clone -q --recursive --shallow-submodules {url} x; cat x/relative/payload x/scp/payload;"
        )
    };
    let (cli, script) = (user(&mirror.cli, ""), forms(&host).iter().map(clone).collect::<String>());
    assert_eq!(under_exec(&cli, &[], &script).await.expect(0).out, "lib".repeat(12));
    assert_eq!(host.fetches(), 2);
    host.origin.stop();
    // The user's proxy must not get what is meant for the mirror.
    let cli = cli.with("http_proxy", &host.origin.url);
    assert_eq!(under_exec(&cli, &["--offline"], &script).await.expect(0).out, "lib".repeat(12));
}

#[tokio::test]
async fn a_projects_unusual_spellings_are_caught_and_what_goes_past_is_named() {
    let (_host, mirror) = net().await;
    let unusual = format!("https://me:hidden@{}/{NET}.git", HOST.to_uppercase());
    let sources = [
        &format!("git::{unusual}"),
        "git::https://me:hidden@other.test/a",
        "s3::https://bucket.test/a.zip",
        "other.test/a/b/c",
    ];
    let call = |(number, source)| format!("module \"m{number}\" {{\n source = \"{source}\"\n}}\n");
    mirror.cli.write("main.tf", sources.iter().enumerate().map(call).collect::<String>());
    let ran = under_exec(&user(&mirror.cli, ""), &[], &format!("git ls-remote {unusual}"))
        .await
        .expect(0);
    let named: Vec<&str> = ran.err.lines().filter(|line| line.contains("main.tf: ")).collect();
    assert_eq!(named.len(), 3, "{}", ran.err);
    assert_has(&ran.err, "add its base URL to the context's `git` list");
    assert!(!ran.err.contains("hidden"));
}

#[tokio::test]
async fn the_users_own_rules_neither_defeat_it_nor_change_for_pushes() {
    let (_host, mirror) = net().await;
    let rules = [
        ("https://token@H/", "insteadOf", "https://H/"),
        ("git@H:acme/", "insteadOf", "https://H/acme/"),
        ("https://elsewhere.test/net", "insteadOf", "ssh://git@H/acme/net"),
        ("https://H/", "insteadOf", "short:"),
        ("https://push.test/", "pushInsteadOf", "git@H:"),
    ];
    let rules =
        rules.map(|(to, key, from)| format!("[url \"{to}\"]\n{key} = {from}\n").replace('H', HOST));
    let cli = user(&mirror.cli, &rules.concat());
    finish(cli.program("git").args(["init", "--quiet"])).await.expect(0);
    for start in ["https://H/", "ssh://git@H/", "git@H:", "short:"] {
        let url = format!("{}{NET}", start.replace('H', HOST));
        finish(cli.program("git").args(["config", "remote.origin.url", &url])).await.expect(0);
        assert_has(under_exec(&cli, &[], "git ls-remote").await.expect(0).out, "v2.0.0");
        let [push, fetch] = ["git remote get-url --push origin", "git remote get-url origin"];
        for (flags, script) in [(&[][..], push), (&["--no-git"], fetch)] {
            let direct = finish(cli.program("sh").args(["-c", script])).await.out;
            assert_eq!(under_exec(&cli, flags, script).await.out, direct);
        }
    }
    // Scripts add such rules as they run, or leave out the system's file.
    let late = format!("git config --global url.https://late.test/.insteadOf git@{HOST}:");
    for before in [late.as_str(), "rm .gitconfig; export GIT_CONFIG_NOSYSTEM=1"] {
        under_exec(&cli, &[], &format!("{before}; git ls-remote git@{HOST}:{NET}")).await.expect(0);
    }
}

#[tokio::test]
async fn a_private_repository_is_fetched_as_the_user_and_stays_theirs() {
    for way in ["helper", "rule", "conditional", "checkout", "header"] {
        let (host, mirror) = net().await;
        let basic = format!("Basic {}", BASE64_STANDARD.encode("me:personal-secret"));
        let challenge = Script::status(401).header("www-authenticate", "Basic realm=\"git\"");
        let expected = basic.clone();
        host.origin.handle(move |asked| {
            (asked.header("authorization") != Some(&expected)).then(|| challenge.clone())
        });
        let with_password = host.origin.url.replace("//", "//me:personal-secret@");
        let saved = mirror.cli.write("saved", format!("{with_password}\n"));
        let header =
            format!("[http \"{}/\"]\nextraHeader = Authorization: {basic}\n", host.origin.url);
        mirror.cli.write("work", &header);
        if way == "checkout" {
            finish(mirror.cli.program("git").args(["init", "--quiet"])).await.expect(0);
            mirror.cli.write(".git/config", &header);
        }
        let cli = user(
            &mirror.cli,
            &match way {
                "helper" => format!("[credential]\nhelper = store --file {}\n", saved.display()),
                "rule" => format!("[url \"{with_password}/\"]\ninsteadOf = git@{HOST}:\n"),
                "conditional" => format!(
                    "[includeIf \"hasconfig:remote.*.url:{}/**\"]\npath = work\n",
                    host.origin.url
                ),
                "checkout" => String::new(),
                _ => header.clone(),
            },
        );
        let clone = format!("rm -rf x; git clone -q git@{HOST}:{NET}.git x; cat x/payload");
        assert_eq!(under_exec(&cli, &[], &clone).await.expect(0).out, "two", "{way}");
        // Another user of the machine can reach the port, but has not the key.
        let stranger =
            format!("env -i PATH=\"$PATH\" git ls-remote \"$PLUGMIRROR_URL/git/{HOST}/{NET}\"");
        assert_has(under_exec(&cli, &[], &stranger).await.expect(128).err, "401");
        mirror.refs("net").await.unwrap_err().assert_error(502, "upstream_failed", "401");

        cli.ok(&["export", "--output", "bundle.tar"]).await;
        host.origin.stop();
        let inside = Mirror::start(&format!("offline: true\n{}", config(&host, ""))).await;
        let imported = inside.cli.ok(&["import", cli.path("bundle.tar").to_str().unwrap()]).await;
        assert_has(imported.err, "`serve` does not hand it out");
        assert_eq!(under_exec(&user(&inside.cli, ""), &[], &clone).await.expect(0).out, "two");
        assert_eq!(inside.refs("net").await.unwrap_err().status, 404);
        let written = files_under(&cli.path("data"))
            .into_iter()
            .flat_map(|path| std::fs::read(path).unwrap_or_default());
        assert!(!String::from_utf8_lossy(&written.collect::<Vec<_>>()).contains("personal-secret"));
    }
}

#[tokio::test]
async fn only_what_a_parent_cannot_read_goes_round_it_and_never_in_silence() {
    let (host, parent) = net().await;
    host.origin.require("x-key", "mine");
    let rules = format!(
        "[url \"{}/\"]\ninsteadOf = https://{HOST}/\n[http]\nextraHeader = X-Key: mine\n",
        host.origin.url
    );
    let list = format!("git ls-remote https://{HOST}/{NET}");
    let cli = user(&Cli::new(&format!("parent: {}", parent.base)), &rules);
    assert_has(under_exec(&cli, &[], &list).await.expect(0).err, "fetched past the parent");

    let denying = config(&host, "").replace("{git:", "{policy: {deny: ['git:*']}, git:");
    parent.reload_with(&denying).await;
    assert_has(under_exec(&cli, &[], &list).await.expect(128).err, "denied by the rule");
    parent.reload_with(&config(&host, "")).await;
    host.origin.outage(Some(Script::status(503)));
    host.origin.forget_requests();
    assert_has(under_exec(&cli, &[], &list).await.expect(0).out, "v2.0.0");
    let cli = user(&Cli::new(&format!("parent: {}", parent.base)), &rules);
    assert_has(under_exec(&cli, &[], &list).await.expect(128).err, "503");
    assert!(host.origin.asked().iter().all(|asked| asked.header("x-key").is_none()));
}

#[tokio::test]
async fn a_repository_that_a_parent_owns_is_not_looked_for_past_it() {
    let (host, parent) = net().await;
    host.origin.handle(|asked| {
        let absent = Script { body: "Repository not found.".into(), ..Script::not_found() };
        asked.header("x-key").is_none().then_some(absent)
    });
    let rules = format!(
        "[url \"{}/\"]\ninsteadOf = https://{HOST}/\n[http]\nextraHeader = X-Key: mine\n",
        host.origin.url
    );
    for (owns, status) in [("owns: [other/*]", 0), ("owns: ['*']", 128)] {
        parent.reload_with(&config(&host, owns)).await;
        let cli = user(&Cli::new(&format!("parent: {}", parent.base)), &rules);
        under_exec(&cli, &[], &format!("git ls-remote https://{HOST}/{NET}")).await.expect(status);
    }
}

#[tokio::test]
async fn the_printed_set_up_covers_the_same_forms() {
    let (host, mirror) = net().await;
    mirror
        .reload_with(&format!(
            "auth: {{tokens: [{{name: ci, token: s3cret}}]}}\n{}",
            config(&host, "")
        ))
        .await;
    let printed = mirror.cli.ok(&["client-config", "git", "--url", &mirror.base]).await.out;
    let cli = user(&mirror.cli, &printed.replace("YOUR_MIRROR_TOKEN", "s3cret"));
    finish(cli.program("git").args(["init", "--quiet"])).await.expect(0);
    for url in forms(&host) {
        let script = format!(
            "git config remote.origin.url {url}; git fetch -q; git remote get-url --push origin"
        );
        assert_eq!(
            finish(cli.program("sh").args(["-ec", &script])).await.expect(0).out.trim(),
            url
        );
    }
    assert_eq!(host.fetches(), 1);
    assert!(host.origin.asked().iter().all(|asked| asked.header("authorization").is_none()));
}

#[tokio::test]
async fn the_sidecars_set_up_is_the_printed_one() {
    let hosts = "contexts: {default: {git: ['https://github.com']}}\noffline: true";
    let printed =
        Cli::new(hosts).ok(&["client-config", "git", "--url", "http://127.0.0.1:8080"]).await.out;
    let shipped =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/sidecar/gitconfig"));
    assert!(shipped.unwrap().ends_with(printed.split_once('\n').unwrap().1));
}

#[tokio::test]
async fn a_repository_that_turns_private_keeps_its_pins_and_gets_new_commits() {
    let (host, mirror) = net().await;
    mirror.cli.configure(&format!("cache: {{ttl: 0s}}\n{}", config(&host, "")));
    let cli = user(&mirror.cli, "[http]\nextraHeader = X-Key: mine\n");
    let script = format!(
        "rm -rf x; git clone -q https://{HOST}/{NET} x; cd x; git show main:payload v2.0.0:payload"
    );
    assert_eq!(under_exec(&cli, &[], &script).await.expect(0).out, "twotwo");
    host.run(NET, &["reset", "--quiet", "--hard", "v1.0.0"]);
    host.commit(NET, "v2.0.0", &[("payload", "private")]);
    host.forget(NET);
    host.origin.require("x-key", "mine");
    for flags in [&[][..], &["--offline"]] {
        assert_eq!(under_exec(&cli, flags, &script).await.expect(0).out, "privatetwo");
    }
    cli.ok(&["verify"]).await;
}

#[tokio::test]
async fn a_tag_that_differs_once_the_repository_is_public_raises_the_alarm() {
    let (host, mirror) = net().await;
    mirror.cli.configure(&format!("cache: {{ttl: 0s}}\n{}", config(&host, "")));
    let cli = user(&mirror.cli, "[http]\nextraHeader = X-Key: mine\n");
    let is_private = Arc::new(AtomicBool::new(true));
    let switch = Arc::clone(&is_private);
    host.origin.handle(move |asked| {
        (switch.load(Ordering::SeqCst) && asked.header("x-key").is_none())
            .then(|| Script::status(401))
    });
    let list = format!("git ls-remote https://{HOST}/{NET}");
    under_exec(&cli, &[], &list).await.expect(0);
    host.commit(NET, "v2.0.0", &[("payload", "moved")]);
    is_private.store(false, Ordering::SeqCst);
    assert_has(under_exec(&cli, &[], &list).await.expect(0).err, "re-release");
}

#[tokio::test]
async fn a_rule_to_a_fork_is_followed_and_one_to_an_unserved_host_is_named() {
    let (host, mirror) = net().await;
    host.commit("acme/fork", "v1.0.0", &[("payload", "fork")]);
    let url = format!("https://{HOST}/{NET}.git");
    let rules = format!(
        "[url \"git@{HOST}:acme/fork.git\"]\ninsteadOf = {url}\n\
         [url \"https://me:hidden@other.test/\"]\ninsteadOf = git@{HOST}:team/\n"
    );
    let cli = user(&mirror.cli, &rules);
    cli.write("project/main.tf", format!("module \"m\" {{\n source = \"git::{url}\"\n}}\n"));
    cli.ok(&["prefetch", "project"]).await;
    let clone = format!("git clone -q {url} x; cat x/payload");
    let ran = under_exec(&cli, &["--offline"], &clone).await.expect(0);
    assert_eq!(ran.out, "fork");
    assert!(ran.err.contains("to other.test") && !ran.err.contains("hidden"), "{}", ran.err);
}

#[tokio::test]
async fn a_user_who_forbids_plain_http_gets_the_mirror_by_https() {
    let (_host, mirror) = net().await;
    let cli = user(&mirror.cli, "").with("GIT_ALLOW_PROTOCOL", "https");
    let list = format!("git ls-remote git@{HOST}:{NET}");
    let roots = cli.write("ca.pem", pki::Authority::new("the company").pem());
    for cli in [&cli, &cli.with("GIT_SSL_CAINFO", roots)] {
        assert_has(under_exec(cli, &[], &list).await.expect(0).out, "v2.0.0");
    }
}

#[tokio::test]
async fn a_path_may_have_spaces_and_punctuation() {
    let host = GitServer::start().await;
    host.commit("acme/R&D (EU) [old]/_git/net", "v1.0.0", &[("payload", "one")]);
    let cli = user(&Cli::new(&config(&host, "")), "");
    let url = format!("https://{HOST}/acme/R&D%20(EU)%20%5Bold%5D/_git/net");
    let clone = format!("rm -rf x; git clone -q '{url}' x; cat x/payload");
    cli.write("project/main.tf", format!("module \"m\" {{\n source = \"git::{url}\"\n}}\n"));
    cli.ok(&["prefetch", "--strict", "project"]).await;
    let reference = format!("git:{HOST}/acme/R&D (EU) [old]/_git/net");
    cli.ok(&["export", "--output", "bundle.tar", &reference]).await;
    cli.ok(&["purge", &reference]).await;
    cli.ok(&["import", "bundle.tar"]).await;
    assert_eq!(under_exec(&cli, &["--offline"], &clone).await.expect(0).out, "one");
    let policy = format!("{{policy: {{deny: ['{reference}']}}, git:");
    cli.configure(&config(&host, "").replace("{git:", &policy));
    assert_has(under_exec(&cli, &[], &clone).await.expect(128).err, "denied by the rule");
}

#[tokio::test]
async fn a_login_that_only_the_command_knows_gets_no_url_past_the_mirror() {
    let (host, mirror) = net().await;
    let commit = host.commit("acme/lib", "v1.0.0", &[("payload", "lib")]);
    host.add_submodule(NET, "lib", &format!("https://team@{HOST}/acme/lib"), &commit);
    host.commit(NET, "v3.0.0", &[]);
    let cli = user(&mirror.cli, "");
    let scripts = [
        "git clone -q https://ci:$TOKEN@H/acme/net x; cd x; git submodule -q update --init; cat lib/payload",
        "git clone -q ssh://org-7@H/acme/lib x; cat x/payload",
        "git init -q x; git -C x remote add origin https://$TOKEN@H/acme/lib; git -C x pull -q origin main; cat x/payload",
        "git init -q x; git -C x remote add -f o https://$TOKEN@H/acme/lib >&2; git -C x show o/main:payload",
    ];
    let scripts = scripts.map(|script| {
        format!("rm -rf x; TOKEN=hidden; {}", script.replace("@H", &format!("@{HOST}")))
    });
    for flags in [&[][..], &["--offline"]] {
        for script in &scripts {
            assert_eq!(under_exec(&cli, flags, script).await.expect(0).out, "lib", "{script}");
        }
    }
    let push = format!("{}; git -C x remote get-url --push origin", scripts[2]);
    assert_has(under_exec(&cli, &[], &push).await.out, format!("https://hidden@{HOST}/acme/lib"));
    cli.configure(&config(&host, "").replace("{git:", "{policy: {deny: ['git:*']}, git:"));
    for script in &scripts {
        let ran = under_exec(&cli, &[], script).await;
        assert!(ran.err.contains("denied by the rule") && !ran.err.contains("hidden"), "{ran:?}");
    }
}

#[tokio::test]
async fn a_token_in_a_url_opens_its_private_repository() {
    let host = GitServer::start().await;
    host.commit(NET, "v1.0.0", &[("payload", "one")]);
    host.make_private("hidden");
    let cli =
        user(&Cli::new(&format!("contexts: {{default: {{git: ['{}']}}}}", host.origin.url)), "");
    let url = host.url(NET).replace("//", "//ci:hidden@");
    let clone = format!("rm -rf x; git clone -q {url} x; cat x/payload");
    assert_eq!(under_exec(&cli, &[], &clone).await.expect(0).out, "one");
    host.origin.stop();
    assert_eq!(under_exec(&cli, &["--offline"], &clone).await.expect(0).out, "one");
}

#[tokio::test]
async fn gits_shim_runs_git_under_its_bare_name_with_an_empty_environment() {
    let (_host, mirror) = net().await;
    let script = "exec bash -c 'exec -c -a git \"$(command -v git)\" --version'";
    assert_has(under_exec(&mirror.cli, &[], script).await.expect(0).out, "git version");
}

#[tokio::test]
async fn only_leaves_a_developers_other_repositories_to_their_host() {
    let (host, mirror) = net().await;
    host.commit("acme-labs/app", "v1.0.0", &[]);
    let policy = format!("{{policy: {{allow: ['git:{HOST}/acme/*']}}, git:");
    mirror.reload_with(&config(&host, "").replace("{git:", &policy)).await;
    let print = async |only: &[&str]| {
        // Offline, the set-up is printed from the configuration, which has the upstream's URL.
        let cli = mirror.cli.with("PLUGMIRROR_OFFLINE", "1");
        cli.run(&[&["client-config", "git", "--url", &mirror.base], only].concat()).await
    };
    let list = async |printed: &str, url: &str| {
        finish(user(&mirror.cli, printed).program("git").args(["ls-remote", url])).await
    };
    let refused = list(&print(&[]).await.out, &host.url("acme-labs/app")).await.expect(128);
    assert_has(refused.err, format!("client-config git --only {HOST}/"));
    for prefix in ["H/acme", "H/acme/", "https://H/acme/n", "git:H/acme/*", "git@H:acme/net"] {
        let printed = print(&["--only", &prefix.replace('H', HOST)]).await.expect(0).out;
        list(&printed, &host.url("acme-labs/app")).await.expect(0);
        for url in forms(&host) {
            list(&printed, &url).await.expect(0);
        }
    }
    assert_has(print(&["--only", "other.test/acme"]).await.expect(2).err, HOST);
}

#[tokio::test]
async fn a_plugmirror_in_the_users_git_rules_is_a_parent_whose_denials_hold() {
    let (host, mut central) = net().await;
    let rules = central.cli.ok(&["client-config", "git", "--url", &central.base]).await.out;
    let other = GitServer::start().await;
    let cli = user(&Cli::new(&config(&other, "")), &rules);
    let clone = format!(
        "rm -rf x; git -c advice.detachedHead=false clone -q --branch v2.0.0 git@{HOST}:{NET} x; cat x/payload"
    );
    for cli in [&cli, &user(&Cli::new(&format!("parent: {}", central.base)), &rules)] {
        let ran = under_exec(cli, &[], &clone).await.expect(0);
        assert_eq!((&*ran.out, &*ran.err), ("two", ""));
    }
    let reference = format!("git:{HOST}/{NET}");
    for rule in [format!("{reference}@v2.0.0"), reference.clone()] {
        let policy = format!("{{policy: {{deny: ['{rule}']}}, git:");
        central.reload_with(&config(&host, "").replace("{git:", &policy)).await;
        under_exec(&cli, &[], &clone).await.expect(128);
        for command in ["explain", "prefetch"] {
            assert_has(
                cli.run(&[command, &format!("{reference}@v2.0.0")]).await.expect(1).all(),
                "is denied",
            );
        }
    }
    central.stop().await;
    assert_has(under_exec(&cli, &[], &clone).await.expect(128).err, "denied by the rule");
    assert!(other.origin.asked().is_empty());
}

#[tokio::test]
async fn a_command_clones_what_it_has_just_pushed() {
    let (host, mirror) = net().await;
    let script = format!(
        "git clone -q https://{HOST}/{NET} x; cd x; echo pushed >payload
        git -c user.name=a -c user.email=a@corp.test commit -qam change
        git push -q '{}' HEAD:refs/heads/topic
        git clone -q --branch topic https://{HOST}/{NET} y; cat y/payload",
        host.folder(NET).display()
    );
    assert_eq!(under_exec(&mirror.cli, &[], &script).await.expect(0).out, "pushed\n");
}

#[tokio::test]
async fn a_link_to_gits_shim_runs_git() {
    let (_host, mirror) = net().await;
    let script =
        "mkdir bin; ln -s \"$(command -v git)\" bin/git; env -i \"$PWD/bin/git\" --version";
    assert_has(under_exec(&mirror.cli, &[], script).await.expect(0).out, "git version");
}
