//! Private registries that the user is logged in to.

use super::*;

fn personal() -> String {
    format!("{HOST} (personal)")
}

fn helper(cli: &Cli, name: &str, body: &str) {
    script(cli, &format!(".terraform.d/plugins/terraform-credentials-{name}"), body);
    cli.write(".terraformrc", "credentials_helper \"vault\" { args = [\"--team\"] }");
}

#[tokio::test]
async fn every_place_of_a_token_serves_prefetch_for_a_listed_or_an_unlisted_registry() {
    let company = Company::private(401).await;
    let (block, stale) = (credentials(HOST, MINE), credentials(HOST, "stale"));
    let json = format!(r#"{{"credentials": {{"{HOST}": {{"token": "{MINE}"}}}}}}"#);
    let answer = format!(r#"test "$*" = '--team get {HOST}' && echo '{{"token": "{MINE}"}}'"#);
    for config in [&listed(""), UNLISTED] {
        let with = |files: &[(&str, &str)]| {
            let cli = company.user(config);
            files.iter().for_each(|(path, text)| drop(cli.write(path, text)));
            cli
        };
        let (by_helper, by_xdg) = (with(&[]), with(&[("xdg/opentofu/tofurc", &block)]));
        helper(&by_helper, "vault_v1.9.0", "exit 1");
        helper(&by_helper, "vault_v1.10.0_x4", &answer);
        let unit = format!("terraform {{\n  source = \"tfr://{HOST}/acme/demo/aws\"\n}}\n");
        for cli in [
            with(&[(".terraformrc", &stale)]).with("TF_TOKEN_Registry.test:443", MINE),
            with(&[(".terraformrc", &block)]),
            with(&[(".terraformrc", &stale), (".terraform.d/credentials.tfrc.json", &json)]),
            with(&[(".tofurc", &block)]),
            by_xdg.with("XDG_CONFIG_HOME", by_xdg.path("xdg")),
            by_helper,
            with(&[("unit/terragrunt.hcl", &unit)]).with("TG_TF_REGISTRY_TOKEN", MINE),
        ] {
            cli.ok(&["prefetch", "."]).await;
            assert_eq!(upstreams(&cli).await, [personal()]);
        }
        with(&[]).run(&["prefetch", "."]).await.expect(1);
    }
    assert!(!has_credential(&company.registry.files));
}

#[tokio::test]
async fn what_needed_the_token_is_for_the_command_and_for_bundles_but_not_for_a_server() {
    for (config, refusal) in [(&*listed(""), 401), (&listed(""), 404), (UNLISTED, 403)] {
        let company = Company::private(refusal).await;
        let cli = company.logged_in(config);
        let running = Running::start(&cli, &[]).await;
        for eco in KINDS {
            assert_eq!(running.install(eco).await, b"one");
            running.stranger.bearer(MINE).install(eco, "demo", "1.0.0").await.unwrap_err();
        }
        let said = running.end().await;
        assert!(!said.contains(MINE) && !said.contains("not mirrored"), "{said}");
        assert_eq!(upstreams(&cli).await, [personal(), personal()]);

        let inside = company.user(config);
        let bundle = inside.path("bundle.tar").display().to_string();
        cli.ok(&["export", "-o", &bundle, ".", &Eco::Provider.reference("demo")]).await;
        assert_has(inside.ok(&["import", &bundle]).await.err, "`serve` does not hand");
        company.registry.forget_requests();
        let offline = Running::start(&inside, &["--offline"]).await;
        for eco in KINDS {
            assert_eq!(offline.install(eco).await, b"one");
        }
        assert_eq!(company.registry.requests(), 0);

        cli.write(".terraformrc", credentials(HOST, MINE));
        let server = company.user(config).with("PLUGMIRROR_DATA_DIR", cli.path("data"));
        let serving = server.with("TF_TOKEN_registry_test", MINE).serve().await;
        for eco in KINDS {
            serving.client.install(eco, "demo", "1.0.0").await.unwrap_err();
        }
        assert!(!has_credential(&company.registry.api));

        company.registry.outage(Some(Script::status(503)));
        assert_eq!(Running::start(&cli, &[]).await.install(Eco::Module).await, b"one");
    }
}

#[tokio::test]
async fn only_the_versions_that_need_the_token_become_personal() {
    let company = Company::public().await;
    let (api, list) = (&company.registry.api, "/v1/modules/acme/demo/aws/versions");
    let for_all = api.script(list);
    company.registry.publish(Eco::Module, "demo", "2.0.0", "two");
    api.handle(move |asked| (asked.path == list && !is_mine(asked)).then(|| for_all.clone()));
    let cli = company.logged_in(&listed(""));
    let running = Running::start(&cli, &[]).await;
    assert_eq!(running.tool().versions(Eco::Module, "demo").await.unwrap(), ["1.0.0", "2.0.0"]);
    assert_eq!(running.install(Eco::Module).await, b"one");
    assert_eq!(running.tool().install(Eco::Module, "demo", "2.0.0").await.unwrap(), b"two");
    running.end().await;
    assert_eq!(upstreams(&cli).await, [HOST.to_owned(), personal()]);
    let offline = Running::start(&cli, &["--offline"]).await;
    assert_eq!(offline.tool().versions(Eco::Module, "demo").await.unwrap(), ["1.0.0", "2.0.0"]);
    assert_eq!(company.serve(&cli).await.versions(Eco::Module, "demo").await.unwrap(), ["1.0.0"]);
}

#[tokio::test]
async fn neither_an_outage_nor_a_bad_token_makes_a_public_package_personal() {
    let company = Company::public().await;
    let cli = company.user(&listed(""));
    helper(&cli, "vault", "echo locked >&2; exit 1");
    cli.ok(&["prefetch", "."]).await;
    assert_eq!(upstreams(&cli).await, [HOST]);

    company.registry.api.handle(|asked| (!is_mine(asked)).then(|| Script::status(503)));
    let cli = company.logged_in(&listed(""));
    cli.run(&["prefetch", "."]).await.expect(1);
    assert!(upstreams(&cli).await.is_empty());
}

#[tokio::test]
async fn a_refused_token_or_a_failing_helper_is_named() {
    let company = Company::private(401).await;
    let cli = company.user(&listed(""));
    let ran = cli.with("TF_TOKEN_registry_test", "stale").run(&["prefetch", "."]).await.expect(1);
    assert!(ran.out.contains("with your own set-up") && !ran.all().contains("stale"), "{ran:?}");
    helper(&cli, "vault", "echo locked >&2; exit 1");
    assert_has(cli.run(&["prefetch", "."]).await.expect(1).out, "locked");
}

#[tokio::test]
async fn a_token_goes_to_no_upstream_that_only_serves_its_host_or_has_its_own() {
    let (company, other) = (Company::private(401).await, Registry::start().await);
    other.api.require("authorization", &format!("Bearer {MINE}"));
    company.logged_in(&other.config("")).run(&["prefetch", "."]).await.expect(1);
    assert!(!has_credential(&other.api));

    let with_auth = listed("").replace("url:", "auth: {bearer: operators}, url:");
    company.logged_in(&with_auth).run(&["prefetch", "."]).await.expect(1);
    assert!(!company.registry.api.asked().iter().any(is_mine));
}

#[tokio::test]
async fn a_package_keeps_its_pins_when_it_turns_private_and_is_shared_once_the_upstream_has_auth() {
    let company = Company::public().await;
    let cli = company.logged_in(&listed(""));
    cli.ok(&["prefetch", "."]).await;
    company.registry.publish(Eco::Module, "demo", "1.0.0", "replaced");
    company.registry.publish(Eco::Module, "demo", "2.0.0", "two");
    company.registry.api.require("authorization", &format!("Bearer {MINE}"));
    let config = String::from_utf8(cli.read("config.yaml")).unwrap() + "cache: {ttl: 1ms}\n";
    cli.write("config.yaml", &config);
    cli.ok(&["prefetch", "."]).await;
    assert_eq!(Running::start(&cli, &[]).await.install(Eco::Module).await, b"one");
    assert_eq!(upstreams(&cli).await, [HOST.to_owned(), personal()]);

    cli.write("config.yaml", config.replace("url:", &format!("auth: {{bearer: {MINE}}}, url:")));
    cli.ok(&["prefetch", "."]).await;
    assert_eq!(upstreams(&cli).await, [HOST.to_owned(), HOST.to_owned(), personal()]);
}

#[tokio::test]
async fn the_policy_of_the_commands_context_holds_for_the_users_registries() {
    let company = Company::private(401).await;
    let team = format!("team: {{policy: {{deny: ['module:{HOST}/acme/demo/aws']}}}}");
    for config in [
        listed("").replace("{default", &format!("{{{team}, default")),
        format!("contexts: {{{team}}}"),
    ] {
        let cli = company.logged_in(&config);
        cli.ok(&["prefetch", "."]).await;
        assert_has(cli.run(&["prefetch", "--context", "team", "."]).await.expect(1).out, "denied");
        let running = Running::start(&cli, &["--context", "team"]).await;
        assert_eq!(running.install(Eco::Provider).await, b"one");
        assert_eq!(running.tool().versions(Eco::Module, "demo").await.unwrap_err().status, 403);
    }
}

#[tokio::test]
async fn a_parent_is_passed_only_for_what_it_cannot_read() {
    let company = Company::private(401).await;
    let parent = company.serve(&company.user(&listed(""))).await;
    let child = || company.logged_in(&format!("parent: {}", parent.base));
    let cli = child();
    let running = Running::start(&cli, &[]).await;
    assert_eq!(running.install(Eco::Module).await, b"one");
    assert_has(running.end().await, "fetched past the parent");

    let denying = company.user(&listed("policy: {deny: ['module:*']}"));
    parent.cli.write("config.yaml", denying.read("config.yaml"));
    parent.server().reload().await.unwrap();
    assert_has(child().run(&["prefetch", "."]).await.expect(1).out, "denied");
    assert_has(cli.run(&["prefetch", "."]).await.expect(1).out, "denied");

    // This parent does not serve the host, and is not told the private name.
    let other = Mirror::start(UNLISTED).await;
    company.logged_in(&format!("parent: {}", other.base)).ok(&["prefetch", "."]).await;
    assert!(!logs().contains("no upstream"), "{}", logs());

    let fresh = child();
    drop(parent);
    fresh.run(&["prefetch", "."]).await.expect(1);
    cli.ok(&["prefetch", "."]).await;
}

#[tokio::test]
async fn a_name_that_a_parent_owns_is_not_looked_for_past_it() {
    let company = Company::private(404).await;
    for (owns, status) in [("other/*/*", 0), ("acme/*/*", 1)] {
        let config =
            listed("").replace("download_hosts", &format!("owns: [{owns}], download_hosts"));
        let parent = company.serve(&company.user(&config)).await;
        let child = company.logged_in(&format!("parent: {}", parent.base));
        child.run(&["prefetch", "."]).await.expect(status);
    }
}

#[tokio::test]
async fn a_rate_limit_for_strangers_does_not_make_a_new_version_personal() {
    let company = Company::public().await;
    let cli = company.logged_in(&format!("cache: {{ttl: 0s}}\n{}", listed("")));
    cli.ok(&["prefetch", "."]).await;
    company.registry.publish(Eco::Module, "demo", "2.0.0", "two");
    company.registry.api.handle(|asked| (!is_mine(asked)).then(|| Script::status(429)));
    cli.ok(&["prefetch", "."]).await;
    assert_eq!(upstreams(&cli).await, [HOST]);
}

#[tokio::test]
async fn a_host_that_no_project_needs_is_not_contacted() {
    let company = Company::private(401).await;
    let cli = company.logged_in(UNLISTED);
    cli.write("main.tf", "");
    assert!(!Running::start(&cli, &[]).await.file.contains("host"));
    assert_eq!(company.registry.requests(), 0);
}

#[tokio::test]
async fn a_token_that_only_the_tool_has_goes_to_its_own_host() {
    let (company, other) = (Company::private(401).await, Registry::start().await);
    other.api.require("authorization", &format!("Bearer {MINE}"));
    for (config, works) in [(listed(""), true), (other.config(""), false)] {
        let cli = company.user(&config);
        let running = Running::start(&cli, &[]).await;
        let [stranger, tool] = [running.stranger.clone(), running.tool()]
            .map(|client| client.bearer(MINE).with("x-terraform-version", "1.11.4"));
        stranger.install(Eco::Module, "demo", "1.0.0").await.unwrap_err();
        assert_eq!(tool.install(Eco::Module, "demo", "1.0.0").await.is_ok(), works);
    }
    assert!(!has_credential(&other.api));
}

#[tokio::test]
async fn the_users_timeout_is_how_long_the_mirror_waits() {
    let registry = Registry::start().await;
    registry.publish(Eco::Module, "demo", "1.0.0", "one");
    let (list, gate) = ("/v1/modules/acme/demo/aws/versions", origin::Gate::new());
    registry.api.edit(list, |script| script.hold = Some(gate.clone()));
    let (by_variable, by_file) = (Cli::new(&registry.config("")), Cli::new(&registry.config("")));
    by_file.write(".tofurc", "registry_protocols { request_timeout_seconds = 120 }");
    let by_variable =
        Running::start(&by_variable.with("TF_REGISTRY_CLIENT_TIMEOUT", "120"), &[]).await;
    let by_file = Running::start(&by_file, &[]).await;
    // The registry answers once a request with the usual limit, which started later, has given up.
    let usual = async {
        registry.api.wait_for(2, |asked| asked.path == list).await;
        assert_eq!(by_file.stranger.versions(Eco::Module, "demo").await.unwrap_err().status, 504);
        gate.cancel();
    };
    let (one, other, ()) =
        tokio::join!(by_variable.install(Eco::Module), by_file.install(Eco::Module), usual);
    assert_eq!([one, other], [b"one", b"one"]);
}

#[tokio::test]
async fn a_bundle_of_a_personal_module_has_what_that_calls_for() {
    let company = Company::private(401).await;
    let needs = format!(
        "terraform {{\n required_providers {{\n demo = {{ source = \"{HOST}/acme/demo\" }}\n }}\n}}\n"
    );
    let archive = archives::tar_gz(&[("main.tf", needs.as_bytes())]);
    company.registry.publish_archive(Eco::Module, "net", "1.0.0", archive);
    for config in [&listed(""), UNLISTED] {
        let (cli, module) = (company.logged_in(config), Eco::Module.reference("net"));
        cli.ok(&["prefetch", &module]).await;
        let export = ["export", "--json", "--context", "default", "-o", "bundle.tar", &module];
        assert_eq!(cli.ok(&export).await.json()["files"], 2);
        assert_has(cli.ok(&["explain", &module]).await.out, "(personal)");
    }
}

#[tokio::test]
async fn a_registry_can_ask_for_the_users_token_to_go_to_an_archive() {
    let company = Company::private(401).await;
    let Registry { api, files, .. } = &company.registry;
    files.set("/m.tgz", Script::bytes(archives::tar_gz(&[("main.tf", b"")])));
    files.require("authorization", &format!("Bearer {MINE}"));
    for (asks, code) in [(false, 1), (true, 0)] {
        let location = format!("{}/m.tgz", files.url);
        let answer = serde_json::json!({"location": location, "use_registry_credentials": asks});
        api.set(&Eco::Module.offer_path("demo", "1.0.0"), Script::json(&answer));
        company.logged_in(&listed("")).run(&["prefetch", "."]).await.expect(code);
        assert_eq!(has_credential(files), asks);
    }
}

#[tokio::test]
async fn a_helper_is_asked_about_the_hosts_of_sources_alone_wherever_those_are() {
    let company = Company::private(401).await;
    let cli = company.user(UNLISTED);
    helper(&cli, "vault", &format!(r#"echo "$3" >> "$HOME/asked"; echo '{{"token": "{MINE}"}}'"#));
    cli.write("shared/main.tf", cli.read("main.tf"));
    let root =
        "locals { image = \"images.test/acme/app\" }\nmodule \"a\" { source = \"../shared\" }\n";
    cli.write("root/main.tf", root);
    cli.ok(&["prefetch", "root"]).await;
    assert_eq!(upstreams(&cli).await, [personal()]);
    assert!(!String::from_utf8(cli.read("asked")).unwrap().contains("images.test"));
}

#[tokio::test]
async fn a_location_that_only_the_tool_can_fetch_is_left_to_it_for_an_unlisted_registry() {
    let company = Company::private(401).await;
    for location in [
        "hg::https://hg.test/net",
        "s3::https://s3.amazonaws.com/b/m.zip",
        "gcs::https://www.googleapis.com/storage/v1/b/m.zip",
    ] {
        company.registry.publish_module("demo", "1.0.0", location);
        let running = Running::start(&company.logged_in(UNLISTED), &[]).await;
        let answer = running.tool().get(&client::offer_path(Eco::Module, "demo", "1.0.0")).await;
        assert_eq!(answer.header("x-terraform-get"), location);
        assert_has(running.end().await, "is not mirrored");
    }
}

#[tokio::test]
async fn a_module_in_s3_is_fetched_with_the_users_keys() {
    let (company, plain) = (Company::public().await, Registry::start().await);
    let s3 = s3::S3::start().await;
    let object = s3.put("modules/m.tgz", &archives::tar_gz(&[("main.tf", b"")]));
    for registry in [&company.registry, &plain] {
        registry.publish_module("demo", "1.0.0", &format!("s3::{object}"));
    }
    for cli in [company.user(&plain.config("")), company.logged_in(UNLISTED)] {
        let cli = cli.with("AWS_ACCESS_KEY_ID", s3::ACCESS_KEY);
        cli.with("AWS_SECRET_ACCESS_KEY", s3::SECRET_KEY).ok(&["prefetch", "."]).await;
        assert!(upstreams(&cli).await[0].ends_with("(personal)"));
    }
}
