//! Modules, units and stacks in git repositories.

use super::*;
use crate::support::git::GitServer;

/// A mirror of the registry, and of the git server under the names git.test, github.com and gitlab.com.
fn mirror_of(registry: &Registry, git: &GitServer) -> Cli {
    Cli::new(&format!(
        "contexts:\n  default:\n    terraform: [{{url: '{}', serves: [{HOST}]}}]\n    git: [{{url: '{}', serves: [git.test, github.com, gitlab.com]}}]\n",
        registry.api.url, git.origin.url
    ))
}

fn link(git: &GitServer, repository: &str, path: &str, target: &str) {
    let link = git.folder(repository).join(path);
    std::fs::create_dir_all(link.parent().unwrap()).unwrap();
    std::os::unix::fs::symlink(target, link).unwrap();
}

#[tokio::test]
async fn every_form_leads_to_the_providers_of_its_own_ref_and_folder() {
    let (registry, git) = (registry_with(&["demo"]).await, GitServer::start().await);
    let (one, two, three) =
        (requires("demo", "1.0.0"), requires("demo", "2.0.0"), requires("demo", "3.0.0"));
    let first = git.commit("acme/net", "v1.0.0", &[("main.tf", &one), ("sub/main.tf", &two)]);
    git.commit("acme/net", "v2.0.0", &[("main.tf", &three)]);
    for (source, version) in [
        ("git::https://git.test/acme/net.git".to_owned(), "3.0.0"),
        ("git::https://git.test/acme/net?ref=v1.0.0&depth=1".to_owned(), "1.0.0"),
        (format!("git::{}//sub?ref={first}", git.url("acme/net")), "2.0.0"),
        ("git::ssh://git@git.test/acme/net.git?ref=main".to_owned(), "3.0.0"),
        ("git::git@git.test:acme/net.git//sub".to_owned(), "2.0.0"),
        ("git@git.test:acme/net.git?ref=v1.0.0".to_owned(), "1.0.0"),
        ("github.com/acme/net/sub?ref=v1.0.0".to_owned(), "2.0.0"),
    ] {
        let cli = mirror_of(&registry, &git);
        cli.write("infra/main.tf", calls("net", &source));
        cli.ok(&PREFETCH).await;
        assert_eq!(releases(&cli).await, [format!("demo@{version}")], "{source}");
    }
}

#[tokio::test]
async fn what_a_repository_needs_is_followed_to_any_depth_and_exported() {
    let providers = ["leaf", "linked", "sibling", "submodule", "unused"];
    let (registry, git) = (registry_with(&providers).await, GitServer::start().await);
    let back_to_the_start = calls("net", "git::https://git.test/acme/net.git//app?ref=v1.0.0");
    git.commit(
        "acme/leaf",
        "v1.0.0",
        &[("main.tf", &(requires("leaf", "1.0.0") + &back_to_the_start))],
    );
    publish_module(
        &registry,
        "inner",
        "1.0.0",
        &[("main.tf", &calls("leaf", "github.com/acme/leaf"))],
    );
    let vendored =
        git.commit("acme/lib", "v1.0.0", &[("main.tf", &requires("submodule", "1.0.0"))]);
    git.commit("acme/net", "v0.1.0", &[("examples/main.tf", &requires("unused", "1.0.0"))]);
    git.add_submodule("acme/net", "vendor", "../lib.git", &vendored);
    link(&git, "acme/net", "app/versions.tf", "../shared/versions.in");
    link(&git, "acme/net", "app/linked", "../deep/real");
    link(&git, "acme/net", "app/circle.tf", "circle.tf");
    link(&git, "acme/net", "app/outside.tf", "../../../main.tf");
    let app = calls("a", "acme/inner/aws") + &calls("b", "./linked") + &calls("c", "../vendor");
    git.commit(
        "acme/net",
        "v1.0.0",
        &[
            ("app/main.tf", &format!("\u{FEFF}{}", app.replace('\n', "\r\n"))),
            ("shared/versions.in", &requires("linked", "1.0.0")),
            ("deep/real/main.tf", &calls("sibling", "../sibling")),
            ("deep/sibling/main.tf", &requires("sibling", "1.0.0")),
        ],
    );
    let (outside, inside) = (mirror_of(&registry, &git), mirror_of(&registry, &git));
    outside.write("infra/main.tf", &back_to_the_start);
    outside.ok(&PREFETCH).await;
    let expected =
        ["inner", "leaf", "linked", "sibling", "submodule"].map(|name| format!("{name}@1.0.0"));
    assert_eq!(releases(&outside).await, expected);

    let bundle = outside.path("b.tar").display().to_string();
    outside.ok(&["export", "--strict", "--output", &bundle, "infra", "--default-host", HOST]).await;
    inside.ok(&["import", &bundle]).await;
    inside.write("infra/main.tf", &back_to_the_start);
    inside.ok(&[&PREFETCH[..], &["--offline"]].concat()).await;
    assert_eq!(releases(&inside).await, expected);
}

#[tokio::test]
async fn a_reference_counts_as_a_project_that_calls_the_repository() {
    let (registry, git) = (registry_with(&["demo"]).await, GitServer::start().await);
    git.commit("acme/net", "v1.0.0", &[("main.tf", &requires("demo", "1.0.0"))]);
    git.commit("acme/net", "v2.0.0", &[("main.tf", &requires("demo", "2.0.0"))]);
    let cli = mirror_of(&registry, &git);
    cli.ok(&[&["prefetch", "git:git.test/acme/net@v1.0.0"], &PREFETCH[2..]].concat()).await;
    assert_eq!(releases(&cli).await, ["demo@1.0.0"]);
}

#[tokio::test]
async fn each_file_that_names_what_is_not_mirrored_is_reported() {
    let (registry, git) = (Registry::start().await, GitServer::start().await);
    git.commit("acme/net", "v1.0.0", &[("sub/main.tf", &calls("a", "https://files.test/m.zip"))]);
    let (cli, unserved) = (mirror_of(&registry, &git), "git::https://me:SECRET@other.test/m.git");
    cli.write("infra/a.tf", calls("a", unserved));
    cli.write("infra/b.tf", calls("b", unserved));
    cli.write("infra/c.tf", calls("c", "git@git.test:acme/net.git?sshkey=SECRET"));
    cli.write("infra/d.tf", calls("d", "github.com/acme/net//sub?ref=v1.0.0"));
    let ran = cli.run(&[&PREFETCH[..], &["--json"]].concat()).await.expect(1);
    assert!(!ran.all().contains("SECRET"), "{ran:?}");
    let report = ran.json();
    let files: Vec<_> =
        report["not_mirrored"].as_array().unwrap().iter().map(|one| &one["file"]).collect();
    let inner = "git:github.com/acme/net@v1.0.0//sub/main.tf";
    assert_eq!(files, [inner, "infra/a.tf", "infra/b.tf", "infra/c.tf"]);
}

const NESTED_STACK: &str = r#"
unit "app" {
  source = "gitlab.com/acme/catalog//units/app?ref=v1.0.0"
  path   = "app"
  values = { tag = values.tag }
}
unit "beside" {
  source                 = "../..//units/beside"
  path                   = "beside"
  update_source_with_cas = true
}
unit "local" {
  source = "git::https://git.test/acme/catalog.git//units/local?ref=v1.0.0"
  path   = "local"
}
"#;

#[tokio::test]
async fn a_stack_from_git_is_read_where_it_would_be_generated() {
    let (registry, git) =
        (registry_with(&["app", "beside", "local", "root"]).await, GitServer::start().await);
    let include = "include \"root\" {\n  path = find_in_parent_folders(\"root.hcl\")\n}\n";
    let app =
        unit("github.com/acme/catalog//modules/${trimspace(file(\"name.txt\"))}?ref=${values.tag}");
    let beside =
        "terraform {\n  source = \"../..//modules/beside\"\n  update_source_with_cas = true\n}\n";
    git.commit(
        "acme/catalog",
        "v1.0.0",
        &[
            ("stacks/all/terragrunt.stack.hcl", NESTED_STACK),
            ("units/app/terragrunt.hcl", &(app + include)),
            ("units/app/name.txt", "app\n"),
            ("units/beside/terragrunt.hcl", beside),
            ("units/local/terragrunt.hcl", &unit("${find_in_parent_folders(\"modules\")}//local")),
            ("modules/app/main.tf", &requires("app", "1.0.0")),
            ("modules/beside/main.tf", &requires("beside", "1.0.0")),
        ],
    );
    git.commit("acme/catalog", "v2.0.0", &[("modules/app/main.tf", &requires("app", "2.0.0"))]);
    let cli = mirror_of(&registry, &git);
    let generated = requires("root", "1.0.0");
    cli.write(
        "infra/root.hcl",
        format!("generate \"a\" {{\npath = \"a.tf\"\ncontents = <<EOF\n{generated}EOF\n}}"),
    );
    cli.write("infra/modules/local/main.tf", requires("local", ">= 1.0"));
    cli.write(
        "infra/live/.terragrunt-stack/all/.terragrunt-stack/local/.terraform.lock.hcl",
        format!("provider \"{HOST}/acme/local\" {{\n  version = \"2.0.0\"\n}}\n"),
    );
    cli.write(
        "infra/live/terragrunt.stack.hcl",
        "stack \"all\" {\n  source = \"github.com/acme/catalog//stacks/all?ref=v1.0.0\"\n  path = \"all\"\n  values = { tag = \"v2.0.0\" }\n}\n",
    );
    cli.ok(&PREFETCH).await;
    assert_eq!(releases(&cli).await, ["app@2.0.0", "beside@1.0.0", "local@2.0.0", "root@1.0.0"]);
}

#[tokio::test]
async fn a_source_is_known_though_its_login_is_not() {
    let (registry, git) = (registry_with(&["demo"]).await, GitServer::start().await);
    let files = [("main.tf", &*requires("demo", "2.0.0")), ("terragrunt.hcl", "")];
    git.commit("acme/net", "v1.0.0", &files);
    let at = |login: &str| format!("git::https://{login}@git.test/acme/net.git?ref=v1.0.0");
    let from_environment = at("ci:${get_env(\"TOKEN\")}");
    let formatted = format!("locals {{ url = format(\"{}\", run_cmd(\"x\")) }}\n", at("%s"));
    let generated = calls("a", &from_environment);
    for files in [
        format!("terragrunt.hcl\n{}", unit(&from_environment)),
        format!("terragrunt.hcl\n{formatted}{}", unit("${local.url}")),
        format!(
            "terragrunt.hcl\ngenerate \"a\" {{\npath = \"a.tf\"\ncontents = <<E\n{generated}E\n}}"
        ),
        format!(
            "terragrunt.stack.hcl\nunit \"a\" {{\nsource = \"{from_environment}\"\npath = \"a\"\n}}"
        ),
        format!("main.tofu\nvariable \"token\" {{}}\n{}", calls("a", &at("${var.token}"))),
    ] {
        let cli = mirror_of(&registry, &git);
        write_files(&cli, "infra", &files);
        cli.ok(&PREFETCH).await;
        assert_eq!(releases(&cli).await, ["demo@2.0.0"], "{files}");
    }
    for source in [
        "git::https://${run_cmd(\"x\")}git.test/acme/net",
        "git::https://a@${run_cmd(\"x\")}/acme/net",
    ] {
        let cli = mirror_of(&registry, &git);
        cli.write("infra/terragrunt.hcl", unit(source));
        assert_has(cli.run(&PREFETCH).await.expect(1).err, "cannot be evaluated");
    }
}

#[tokio::test]
async fn a_repository_on_disk_is_read_at_the_revision_that_the_source_names() {
    let (registry, git) = (registry_with(&["demo", "inner"]).await, GitServer::start().await);
    let inner = git.commit("acme/inner", "v1.0.0", &[("main.tf", &requires("inner", "2.0.0"))]);
    git.commit("own", "v0.1.0", &[("net/terragrunt.hcl", "")]);
    git.add_submodule("own", "net/inner", "https://git.test/acme/inner.git", &inner);
    let deployed = requires("demo", "1.0.0") + &calls("inner", "./inner");
    let commit = git.commit("own", "deployed", &[("net/main.tf", &deployed)]);
    git.commit("own", "next", &[("net/main.tf", &requires("demo", "3.0.0"))]);
    let top = git.folder("own");
    let component = "unit \"a\" {\nsource = \"git::../..//net?ref=deployed\"\npath = \"a\"\n}";
    let prefetch = async |file: &str, text: &str| {
        let (cli, live) = (mirror_of(&registry, &git), top.join("live").join(sha256(text)));
        write(live.join(file), text);
        let command =
            PREFETCH.map(|word| if word == "infra" { live.to_str().unwrap() } else { word });
        (cli.run(&command).await, cli)
    };
    for (file, text) in [
        ("terragrunt.hcl", unit(&format!("git::../..//net?ref={commit}"))),
        ("terragrunt.hcl", unit("git::${get_repo_root()}//net?ref=main~1")),
        ("terragrunt.stack.hcl", component.to_owned()),
        ("main.tf", calls("a", &format!("git::file://{}//net?ref=deployed", top.display()))),
    ] {
        let (ran, cli) = prefetch(file, &text).await;
        ran.expect(0);
        assert_eq!(releases(&cli).await, ["demo@1.0.0", "inner@2.0.0"], "{text}");
    }
    let (ran, _) = prefetch("terragrunt.hcl", &unit("git::../..//net?ref=absent")).await;
    assert_has(ran.expect(1).err, "git finds no `absent` in it");
}
