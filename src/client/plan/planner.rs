//! Resolves references to files as their clients would, follows their dependencies, fetches the
//! files and collects the results in a [`Plan`].

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::report::{Assumption, Plan, PlanFailure, PlannedFile, Progress};
use super::{lock_check, versions};
use crate::artifacts::{Artifact, Pin};
use crate::base::{Error, Reference, Result};
use crate::client::project::NotMirrored;
use crate::config::MAX_SEQUENTIAL_REQUESTS;
use crate::ecosystems::common::Wanted;
use crate::ecosystems::common::platforms::mention_other_platforms;
use crate::ecosystems::packages;
use crate::git::{GitRequest, HeldRefs, Resolved};
use crate::mirror::Mirror;
use crate::registry::Release;
use crate::service::Lookup;
use crate::store::Key;
use crate::telemetry::Outcome;
use crate::upstream::git::CLONE_TIMEOUT;

const MAX_CONCURRENT_STEPS: usize = 6;
const MAX_CONCURRENT_STEPS_AHEAD: usize = 12;
const STEP_TIMEOUT: Duration = Duration::from_secs(60);
/// The limit on releases to follow. Dependencies come from upstream, which could make them endless.
pub const MAX_RELEASES: usize = 100_000;

tokio::task_local! {
    /// The folder of the project being planned, to which failures are attributed.
    static PROJECT: String;
}

#[derive(Clone, Copy)]
pub enum Mode<'a> {
    /// Download what is missing, and protect every planned file from eviction (`prefetch`).
    Fetch(&'a dyn Progress),
    /// Download nothing: the mirror is offline, and the plan lists the held files that are needed.
    ListHeld,
    /// Download what a client is about to ask for, while the user waits (`init` under `exec`).
    Speculative,
}

#[derive(Clone, Copy)]
pub struct PlanOptions<'a> {
    pub mode: Mode<'a>,
    /// The platforms to plan for. Empty means every platform that is held.
    pub platforms: &'a [String],
    /// The registry for addresses that name no host, if the user chose one.
    pub default_host: Option<&'a str>,
    /// The patterns of the folders that are not searched for projects.
    pub exclude: &'a [String],
    /// Beside each locked provider, plan the version that `init -upgrade` would choose.
    pub upgrades: bool,
}

impl<'a> PlanOptions<'a> {
    pub fn new(mode: Mode<'a>, platforms: &'a [String]) -> PlanOptions<'a> {
        PlanOptions { mode, platforms, default_host: None, exclude: &[], upgrades: false }
    }
}

/// Builds a plan. A failure does not stop planning: the method that met it records it in the plan
/// and returns `None`.
pub struct Planner<'a> {
    pub mirror: &'a Mirror,
    pub options: PlanOptions<'a>,
    pub lookup: &'a Lookup,
    permits: Semaphore,
    /// The releases whose dependencies have been followed.
    followed: Mutex<HashSet<Key>>,
    /// A mutex for each file or repository. Projects that want the same file take turns, so that a
    /// fill is checked only against the lock file of the project that started the fill. The `bool`
    /// says whether `Progress::end` has reported the file.
    file_locks: Mutex<HashMap<Key, Arc<tokio::sync::Mutex<bool>>>>,
    plan: Mutex<Plan>,
}

impl<'a> Planner<'a> {
    pub fn new(mirror: &'a Mirror, lookup: &'a Lookup, options: PlanOptions<'a>) -> Planner<'a> {
        let is_ahead = matches!(options.mode, Mode::Speculative);
        let limit = if is_ahead { MAX_CONCURRENT_STEPS_AHEAD } else { MAX_CONCURRENT_STEPS };
        Planner {
            mirror,
            options,
            lookup,
            permits: Semaphore::new(limit),
            followed: Mutex::default(),
            file_locks: Mutex::default(),
            plan: Mutex::default(),
        }
    }

    /// Returns the plan, sorted and deduplicated. Equal failures of several projects are merged.
    pub fn finish(self) -> Plan {
        let mut plan = self.plan.into_inner();
        // A downloaded entry sorts first among duplicates, so that `dedup_by` keeps that entry.
        plan.files.sort_by(|a, b| (&a.name, b.downloaded).cmp(&(&b.name, a.downloaded)));
        plan.files.dedup_by(|a, b| a.name == b.name);
        plan.failures.sort();
        plan.failures.dedup();
        plan.failures.dedup_by(|later, first| {
            let is_same = later.error == first.error;
            first.projects.extend(later.projects.iter().filter(|_| is_same).cloned());
            is_same
        });
        plan.not_mirrored.sort();
        plan.not_mirrored.dedup();
        plan.warnings.extend(plan.not_mirrored.iter().map(NotMirrored::to_string));
        let unused = self.options.exclude.iter().filter(|it| !plan.excluded_by.contains(*it));
        plan.warnings.extend(unused.map(|it| format!("`--exclude {it}` matches no folder")));
        plan.warnings.sort();
        plan.warnings.dedup();
        plan.assumed.sort();
        plan.assumed.dedup();
        plan
    }

    /// Returns the value, or records the error in the plan and returns `None`.
    pub fn record<T>(&self, outcome: Result<T>) -> Option<T> {
        let add = |error: Error| {
            let project = PROJECT.try_with(String::clone).ok().filter(|name| !name.is_empty());
            self.plan.lock().failures.push(PlanFailure {
                error: error.to_string(),
                code: error.code.name(),
                not_held: error.missing,
                projects: Vec::from_iter(project),
            });
        };
        outcome.map_err(add).ok()
    }

    /// Runs `work`, and attributes its failures to the project in `folder`.
    pub async fn for_project<T>(&self, folder: String, work: impl Future<Output = T>) -> T {
        self.plan.lock().projects.extend((!folder.is_empty()).then(|| folder.clone()));
        PROJECT.scope(folder, work).await
    }

    pub fn warn(&self, warning: String) {
        self.plan.lock().warnings.push(warning);
    }

    /// Records that these patterns have left a folder out.
    pub fn note_excluded(&self, patterns: impl IntoIterator<Item = String>) {
        self.plan.lock().excluded_by.extend(patterns);
    }

    /// Records which registry was assumed for a project's addresses that name no host.
    pub fn assume(&self, assumption: Assumption) {
        self.plan.lock().assumed.push(assumption);
    }

    /// Records a source that bypasses the mirror.
    pub fn not_mirrored(&self, source: NotMirrored) {
        self.plan.lock().not_mirrored.push(source);
    }

    /// Runs `work` under the concurrency limit, and records its failure. The deadline starts only
    /// once the step has a permit.
    pub async fn step<T>(&self, work: impl AsyncFnOnce(&Lookup) -> Result<T>) -> Option<T> {
        let _permit = self.permits.acquire().await;
        let timeout = STEP_TIMEOUT + self.lookup.context.request_timeout * MAX_SEQUENTIAL_REQUESTS;
        self.record(work(&self.lookup.detached(timeout)).await)
    }

    /// Plans the release that a client would take, and all that it depends on. Each of the
    /// release's files must match one of a lock entry's `hashes`, if there are any.
    pub fn package(&self, wanted: Wanted, hashes: Vec<String>) -> LocalBoxFuture<'_, ()> {
        async move {
            let Some(kind) = self.record(packages(wanted.reference.kind)) else { return };
            let resolve = async |lookup: &Lookup| {
                let platform = self.options.platforms.first().map(String::as_str);
                let release = versions::choose(self.mirror, lookup, &wanted, platform).await?;
                let variants = match self.options.platforms {
                    _ if !kind.protocol.kind.has_platforms() => vec![String::new()],
                    [] => self.mirror.registry.held_variants(lookup, &release).await?,
                    named => named.to_vec(),
                };
                Ok((release, variants))
            };
            let Some((release, mut variants)) = self.step(resolve).await else { return };
            if kind.protocol.kind.has_platforms()
                && self.options.platforms.is_empty()
                && wanted.reference.versions.exact().is_none()
            {
                for older in self.newest_for_other_platforms(&wanted, &release, &variants).await {
                    self.package(older.into(), hashes.clone()).await;
                }
            }
            let files = Vec::from_iter(variants.iter().map(|variant| release.artifact(variant)));
            let fetches = files.iter().map(|file| self.artifact(file, &hashes));
            let mut pins = join_all(fetches).await.into_iter();
            variants.retain(|_| pins.next().flatten().is_some());
            let key = release.artifact("").pin_name().key();
            let is_new = |seen: &mut HashSet<Key>| seen.len() < MAX_RELEASES && seen.insert(key);
            if variants.is_empty() || !is_new(&mut self.followed.lock()) {
                return;
            }
            let read_related = async |lookup: &Lookup| {
                let read = (kind.read_related)(self.mirror, lookup, &release, &variants);
                read.await.map_err(|error| error.about(&release))
            };
            let dependencies = self.step(read_related).await.into_iter().flatten();
            join_all(dependencies.map(|dependency| self.package(dependency.into(), vec![]))).await;
        }
        .boxed_local()
    }

    /// When all held platforms are planned, `newest` may be held only for those in `covered`. For
    /// each other platform, this returns the newest matching version that is held.
    async fn newest_for_other_platforms(
        &self,
        wanted: &Wanted,
        newest: &Release,
        covered: &[String],
    ) -> Vec<Reference> {
        let list = self.mirror.registry.releases(self.lookup, &newest.package.name).await;
        let Ok(list) = list else { return Vec::new() };
        let mut held = BTreeMap::<&String, Vec<&str>>::new();
        for release in &list.releases {
            for variant in list.held(release).iter().filter(|variant| !covered.contains(variant)) {
                held.entry(variant).or_default().push(release.version());
            }
        }
        let exact_reference = |versions: &Vec<&str>| {
            let mut exact = wanted.reference.clone();
            exact.versions = wanted.pick(versions, false)?.parse().ok()?;
            Some(exact)
        };
        held.values().filter_map(exact_reference).collect()
    }

    /// Plans a whole repository, and resolves `revision` to a commit in it.
    pub async fn repository(&self, asked: &GitRequest, revision: Option<&str>) -> Option<Resolved> {
        let repositories = &self.mirror.repositories;
        let subject = asked.name.to_string();
        // Revisions of one repository are planned one at a time, as each updates its list of refs.
        let lock = Arc::clone(self.file_locks.lock().entry(Key::raw(&subject)).or_default());
        let mut is_reported = lock.lock().await;
        self.step(async |lookup| {
            // A plan needs current refs, so upstream gets longer before the held refs are used.
            let lookup = &lookup.detached(CLONE_TIMEOUT).with_stale_timeout(STEP_TIMEOUT);
            let Mode::Fetch(progress) = self.options.mode else {
                let resolved = repositories.resolve(lookup, asked, revision).await?;
                let packs = self.packs(&subject, &resolved.view.held).await?;
                self.plan.lock().files.extend(packs);
                return Ok(resolved);
            };
            let report = progress.begin(&subject);
            let resolved = repositories.resolve(lookup, asked, revision).await?;
            drop(report);
            if let Some(error) = &resolved.stale {
                let revision = &resolved.revision;
                self.warn(format!("{subject}@{revision} may be out of date: {error}"));
            }
            let packs = self.packs(&subject, &*repositories.keep(lookup, &resolved).await?).await?;
            if !std::mem::replace(&mut *is_reported, true) {
                packs.iter().for_each(|pack| progress.end(&subject, pack));
            }
            self.plan.lock().files.extend(packs);
            Ok(resolved)
        })
        .await
    }

    /// Lists a repository's packs. A pack counts as downloaded if it was pinned during this run.
    async fn packs(&self, subject: &str, held: &HeldRefs) -> Result<Vec<PlannedFile>> {
        let mut packs = Vec::new();
        for pack in held.list.held_packs() {
            let name = pack.pin_name(&held.name);
            let pin = Pin::read(&self.mirror.store, &name).await?;
            packs.push(PlannedFile {
                reference: subject.to_owned(),
                platform: name.variant.clone(),
                sha256: pack.sha256,
                size: pack.size,
                downloaded: pin.is_some_and(|pin| pin.pinned >= self.lookup.started),
                name,
            });
        }
        Ok(packs)
    }

    /// Plans one file, and returns its pin. A lock entry's `hashes` are checked before pinning, so
    /// that a mismatch is never pinned, and again afterwards, for a file that was already pinned.
    pub async fn artifact(&self, artifact: &Artifact, hashes: &[String]) -> Option<Arc<Pin>> {
        let artifacts = &self.mirror.artifacts;
        let subject = artifact.to_string();
        let lock = Arc::clone(self.file_locks.lock().entry(artifact.pin_name().key()).or_default());
        let mut is_reported = lock.lock().await;
        let mut checked = artifact.clone();
        if !hashes.is_empty() {
            let (hashes, artifact) = (hashes.to_vec(), artifact.clone());
            let check = move |pin: &Pin| lock_check::check(&hashes, &artifact, pin, false);
            checked.source.check = Some(Arc::new(check));
        }
        self.step(async |lookup| {
            let report = match self.options.mode {
                Mode::Fetch(progress) => progress.begin(&subject),
                Mode::ListHeld | Mode::Speculative => Box::new(|_, _| {}),
            };
            let fetch =
                async { artifacts.open(lookup, &checked, None).await?.stored(report).await };
            let (pin, outcome) = match Box::pin(fetch).await {
                Err(error)
                    if error.code.is_absence() && !artifact.package.name.kind.is_repository() =>
                {
                    let kind = packages(artifact.package.name.kind)?;
                    let error = mention_other_platforms(self.mirror, lookup, kind, artifact, error);
                    return Err(error.await);
                }
                fetched => fetched?,
            };
            lock_check::check(hashes, artifact, &pin, true)
                .map_err(|error| error.about(artifact))?;
            let planned = PlannedFile {
                name: artifact.pin_name(),
                reference: artifact.reference(),
                platform: artifact.variant.clone(),
                sha256: pin.sha256,
                size: pin.size,
                downloaded: outcome == Outcome::Miss,
            };
            if let Mode::Fetch(progress) = self.options.mode {
                artifacts.keep(artifact, &pin).await?;
                if !std::mem::replace(&mut *is_reported, true) {
                    progress.end(&subject, &planned);
                }
            }
            self.plan.lock().files.push(planned);
            Ok(pin)
        })
        .await
    }
}
