use std::ffi::OsString;
use std::path::Path;

use super::{Catalogs, Invocation};
use crate::client::project::NotMirrored;
use crate::client::project::remote_sources::remote_sources;
use crate::client::project::search::{Search, SearchResult};
use crate::client::project::terraform::{GitSource, ModuleCall, RemotePackage, VfsPath};
use crate::config::Environment;

const CASES: &str = include_str!("cases.txt");

/// Writes `files` into a temporary folder. A line `--- PATH` starts each file.
fn project(files: &str) -> tempfile::TempDir {
    let top = tempfile::tempdir().unwrap();
    for file in files.split("\n--- ").skip(1) {
        let (path, content) = file.split_once('\n').unwrap_or((file, ""));
        let path = top.path().join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, format!("{content}\n")).unwrap();
    }
    top
}

fn search(files: &str) -> SearchResult {
    Search::at(project(files).path(), None, &Environment::default()).run(&Catalogs::new()).unwrap()
}

fn words(line: &str) -> Vec<OsString> {
    line.split(' ').map(OsString::from).collect()
}

#[test]
fn each_unit_has_the_source_that_terragrunt_gives_it() {
    let found = search(CASES);
    assert_eq!((found.problems.mistakes, found.problems.not_mirrored), (vec![], vec![]));
    let revision = |package| match package {
        RemotePackage::Git(repository) => repository.revision.unwrap(),
        RemotePackage::Registry(module) => panic!("{module}"),
    };
    let mut revisions: Vec<String> =
        found.remote_units.into_iter().map(|unit| revision(unit.call.unwrap().package)).collect();
    let mut expected: Vec<&str> =
        CASES.split("# ==> ").skip(2).map(|rest| rest.split(['\n', '"']).next().unwrap()).collect();
    revisions.sort();
    expected.sort();
    assert_eq!(revisions, expected);
}

#[test]
fn cycles_end_and_are_reported() {
    let found = search(
        r#"
--- .git/HEAD
--- a/terragrunt.stack.hcl
stack "b" {
  source = "${get_repo_root()}/b"
  path   = "b"
}
--- b/terragrunt.stack.hcl
stack "a" {
  source = "${get_repo_root()}/a"
  path   = "a"
}
--- c/terragrunt.hcl
locals { own = read_terragrunt_config("terragrunt.hcl").locals.own }
terraform { source = local.own }"#,
    );
    assert!(found.problems.mistakes[0].contains("see whether one contains itself"));
    assert!(found.problems.not_mirrored[0].reason.contains("refers to itself"));
}

#[test]
fn the_command_line_sets_folder_tool_and_features() {
    let invocation = |line| Invocation::new(&Environment::default(), None, &words(line));
    let top = project("");
    let runs_tofu = |invocation: &Invocation, binary| {
        let tools = invocation.tools(binary, &VfsPath::on_disk(top.path()).unwrap());
        tools.iter().all(|tool| tool.is_opentofu)
    };
    let all = invocation(
        "terragrunt run --all --working-dir=live -tf-path /bin/tofu --feature a=1 -- -a",
    );
    assert_eq!((all.working_folder(), all.feature("a")), ("live".into(), Some("1")));
    assert!(all.is_recursive() && runs_tofu(&all, Some("terraform")));

    let one = invocation("terragrunt run -- init --all --working-dir x");
    assert_eq!(one.working_folder(), Path::new("."));
    assert!(!one.is_recursive() && !runs_tofu(&one, None) && runs_tofu(&one, Some("tofu")));
}

#[test]
fn a_command_has_the_sources_of_its_own_project() {
    let top = project(
        r#"
--- terragrunt.hcl
terraform { source = "tfr:///o/unit/aws" }
--- main.tf
module "a" { source = "git::https://me:pw@Git.test:443/a.git//sub?ref=v1" }
module "b" { source = "o/module/aws" }
module "c" { source = "s3::https://bucket.test/c.zip" }
--- below/terragrunt.stack.hcl
unit "d" {
  source = "git@git.test:d.git"
  path   = "d"
}"#,
    );
    let sources = |line: &str| {
        let command = words(&line.replace("TOP", &top.path().to_string_lossy()));
        let name = |file: &str| file.rsplit('/').next().unwrap().to_owned();
        let describe = |ModuleCall { package, file, is_tfr, .. }| match package {
            RemotePackage::Git(GitSource { url, raw_url, .. }) => {
                format!("{} {} {}", name(&file), url.host_str().unwrap(), raw_url.reveal())
            }
            RemotePackage::Registry(module) => format!("{} {module} {is_tfr}", name(&file)),
        };
        let found = remote_sources(&command, &Environment::default());
        let other = |each: &NotMirrored| format!("{} {}", name(&each.file), each.source);
        let others = found.not_mirrored.iter().map(other);
        Vec::from_iter(found.calls.into_iter().map(describe).chain(others))
    };
    let all = [
        "terragrunt.stack.hcl git.test ssh://git@git.test/d.git",
        "terragrunt.hcl module:registry.opentofu.org/o/unit/aws true",
        "main.tf git.test https://me:pw@Git.test:443/a.git",
        "main.tf module:registry.opentofu.org/o/module/aws false",
        "main.tf s3::https://bucket.test/c.zip",
    ];
    assert_eq!(sources("terragrunt run --all --tf-path tofu --working-dir TOP init"), all);
    assert_eq!(sources("terragrunt --tf-path tofu --working-dir TOP init"), all[1..]);
    assert_eq!(sources("tofu -chdir=TOP init"), all[2..]);
}
