//! Generated projects and version lists, with the real client as the oracle: `prefetch`, a bundle and
//! an offline `init` must come to the same versions and lock file as a direct `init`.
//!
//! `PLUGMIRROR_CASES` sets how many cases run, and `PLUGMIRROR_SEED` the seed of the first. A failure
//! prints its seed and its files.

mod generator;
mod syntax;
mod versions;

use std::collections::BTreeSet;

use futures_util::{StreamExt, stream};

use super::minor_version;
use super::tool;
use crate::projects::public_config;
use crate::support::archives::tar_gz;
use crate::support::process::{Ran, variable};
use crate::support::*;
use generator::{Case, Files, Language, PUBLIC_HOSTS};

const INIT: [&str; 4] = ["-chdir=top/root", "init", "-no-color", "-input=false"];
const NO_VERSION_FITS: [&str; 4] = [
    // OpenTofu refuses a constraint that names this version.
    "0.0.0 is not a valid provider version",
    "no available releases match",
    "Unresolvable module version constraint",
    "Module has no versions",
];

async fn publish(case: &Case) -> Registry {
    let registry = Registry::start().await;
    for release in &case.releases {
        let (eco, name, version) = (release.eco, release.name, &release.version.requested);
        let files: Vec<_> =
            release.files.iter().map(|(path, text)| (&**path, text.as_bytes())).collect();
        match eco {
            Eco::Module => registry.publish_archive(eco, name, version, tar_gz(&files)),
            _ => registry.publish(eco, name, version, version),
        };
        registry.edit_entries(eco, name, |entries| {
            entries.last_mut().unwrap().1["version"] = release.version.listed.as_str().into();
        });
    }
    registry.copy_to_namespace("hashicorp");
    registry
}

/// A machine with a copy of the project and an empty store. Each host has an upstream of its own, so
/// what is fetched from the wrong one is of no use.
fn machine(registry: &Registry, files: &Files) -> Cli {
    let cli = Cli::new(&public_config(registry, &hosts()));
    for (path, text) in files {
        let path = cli.path("top").join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        match text.strip_prefix("-> ") {
            Some(target) => std::os::unix::fs::symlink(target, path).unwrap(),
            None => std::fs::write(path, text).unwrap(),
        }
    }
    // Every address leads to plain http on loopback. Anything else would end at this origin too.
    cli.with("HTTPS_PROXY", &registry.api.url)
}

fn hosts() -> [&'static str; 3] {
    [PUBLIC_HOSTS[0], PUBLIC_HOSTS[1], HOST]
}

#[derive(Debug, PartialEq)]
struct Installed {
    lock_file: String,
    /// Each call's key, and the release that it came to.
    modules: BTreeSet<(String, String)>,
}

impl Installed {
    fn on(cli: &Cli) -> Installed {
        let read =
            |name| std::fs::read_to_string(cli.path("top/root").join(name)).unwrap_or_default();
        let manifest: serde_json::Value =
            serde_json::from_str(&read(".terraform/modules/modules.json")).unwrap_or_default();
        let release = |record: &serde_json::Value| {
            let package = record["Source"].as_str()?.split("//").next()?;
            Some((
                record["Key"].to_string(),
                format!("module:{package}@{}", record["Version"].as_str()?),
            ))
        };
        let modules = manifest["Modules"].as_array().into_iter().flatten().filter_map(release);
        Installed { lock_file: read(".terraform.lock.hcl"), modules: modules.collect() }
    }

    fn releases(&self) -> BTreeSet<String> {
        let providers = self.lock_file.split("\nprovider ").skip(1).map(|entry| {
            let quoted: Vec<&str> = entry.split('"').collect();
            format!("terraform:{}@{}", quoted[1], quoted[3])
        });
        providers.chain(self.modules.iter().map(|(_, release)| release.clone())).collect()
    }
}

fn succeeded(step: &str, ran: Ran) -> Result<Ran, String> {
    if ran.code == 0 { Ok(ran) } else { Err(format!("{step} failed:\n{}", ran.all())) }
}

/// Gives whether the project could be installed at all, or how the two ways differ.
async fn compare(program: &str, case: &Case, registry: &Registry) -> Result<bool, String> {
    let [direct, outside, inside] = [(); 3].map(|()| machine(registry, &case.files));
    let url = &registry.api.url;
    let services = format!(
        "\"providers.v1\" = \"{url}/v1/providers/\"\n\"modules.v1\" = \"{url}/v1/modules/\""
    );
    let blocks =
        hosts().map(|host| format!("host \"{host}\" {{\nservices = {{\n{services}\n}}\n}}\n"));
    direct.write(".terraformrc", blocks.concat());
    let oracle = tool(&direct, program, &INIT).await;
    let prefetch = outside.run(&["prefetch", "--strict", "--json", &case.target]).await;

    let complaint = oracle.err.split_whitespace().collect::<Vec<_>>().join(" ");
    if case.is_wild && NO_VERSION_FITS.iter().any(|words| complaint.contains(words)) {
        return match prefetch.code {
            1 => Ok(false),
            _ => Err(format!("prefetch found versions:\n{}\nbut:\n{}", prefetch.all(), oracle.err)),
        };
    }
    succeeded("the direct init", oracle)?;
    let (expected, plan) = (Installed::on(&direct), succeeded("prefetch", prefetch)?.json());
    let fetched = plan["files"].as_array().unwrap().iter();
    let fetched: BTreeSet<String> =
        fetched.map(|file| file["reference"].as_str().unwrap().into()).collect();
    let needed = expected.releases();
    if !fetched.is_superset(&needed) || (!case.may_fetch_more && fetched != needed) {
        return Err(format!("prefetch chose {fetched:#?}\nand init {needed:#?}"));
    }
    if needed.is_empty() {
        return Ok(true);
    }

    let bundle = outside.path("bundle.tar").display().to_string();
    succeeded("export", outside.run(&["export", "--output", &bundle, &case.target]).await)?;
    succeeded("import", inside.run(&["import", &bundle]).await)?;
    registry.stop();
    let offline = [&["exec", "--offline", "--", program][..], &INIT].concat();
    succeeded("the offline init", inside.run(&offline).await)?;
    match Installed::on(&inside) {
        installed if installed == expected => Ok(true),
        installed => Err(format!("offline: {installed:#?}\ndirectly: {expected:#?}")),
    }
}

async fn check_cases(program: &str) {
    let number = |name, usual: u64| variable(name).map_or(usual, |text| text.parse().unwrap());
    let (first, count) = (number("PLUGMIRROR_SEED", 0), number("PLUGMIRROR_CASES", 12));
    let language = Language { is_opentofu: program == "tofu", minor: minor_version(program).await };
    let check = async |seed| {
        let case = Case::generate(seed, language);
        let registry = publish(&case).await;
        let outcome = compare(program, &case, &registry).await;
        registry.stop();
        outcome.map_err(|difference| {
            println!("===== seed {seed}: {difference}\n{case}");
            seed
        })
    };
    let outcomes: Vec<_> =
        stream::iter(first..first + count).map(check).buffered(2).collect().await;
    let failed: Vec<u64> = outcomes.iter().filter_map(|outcome| outcome.err()).collect();
    let installed = outcomes.iter().filter(|outcome| **outcome == Ok(true)).count();
    println!(
        "{program}: of {count} cases, {installed} installed alike and {} differed",
        failed.len()
    );
    assert!(failed.is_empty(), "these seeds differ: {failed:?}");
    assert!(installed as u64 >= count / 2, "too few projects could be installed at all");
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn prefetch_chooses_what_terraform_does() {
    check_cases("terraform").await;
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn prefetch_chooses_what_real_opentofu_does() {
    check_cases("tofu").await;
}
