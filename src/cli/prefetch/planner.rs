//! From targets to files: resolves them as the clients would, and follows their dependencies.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::Semaphore;

use super::choice::choose;
use super::lock::Lock;
use super::progress::Progress;
use super::projects::{self, Project};
use super::{Target, Targets};
use crate::artifacts::{Artifact, Pin};
use crate::base::error::{Error, Result};
use crate::base::reference::Reference;
use crate::base::{blocking, version};
use crate::cli::{COMMAND_DEADLINE, output};
use crate::ecosystems::terraform::project::{Needs, is_configuration};
use crate::ecosystems::{packages, terraform};
use crate::lookup::Lookup;
use crate::mirror::Mirror;
use crate::registry::Release;
use crate::store::{Key, PinName};
use crate::telemetry::Outcome;
use crate::verify::Digest;

const AT_ONCE: usize = 6;
/// Dependencies come from upstream, which could make them endless.
const MOST_RELEASES: usize = 100_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Download what is missing, and spare it all from eviction.
    Fetch,
    /// Only find out, offline, which held files the targets come to.
    Survey,
}

#[derive(Default, Serialize)]
pub struct Plan {
    pub files: Vec<Planned>,
    pub failures: Vec<Missing>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct Planned {
    #[serde(skip)]
    pub name: PinName,
    pub reference: String,
    pub platform: String,
    pub sha256: Digest,
    pub size: u64,
    pub downloaded: bool,
}

#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct Missing {
    pub error: String,
    pub code: &'static str,
}

pub struct Planner<'a> {
    mirror: &'a Mirror,
    lookup: &'a Lookup,
    mode: Mode,
    targets: &'a Targets,
    turns: Semaphore,
    progress: Progress,
    /// The releases whose dependencies have been followed.
    followed: Mutex<HashSet<Key>>,
    /// Targets take turns at a file, so that each fill is judged by one lock file, its own.
    /// The flag says whether the file has been reported.
    files: Mutex<HashMap<Key, Arc<tokio::sync::Mutex<bool>>>>,
    plan: Mutex<Plan>,
}

impl<'a> Planner<'a> {
    /// With no platform among `targets`, every held one is meant.
    pub fn new(
        mirror: &'a Mirror,
        lookup: &'a Lookup,
        mode: Mode,
        targets: &'a Targets,
    ) -> Planner<'a> {
        Planner {
            mirror,
            lookup,
            mode,
            targets,
            turns: Semaphore::new(AT_ONCE),
            progress: Progress::default(),
            followed: Mutex::default(),
            files: Mutex::default(),
            plan: Mutex::default(),
        }
    }

    /// Goes on past every failure.
    pub async fn run(self, targets: Vec<Target>) -> Plan {
        join_all(targets.into_iter().map(|target| self.target(target))).await;
        let mut plan = self.plan.into_inner();
        plan.files.sort_by(|a, b| (&a.name, b.downloaded).cmp(&(&b.name, a.downloaded)));
        plan.files.dedup_by(|a, b| a.name == b.name);
        plan.failures.sort();
        plan.failures.dedup();
        plan.warnings.sort();
        plan.warnings.dedup();
        plan
    }

    fn note<T>(&self, outcome: Result<T>) -> Option<T> {
        outcome
            .map_err(|error| {
                self.plan
                    .lock()
                    .failures
                    .push(Missing { error: error.to_string(), code: error.code.name() })
            })
            .ok()
    }

    /// One step, with a deadline that starts when its turn comes.
    async fn step<T>(&self, work: impl AsyncFnOnce(&Lookup) -> Result<T>) -> Option<T> {
        let _turn = self.turns.acquire().await;
        self.note(work(&self.lookup.detached(COMMAND_DEADLINE)).await)
    }

    async fn target(&self, target: Target) {
        let default_host = self.targets.default_host.clone();
        let found = match target {
            Target::Reference(module) if module.kind == terraform::MODULE => {
                let is_opentofu = module.scope.as_deref() == Some(terraform::PUBLIC_HOSTS[1]);
                let default_host = default_host.unwrap_or_else(|| {
                    terraform::PUBLIC_HOSTS[usize::from(is_opentofu)].to_owned()
                });
                Ok(vec![Project {
                    needs: Needs { modules: vec![(module, String::new())], ..Needs::default() },
                    default_host,
                    locked: Vec::new(),
                }])
            }
            Target::Reference(reference) => return self.package(reference, &[]).await,
            Target::Path(path) => {
                blocking(move || {
                    projects::at(&path, default_host.as_deref()).map_err(Error::malformed)
                })
                .await
            }
            Target::Project(folder) => {
                blocking(move || Ok(vec![projects::in_folder(&folder, default_host.as_deref())]))
                    .await
            }
        };
        join_all(self.note(found).into_iter().flatten().map(|project| self.project(project))).await;
    }

    /// Modules come first: a provider must satisfy all of them at once.
    async fn project(&self, Project { needs, locked, default_host }: Project) {
        let (mut wanted, mut visited) = (BTreeMap::<String, Reference>::new(), HashSet::new());
        let address = |reference: &Reference| {
            format!("{}/{}", reference.scope.as_deref().unwrap_or_default(), reference.name)
                .to_lowercase()
        };
        let mut level = vec![needs];
        while !level.is_empty() {
            let mut calls = Vec::new();
            for needs in level {
                for mistake in &needs.mistakes {
                    self.note::<()>(Err(Error::malformed(mistake)));
                }
                let bypasses = needs.unmirrored.iter().map(|call| {
                    format!("{call} is not from a registry, so it is fetched past the mirror")
                });
                self.plan.lock().warnings.extend(bypasses);
                for provider in needs.providers {
                    let versions = provider.versions.clone();
                    wanted
                        .entry(address(&provider))
                        .and_modify(|all| all.versions = all.versions.and(&versions))
                        .or_insert(provider);
                }
                calls.extend(needs.modules.into_iter().filter(|(module, subdir)| {
                    visited.len() < MOST_RELEASES && visited.insert(format!("{module}//{subdir}"))
                }));
            }
            level = join_all(
                calls.iter().map(|(module, subdir)| self.module(module, subdir, &default_host)),
            )
            .await
            .into_iter()
            .flatten()
            .collect();
        }
        for entry in &locked {
            let version = entry.reference.versions.exact().unwrap_or_default();
            match wanted.get(&address(&entry.reference)) {
                Some(provider) if !provider.versions.covers(&version) => {
                    self.plan.lock().warnings.push(format!(
                        "the lock file has {}, but the configuration wants {}; both are fetched",
                        entry.reference, provider.versions
                    ));
                }
                _ => drop(wanted.remove(&address(&entry.reference))),
            }
        }
        let locked =
            locked.iter().map(|entry| self.package(entry.reference.clone(), &entry.hashes));
        join_all(locked.chain(wanted.into_values().map(|provider| self.package(provider, &[]))))
            .await;
    }

    async fn module(
        &self,
        reference: &Reference,
        subdir: &str,
        default_host: &str,
    ) -> Option<Needs> {
        let file = self
            .step(async |lookup| choose(self.mirror, lookup, reference).await)
            .await?
            .artifact("");
        let pin = self.file(&file, &[]).await?;
        let (root, default_host, subject) = (
            format!("{}/{subdir}", terraform::subdir(&pin.offer)),
            default_host.to_owned(),
            file.reference(),
        );
        self.step(async |_| {
            let files = files_inside(self.mirror, &pin, is_configuration)
                .await
                .map_err(|error| error.about(&file))?;
            let in_folder = move |folder: &str| {
                Ok(files
                    .iter()
                    .filter(|(path, _)| {
                        path.rsplit_once('/').map_or("", |(parent, _)| parent) == folder
                    })
                    .cloned()
                    .collect())
            };
            let mut needs = blocking(move || {
                Ok(Needs::gather(root.trim_start_matches('/'), &default_host, in_folder))
            })
            .await?;
            needs
                .mistakes
                .iter_mut()
                .chain(&mut needs.unmirrored)
                .for_each(|text| *text = format!("{subject}: {text}"));
            Ok(needs)
        })
        .await
    }

    fn package<'b>(&'b self, reference: Reference, locked: &'b [String]) -> LocalBoxFuture<'b, ()> {
        async move {
            let Some(kind) = self.note(packages(reference.kind)) else { return };
            let resolve = async |lookup: &Lookup| {
                let release = choose(self.mirror, lookup, &reference).await?;
                let variants = match &self.targets.platforms {
                    _ if !kind.has_platforms => vec![String::new()],
                    named if named.is_empty() => {
                        self.mirror.registry.held_variants(lookup, &release).await?
                    }
                    named => named.clone(),
                };
                Ok((release, variants))
            };
            let Some((release, mut variants)) = self.step(resolve).await else { return };
            if kind.has_platforms
                && self.targets.platforms.is_empty()
                && reference.versions.exact().is_none()
            {
                for older in self.newest_for_other_platforms(&reference, &release, &variants).await
                {
                    self.package(older, locked).await;
                }
            }
            let files: Vec<Artifact> =
                variants.iter().map(|variant| release.artifact(variant)).collect();
            let mut pins =
                join_all(files.iter().map(|file| self.file(file, locked))).await.into_iter();
            variants.retain(|_| pins.next().flatten().is_some());
            let is_new = |followed: &mut HashSet<Key>| {
                followed.len() < MOST_RELEASES
                    && followed.insert(release.artifact("").pin_name().key())
            };
            if variants.is_empty() || !is_new(&mut self.followed.lock()) {
                return;
            }
            let companions = async |lookup: &Lookup| {
                (kind.companions)(self.mirror, lookup, &release, &variants)
                    .await
                    .map_err(|error| error.about(release.artifact("")))
            };
            join_all(
                self.step(companions)
                    .await
                    .into_iter()
                    .flatten()
                    .map(|dependency| self.package(dependency, &[])),
            )
            .await;
        }
        .boxed_local()
    }

    /// When every held platform is meant: the versions that the platforms not in `covered` would take.
    async fn newest_for_other_platforms(
        &self,
        reference: &Reference,
        newest: &Release,
        covered: &[String],
    ) -> Vec<Reference> {
        let Ok(list) = self.mirror.registry.releases(self.lookup, &newest.package.name).await
        else {
            return Vec::new();
        };
        let mut versions = list.releases.clone();
        versions.retain(|version| reference.versions.selects(&version.entry.version));
        versions.sort_by_cached_key(|version| {
            std::cmp::Reverse(version::sort_key(&version.entry.version))
        });
        let mut covered: HashSet<String> = covered.iter().cloned().collect();
        versions.retain(|version| {
            list.held(version).iter().filter(|variant| covered.insert((*variant).clone())).count()
                > 0
        });
        let exactly = |version: &Release| {
            let mut exact = reference.clone();
            exact.versions = version.entry.version.parse().ok()?;
            Some(exact)
        };
        versions.iter().filter_map(exactly).collect()
    }

    /// `locked` are a lock file's hashes, of which the file must have one.
    async fn file(&self, file: &Artifact, locked: &[String]) -> Option<Arc<Pin>> {
        let turn = Arc::clone(self.files.lock().entry(file.pin_name().key()).or_default());
        let mut is_reported = turn.lock().await;
        self.step(async |lookup| {
            let bar = (self.mode == Mode::Fetch).then(|| self.progress.bar(file.to_string()));
            let report = |received, size: Option<u64>| {
                if let Some(bar) = &bar {
                    size.inspect(|&size| bar.set_length(size));
                    bar.set_position(received);
                }
            };
            let lock = Lock::new(locked, &file.variant, !self.targets.platforms.is_empty());
            let before_pinning = lock.clone();
            let mut checked = file.clone();
            checked.source.check = Some(Arc::new(move |pin| {
                before_pinning.check(pin, "upstream may have changed the release")
            }));
            let (pin, outcome) =
                self.mirror.artifacts.open(lookup, &checked, None).await?.stored(report).await?;
            drop(bar);
            let advice =
                format!("if the lock file is right, run `plugmirror purge {}`", file.reference());
            lock.check(&pin, &advice).map_err(|error| error.about(file))?;
            let (name, downloaded) = (file.pin_name(), outcome == Outcome::Miss);
            if self.mode == Mode::Fetch {
                self.mirror.artifacts.keep(lookup, file, &pin).await?;
                if !std::mem::replace(&mut *is_reported, true) {
                    let verb = if downloaded { "downloaded" } else { "held" };
                    self.progress.say(format!("{verb:10} {file}, {}", output::size(pin.size)));
                }
            }
            self.plan.lock().files.push(Planned {
                reference: file.reference(),
                platform: file.variant.clone(),
                sha256: pin.sha256,
                size: pin.size,
                name,
                downloaded,
            });
            Ok(pin)
        })
        .await
    }
}

/// The files of a held `.tar.gz` whose paths `wanted` picks, up to `limits.document` in all.
async fn files_inside(
    mirror: &Mirror,
    pin: &Pin,
    wanted: fn(&str) -> bool,
) -> Result<Vec<(String, Vec<u8>)>> {
    let opened = mirror.store.open_file(pin.sha256, pin.size).await?;
    let archive = opened.ok_or_else(|| {
        Error::store(format!("{} was evicted before it could be read", pin.offer.filename))
    })?;
    let limit = mirror.config.limits.document;
    blocking(move || {
        crate::archive::read_files(archive.file(), wanted, limit)
            .map_err(|cause| Error::upstream(format!("cannot read its files: {cause}")))
    })
    .await
}
