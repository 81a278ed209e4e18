//! From targets to files: resolves them as the clients would, and follows their dependencies.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::Semaphore;

use super::progress::Progress;
use super::projects::{self, Project};
use super::{Target, Targets};
use crate::base::error::{Error, Result};
use crate::base::reference::{Kind, Reference};
use crate::base::{blocking, version};
use crate::cli::{COMMAND_DEADLINE, output};
use crate::mirror::{File, Lookup, Name, Pin, Release};
use crate::protocols::terraform::project::{Needs, is_configuration};
use crate::protocols::{packages, terraform};
use crate::store::PinName;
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

pub fn name_of(reference: &Reference) -> Result<Name> {
    if reference.is_glob() {
        return Err(Error::malformed(format!("{reference} is a glob; name one package")));
    }
    (packages(reference.kind).name)(reference.scope.as_deref(), &reference.name)
}

/// The release that a client would take: the newest that fits, a prerelease only failing others.
pub async fn choose(lookup: &Lookup, reference: &Reference) -> Result<Release> {
    let (kind, name, wanted) = (packages(reference.kind), name_of(reference)?, &reference.versions);
    let exact = match wanted.exact() {
        Some(version) => Some(match (kind.release)(lookup, &name, &version).await {
            Ok(release)
                if lookup.is_offline()
                    && lookup.installable(&release.package, &release.listed).await?.is_empty() =>
            {
                Err(lookup.absent(&release.file(""), ""))
            }
            outcome => outcome,
        }),
        None => None,
    };
    // `1.0.0` also stands for `1.0.0+build`, which only the list can show.
    if let Some(outcome) = exact
        .clone()
        .filter(|outcome| !outcome.as_ref().is_err_and(|error| error.code.is_absence()))
    {
        return outcome;
    }
    let catalogue = lookup.catalogue(&name).await?;
    let listed = || {
        catalogue
            .versions
            .iter()
            .map(|version| &version.listed)
            .filter(|listed| !(kind.is_yanked)(listed))
            .map(|listed| listed.version.as_str())
    };
    let newest = |fits: &dyn Fn(&str) -> bool| {
        listed().filter(|version| fits(version)).max_by_key(|version| version::sort_key(version))
    };
    // Terraform never takes a prerelease unasked; the other clients do.
    let takes_prereleases = !reference.kind.has_hosts();
    match newest(&|version| wanted.selects(version))
        .or_else(|| newest(&|version| takes_prereleases && wanted.covers(version)))
    {
        Some(version) => (kind.release)(lookup, &name, version).await,
        None => exact.unwrap_or_else(|| {
            let withheld = catalogue.withheld.iter().filter(|(version, _)| wanted.covers(version));
            let reason = withheld
                .max_by_key(|(version, _)| version::sort_key(version))
                .map(|(_, reason)| reason.clone());
            let have = newest(&|_| true)
                .map_or("it lists none".to_owned(), |version| format!("its newest is {version}"));
            Err(reason
                .unwrap_or_else(|| lookup.absent(reference, &format!("no version fits; {have}"))))
        }),
    }
}

pub struct Planner<'a> {
    lookup: &'a Lookup,
    mode: Mode,
    targets: &'a Targets,
    turns: Semaphore,
    progress: Progress,
    /// The releases whose dependencies have been followed.
    followed: Mutex<HashSet<String>>,
    plan: Mutex<Plan>,
}

impl<'a> Planner<'a> {
    /// With no platform among `targets`, every held one is meant.
    pub fn new(lookup: &'a Lookup, mode: Mode, targets: &'a Targets) -> Planner<'a> {
        Planner {
            lookup,
            mode,
            targets,
            turns: Semaphore::new(AT_ONCE),
            progress: Progress::default(),
            followed: Mutex::default(),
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
            Target::Reference(module) if module.kind == Kind::Module => {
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
        let file = self.step(async |lookup| choose(lookup, reference).await).await?.file("");
        let pin = self.file(&file, &[]).await?;
        let (root, default_host, subject) = (
            format!("{}/{subdir}", terraform::subdir(&pin.offer)),
            default_host.to_owned(),
            file.reference(),
        );
        self.step(async |lookup| {
            let files = lookup
                .files_inside(&pin, is_configuration)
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
        let kind = packages(reference.kind);
        async move {
            let resolve = async |lookup: &Lookup| {
                let release = choose(lookup, &reference).await?;
                let variants = match &self.targets.platforms {
                    _ if !kind.has_platforms => vec![String::new()],
                    named if named.is_empty() => {
                        lookup.installable(&release.package, &release.listed).await?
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
            let files: Vec<File> = variants.iter().map(|variant| release.file(variant)).collect();
            let mut pins =
                join_all(files.iter().map(|file| self.file(file, locked))).await.into_iter();
            variants.retain(|_| pins.next().flatten().is_some());
            let is_new = |followed: &mut HashSet<String>| {
                followed.len() < MOST_RELEASES
                    && followed.insert(release.file("").pin_name().key().to_string())
            };
            if variants.is_empty() || !is_new(&mut self.followed.lock()) {
                return;
            }
            let companions = async |lookup: &Lookup| {
                (kind.companions)(lookup, &release, &variants)
                    .await
                    .map_err(|error| error.about(release.file("")))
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
        let mut versions = self
            .lookup
            .catalogue(&newest.package.name)
            .await
            .map(|catalogue| catalogue.versions)
            .unwrap_or_default();
        versions.retain(|version| reference.versions.selects(&version.listed.version));
        versions.sort_by_cached_key(|version| {
            std::cmp::Reverse(version::sort_key(&version.listed.version))
        });
        let mut covered: HashSet<String> = covered.iter().cloned().collect();
        versions.retain(|version| {
            version.held.iter().filter(|variant| covered.insert((*variant).clone())).count() > 0
        });
        let exactly = |version: &crate::mirror::Version| {
            let mut exact = reference.clone();
            exact.versions = version.listed.version.parse().ok()?;
            Some(exact)
        };
        versions.iter().filter_map(exactly).collect()
    }

    /// `locked` are a lock file's hashes, of which the file must have one.
    async fn file(&self, file: &File, locked: &[String]) -> Option<Arc<Pin>> {
        self.step(async |lookup| {
            let bar = (self.mode == Mode::Fetch).then(|| self.progress.bar(file.to_string()));
            let report = |received, size: Option<u64>| {
                bar.iter().for_each(|bar| bar.update(|state| (state.set_pos(received), size.map(|size| state.set_len(size))).0));
            };
            let (pin, outcome) = lookup.open(file, None).await?.stored(report).await?;
            drop(bar);
            let own: Vec<String> = pin.h1.iter().cloned().chain([format!("zh:{}", pin.sha256)]).collect();
            // A lock file without `zh:` knows only the platforms that it was made on.
            let knows_all = locked.iter().any(|hash| hash.starts_with("zh:"));
            let must_match = knows_all || !self.targets.platforms.is_empty();
            if must_match && !locked.is_empty() && !own.iter().any(|hash| locked.contains(hash)) {
                let advice = match knows_all {
                    true => "upstream may have changed the release".to_owned(),
                    false => format!("if it was made on other platforms only, run `terraform providers lock -platform={}`", file.variant),
                };
                return Err(Error::verification(format!("{file} contradicts the lock file, which has neither {}; {advice}", own.join(" nor "))));
            }
            let (name, downloaded) = (file.pin_name(), outcome == Outcome::Miss);
            if self.mode == Mode::Fetch {
                lookup.keep(file, &pin).await?;
                if self.followed.lock().insert(format!("said {}", name.key())) {
                    self.progress.say(format!("{:10} {file}, {}", if downloaded { "downloaded" } else { "held" }, output::size(pin.size)));
                }
            }
            let (reference, platform) = (file.reference(), file.variant.clone());
            self.plan.lock().files.push(Planned { name, reference, platform, sha256: pin.sha256, size: pin.size, downloaded });
            Ok(pin)
        })
        .await
    }
}
