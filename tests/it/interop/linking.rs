//! An `init` under `exec` leaves a project exactly as a direct one does, linked providers or not.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;

use serde_json::json;

use super::minor_version;
use super::terraform::direct;
use super::tool;
use crate::support::archives::{Item, tar_gz, zip_of};
use crate::support::*;

const LOCK: &str = ".terraform.lock.hcl";

fn requires(providers: &[(&str, &str)]) -> String {
    let line = |(name, version): &(&str, &str)| {
        format!("    {name} = {{ source = \"{HOST}/acme/{name}\", version = \"{version}\" }}\n")
    };
    let lines: String = providers.iter().map(line).collect();
    format!("terraform {{\n  required_providers {{\n{lines}  }}\n}}\n")
}

fn project() -> String {
    let call = format!("module \"net\" {{\n  source = \"{HOST}/acme/net/aws\"\n}}\n");
    requires(&[("a", ">= 1"), ("b", "~> 1.0")]) + &call
}

/// The provider `b` has entries for folders and odd modes, and the module has a constraint of its own.
async fn registry() -> Registry {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "a", "1.0.0", "a");
    registry.publish(Eco::Provider, "c", "1.0.0", "c");
    let items = [
        Item::file("terraform-provider-b_v1.0.0", 0o775, "#!/bin/sh\n"),
        Item::new(tar::EntryType::Directory, "docs/", 0o700, ""),
        Item::file("docs/a b.md", 0o400, "b"),
    ];
    registry.publish_archive(Eco::Provider, "b", "1.0.0", zip_of(&items, 3).into());
    let module = requires(&[("a", "< 3.0")]);
    registry.publish_archive(
        Eco::Module,
        "net",
        "1.0.0",
        tar_gz(&[("main.tf", module.as_bytes())]),
    );
    registry
}

struct Case {
    name: &'static str,
    lock: String,
    main: String,
    flags: &'static [&'static str],
    variable: (&'static str, &'static str),
    /// How many providers the tool must find in place.
    linked: usize,
}

/// The exit code, the lock file, and each provider's files with their modes.
type Outcome = (i32, Vec<u8>, BTreeMap<String, (u32, String)>);

async fn init(
    registry: &Registry,
    mirror: Option<&Cli>,
    program: &str,
    case: &Case,
) -> (Outcome, String) {
    let home = Cli::new("contexts: {}").with(case.variable.0, case.variable.1);
    home.write("app/main.tf", &case.main);
    if !case.lock.is_empty() {
        home.write(&format!("app/{LOCK}"), &case.lock);
    }
    let words = [&["-chdir=app", "init", "-no-color", "-input=false"], case.flags].concat();
    let ran = match mirror {
        Some(mirror) => {
            let user = home.with("PLUGMIRROR_CONFIG", mirror.config_file());
            user.run(&[&["exec", "--", program], &words[..]].concat()).await
        }
        None => {
            home.write(".terraformrc", direct(registry));
            tool(&home, program, &words).await
        }
    };
    let describe = |path: std::path::PathBuf| {
        let name = path.strip_prefix(home.path("app")).unwrap().display().to_string();
        // OpenTofu leaves an empty file to lock beside what it has installed itself.
        let is_compared = name.contains("providers/") && !name.ends_with(".lock") && ran.code == 0;
        let content = is_compared.then(|| sha256(std::fs::read(&path).unwrap()))?;
        Some((name, (path.metadata().unwrap().mode(), content)))
    };
    let files = files_under(&home.path("app")).into_iter().filter_map(describe).collect();
    ((ran.code, home.read(&format!("app/{LOCK}")), files), ran.all())
}

fn without_lines(text: &str, part: &str) -> String {
    text.lines().filter(|line| !line.contains(part)).map(|line| format!("{line}\n")).collect()
}

async fn the_project_ends_as_after_a_direct_init(program: &str) {
    let registry = registry().await;
    let case = |name, lock: &str, linked| Case {
        name,
        lock: lock.to_owned(),
        main: project(),
        flags: &[],
        variable: ("UNUSED", ""),
        linked,
    };
    let own = init(&registry, None, program, &case("", "", 0)).await.0.1;
    let own = String::from_utf8(own).unwrap();
    let h1s = own.split('"').filter(|word| word.starts_with("h1:"));
    let foreign =
        h1s.fold(own.clone(), |text, h1| text.replace(h1, &format!("h1:{}=", "A".repeat(43))));
    let zh = sha256(
        registry.files.script("/terraform/terraform-provider-a_1.0.0_darwin_arm64.zip").body,
    );
    let own_zh =
        sha256(registry.files.script("/terraform/terraform-provider-a_1.0.0_linux_amd64.zip").body);
    let outdated = |lock: &str| lock.replace(">= 1.0.0, < 3.0.0", ">= 1.0.0");
    let with_c =
        project().replace("    a =", &format!("    c = {{ source = \"{HOST}/acme/c\" }}\n    a ="));
    let broken = project() + "terraform {\n  backend \"unknown\" {}\n}\n";
    let read_only: &[&str] = &["-lockfile", "readonly"];
    assert!(outdated(&own) != own && foreign != own && own.contains(&zh));
    let cases = [
        case("no lock file", "", 0),
        case("this platform", &own, 2),
        case("another platform", &foreign, 2),
        case("another platform, saved on Windows", &foreign.replace('\n', "\r\n"), 2),
        case("another platform, by the other tool", &foreign.replace(" init\"", "x init\""), 2),
        case("another platform, with a comment", &format!("{foreign}# mine\n"), 0),
        case("no h1", &without_lines(&own, "h1:"), 2),
        case("a signed hash missing", &without_lines(&own, &zh), 1),
        case("another archive locked", &without_lines(&foreign, &own_zh), 0),
        case("outdated constraints", &outdated(&own), 2),
        case("outdated constraints on another platform", &outdated(&foreign), 0),
        Case { main: with_c.clone(), ..case("a new provider", &foreign, 2) },
        Case {
            main: with_c,
            ..case("a new provider, and outdated constraints", &outdated(&own), 1)
        },
        Case { main: requires(&[("b", "~> 1.0")]), ..case("a provider dropped", &foreign, 1) },
        Case { main: broken, ..case("a failing init", &foreign, 0) },
        Case { flags: read_only, ..case("read-only", &own, 2) },
        Case { flags: read_only, ..case("read-only on another platform", &foreign, 0) },
        Case {
            variable: ("TF_CLI_ARGS_init", "--lockfile='readonly'"),
            ..case("read-only by a variable", &foreign, 0)
        },
        Case { variable: ("TF_DATA_DIR", "data"), ..case("another data folder", &foreign, 2) },
        Case { flags: &["-upgrade"], ..case("an upgrade of one", &foreign, 1) },
    ];
    let mirror = Cli::new(&format!("cache: {{ttl: 0s}}\n{}", registry.config("")));
    for case in cases {
        if case.flags == ["-upgrade"] {
            registry.publish(Eco::Provider, "a", "2.0.0", "newer");
        }
        let ((expected, _), (got, said)) = tokio::join!(
            init(&registry, None, program, &case),
            init(&registry, Some(&mirror), program, &case)
        );
        assert_eq!(
            String::from_utf8_lossy(&got.1),
            String::from_utf8_lossy(&expected.1),
            "{}",
            case.name
        );
        assert_eq!(got, expected, "{}\n{said}", case.name);
        if got.0 == 0 {
            assert_eq!(
                said.matches("previously-installed").count(),
                case.linked,
                "{}\n{said}",
                case.name
            );
        }
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_project_ends_as_after_terraforms_own_init() {
    the_project_ends_as_after_a_direct_init("terraform").await;
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_project_ends_as_after_real_opentofus_own_init() {
    the_project_ends_as_after_a_direct_init("tofu").await;
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn real_opentofu_still_locks_the_hashes_of_all_packages() {
    let registry = Registry::start().await;
    let published = registry.publish(Eco::Provider, "a", "1.0.0", "a");
    let (variable, flags) = (("UNUSED", ""), &[][..]);
    let mut case = Case {
        name: "",
        lock: String::new(),
        main: requires(&[("a", "1.0.0")]),
        flags,
        variable,
        linked: 0,
    };
    case.lock = String::from_utf8(init(&registry, None, "tofu", &case).await.0.1).unwrap();
    let own_h1 = case.lock.split('"').find(|word| word.starts_with("h1:")).unwrap();
    let other = registry.files.script(&published.path.replace("linux_amd64", "darwin_arm64")).body;
    let package = |h1: &str, zip: &[u8]| json!({"hashes": [h1, format!("zh:{}", sha256(zip))], "package_size": zip.len()});
    let packages = json!({
        "linux_amd64": package(own_h1, &published.archive),
        "darwin_arm64": package(&format!("h1:{}=", "B".repeat(43)), &other),
    });
    registry
        .api
        .edit_json(&Eco::Provider.offer_path("a", "1.0.0"), |offer| offer["packages"] = packages);
    let mirror = Cli::new(&registry.config(""));
    let (got, said) = init(&registry, Some(&mirror), "tofu", &case).await;
    assert_eq!(got, init(&registry, None, "tofu", &case).await.0);
    // Only from 1.12 on does OpenTofu lock these hashes, and so must install the provider itself.
    let was_linked = said.contains("previously-installed");
    assert_eq!(was_linked, minor_version("tofu").await < 12, "{said}");
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn the_store_fills_though_the_plugin_cache_has_everything() {
    let registry = registry().await;
    let (user, mirror) = (Cli::new("contexts: {}"), Cli::new(&registry.config("")));
    std::fs::create_dir(user.path("cache")).unwrap();
    user.write("main.tf", project());
    user.write("direct.tfrc", direct(&registry));
    let cached = user.with("TF_PLUGIN_CACHE_DIR", user.path("cache"));
    tool(&cached.with("TF_CLI_CONFIG_FILE", user.path("direct.tfrc")), "terraform", &["init"])
        .await
        .expect(0);
    for flags in [&["--no-link"][..], &[]] {
        std::fs::remove_dir_all(user.path(".terraform")).unwrap();
        std::fs::remove_dir_all(mirror.path("data")).ok();
        let under = |user: &Cli| user.with("PLUGMIRROR_CONFIG", mirror.config_file());
        under(&cached).ok(&[&["exec"], flags, &["--", "terraform", "init"]].concat()).await;
        std::fs::remove_dir_all(user.path(".terraform")).unwrap();
        under(&user).ok(&["exec", "--offline", "--", "terraform", "init"]).await;
    }
}
