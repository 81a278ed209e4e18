//! The real clients with a user's own set-up. Each test first runs its client with no mirror.

use serde_json::json;

use super::company::*;
use super::terragrunt::run_all;
use crate::shims::script;
use crate::support::*;

const MINE: &str = "Bearer the-users-own";

fn login() -> String {
    format!("credentials \"{REGISTRY}\" {{ token = \"the-users-own\" }}\n")
}

fn init(tool: &str) -> [&str; 4] {
    [tool, "-chdir=project", "init", "-no-color"]
}

fn project() -> [(&'static str, String); 1] {
    [("main.tf", call("vpc", &format!("{REGISTRY}/acme/vpc/aws")))]
}

async fn private() -> Company {
    let company = Company::start().await;
    company.registry.api.handle(|asked| {
        let is_open =
            asked.header("authorization") == Some(MINE) || asked.path.starts_with("/.well-known");
        (!is_open).then(|| Script::status(401))
    });
    company
}

/// A mirror's configuration and store. It reaches the company by the user's own proxy variables.
fn mirror(lists: &str) -> Cli {
    Cli::new(&format!("contexts: {{default: {{{lists}}}}}"))
}

fn listed() -> String {
    format!("terraform: [{{url: 'https://{REGISTRY}', download_hosts: [127.0.0.1]}}]")
}

async fn a_private_registry_is_cached(
    command: &[&str],
    files: &[(&str, String)],
    log_in: fn(&Cli),
) {
    let company = private().await;
    let user = || {
        let user = company.user(files);
        log_in(&user.0);
        user
    };
    let direct = user();
    direct.run(command).await.expect(0);
    for mirror in [mirror(&listed()), mirror("")] {
        let online = user();
        let said = online.exec(&mirror, &[], command).await.expect(0).all();
        // A line that is logged for a request has `request{…}:` before its message.
        let complaints = ["plugmirror:", "WARN cannot", "}: cannot"];
        assert!(!complaints.iter().any(|text| said.contains(text)), "{said}");
        let (offline, connections) = (company.user(files), company.connections());
        offline.exec(&mirror, &["--offline"], command).await.expect(0);
        assert_eq!([online.tree(), offline.tree()], [direct.tree(), direct.tree()]);
        assert_eq!(company.connections(), connections);
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn terraform_installs_from_a_private_registry_by_a_credentials_helper() {
    a_private_registry_is_cached(&init("terraform"), &project(), |home| {
        script(
            home,
            ".terraform.d/plugins/terraform-credentials-vault",
            r#"echo '{"token": "the-users-own"}'"#,
        );
        home.write(".terraformrc", r#"{"credentials_helper": {"vault": {}}}"#);
    })
    .await;
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn real_opentofu_installs_from_a_private_registry_by_its_own_file() {
    a_private_registry_is_cached(&init("tofu"), &project(), |home| {
        home.write(".tofurc", login() + "registry_protocols { request_timeout_seconds = 30 }");
    })
    .await;
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn real_terragrunt_installs_from_a_private_registry() {
    let files =
        [("a/terragrunt.hcl", unit(&format!("tfr://{REGISTRY}/acme/vpc/aws?version=1.0.0")))];
    for flags in [&[][..], &["--provider-cache"]] {
        let log_in = |home: &Cli| drop(home.write(".terraformrc", login()));
        a_private_registry_is_cached(&run_all("terraform", flags), &files, log_in).await;
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn terraform_under_a_wrapper_with_its_own_file_and_token_still_gets_the_mirror() {
    let company = private().await;
    let line = format!("TF_CLI_CONFIG_FILE=$HOME/ci.tfrc {}", init("terraform").join(" "));
    let (command, mirror) = (["sh", "-c", &line], mirror(&listed()));
    let [direct, online, offline] = [(); 3].map(|()| company.user(&project()));
    for user in [&direct, &online, &offline] {
        user.0.write("ci.tfrc", login());
    }
    direct.run(&command).await.expect(0);
    online.exec(&mirror, &[], &command).await.expect(0);
    let connections = company.connections();
    offline.exec(&mirror, &["--offline"], &command).await.expect(0);
    assert_eq!((offline.tree(), company.connections()), (direct.tree(), connections));
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn terraform_gets_the_companys_network_mirror_through_exec() {
    let company = Company::start().await;
    let theirs = company.mirror("listen: {https: '127.0.0.1:0'}", "");
    let serving = theirs.serve().await;
    let url = serving.https.split(' ').next().unwrap();
    let printed = theirs.ok(&["client-config", "terraform-mirror", "--url", url]).await.out;
    let user = || {
        let user = company.user(&[("main.tf", needs_provider())]);
        user.0.write(".terraformrc", &printed);
        user.0.write("ca.pem", theirs.read("data/tls/ca.pem"));
        user
    };
    let (direct, online, offline, own) = (user(), user(), user(), mirror(&listed()));
    direct.run(&init("terraform")).await.expect(0);
    online.exec(&own, &[], &init("terraform")).await.expect(0);
    let denying = mirror(&format!("{}, policy: {{deny: ['terraform:*']}}", listed()));
    user().exec(&denying, &[], &init("terraform")).await.expect(1);
    serving.stop().await;
    offline.exec(&own, &["--offline"], &init("terraform")).await.expect(0);
    assert_eq!([online.tree(), offline.tree()], [direct.tree(), direct.tree()]);
    assert!(
        company.registry.files.asked().iter().filter(|asked| asked.path.ends_with(".zip")).count()
            == 1
    );
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn terraform_sends_each_token_to_its_own_place_with_the_printed_set_up_and_a_parent() {
    let company = Company::start().await;
    let api = &company.registry.api;
    api.edit_json("/.well-known/terraform.json", |services| {
        services["tfe.v2.1"] = json!("/api/v2/")
    });
    let egress = format!(
        "egress: {{proxy: '{}', no_proxy: [127.0.0.1], ca_files: [ca.pem]}}",
        company.proxy.url
    );
    let central = company.mirror("", "");
    let auth = "auth: {tokens: [{name: ci, token: the/mirrors+own=}]}";
    central.configure(&format!("{auth}\n{egress}\ncontexts: {{default: {{{}}}}}", listed()));
    let serving = central.serve().await;
    let printed =
        central.ok(&["client-config", "terraform", "--url", &serving.client.base]).await.out;
    let printed = printed.replace("YOUR_MIRROR_TOKEN", "the/mirrors+own=");
    let child = Cli::new(&format!(
        "parent: {}",
        serving.client.base.replace("://", "://:the%2Fmirrors+own=@")
    ));
    let backend = format!(
        "terraform {{\n backend \"remote\" {{\n hostname = \"{REGISTRY}\"\n organization = \"acme\"\n workspaces {{ name = \"w\" }}\n }}\n}}\n"
    );
    for (own, through) in [("", None), (&*printed, None), ("", Some(&child))] {
        api.forget_requests();
        for (files, code) in [(project(), 0), ([("main.tf", backend.clone())], 1)] {
            let user = company.user(&files);
            user.0.write(".terraformrc", login() + own);
            match through {
                Some(child) => user.exec(child, &[], &init("terraform")).await.expect(code),
                None => user.run(&init("terraform")).await.expect(code),
            };
        }
        let runs = api.asked().into_iter().filter(|asked| asked.path.starts_with("/api/v2/"));
        let tokens: Vec<_> =
            runs.map(|asked| asked.header("authorization").map(str::to_owned)).collect();
        assert!(
            !tokens.is_empty() && tokens.iter().all(|token| token.as_deref() == Some(MINE)),
            "{tokens:?}"
        );
    }
    assert!(!serving.stop().await.contains("mirrors+own"));
}
