//! What pipelines do beyond a plain `init`, each compared with a run without the mirror.

use serde_json::json;

use super::company::*;
use super::terragrunt::run_all;
use crate::support::*;

/// A mirror that has imported what was prefetched and exported for the project of `packer`.
async fn carried(company: &Company, packer: &User, flags: &[&str]) -> Cli {
    let (outside, inside) = (company.mirror("", ""), company.mirror("", ""));
    let packer = packer.0.with("PLUGMIRROR_CONFIG", outside.config_file());
    for command in [&["prefetch"][..], &["export", "--output", "bundle.tar"]] {
        packer.ok(&[command, flags, &["--strict", "project"]].concat()).await;
    }
    inside.ok(&["import", packer.path("bundle.tar").to_str().unwrap()]).await;
    inside
}

fn lock_file(user: &User, folder: &str) -> String {
    String::from_utf8(user.0.read(&format!("{folder}/.terraform.lock.hcl"))).unwrap()
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn an_upgrade_crosses_with_terraform_and_real_opentofu() {
    for tool in ["terraform", "tofu"] {
        let company = Company::start().await;
        let direct = company.user(&[("main.tf", needs_provider())]);
        direct.run(&[tool, "-chdir=project", "init"]).await.expect(0);
        let files =
            [("main.tf", needs_provider()), (".terraform.lock.hcl", lock_file(&direct, "project"))];
        company.registry.publish(Eco::Provider, "demo", "1.1.0", "two");
        let upgrade = [tool, "-chdir=project", "init", "-upgrade"];
        direct.run(&upgrade).await.expect(0);
        assert_has(lock_file(&direct, "project"), "1.1.0");

        let offline = company.user(&files);
        let inside = carried(&company, &offline, &["--upgrade"]).await;
        offline.exec(&inside, &["--offline"], &upgrade).await.expect(0);
        assert_eq!(offline.tree(), direct.tree());
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn real_terragrunt_installs_an_earlier_commit_of_its_own_repository_offline() {
    let company = Company::start().await;
    let commit = company.git.commit("own", "deployed", &[("net/main.tf", &needs_provider())]);
    company.git.commit("own", "next", &[("net/main.tf", "")]);
    let checkout = async || {
        let user = company.user(&[]);
        let origin = company.git.folder("own").display().to_string();
        user.run(&["git", "clone", "--quiet", &origin, "project"]).await.expect(0);
        user.0
            .write("project/live/a/terragrunt.hcl", unit(&format!("git::../..//net?ref={commit}")));
        user
    };
    let (direct, offline, command) =
        (checkout().await, checkout().await, run_all("terraform", &[]));
    direct.run(&command).await.expect(0);
    let inside = carried(&company, &offline, &[]).await;
    offline.exec(&inside, &["--offline"], &command).await.expect(0);
    assert_eq!(lock_file(&offline, "project/live/a"), lock_file(&direct, "project/live/a"));
}

/// Teaches the registry as much of HCP Terraform's API as `init` asks for.
fn offer_remote_runs(company: &Company) {
    let api = &company.registry.api;
    api.edit_json("/.well-known/terraform.json", |services| services["tfe.v2"] = json!("/tfe/"));
    api.set("/tfe/ping", Script::status(204).header("tfp-api-version", "2.6"));
    for (path, kind, attributes) in [
        ("entitlement-set", "entitlement-sets", json!({"operations": true})),
        ("workspaces/prod", "workspaces", json!({"name": "prod", "terraform-version": "latest"})),
    ] {
        let body = json!({"data": {"type": kind, "id": "ws-prod", "attributes": attributes}});
        api.set(&format!("/tfe/organizations/acme/{path}"), Script::json(&body));
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn the_generic_host_name_goes_through_the_mirror_with_terraform_and_real_opentofu() {
    let company = Company::start().await;
    offer_remote_runs(&company);
    let cloud =
        "terraform {\n cloud {\n organization = \"acme\"\n workspaces { name = \"prod\" }\n }\n}\n";
    let files = [("main.tf", cloud.to_owned() + &call("vpc", "localterraform.com/acme/vpc/aws"))];
    let user = || {
        let cli = company.user(&files).0.with("TF_CLOUD_HOSTNAME", REGISTRY);
        User(cli.with("TF_TOKEN_registry_corp_test", "token"))
    };
    let mirror = |policy: &str| {
        let cli = company.mirror("", "");
        let proxy = &company.proxy.url;
        cli.configure(&format!(
            "egress: {{proxy: '{proxy}', no_proxy: [127.0.0.1], ca_files: [ca.pem]}}\ncontexts: {{default: {{terraform: [{{url: 'https://{REGISTRY}', download_hosts: [127.0.0.1]}}], policy: {{{policy}}}}}}}"
        ));
        cli
    };
    for tool in ["terraform", "tofu"] {
        let init = [tool, "-chdir=project", "init", "-no-color"];
        let (direct, mirrored, open) = (user(), user(), mirror(""));
        mirrored.exec(&open, &[], &init).await.expect(0);
        // Terraform 1.15 installs modules before it knows the name, and so fails by itself.
        if tool == "tofu" || super::minor_version(tool).await < 15 {
            direct.run(&init).await.expect(0);
            assert_eq!(lock_file(&mirrored, "project"), lock_file(&direct, "project"));
        }
        assert_has(open.ok(&["ls"]).await.out, format!("module:{REGISTRY}/acme/vpc/aws@1.0.0"));

        let denying = mirror(&format!("deny: ['module:{REGISTRY}/acme/vpc/aws']"));
        assert_has(user().exec(&denying, &[], &init).await.expect(1).err, "is denied by the rule");
    }
}
