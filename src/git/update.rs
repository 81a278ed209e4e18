//! Brings a held repository up to date with what its upstream lists. An update runs in a task of
//! its own, which all who want the repository share.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::advertisement::Advertisement;
use super::dependencies::Dependencies;
use super::packs::{self, Packs, lines};
use super::ref_list::{HeldCommit, RefList};
use super::remote::Remote;
use super::{HeldRefs, fetch, merging, personal, rereleases};
use crate::base::revision::version_tag;
use crate::base::{Code, Error, Result, Secret, Time};
use crate::service::{Download, Package, progress};
use crate::store::{LockScope, WaitEnd};
use crate::upstream::git::{CLONE_TIMEOUT, Git, too_large};

/// Each failed attempt to write the list means that another replica has succeeded.
const WRITE_ATTEMPTS: usize = 5;
const MEASURED_EVERY: Duration = Duration::from_millis(250);
const CLOCK_SKEW: Duration = Duration::from_secs(60);

/// A list of refs, with those of its packs that git can use.
#[derive(Clone)]
pub struct Holdings {
    pub held: Arc<HeldRefs>,
    pub packs: Packs,
}

pub struct Update {
    pub deps: Arc<Dependencies>,
    pub download: Download,
    pub package: Package,
    pub advertised: Arc<Advertisement>,
    pub checked: Time,
    pub users_url: Option<Secret>,
    /// Commits that are wanted by id, though no ref may lead to them.
    pub commits: Vec<String>,
}

/// Whether upstream, at the time `checked`, listed something that `held` has yet to learn. A list
/// that another replica has made since is not set back.
pub fn is_news(held: &HeldRefs, advertised: &Advertisement, checked: Time, now: Time) -> bool {
    let is_later = checked > held.list.as_of || held.list.as_of > now + CLOCK_SKEW;
    held.list.upstream != advertised.listing && (is_later || !held.exists())
}

/// Tags may have moved before `on_change` was set to `accept`.
pub fn has_changes_to_accept(package: &Package, held: &HeldRefs) -> bool {
    package.upstream.accepts_changes && held.list.has_rerelease()
}

impl Update {
    pub async fn run(self) -> Result<Holdings> {
        let outcome = self.download.unless_stopped(self.update()).await;
        self.deps.note_change(&self.package);
        outcome
    }

    async fn update(&self) -> Result<Holdings> {
        let Update { deps, download, package, .. } = self;
        let _permit = download.permit().await?;
        // Another process or replica may be fetching the same, which leaves nothing to do.
        let work = format!("{} {:?}", package.pin_name("", "").refs_folder(), self.commits);
        for scope in [LockScope::Disk, LockScope::Bucket] {
            let mut waiter = download.locks.waiter(scope, &work);
            while download.wait(&mut waiter, false).await == WaitEnd::Released
                && !self.is_done().await?
            {}
        }
        Box::pin(personal::inherit(deps, &package.pin_name("", ""))).await?;
        let late = || Error::timeout(format!("the fetch took more than {CLONE_TIMEOUT:?}"));
        for _ in 0..WRITE_ATTEMPTS {
            let attempt = download.lookup.clock().within(CLONE_TIMEOUT, Box::pin(self.attempt()));
            if let Some(holdings) = attempt.await.ok_or_else(late)?? {
                return Ok(holdings);
            }
        }
        Err(Error::new(Code::Overloaded, "other replicas keep changing it; try again"))
    }

    /// Whether the stored list of refs already has what this update is for.
    async fn is_done(&self) -> Result<bool> {
        let held = HeldRefs::read(&self.deps.store, &self.package.pin_name("", "")).await?;
        Ok(!is_news(&held, &self.advertised, self.checked, self.deps.clock.now())
            && self.commits.iter().all(|id| held.list.commits.contains_key(id)))
    }

    /// Gives `None` if another writer has changed the list meanwhile.
    async fn attempt(&self) -> Result<Option<Holdings>> {
        let Update { deps, download: Download { lookup, progress, .. }, package, .. } = self;
        let held = Arc::new(HeldRefs::read(&deps.store, &package.pin_name("", "")).await?);
        let old = packs::open(deps, &held.list, None, lookup.now()).await?;
        let created = if held.exists() { held.list.created } else { lookup.now() };
        let mut list = RefList { created, ..held.list.clone() };
        let is_settled = old.are_all && !has_changes_to_accept(package, &held);
        if is_news(&held, &self.advertised, self.checked, lookup.now()) {
            list.upstream = self.advertised.listing.clone();
            list.as_of = if self.checked == Time::default() { lookup.now() } else { self.checked };
        } else if is_settled && self.commits.is_empty() {
            return Ok(Some(Holdings { held, packs: old }));
        }
        let (scratch, limit) = (deps.store.scratch_folder().await?, deps.config.limits.file);
        let git = deps.git(&scratch, limit).create(list.has_sha256(), old.folders()).await?;
        let had = match old.are_all && !list.has_gaps {
            true => held.list.objects().into_iter().cloned().collect(),
            false => packs::present(&git, held.list.objects()).await?,
        };
        let present = packs::present(&git, &self.commits).await?;
        let commits: Vec<&String> =
            self.commits.iter().filter(|id| !present.contains(*id)).collect();
        if list == held.list && is_settled && commits.is_empty() {
            return Ok(Some(Holdings { held, packs: old }));
        }

        let wants: BTreeSet<&String> =
            list.upstream.refs.objects().filter(|id| !had.contains(*id)).collect();
        // Upstream may still have an object that no ref leads to. It is asked for once: when its pack
        // goes missing, or after a registry module has pinned it.
        let recent = list.pins.values().filter(|pin| pin.pinned >= held.list.as_of);
        let mut lost =
            if old.are_all { recent.map(|pin| &pin.id).collect() } else { list.objects() };
        lost.retain(|id| !had.contains(*id) && !wants.contains(id));
        let names = had.iter().enumerate().map(|(number, id)| format!("{id} refs/held/{number}"));
        git.set_refs(None, lines(names)).await?;
        let remote = Remote {
            deps: &self.deps,
            lookup,
            package: &self.package,
            spelling: &self.advertised.spelling,
            token_as_password: self.advertised.token_as_password,
            users_url: self.users_url.as_ref(),
        };
        let fetching = fetch::objects(&remote, &git, &wants, &commits, &lost);
        progress::measuring(progress, (&deps.clock, MEASURED_EVERY), || git.size(), fetching)
            .await?;
        let wanted = wants.into_iter().chain(commits.iter().copied()).chain(lost);
        let new = packs::present(&git, wanted).await?;
        let path = self.new_pack(&git, &new, &had).await?;

        let asked = HeldCommit { since: lookup.now(), is_named: false };
        list.commits.extend(commits.into_iter().map(|id| (id.clone(), asked)));
        let accepted = self.pin_tags(&git, &mut list, &new, !held.exists()).await?;
        list.has_gaps = list.objects().iter().any(|id| !had.contains(*id) && !new.contains(*id));
        let mut stored = None;
        if let Some(path) = path {
            if old.size() + git.size().await? > limit {
                return Err(too_large(limit));
            }
            let needs = old.usable.iter().map(|pack| pack.sha256).collect();
            stored = Some(
                packs::store(deps, &held.name, path, (needs, list.is_kept), lookup.now()).await?,
            );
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
            let removed =
                packs::remove_unlisted(deps, &held.name, &latest.list, &dropped, lookup.now());
            removed.await.unwrap_or_else(|error| deps.store.note_failure(&error));
        }
        if !is_written {
            return Ok(None);
        }
        deps.note_change(package);
        let size = file.as_ref().map_or(0, |file| file.size());
        deps.metrics.fetched(&package.upstream.name, size as usize);
        tracing::info!(subject = %package.name, upstream = package.upstream.name, size, "fetched and stored");
        rereleases::note_accepted(deps, package, &latest.list, &accepted).await;
        let packs = packs::open(deps, &latest.list, file.as_ref(), lookup.now()).await?;
        if latest.list.held_packs().count() > packs::MAX_PACKS {
            let merged = Box::pin(merging::merge(deps, &held.name, lookup.clock())).await;
            merged.unwrap_or_else(|error| deps.store.note_failure(&error.about(&package.name)));
        }
        Ok(Some(Holdings { held: latest, packs }))
    }

    /// The one pack with all that has arrived, if anything has.
    async fn new_pack(
        &self,
        git: &Git,
        new: &BTreeSet<String>,
        had: &BTreeSet<String>,
    ) -> Result<Option<std::path::PathBuf>> {
        let range = lines(new.iter().cloned().chain(had.iter().map(|id| format!("^{id}"))));
        // git takes a shallow repository's commits without their history, and says nothing.
        git.run_on(&["rev-list", "--quiet", "--stdin"], range.as_bytes()).await.map_err(
            |error| {
                Error::upstream(format!(
                    "its history is not whole, as in a shallow repository: {error}"
                ))
            },
        )?;
        match packs::written_in(git.folder().join("objects")).await? {
            (mut written, false) if written.len() <= 1 => Ok(written.pop()),
            _ => packs::repack(git, "--revs", &range).await.map(Some),
        }
    }

    /// Returns the tags whose change has been accepted.
    async fn pin_tags(
        &self,
        git: &Git,
        list: &mut RefList,
        new: &BTreeSet<String>,
        is_first: bool,
    ) -> Result<Vec<String>> {
        let names: Vec<String> = new.iter().map(|id| format!("{id}^{{}}")).collect();
        for (id, found) in new.iter().zip(packs::look_up(git, &names).await?) {
            let (peeled, _) =
                found.ok_or_else(|| Error::upstream(format!("the tag {id} leads nowhere")))?;
            list.peeled.extend((peeled != *id).then(|| (id.clone(), peeled)));
        }
        let mut own_dates = BTreeMap::new();
        if is_first {
            let tags =
                list.upstream.refs.ids.iter().filter(|(name, _)| version_tag(name).is_some());
            git.set_refs(None, lines(tags.map(|(name, id)| format!("{id} {name}")))).await?;
            let output =
                git.run(&["for-each-ref", "--format=%(refname) %(creatordate:unix)"]).await?;
            for (name, date) in
                String::from_utf8_lossy(&output).lines().filter_map(|line| line.split_once(' '))
            {
                own_dates
                    .insert(name.to_owned(), Time::from_seconds(date.parse().unwrap_or(0).max(0)));
            }
        }
        Ok(list.pin_tags(&own_dates, self.package.upstream.accepts_changes, self.deps.clock.now()))
    }
}
