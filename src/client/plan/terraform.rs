//! Resolves a project as `terraform init` would: its modules first, and then its providers.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::fetcher::Fetcher;
use super::planner::Planner;
use super::requirements::{self, MAX_CONCURRENT_READS, moved_to_opentofu, read, report};
use super::{Assumption, git, installed, lock_check, versions};
use crate::base::Error;
use crate::client::project::Target;
use crate::client::project::installed::Installed;
use crate::client::project::search::{Search, SearchResult};
use crate::client::project::terraform::{
    LockEntry, ModuleCall, Needs, Project, RemotePackage, Tool, generic_host,
};
use crate::client::project::terragrunt::{Catalogs, Unit, is_catalog_file};
use crate::ecosystems::common::Wanted;
use crate::ecosystems::terraform::address::{MODULE, PUBLIC_HOSTS, provider_name};
use crate::hcl::on_large_stack;
use crate::registry::candidates;

/// The limit on the remote sources of a target's stacks, which are all in memory at once.
const MAX_CATALOG_BYTES: usize = 512 << 20;

pub async fn plan(planner: &Planner<'_>, target: &Target) {
    let fetcher = &Fetcher::new(planner, true);
    let default_host = planner.options.default_host;
    let environment = &planner.mirror.config.inputs.environment;
    let search = match target {
        Target::Reference(reference) => {
            let wanted = Wanted::from(reference.clone());
            let package = match git::source_of(reference) {
                Some(repository) => RemotePackage::Git(repository),
                None if reference.kind == MODULE => RemotePackage::Registry(wanted),
                None => return planner.package(wanted, Vec::new()).await,
            };
            // Wrap a module or repository in a project that calls it, to fetch its needs too.
            let [_, opentofu] = PUBLIC_HOSTS;
            let tool = Tool::new(reference.scope.as_deref() == Some(opentofu), default_host);
            let calls = vec![ModuleCall::new(package, "", &reference.to_string())];
            let needs = Needs { calls, ..Needs::default() };
            let project = Project { needs, tool, ..Project::default() };
            return plan_project(fetcher, project, Installed::default()).await;
        }
        Target::Path(path) => Search::at(path, default_host, environment),
        Target::Command(command) => Search::of_command(command, environment),
    };
    let search =
        search.with_unserved_hosts(unserved_hosts(planner)).excluding(planner.options.exclude);
    let Some(found) = find_projects(fetcher, &search).await else { return };
    report(planner, found.problems);
    planner.note_excluded(found.excluded_by);
    let units = stream::iter(found.remote_units).map(|remote| read_unit(fetcher, remote));
    let units = units.buffer_unordered(MAX_CONCURRENT_READS).filter_map(std::future::ready);
    let projects = stream::iter(found.projects).chain(units).collect::<Vec<_>>().await;
    let plan_one = async |found: Project| {
        // A bundle is for another machine, so only a command can rely on what this one has.
        let installed = match target {
            Target::Command(_) => installed::of(planner, &found).await,
            Target::Path(_) | Target::Reference(_) => Installed::default(),
        };
        let name = found.name.clone();
        planner.for_project(name, Box::pin(plan_project(fetcher, found, installed))).await
    };
    stream::iter(projects).for_each_concurrent(MAX_CONCURRENT_READS, plan_one).await;
}

fn unserved_hosts(planner: &Planner<'_>) -> Vec<&'static str> {
    let is_served = |host| {
        let name = provider_name(Some(host), "hashicorp/null");
        name.is_ok_and(|name| !candidates(&planner.lookup.context, &name).is_empty())
    };
    PUBLIC_HOSTS.into_iter().filter(|host| !is_served(host)).collect()
}

/// Finds a target's projects. A remote component of a Terragrunt stack can itself be a stack, and
/// can use local files. So the search repeats, fetching components, until it finds no new one.
async fn find_projects(fetcher: &Fetcher<'_>, search: &Search) -> Option<SearchResult> {
    let planner = fetcher.planner;
    let mut catalogs = Catalogs::new();
    let mut total = 0;
    loop {
        let (search, known) = (search.clone(), catalogs.clone());
        let found = read(planner, move || search.run(&known)).await?;
        let mut new = BTreeMap::<String, BTreeMap<&str, &ModuleCall>>::new();
        let is_new = |call: &&ModuleCall| !catalogs.contains_key(&call.package.key());
        for call in found.components.iter().filter(is_new) {
            new.entry(call.package.key()).or_default().insert(&call.file, call);
        }
        if new.is_empty() {
            return Some(found);
        }
        let fetches = stream::iter(new).map(async |(name, calls)| {
            // On failure, try the next call too, so that every file with a bad source is reported.
            for call in calls.into_values() {
                if let Some(fetched) = fetcher.fetch(call, is_catalog_file).await {
                    return (name, Some(fetched));
                }
            }
            (name, None)
        });
        let mut fetches = std::pin::pin!(fetches.buffer_unordered(MAX_CONCURRENT_READS));
        while let Some((name, fetched)) = fetches.next().await {
            total += fetched.as_ref().map_or(0, |(_, size)| *size);
            if total > MAX_CATALOG_BYTES {
                return planner.record(Err(Error::malformed(format!(
                    "with {name}, the sources of the stacks come to more than 512 MiB; name fewer stacks at once"
                ))));
            }
            catalogs.insert(name, fetched.map(|(root, _)| root));
        }
    }
}

/// Plans a Terragrunt unit's remote source, and reads the resulting project. If the source cannot
/// be fetched, the unit's own files and its lock file are still read.
async fn read_unit(fetcher: &Fetcher<'_>, unit: Unit) -> Option<Project> {
    let call = unit.call.as_ref()?;
    let package =
        fetcher.planner.for_project(unit.folder.to_string(), Box::pin(fetcher.module(call))).await;
    read(fetcher.planner, move || on_large_stack(|| unit.project(package.as_ref()))).await
}

/// Plans a project's modules and providers. A provider is fetched in its locked version, if any.
/// What is `installed` is left out.
async fn plan_project(fetcher: &Fetcher<'_>, project: Project, installed: Installed) {
    let planner = fetcher.planner;
    let Project { name, mut needs, mut locked, tool, vendored, .. } = project;
    needs.calls.retain(|call| !installed.has_module(call));
    let is_on_default_host =
        |wanted: &Wanted| wanted.reference.scope.as_ref() == Some(&tool.default_host);
    let calls_default_host = needs.calls.iter().any(|call| match &call.package {
        RemotePackage::Registry(module) => is_on_default_host(module),
        RemotePackage::Git(_) => false,
    });
    let real_host = requirements::generic_host_of(planner, &needs);
    let mut wanted = requirements::providers(fetcher, needs, &tool).await;
    locked.retain(|entry| !vendored.contains(&entry.address()));
    for provider in vendored.iter().filter(|provider| wanted.remove(*provider).is_some()) {
        planner
            .warn(format!("{provider} is left out, because {name} has it in terraform.d/plugins"));
    }
    if let Some(reason) = tool.reason.clone()
        && (calls_default_host || wanted.values().any(is_on_default_host))
    {
        planner.assume(Assumption { host: tool.default_host.clone(), reason, project: name });
    }
    if tool.is_opentofu {
        let inherited = inherited_locks(&locked, &tool).into_iter();
        locked.extend(inherited.filter(|entry| wanted.contains_key(&entry.address())));
    }
    // A lock file that is named by itself has no configuration, so its own constraints count.
    let is_lock_file_alone = tool.default_host.is_empty();
    let mut upgrades = Vec::new();
    for entry in &locked {
        let version = entry.reference.versions.exact().unwrap_or_default();
        match wanted.get(&entry.address()) {
            Some(provider) if !provider.allows(&version) => planner.warn(format!(
                "the lock file has {}, but the configuration wants {}; both are fetched",
                entry.reference,
                provider.constraint.as_ref().map_or("", |constraint| &constraint.text)
            )),
            _ => {
                let recorded = || entry.wanted().ok().filter(|_| is_lock_file_alone);
                let provider = wanted.remove(&entry.address()).or_else(recorded);
                let provider = provider.filter(|_| planner.options.upgrades);
                upgrades.extend(provider.map(|provider| (provider, version)));
            }
        }
    }
    locked.retain(|entry| !installed.has_provider(&entry.reference.clone().into()));
    wanted.retain(|_, provider| !installed.has_provider(provider));
    let at_real_host = |mut provider: Wanted| {
        generic_host::resolve(&mut provider.reference, real_host.as_deref());
        provider
    };
    let upgrades =
        upgrades.into_iter().map(|(it, locked)| plan_upgrade(planner, at_real_host(it), locked));
    let has_named_platforms = !planner.options.platforms.is_empty();
    let locked = locked.into_iter().map(|entry| {
        // Hashes for only some platforms are checked only if the user has named the platforms.
        let is_checked = has_named_platforms || lock_check::covers_all_platforms(&entry.hashes);
        let hashes = if is_checked { entry.hashes } else { Vec::new() };
        planner.package(at_real_host(entry.reference.into()), hashes)
    });
    let unlocked =
        wanted.into_values().map(|provider| planner.package(at_real_host(provider), Vec::new()));
    tokio::join!(join_all(locked.chain(unlocked)), join_all(upgrades));
}

/// Plans the version that `init -upgrade` would take in place of the `locked` one. If that is the
/// locked version itself, it is left to its lock entry, whose hashes it must match.
async fn plan_upgrade(planner: &Planner<'_>, wanted: Wanted, locked: String) {
    let mirror = planner.mirror;
    let platform = planner.options.platforms.first().map(String::as_str);
    let choose = async |lookup: &_| {
        let release = versions::choose(mirror, lookup, &wanted, platform).await?;
        Ok((release, versions::last_listed(mirror, lookup, &wanted).await))
    };
    let Some((release, listed)) = planner.step(choose).await else { return };
    let listed = listed.iter().map(String::as_str).chain([release.version()]);
    if let Some(newest) = wanted.pick(&Vec::from_iter(listed), false)
        && newest != release.version()
        && mirror.config.offline
    {
        planner.warn(format!(
            "`init -upgrade` will get {release}, as {newest} is not held; run `prefetch --upgrade`"
        ));
    }
    if release.version() != locked {
        planner.package(wanted, Vec::new()).await;
    }
}

/// The lock entries that OpenTofu derives from Terraform's: it keeps the locked versions of
/// HashiCorp's providers. OpenTofu builds those providers itself, so the hashes do not carry over.
fn inherited_locks(locked: &[LockEntry], tool: &Tool) -> Vec<LockEntry> {
    let hashicorp = locked.iter().filter(|entry| entry.reference.name.starts_with("hashicorp/"));
    let moved = hashicorp.filter_map(|entry| {
        let reference = moved_to_opentofu(&entry.reference, tool)?;
        Some(LockEntry { reference, hashes: Vec::new(), ..entry.clone() })
    });
    let already_locked = BTreeSet::from_iter(locked.iter().map(LockEntry::address));
    moved.filter(|entry| !already_locked.contains(&entry.address())).collect()
}
