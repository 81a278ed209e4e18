//! A company's own mirror in the user's CLI configuration.

use super::*;

async fn theirs() -> Registry {
    let registry = Registry::start().await;
    for eco in KINDS {
        registry.publish(eco, "demo", "1.0.0", "theirs");
    }
    registry
}

#[tokio::test]
async fn a_host_block_says_where_an_upstream_is_reached() {
    let (company, theirs) = (Company::public().await, theirs().await);
    theirs.api.require("authorization", &format!("Bearer {MINE}"));
    theirs.api.remove_under("/.well-known");
    for config in [&listed(""), UNLISTED] {
        let cli = company.logged_in(config);
        cli.write(".terraformrc", host_block(&theirs.api.url));
        cli.ok(&["prefetch", "."]).await;
        let running = Running::start(&cli, &[]).await;
        assert_eq!(running.install(Eco::Provider).await, b"theirs");
        assert_eq!(running.end().await, "");
        assert_eq!(
            Running::start(&cli, &["--offline"]).await.install(Eco::Module).await,
            b"theirs"
        );
        assert_eq!(company.registry.requests(), 0);
    }
    let cli = company.logged_in(&listed(""));
    cli.write(".terraformrc", host_block(&theirs.api.url));
    cli.ok(&["prefetch", "."]).await;
    assert_eq!(
        company.serve(&cli).await.install(Eco::Module, "demo", "1.0.0").await.unwrap(),
        b"one"
    );
    // The company's outage is no reason to go round it.
    theirs.outage(Some(Script::status(503)));
    cli.run(&["prefetch", &Eco::Provider.reference("demo")]).await.expect(1);
}

#[tokio::test]
async fn a_host_block_for_the_upstreams_own_server_stands_in_for_discovery() {
    let theirs = theirs().await;
    theirs.api.remove_under("/.well-known");
    let cli = Cli::new(&theirs.config(""));
    cli.write(".terraformrc", host_block(&theirs.api.url));
    cli.ok(&["prefetch", &Eco::Module.reference("demo")]).await;
    assert_eq!(upstreams(&cli).await, [theirs.api.address.to_string()]);
}

#[tokio::test]
async fn a_host_block_that_is_overruled_is_named_and_its_token_goes_nowhere() {
    let (company, theirs) = (Company::public().await, theirs().await);
    let parent = company.serve(&company.user(&listed(""))).await;
    let own = format!("public_url: {}\n{}", theirs.api.url, listed(""));
    let with_auth = listed("").replace("url:", "auth: {bearer: operators}, url:");
    for config in [own, with_auth, format!("parent: {}", parent.base)] {
        let cli = company.logged_in(&config);
        cli.write(".terraformrc", host_block(&format!("{}/terraform", theirs.api.url)));
        let warning = format!("your `host` block sends {HOST} to {}", theirs.api.address);
        assert_has(cli.ok(&["prefetch", "."]).await.err, &warning);
        let running = Running::start(&cli, &[]).await;
        assert_eq!(running.install(Eco::Provider).await, b"one");
        assert_has(running.end().await, &warning);
    }
    assert!(theirs.requests() == 0 && !company.registry.api.asked().iter().any(is_mine));
}

#[tokio::test]
async fn a_network_mirror_keeps_its_patterns_and_gets_the_private_mirror_in_front() {
    let company = Company::public().await;
    let theirs = Origin::listen(Some(&company.authority)).await;
    let folder = format!("/providers/{HOST}/acme/demo");
    let archives = serde_json::json!({"archives": {"linux_amd64": {"url": "demo.zip"}}});
    theirs.set(
        &format!("{folder}/index.json"),
        Script::json(&serde_json::json!({"versions": {"1.0.0": {}}})),
    );
    theirs.set(&format!("{folder}/1.0.0.json"), Script::json(&archives));
    theirs.set(
        &format!("{folder}/demo.zip"),
        Script::bytes(archives::zip(&[("payload", b"theirs")])),
    );
    theirs.require("authorization", &format!("Bearer {MINE}"));
    let cli = company.user(&listed("policy: {deny: ['terraform:acme/other']}"));
    let methods = format!(
        "network_mirror {{ url = \"{}/providers/\", include = [\"*/acme/*\"] }} direct {{ exclude = [\"*/acme/*\"] }}",
        theirs.url
    );
    let token = credentials(&theirs.address.to_string(), MINE);
    cli.write(".terraformrc", format!("{token}provider_installation {{ {methods} }}"));
    for flags in [&[][..], &["--offline"]] {
        theirs.forget_requests();
        let running = Running::start(&cli, flags).await;
        assert_eq!(running.file.matches("clude = [\"*/acme/*\"]").count(), 2);
        let tool = Client::trusting(running.base("/terraform/mirror/"), &running.roots);
        assert_eq!(tool.install(Eco::NetworkMirror, "demo", "1.0.0").await.unwrap(), b"theirs");
        assert_eq!(tool.versions(Eco::NetworkMirror, "other").await.unwrap_err().status, 403);
        assert_eq!(theirs.asked().is_empty(), !flags.is_empty());
        running.end().await;
    }
    assert!(company.registry.files.asked().is_empty());

    // Beyond an air gap, where the user's configuration does not name their mirror.
    let (inside, bundle) = (company.user(&listed("")), cli.path("b.tar").display().to_string());
    cli.ok(&["export", "--output", &bundle]).await;
    assert!(!inside.ok(&["import", &bundle]).await.all().contains("providers"));
    let running = Running::start(&inside, &["--offline"]).await;
    let tool = Client::trusting(running.base("/terraform/mirror/"), &running.roots);
    assert_eq!(tool.install(Eco::NetworkMirror, "demo", "1.0.0").await.unwrap(), b"theirs");
    assert_has(cli.ok(&["prefetch", "."]).await.err, "not from the `network_mirror`");

    // Their mirror has no signatures, so it must not stand in for an upstream that needs them.
    let keys = format!("trusted_keys: ['{}'], url:", "A".repeat(40));
    let strict = company.user(&listed("").replace("url:", &keys));
    strict.write(".terraformrc", cli.read(".terraformrc"));
    let running = Running::start(&strict, &[]).await;
    let tool = Client::trusting(running.base("/terraform/mirror/"), &running.roots);
    assert_eq!(tool.install(Eco::NetworkMirror, "demo", "1.0.0").await.unwrap_err().status, 502);
}

#[tokio::test]
async fn an_oci_mirror_is_named_and_may_evade_no_rule() {
    let company = Company::public().await;
    let run = async |config: &str, flags: &[&str], include: &str| {
        let cli = company.user(config);
        cli.write(
            ".tofurc",
            format!("provider_installation {{ oci_mirror {{ include = [\"{include}\"] }} }}"),
        );
        script(&cli, "tofu", "true");
        let ran = cli.run(&[&["exec"], flags, &["--", "./tofu"]].concat()).await;
        (ran.code, ran.err.contains("`oci_mirror`"))
    };
    let (all, policy) = (format!("{HOST}/*/*"), listed("policy: {min_age: 1d}"));
    assert_eq!(run(&listed(""), &[], &all).await, (0, true));
    assert_eq!(run(&listed(""), &["--offline"], &all).await, (1, true));
    assert_eq!(run(&policy, &[], &all).await, (1, true));
    assert_eq!(run(&policy, &[], "other.test/*/*").await, (0, false));
}

#[tokio::test]
async fn unsigned_providers_are_set_up_beside_the_users_own_methods_and_folders() {
    let theirs = theirs().await;
    let upstream = theirs.upstream(Eco::Provider, "protocol: network_mirror");
    let cli = Cli::new(&format!("contexts: {{default: {{terraform: [{upstream}]}}}}"))
        .with("XDG_DATA_DIRS", "/none");
    cli.write(&format!(".terraform.d/plugins/{HOST}/acme/own/1.0.0/linux_amd64/provider"), "");
    let methods = async || {
        let file = Running::start(&cli, &[]).await.file;
        let words = file.split_once("\nhost").unwrap().0.split_whitespace();
        words.filter(|word| !word.contains("~token")).collect::<String>()
    };
    let rest = |own: &str| {
        format!(
            "network_mirror{{exclude=[\"{own}\"]url=include=[\"{HOST}/*/*\"]}}direct{{exclude=[\"{own}\",\"{HOST}/*/*\"]}}}}"
        )
    };
    let (folder, own) = (cli.path(".terraform.d/plugins"), rest(&format!("{HOST}/acme/own")));
    assert_eq!(
        methods().await,
        format!("provider_installation{{filesystem_mirror{{path={folder:?}}}{own}")
    );
    cli.write(".terraformrc", "provider_installation { direct { exclude = [\"a/b\"] } }");
    assert_eq!(methods().await, format!("provider_installation{{{}", rest("a/b")));
}

#[tokio::test]
async fn a_private_registry_is_asked_for_what_the_contexts_network_mirror_lacks() {
    let (company, theirs) = (Company::private(401).await, theirs().await);
    let network_mirror = Mirror::start(&theirs.config("")).await;
    company.registry.publish(Eco::Provider, "own", "1.0.0", "own");
    let url = format!("{}/terraform/mirror/", network_mirror.base);
    for serves in ["'*'", HOST] {
        let upstream = format!("{{url: '{url}', protocol: network_mirror, serves: [{serves}]}}");
        let cli = company.logged_in(&format!("contexts: {{default: {{terraform: [{upstream}]}}}}"));
        let [demo, own] = ["demo", "own"].map(|name| Eco::Provider.reference(name));
        cli.ok(&["prefetch", "--platform", "linux_amd64", ".", &demo, &own]).await;
        let running = Running::start(&cli, &["--offline"]).await;
        assert_eq!(running.install(Eco::Module).await, b"one");
        for (name, payload) in [("demo", "theirs"), ("own", "own")] {
            let installed = running.tool().install(Eco::NetworkMirror, name, "1.0.0").await;
            assert_eq!(installed.unwrap(), payload.as_bytes());
        }
    }
}

#[tokio::test]
async fn one_tools_host_block_gets_neither_the_other_tool_nor_its_token() {
    let (company, theirs) = (Company::private(401).await, theirs().await);
    let cli = company.user(&listed(""));
    cli.write(".terraformrc", credentials(HOST, MINE));
    cli.write(".tofurc", host_block(&theirs.api.url));
    assert_eq!(Running::start(&cli, &[]).await.install(Eco::Provider).await, b"one");
    cli.write(".terraform-version", "1.11.4");
    cli.ok(&["prefetch", "."]).await;
    assert_eq!(theirs.requests(), 0);
}

#[tokio::test]
async fn a_parent_that_is_down_still_gets_the_hosts_that_the_project_names() {
    let (company, parent) = (Company::public().await, Origin::start().await);
    parent.outage(Some(Script::status(503)));
    let running = Running::start(&company.user(&format!("parent: {}", parent.url)), &[]).await;
    assert_eq!(running.tool().versions(Eco::Module, "demo").await.unwrap_err().status, 502);
    assert_eq!(company.registry.requests(), 0);
}

#[tokio::test]
async fn a_plugmirror_in_the_users_set_up_is_a_parent_whose_denials_hold() {
    for (eco, part) in KINDS.into_iter().flat_map(|eco| [(eco, ""), (eco, "@1.0.0")]) {
        let (company, theirs) = (Company::public().await, theirs().await);
        let auth = "auth: {tokens: [{name: ci, token: s3cret}]}\n";
        let mut central = Mirror::start(&format!("{auth}{}", theirs.config(""))).await;
        let print = ["client-config", "terraform", "--token-name", "ci", "--url", &central.base];
        let cli = company.user(&format!("cache: {{ttl: 0s}}\n{}", listed("")));
        cli.write(".terraformrc", central.cli.ok(&print).await.out);
        assert_eq!(Running::start(&cli, &[]).await.install(eco).await, b"theirs");

        let rule = format!("{}{part}", eco.reference("demo"));
        central.reload_with(&format!("{auth}{}", crate::parents::denying(&theirs, &rule))).await;
        for is_down in [false, true] {
            if is_down {
                central.stop().await;
            }
            let running = Running::start(&cli, &[]).await;
            let refusal = running.tool().install(eco, "demo", "1.0.0").await.unwrap_err();
            refusal.assert_error(403, "denied", "denied by the rule");
            let ran = cli.run(&["prefetch", &eco.reference("demo")]).await.expect(1);
            assert!(
                ran.out.contains("denied by the rule") && !ran.all().contains("~token"),
                "{ran:?}"
            );
        }
        assert_eq!(company.registry.requests(), 0);
    }
}
