//! Brings a held repository up to date with what its upstream lists. An update runs in a task of
//! its own, which all requests for the repository share.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::dependencies::{Dependencies, updating_size};
use super::held_refs::{HeldRefs, repository_name};
use super::objects::{self, lines};
use super::owner::Found;
use super::packs::{self, LocalCopy};
use super::ref_list::{HeldCommit, RefList};
use super::{fetch, merging, personal};
use crate::base::revision::version_tag;
use crate::base::{Code, Error, Result, TextMap, Time};
use crate::service::{Download, progress};
use crate::store::{LockScope, PinName, WaitEnd};
use crate::upstream::git::{CLONE_TIMEOUT, Git, too_large};

/// Each failed attempt to write the list means that another replica has succeeded.
const MAX_WRITE_ATTEMPTS: usize = 5;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

pub struct Update {
    pub deps: Arc<Dependencies>,
    pub download: Download,
    pub found: Found,
    /// Commits that are wanted by id, though no branch or tag may lead to them.
    pub commits: Vec<String>,
}

impl Update {
    pub async fn run(self) -> Result<LocalCopy> {
        let outcome = self.download.unless_stopped(Box::pin(self.update())).await;
        self.deps.note_change(&self.found.package);
        outcome
    }

    async fn update(&self) -> Result<LocalCopy> {
        let Update { deps, download, found, .. } = self;
        let name = repository_name(&found.package);
        let listed = found.advertised.as_ref().map(|(latest, _)| &latest.listing);
        let refs = listed.unwrap_or(&found.held.list.upstream).refs.ids.len();
        let _memory = deps.state.updating.take(updating_size(refs)).await;
        let _permit = download.permit().await?;
        // Another process or replica may be fetching the same, which leaves nothing to do.
        let work = format!("{} {:?}", name.refs_folder(), self.commits);
        for scope in [LockScope::Disk, LockScope::Bucket] {
            let mut waiter = download.locks.waiter(scope, &work);
            while download.wait(&mut waiter, false).await == WaitEnd::Released
                && !self.is_done(&name).await?
            {}
        }
        Box::pin(personal::inherit(deps, &name)).await?;
        let late = || Error::timeout(format!("the fetch took more than {CLONE_TIMEOUT:?}"));
        for _ in 0..MAX_WRITE_ATTEMPTS {
            let attempt = deps.clock.within(CLONE_TIMEOUT, Box::pin(self.attempt(&name)));
            if let Some(local) = attempt.await.ok_or_else(late)?? {
                return Ok(local);
            }
        }
        Err(Error::new(Code::Overloaded, "other replicas keep changing it; try again"))
    }

    /// Whether the stored list of refs already has what this update is for.
    async fn is_done(&self, name: &PinName) -> Result<bool> {
        let held = HeldRefs::read(&self.deps.store, name).await?;
        let as_others: BTreeSet<&str> = held.list.other_refs.values().collect();
        let is_held = |id: &String| held.list.commits.contains_key(id) || as_others.contains(&**id);
        Ok(self.found.newer_than(&held, self.deps.clock.now()).is_none()
            && self.commits.iter().all(is_held))
    }

    /// Upstream's other refs that point to the wanted commits.
    fn wanted_other_refs(&self) -> TextMap {
        let wanted: BTreeSet<&str> = self.commits.iter().map(String::as_str).collect();
        self.found.other_refs().filter(|(_, id)| wanted.contains(id)).collect()
    }

    /// Returns `None` if another writer has changed the list meanwhile.
    async fn attempt(&self, name: &PinName) -> Result<Option<LocalCopy>> {
        let Update { deps, download: Download { lookup, progress, .. }, found, .. } = self;
        let package = &found.package;
        let held = Arc::new(HeldRefs::read(&deps.store, name).await?);
        let old = packs::open(deps, &held.list, None).await?;
        let created = if held.exists() { held.list.created } else { lookup.now() };
        let mut list = RefList { created, ..held.list.clone() };
        let is_settled = old.is_complete && !found.has_changes_to_accept(&held);
        if let Some((advertised, checked)) = found.newer_than(&held, lookup.now()) {
            list.upstream = advertised.listing.clone();
            list.as_of = if *checked == Time::default() { lookup.now() } else { *checked };
        } else if is_settled && self.commits.is_empty() {
            return Ok(Some(LocalCopy { held, packs: old }));
        }
        let limit = deps.config.limits.file;
        let (git, _scratch) =
            deps.scratch_repository(limit, list.has_sha256(), old.folders()).await?;
        let mut had = if old.is_complete && !list.has_gaps {
            held.list.objects().into_iter().map(str::to_owned).collect()
        } else {
            objects::present(&git, held.list.objects()).await?
        };
        let present = objects::present(&git, &self.commits).await?;
        let commits: BTreeSet<_> =
            self.commits.iter().map(String::as_str).filter(|id| !present.contains(*id)).collect();
        had.extend(present);
        list.other_refs.append(self.wanted_other_refs());
        if list == held.list && is_settled && commits.is_empty() {
            return Ok(Some(LocalCopy { held, packs: old }));
        }

        let wants: BTreeSet<&str> =
            list.upstream.refs.objects().filter(|id| !had.contains(*id)).collect();
        // Upstream may still have an object that no ref leads to. Such an object is requested once:
        // when its pack goes missing, or after a registry module has pinned it.
        let recent = list.pins.values().filter(|pin| pin.pinned >= held.list.as_of);
        let mut lost = if old.is_complete {
            recent.map(|pin| pin.id.as_str()).collect()
        } else {
            list.objects()
        };
        lost.retain(|id| !had.contains(*id) && !wants.contains(id));
        let names = had.iter().enumerate().map(|(number, id)| format!("{id} refs/held/{number}"));
        git.set_refs(None, lines(names)).await?;
        let remote = found.remote(deps, lookup);
        let fetching = fetch::objects(&remote, &git, &wants, &commits, &lost);
        let interval = (&deps.clock, PROGRESS_INTERVAL);
        progress::measuring(progress, interval, || git.size(), fetching).await?;
        let wanted = wants.into_iter().chain(commits.iter().copied()).chain(lost);
        let new = objects::present(&git, wanted).await?;
        let path = new_pack(&git, &new, &had).await?;

        let requested = HeldCommit { since: lookup.now(), is_named: false };
        list.other_refs.retain(|_, id| had.contains(id) || new.contains(id));
        let as_others: BTreeSet<&str> = list.other_refs.values().collect();
        list.commits.extend(commits.difference(&as_others).map(|id| ((*id).to_owned(), requested)));
        peel_tags(&git, &mut list, &new).await?;
        let dates = if held.exists() { BTreeMap::new() } else { tag_dates(&git, &list).await? };
        let accepted = list.pin_tags(&dates, package.upstream.accepts_changes, lookup.now());
        list.has_gaps = list.objects().iter().any(|id| !had.contains(*id) && !new.contains(*id));
        // Writing the list is when an update takes the most memory.
        drop((had, new, dates));
        let mut stored = None;
        if let Some(path) = path {
            if old.size() + git.size().await? > limit {
                return Err(too_large(limit));
            }
            stored = Some(packs::store(deps, name, path, &old.usable, list.is_kept).await?);
        }
        let (pack, file) = stored.unzip();
        list.packs = [old.usable.clone(), old.lost_of(&list)].concat();
        if let Some(pack) = pack.as_ref().filter(|pack| !old.has(pack.sha256)) {
            list.packs.retain(|lost| lost.sha256 != pack.sha256);
            list.packs.push(pack.clone());
        }
        let is_written = held.replace(&deps.store, list).await?;

        let latest = Arc::new(HeldRefs::read(&deps.store, &held.name).await?);
        let dropped: Vec<_> = held.list.packs.iter().cloned().chain(pack).collect();
        if held.exists() || !is_written {
            let removed = packs::remove_unlisted(deps, &latest, &dropped).await;
            removed.unwrap_or_else(|error| deps.store.note_failure(&error));
        }
        if !is_written {
            return Ok(None);
        }
        deps.note_change(package);
        let size = file.as_ref().map_or(0, |file| file.size());
        deps.metrics.fetched(&package.upstream.name, size as usize);
        tracing::info!(subject = %package.name, upstream = package.upstream.name, size, "fetched and stored");
        for (tag, pin) in accepted.iter().filter_map(|tag| latest.list.pins.get_key_value(tag)) {
            let (name, subject) = (package.pin_name(tag, ""), format!("{}@{tag}", package.name));
            let was = pin.replaced.first().map(|(id, _)| latest.list.commit_of(id));
            let now = latest.list.commit_of(&pin.id);
            deps.artifacts.alarms().note_accepted(&name, &subject, was, now).await;
        }
        let packs = packs::open(deps, &latest.list, file.as_ref()).await?;
        if latest.list.held_packs().count() > packs::MAX_PACKS {
            let merged = Box::pin(merging::merge(deps, name, lookup.clock())).await;
            merged.unwrap_or_else(|error| deps.store.note_failure(&error.about(&package.name)));
        }
        Ok(Some(LocalCopy { held: latest, packs }))
    }
}

/// The one pack with all that has arrived, if anything has.
async fn new_pack(
    git: &Git,
    new: &BTreeSet<String>,
    had: &BTreeSet<String>,
) -> Result<Option<PathBuf>> {
    let range = objects::range(new, had);
    // git takes a shallow repository's commits without their history, and says nothing.
    if let Err(error) = git.run_on(&["rev-list", "--quiet", "--stdin"], range.as_bytes()).await {
        let problem = "its history is not whole, as in a shallow repository";
        return Err(Error::upstream(format!("{problem}: {error}")));
    }
    match packs::written_in(git.folder().join("objects")).await? {
        (mut written, false) if written.len() <= 1 => Ok(written.pop()),
        _ => packs::repack(git, "--revs", &range).await.map(Some),
    }
}

/// Records in `list` what each annotated tag among the `new` objects points to.
async fn peel_tags(git: &Git, list: &mut RefList, new: &BTreeSet<String>) -> Result<()> {
    let names: Vec<String> = new.iter().map(|id| format!("{id}^{{}}")).collect();
    let mut tags = Vec::new();
    for (id, found) in new.iter().zip(objects::look_up(git, names).await?) {
        let peeled = found.ok_or_else(|| Error::upstream(format!("the tag {id} leads nowhere")))?;
        tags.extend((peeled != *id).then_some((id, peeled)));
    }
    list.peeled.append(tags.into_iter().collect());
    Ok(())
}

/// The date that each version tag claims for itself, by the tag's full name.
async fn tag_dates(git: &Git, list: &RefList) -> Result<BTreeMap<String, Time>> {
    let tags = list.upstream.refs.ids.iter().filter(|(name, _)| version_tag(name).is_some());
    git.set_refs(None, lines(tags.map(|(name, id)| format!("{id} {name}")))).await?;
    let output = git.run(&["for-each-ref", "--format=%(refname) %(creatordate:unix)"]).await?;
    let entry = |line: &str| {
        let (name, seconds) = line.split_once(' ')?;
        Some((name.to_owned(), Time::from_seconds(seconds.parse().unwrap_or(0).max(0))))
    };
    Ok(String::from_utf8_lossy(&output).lines().filter_map(entry).collect())
}
