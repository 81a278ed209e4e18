//! `prefetch`: references, lock files and projects.

use serde_json::json;

use crate::support::archives::tar_gz;
use crate::support::*;

/// `reference platform` of each held file.
pub async fn held(cli: &Cli) -> Vec<String> {
    let describe = |item: &serde_json::Value| {
        format!("{} {}", item["reference"].as_str().unwrap(), item["platform"].as_str().unwrap())
    };
    crate::eviction::listed(cli)
        .await
        .iter()
        .map(|item| describe(item).trim().replace(&format!("{HOST}/"), ""))
        .collect()
}

fn lock_file(name: &str, version: &str, hash: &str) -> String {
    format!(
        "# Maintained by terraform init.\n\nprovider \"{HOST}/acme/{name}\" {{\n  version = \"{version}\"\n  hashes = [\n    \"{hash}\",\n  ]\n}}\n"
    )
}

fn requires(name: &str, constraint: &str) -> String {
    format!(
        "terraform {{\n  required_providers {{\n    {name} = {{ source = \"acme/{name}\", version = \"{constraint}\" }}\n  }}\n}}\n"
    )
}

const HERE: [&str; 4] = ["--platform", "linux_amd64", "--default-host", HOST];

#[tokio::test]
async fn references_resolve_and_a_second_run_downloads_nothing() {
    let registry = Registry::start().await;
    for version in ["1.0.0", "1.1.0", "2.0.0", "3.0.0-rc1"] {
        registry.publish(Eco::Provider, "demo", version, version);
    }
    let (cli, demo) = (Cli::new(&registry.config("")), Eco::Provider.reference("demo"));
    let arguments = [
        "prefetch",
        &demo,
        &format!("{demo}@~> 1.0"),
        &format!("{demo}@2.0"),
        "--platform",
        "linux_amd64,darwin_arm64",
    ];
    let first = cli.ok(&arguments).await;
    assert!(
        first.out.starts_with("Downloaded 4 files (") && first.err.lines().count() == 4,
        "{first:?}"
    );
    assert_has(first.err, format!("downloaded {demo}@1.1.0 (darwin_arm64), "));
    assert_eq!(
        held(&cli).await,
        ["1.1.0 darwin_arm64", "1.1.0 linux_amd64", "2.0.0 darwin_arm64", "2.0.0 linux_amd64"]
            .map(|file| format!("terraform:acme/demo@{file}"))
    );

    registry.forget_requests();
    assert_eq!(
        cli.ok(&arguments).await.out,
        "Downloaded 0 files (0 B); 4 already held, 0 failed.\n"
    );
    assert_eq!(registry.requests(), 0);
}

#[tokio::test]
async fn it_goes_on_past_failures_and_exits_1() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    let (cli, demo) = (Cli::new(&registry.config("")), Eco::Provider.reference("demo"));
    let arguments = [
        "prefetch",
        "cozy:absent",
        "cozy:demo",
        &demo,
        &format!("{demo}@> 5"),
        "--platform",
        "plan9_386",
        "--platform",
        "linux_amd64",
    ];
    let ran = cli.run(&arguments).await.expect(1);
    for line in [
        "FAILED cozy:absent: no upstream",
        "@1.0.0 (plan9_386)",
        "no version fits; its newest is 1.0.0",
        "0 already held, 3 failed.",
    ] {
        assert_has(&ran.out, line);
    }
    let report = cli.run(&[&arguments[..], &["--json"]].concat()).await.expect(1).json();
    assert_eq!(
        (report["files"].as_array().unwrap().len(), &report["failures"][0]["code"]),
        (2, &json!("not_found"))
    );
    for usage in ["terraform:aws", "terraform:acme/*", "no-such-folder", "cozy:Demo!"] {
        cli.run(&["prefetch", usage]).await.expect(2);
    }
}

#[tokio::test]
async fn a_lock_file_reads_however_it_was_saved_and_its_hashes_bind() {
    let registry = Registry::start().await;
    let digest = sha256(registry.publish(Eco::Provider, "demo", "1.0.0", "one").archive);
    registry.publish(Eco::Provider, "demo", "1.1.0", "two");
    for form in untidy(&lock_file("demo", "1.0.0", &format!("zh:{}", digest.to_uppercase()))) {
        let cli = Cli::new(&registry.config(""));
        cli.write(".terraform.lock.hcl", form);
        cli.ok(&["prefetch", ".terraform.lock.hcl", "--platform", "linux_amd64"]).await;
        assert_eq!(held(&cli).await, ["terraform:acme/demo@1.0.0 linux_amd64"]);
    }
    let cli = Cli::new(&registry.config(""));
    for (content, reason) in [
        (
            lock_file("demo", "1.0.0", &format!("zh:{}", sha256("other"))),
            "contradicts the lock file",
        ),
        ("\nprovider {{".into(), "line 2"),
    ] {
        cli.write("other.lock.hcl", content);
        assert_has(
            cli.run(&["prefetch", "other.lock.hcl", "--platform", "linux_amd64"])
                .await
                .expect(1)
                .out,
            reason,
        );
    }
}

#[tokio::test]
async fn a_folder_gives_every_project_with_its_nested_modules() {
    let registry = Registry::start().await;
    for (name, version) in [
        ("demo", "1.0.0"),
        ("demo", "1.5.0"),
        ("demo", "1.9.0"),
        ("demo", "2.0.0"),
        ("locked", "1.1.0"),
        ("unused", "1.0.0"),
    ] {
        registry.publish(Eco::Provider, name, version, version);
    }
    let digest = sha256(registry.publish(Eco::Provider, "locked", "1.0.0", "one").archive);
    let outer = [
        ("modules/used/main.tf", "module \"up\" { source = \"../helper\" }".to_owned()),
        (
            "modules/helper/main.tf.json",
            json!({"module": {"inner": {"source": "acme/inner/aws", "version": "1.0.0"}}})
                .to_string(),
        ),
        ("examples/main.tf", requires("unused", "1.0.0")),
    ];
    registry.publish_archive(
        Eco::Module,
        "outer",
        "1.0.0",
        tar_gz(&outer.each_ref().map(|(path, text)| (*path, text.as_bytes()))),
    );
    registry.publish_archive(
        Eco::Module,
        "inner",
        "1.0.0",
        tar_gz(&[("versions.tf", requires("demo", "!= 1.9.0").as_bytes())]),
    );

    let main = r#"
        # module "commented" { source = "acme/absent/aws" }
        locals { text = <<-EOT
          module "quoted" { source = "acme/absent/aws" }
        EOT
        }
        module "outer" { source = "acme/outer/aws//modules/used" }
        module "local" { source = "../lib" }
        module "direct" { source = "s3::https://bucket.test/m.zip" }
        resource "terraform_data" "builtin" {}
        resource "demo_thing" "a" { count = var.on ? 1 : 0 }
    "#
    .replace("locals { text", "locals {\n text");
    for form in untidy(&(main + &requires("demo", "~> 1.0"))) {
        let cli = Cli::new(&registry.config(""));
        cli.write("infra/app/main.tf", form);
        cli.write("infra/app/.terraform/modules/x/main.tf", requires("unused", "1.0.0"));
        cli.write("infra/lib/main.tf", requires("demo", ">= 1.0"));
        cli.write("infra/other/main.tf", requires("locked", ">= 1.0"));
        cli.write(
            "infra/other/.terraform.lock.hcl",
            lock_file("locked", "1.0.0", &format!("zh:{digest}")),
        );
        let ran = cli.ok(&[&["prefetch", "infra"][..], &HERE].concat()).await;
        assert_has(ran.err, "infra/app/main.tf: `s3::https://bucket.test/m.zip` is not mirrored");
        let expected = [
            "terraform:acme/demo@1.5.0 linux_amd64",
            "terraform:acme/locked@1.0.0 linux_amd64",
            "module:acme/inner/aws@1.0.0",
            "module:acme/outer/aws@1.0.0",
        ];
        assert_eq!(held(&cli).await, expected);
    }
}

#[tokio::test]
async fn providers_that_are_only_used_are_hashicorps() {
    let cli = Cli::new("contexts: {}");
    cli.write("main.tf", "resource \"aws_vpc\" \"a\" {}\ndata \"x_y\" \"b\" { provider = google.eu }\nprovider \"random\" {}\n");
    cli.write("check.tf", "check \"c\" {\n  data \"http\" \"h\" {}\n}\n");
    cli.write("repeated.tf", "resource \"tls_key\" \"k\" {\n  tags = { Name = 1, Name = 2 }\n}\n");
    cli.write(
        "tests/a.tftest.hcl",
        "run \"r\" {\n  module {\n    source = \"./tests/setup\"\n  }\n}\n",
    );
    cli.write("tests/setup/main.tf", "provider \"time\" {}");
    cli.write("broken.tf", format!("a = {}", "[".repeat(100_000)));
    let ran = cli.run(&["prefetch", "."]).await.expect(1);
    let subjects: Vec<&str> = ran
        .out
        .lines()
        .filter_map(|line| line.strip_prefix("FAILED ")?.split(": ").next())
        .collect();
    assert_eq!(subjects[0], "cannot parse ./broken.tf");
    assert_eq!(
        subjects[1..],
        ["aws", "google", "http", "random", "time", "tls"]
            .map(|name| format!("terraform:registry.terraform.io/hashicorp/{name}"))
    );
}

#[tokio::test]
async fn bluelink_and_influxdb_dependencies_are_followed() {
    let registry = Registry::start().await;
    for eco in [Eco::Celerity, Eco::Influxdb] {
        for (name, version) in [
            ("app", "1.0.0"),
            ("core", "1.0.0"),
            ("core", "1.2.0"),
            ("core", "1.3.0"),
            ("core", "2.0.0"),
        ] {
            registry.publish(eco, name, version, version);
        }
    }
    let depend = |name, version, on: serde_json::Value| {
        registry.api.edit_json(&Eco::Celerity.offer_path(name, version), |answer| {
            answer["dependencies"] = on
        })
    };
    depend("app", "1.0.0", json!({"acme/core": "~1.2.0"}));
    depend("core", "1.2.0", json!({"registry.bluelink.dev/acme/app": "1.0.0"}));
    let on_core = json!([{"index_url": format!("{}/index.json", registry.api.url), "name": "core", "version": "1.0"}]);
    registry.edit_entries(Eco::Influxdb, "app", |versions| {
        versions[0].1["dependencies"]["plugins"] = on_core
    });
    registry.edit_entries(Eco::Influxdb, "core", |versions| versions[2].1["yanked"] = true.into());

    let cli = Cli::new(&registry.config(""));
    cli.ok(&["prefetch", "celerity:acme/app", "influxdb:app", "--platform", "linux_amd64"]).await;
    let expected = [
        "celerity:acme/app@1.0.0 linux_amd64",
        "celerity:acme/core@1.2.0 linux_amd64",
        "influxdb:app@1.0.0",
        "influxdb:core@1.2.0",
    ];
    assert_eq!(held(&cli).await, expected);
    assert_eq!(
        cli.ok(&["export", "--output", "app.tar", "influxdb:app", "--json"]).await.json()["files"],
        2
    );
}

#[tokio::test]
async fn bytes_that_a_lock_file_contradicts_are_not_pinned() {
    let (registry, prefetch) =
        (Registry::start().await, ["prefetch", ".", "--platform", "linux_amd64"]);
    let digest = sha256(registry.publish(Eco::Provider, "demo", "1.0.0", "first").archive);
    let second = sha256(registry.publish(Eco::Provider, "demo", "1.0.0", "second").archive);
    let cli = Cli::new(&registry.config(""));
    cli.write(".terraform.lock.hcl", lock_file("demo", "1.0.0", &format!("zh:{digest}")));
    assert_has(cli.run(&prefetch).await.expect(1).out, "upstream may have changed the release");
    assert_eq!(held(&cli).await, [""; 0]);

    // A lock file speaks for its own project only.
    cli.write("next/.terraform.lock.hcl", lock_file("demo", "1.0.0", &format!("zh:{second}")));
    assert_has(cli.run(&prefetch).await.expect(1).out, "Downloaded 1 file");
    assert_has(cli.run(&prefetch).await.expect(1).out, "run `plugmirror purge terraform:");
}

#[tokio::test]
async fn runs_that_share_a_label_all_count_and_each_client_reads_its_own_files() {
    let registry = Registry::start().await;
    let call = |name: &str| {
        registry.publish(Eco::Module, name, "1.0.0", name);
        format!("{{\n  source = \"{HOST}/acme/{name}/aws\"\n}}\n")
    };
    for (host, own) in [("registry.terraform.io", "tf"), ("registry.opentofu.org", "tofu")] {
        let cli = Cli::new(&registry.config(""));
        for name in ["a", "b"] {
            cli.write(
                &format!("{name}.tftest.hcl"),
                format!("run \"setup\" {{\nmodule {}}}\n", call(name)),
            );
        }
        for ending in ["tf", "tofu"] {
            cli.write(&format!("main.{ending}"), format!("module \"setup\" {}", call(ending)));
        }
        cli.ok(&["prefetch", ".", "--default-host", host]).await;
        assert_eq!(
            held(&cli).await,
            ["a", "b", own].map(|name| format!("module:acme/{name}/aws@1.0.0"))
        );
    }
}

#[tokio::test]
async fn a_prefetched_release_stays_kept_when_its_new_bytes_are_accepted() {
    let registry = Registry::start().await;
    registry.publish(Eco::Influxdb, "demo", "1.0.0", "first");
    let mirror = Mirror::start(&registry.config("on_change: accept")).await;
    mirror.cli.ok(&["prefetch", "influxdb:demo"]).await;
    registry.publish(Eco::Influxdb, "demo", "1.0.0", "second");
    mirror.advance(PAST_TTL);
    assert_eq!(mirror.install(Eco::Influxdb, "demo", "1.0.0").await.unwrap(), b"second");
    assert_eq!(crate::eviction::states(&mirror.cli).await, ["kept"]);
}

#[tokio::test]
async fn an_interrupt_leaves_no_clone_behind() {
    let (registry, git) = (Registry::start().await, git::GitServer::start().await);
    git.commit("demo", "v1", &[("main.tf", "")]);
    git.origin.handle(|asked| (asked.method == "POST").then(Script::silence));
    registry.publish_module("demo", "1.0.0", &format!("git::{}?ref=v1", git.url("demo")));
    let cli = Cli::new(&registry.config(""));
    let mut prefetch = cli.command(&["prefetch", &Eco::Module.reference("demo")]).spawn().unwrap();
    git.origin.wait_for(1, |asked| asked.method == "POST").await;
    process::signal(&prefetch, rustix::process::Signal::INT);
    assert_eq!(prefetch.wait().await.unwrap().code(), Some(130));
    assert!(files_under(&cli.path("data/spool")).is_empty());
}
