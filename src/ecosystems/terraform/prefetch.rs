//! Resolves a project as `terraform init` would: its modules first, and then its providers.

use std::collections::{BTreeMap, HashSet};

use futures_util::future::join_all;

use super::address::{MODULE, PUBLIC_HOSTS};
use super::project::{Needs, is_configuration};
use super::projects::{self, Project};
use super::{exec, lock, modules};
use crate::archive;
use crate::artifacts::Pin;
use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::base::reference::Reference;
use crate::ecosystems::common::Target;
use crate::ecosystems::common::planner::{MOST_RELEASES, Planner};
use crate::mirror::Mirror;

pub async fn plan(planner: &Planner<'_>, target: &Target) {
    let [terraform, opentofu] = PUBLIC_HOSTS;
    let default_host = planner.options.default_host.map(str::to_owned);
    let found = match target {
        // A module counts as a project that calls it, so that what it needs is fetched too.
        Target::Reference(module) if module.kind == MODULE => {
            let own_host =
                if module.scope.as_deref() == Some(opentofu) { opentofu } else { terraform };
            Ok(vec![Project {
                needs: Needs { modules: vec![(module.clone(), String::new())], ..Needs::default() },
                default_host: default_host.unwrap_or_else(|| own_host.to_owned()),
                locked: Vec::new(),
            }])
        }
        Target::Reference(provider) => return planner.package(provider.clone(), None).await,
        Target::Path(path) => {
            let path = path.clone();
            blocking(move || projects::at(&path, default_host.as_deref()).map_err(Error::malformed))
                .await
        }
        Target::Command(command) => {
            let (folder, host) =
                (exec::folder_of(command), exec::is_tofu(command).then_some(opentofu));
            blocking(move || Ok(vec![projects::in_folder(&folder, host)])).await
        }
    };
    join_all(planner.note(found).into_iter().flatten().map(|found| project(planner, found))).await;
}

fn address(provider: &Reference) -> String {
    format!("{}/{}", provider.scope.as_deref().unwrap_or_default(), provider.name).to_lowercase()
}

async fn project(planner: &Planner<'_>, Project { needs, locked, default_host }: Project) {
    let mut wanted = follow_modules(planner, needs, &default_host).await;
    for entry in &locked {
        let version = entry.reference.versions.exact().unwrap_or_default();
        match wanted.get(&address(&entry.reference)) {
            Some(provider) if !provider.versions.covers(&version) => planner.warn(format!(
                "the lock file has {}, but the configuration wants {}; both are fetched",
                entry.reference, provider.versions
            )),
            _ => drop(wanted.remove(&address(&entry.reference))),
        }
    }
    let has_named_platforms = !planner.options.platforms.is_empty();
    let locked = locked.into_iter().map(|entry| {
        planner.package(entry.reference, lock::demand(&entry.hashes, has_named_platforms))
    });
    let unlocked = wanted.into_values().map(|provider| planner.package(provider, None));
    join_all(locked.chain(unlocked)).await;
}

/// Plans every module that `root` leads to. Returns the providers that they need, by address, each
/// with the constraints of all of them, since one version must satisfy them all.
async fn follow_modules(
    planner: &Planner<'_>,
    root: Needs,
    default_host: &str,
) -> BTreeMap<String, Reference> {
    let (mut providers, mut visited) = (BTreeMap::<String, Reference>::new(), HashSet::new());
    let mut level = vec![root];
    while !level.is_empty() {
        let mut calls = Vec::new();
        for needs in level {
            for mistake in &needs.mistakes {
                planner.note::<()>(Err(Error::malformed(mistake)));
            }
            needs.not_mirrored.into_iter().for_each(|source| planner.not_mirrored(source));
            for provider in needs.providers {
                let versions = provider.versions.clone();
                providers
                    .entry(address(&provider))
                    .and_modify(|all| all.versions = all.versions.and(&versions))
                    .or_insert(provider);
            }
            calls.extend(needs.modules.into_iter().filter(|(module, subdir)| {
                visited.len() < MOST_RELEASES && visited.insert(format!("{module}//{subdir}"))
            }));
        }
        let called = calls.iter().map(|(call, subdir)| module(planner, call, subdir, default_host));
        level = join_all(called).await.into_iter().flatten().collect();
    }
    providers
}

/// Plans one module, and reads what its folder `subdir` needs in turn.
async fn module(
    planner: &Planner<'_>,
    reference: &Reference,
    subdir: &str,
    default_host: &str,
) -> Option<Needs> {
    let release = planner.release(reference).await?;
    let pin = planner.artifact(&release.artifact(""), None).await?;
    let root = format!("{}/{subdir}", modules::subdir(&pin.offer));
    let read = needs_of(planner.mirror, &pin, root, default_host.to_owned());
    let mut needs =
        planner.step(async |_| read.await.map_err(|error| error.about(&release))).await?;
    let files = needs.not_mirrored.iter_mut().map(|source| &mut source.file);
    for text in needs.mistakes.iter_mut().chain(files) {
        *text = format!("{release}: {text}");
    }
    Some(needs)
}

async fn needs_of(mirror: &Mirror, pin: &Pin, root: String, default_host: String) -> Result<Needs> {
    let archive = mirror.store.open_file(pin.sha256, pin.size).await?.ok_or_else(|| {
        Error::store(format!("{} was evicted before it could be read", pin.offer.filename))
    })?;
    let limit = mirror.config.limits.document;
    blocking(move || {
        let files = archive::read_files(archive.file(), is_configuration, limit)
            .map_err(|cause| Error::upstream(format!("cannot read its files: {cause}")))?;
        let in_folder = |folder: &str| {
            let is_inside =
                |path: &str| path.rsplit_once('/').map_or("", |(parent, _)| parent) == folder;
            Ok(files.iter().filter(|(path, _)| is_inside(path)).cloned().collect())
        };
        Ok(Needs::gather(root.trim_start_matches('/'), &default_host, in_folder))
    })
    .await
}
