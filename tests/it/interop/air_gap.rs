//! A project with git, registry and nested modules crosses an air gap with no source edited.

use super::company::*;
use super::terragrunt::run_all;

/// Its git host has modules that call each other, the registry and a submodule, at several refs.
async fn company() -> (Company, String) {
    let company = Company::start().await;
    let git = &company.git;
    let shared = git.commit("acme/shared", "v1.0.0", &[("data.txt", "from a submodule")]);
    let commit = git.commit("acme/leaf", "v0.1.0", &[("main.tf", &needs_provider())]);
    git.commit("acme/leaf", "v0.2.0", &[("newer.txt", "after that commit")]);

    let calls = [
        call("sibling", "../sibling"),
        call("by_commit", &format!("git::https://{GIT}/acme/leaf.git?ref={commit}")),
    ];
    git.commit("acme/catalog", "v0.9.0", &[("older.txt", "before the submodule")]);
    git.add_submodule("acme/catalog", "modules/app/shared", "../shared.git", &shared);
    let source = format!("git::https://{GIT}/acme/catalog.git//modules/app?ref=v1.0.0");
    let files = [
        ("modules/app/main.tf", calls.concat()),
        ("modules/sibling/main.tf", call("vpc", &format!("{REGISTRY}/acme/vpc/aws"))),
        ("units/app/terragrunt.hcl", unit(&source)),
    ];
    git.commit("acme/catalog", "v1.0.0", &files.each_ref().map(|(path, text)| (*path, &**text)));
    git.commit("acme/catalog", "v1.1.0", &[("newer.txt", "after that tag")]);

    git.commit("acme/inner", "v2.0.0", &[("main.tf", "# only a registry's module calls this\n")]);
    let inner = call("inner", &format!("git::https://{GIT}/acme/inner.git?ref=v2.0.0&depth=1"));
    company.publish("outer", &[("main.tf", &inner)]);
    (company, source)
}

async fn crosses(company: &Company, files: &[(&str, String)], command: &[&str]) {
    let direct = company.user(files);
    direct.run(command).await.expect(0);
    let wanted = direct.tree();
    for nested in ["shared/data.txt", "inner/main.tf", "vpc/sub/main.tf"] {
        assert!(wanted.keys().any(|path| path.ends_with(nested)), "no {nested} in {wanted:#?}");
    }

    let (outside, inside) = (company.mirror("", ""), company.mirror("", ""));
    let packer = company.user(files).0.with("PLUGMIRROR_CONFIG", outside.config_file());
    packer.ok(&["prefetch", "--strict", "project"]).await;
    packer.ok(&["export", "--strict", "--output", "bundle.tar", "project"]).await;
    inside.ok(&["import", packer.path("bundle.tar").to_str().unwrap()]).await;

    let (offline, connections) = (company.user(files), company.connections());
    offline.exec(&inside, &["--offline"], command).await.expect(0);
    assert_eq!((offline.tree(), company.connections()), (wanted, connections));
}

async fn a_root_module_crosses(tool: &str) {
    let (company, source) = company().await;
    let calls = [
        call("app", &source),
        call("no_ref", &format!("git::https://{GIT}/acme/leaf.git")),
        call("outer", &format!("{REGISTRY}/acme/outer/aws")),
    ];
    crosses(&company, &[("main.tf", calls.concat())], &[tool, "-chdir=project", "init"]).await;
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_project_crosses_with_terraform() {
    a_root_module_crosses("terraform").await;
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_project_crosses_with_real_opentofu() {
    a_root_module_crosses("tofu").await;
}

async fn units_and_a_stack_cross(tool: &str) {
    let (company, source) = company().await;
    let stack = format!(
        "unit \"app\" {{\n  source = \"git::https://{GIT}/acme/catalog.git//units/app?ref=v1.0.0\"\n  path = \"app\"\n}}\n"
    );
    let files = [
        ("from-git/terragrunt.hcl", unit(&source)),
        ("from-registry/terragrunt.hcl", unit("tfr:///acme/outer/aws?version=1.0.0")),
        ("local/terragrunt.hcl", unit("../app")),
        ("app/main.tf", call("no_ref", &format!("git::https://{GIT}/acme/leaf.git"))),
        ("live/terragrunt.stack.hcl", stack),
    ];
    for flags in [&[][..], &["--no-cas", "--provider-cache"]] {
        crosses(&company, &files, &run_all(tool, flags)).await;
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_project_crosses_with_real_terragrunt_and_terraform() {
    units_and_a_stack_cross("terraform").await;
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_project_crosses_with_real_terragrunt_and_real_opentofu() {
    units_and_a_stack_cross("tofu").await;
}
