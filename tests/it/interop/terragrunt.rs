//! The real Terragrunt and OpenTofu.

use super::company::*;
use crate::support::*;

pub fn run_all<'a>(tool: &'a str, flags: &[&'a str]) -> Vec<&'a str> {
    [&["terragrunt", "run", "--all", "--tf-path", tool], flags, &["--", "init"]].concat()
}

/// A unit that takes a module's newest version. Terragrunt 1.0 has to be told which that is. Not
/// every build says its version, so a direct run finds out.
async fn unit_of_newest(company: &Company, source: &str) -> String {
    let user = company.user(&[("a/terragrunt.hcl", unit(source))]);
    let finds_newest = user.run(&run_all("terraform", &[])).await.code == 0;
    if finds_newest { unit(source) } else { unit(&format!("{source}?version=1.0.0")) }
}

async fn project(company: &Company) -> Vec<(&'static str, String)> {
    vec![
        ("pinned/terragrunt.hcl", unit("tfr:///acme/vpc/aws?version=1.0.0")),
        ("newest/terragrunt.hcl", unit_of_newest(company, "tfr:///acme/vpc/aws//sub").await),
        ("git/terragrunt.hcl", unit(&format!("git::https://{GIT}/acme/vpc.git?ref=v1.0.0"))),
        ("local/terragrunt.hcl", unit("../app")),
        ("app/main.tf", call("vpc", &format!("{REGISTRY}/acme/vpc/aws"))),
    ]
}

async fn exec_is_all_that_it_needs(tool: &str) {
    let company = Company::start().await;
    let mut files = project(&company).await;
    files.push((
        "named/terragrunt.hcl",
        unit_of_newest(&company, &format!("tfr://{REGISTRY}/acme/vpc/aws")).await,
    ));
    for flags in [&[][..], &["--provider-cache"]] {
        let (command, direct) = (run_all(tool, flags), company.user(&files));
        direct.run(&command).await.expect(0);
        let (mirror, past) = (company.mirror("", ""), company.past_the_mirror());

        let online = company.user(&files);
        online.exec(&mirror, &[], &command).await.expect(0);
        assert_eq!((online.tree(), company.past_the_mirror()), (direct.tree(), past));

        // This user's own rules would send the registry past every proxy.
        let offline = User(company.user(&files).0.with("NO_PROXY", "127.0.0.1,.corp.test"));
        let connections = company.connections();
        offline.exec(&mirror, &["--offline"], &command).await.expect(0);
        assert_eq!((offline.tree(), company.connections()), (direct.tree(), connections));
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn real_terragrunt_with_terraform_needs_nothing_but_exec() {
    exec_is_all_that_it_needs("terraform").await;
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn real_terragrunt_with_real_opentofu_needs_nothing_but_exec() {
    exec_is_all_that_it_needs("tofu").await;
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn real_terragrunt_locks_providers_through_its_provider_cache() {
    let company = Company::start().await;
    let files = [("terragrunt.hcl", String::new()), ("main.tf", needs_provider())];
    let run = "terragrunt run --provider-cache --";
    let script = format!("{run} init -upgrade && {run} providers lock -platform=darwin_arm64");
    let (command, direct) = (["sh", "-c", &script], company.user(&files));
    direct.run(&command).await.expect(0);
    let (mirror, past) = (company.mirror("", ""), company.past_the_mirror());
    for flags in [&[][..], &["--offline"]] {
        let user = company.user(&files);
        user.exec(&mirror, flags, &command).await.expect(0);
        assert_eq!((user.tree(), company.past_the_mirror()), (direct.tree(), past));
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn real_terragrunt_is_refused_a_source_and_the_user_is_told_why() {
    let company = Company::start().await;
    let files = [("a/terragrunt.hcl", unit("tfr:///acme/vpc/aws?version=1.0.0"))];
    let missing = format!("does not hold:\n  module:{REGISTRY}/acme/vpc/aws");
    for (context, flags, why) in [
        ("policy: {deny: ['module:acme/vpc/aws']}", &[][..], "denied by the rule"),
        ("", &["--offline"], &missing),
    ] {
        // Nothing in this command line tells that it runs Terragrunt.
        let user = company.user(&files);
        user.0.write("init.sh", run_all("terraform", &[]).join(" "));
        let ran = user.exec(&company.mirror("", context), flags, &["sh", "init.sh"]).await;
        assert_has(ran.expect(1).err, why);
    }
    assert_eq!(company.past_the_mirror(), 0);
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn real_terragrunt_runs_hooks_that_reach_their_hosts_with_their_own_roots() {
    let company = Company::start().await;
    let hosts = [(REGISTRY, &company.registry.api), (GIT, &company.git.origin)];
    let hook = |(host, origin): (&str, &Origin)| {
        origin.set("/api", Script::bytes("hello"));
        let curl = format!("curl -fsS --cacert ~/ca.pem https://{host}/api");
        format!(
            "before_hook \"{host}\" {{\n commands = [\"init\"]\n execute = [\"sh\", \"-c\", \"{curl}\"]\n}}\n"
        )
    };
    let hooks = hosts.map(hook).concat();
    let unit =
        format!("terraform {{\n source = \"tfr:///acme/vpc/aws?version=1.0.0\"\n{hooks}}}\n");
    let user = company.user(&[("a/terragrunt.hcl", unit)]);
    user.exec(&company.mirror("", ""), &[], &run_all("terraform", &[])).await.expect(0);
    assert_eq!(hosts.map(|(_, origin)| origin.hits("/api")), [1, 1]);
}

async fn the_printed_set_up_works(tool: &str) {
    let company = Company::start().await;
    let top = "listen: {https: '127.0.0.1:0', http: '127.0.0.1:0', admin: '127.0.0.1:0'}\nauth: {tokens: [{name: ci, token: users-token}]}";
    let mirror = company.mirror(top, "");
    let serving = mirror.serve().await;
    let url = serving.https.split(' ').next().unwrap();
    let printed = mirror.ok(&["client-config", "terragrunt", "--url", url]).await.out;
    let printed = printed.replace("YOUR_MIRROR_TOKEN", "users-token");
    let exported = printed.lines().find_map(|line| line.strip_prefix("export ")).unwrap();
    let (name, value) = exported.split_once('=').unwrap();
    let git = printed.split_once("/* For git sources:").unwrap().1.split_once("*/").unwrap().0;
    let files = project(&company).await;
    for flags in [&[][..], &["--provider-cache"]] {
        let (command, direct) = (run_all(tool, flags), company.user(&files));
        direct.run(&command).await.expect(0);
        let past = company.past_the_mirror();

        let user = User(company.user(&files).0.with(name, value.trim_matches('\'')));
        user.0.write(".terraformrc", &printed);
        user.0.write(".gitconfig", git);
        user.0.write("ca.pem", mirror.read("data/tls/ca.pem"));
        user.run(&command).await.expect(0);
        assert_eq!((user.tree(), company.past_the_mirror()), (direct.tree(), past));
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn real_terragrunt_with_terraform_takes_the_printed_set_up() {
    the_printed_set_up_works("terraform").await;
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn real_terragrunt_with_real_opentofu_takes_the_printed_set_up() {
    the_printed_set_up_works("tofu").await;
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn real_opentofu_reads_its_own_file_when_a_script_runs_it() {
    let company = Company::start().await;
    let (mirror, script) = (company.mirror("", ""), "$0 -chdir=project init");
    for (tool, reads_it) in [("terraform", false), ("tofu", true)] {
        let user = company.user(&[("main.tf", needs_provider())]);
        user.0.write(".tofurc", "plugin_cache_dir = \"$HOME/cache\"\n");
        user.0.write("cache/.keep", "");
        user.exec(&mirror, &[], &["sh", "-c", script, tool]).await.expect(0);
        assert_eq!(user.0.path("cache").join(REGISTRY).is_dir(), reads_it, "{tool}");
    }
    assert_eq!(company.past_the_mirror(), 0);
}
