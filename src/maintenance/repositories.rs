//! Lists and purges git repositories.
//!
//! A repository's packs are pinned files like any others. Its pinned tags and held commits are
//! entries in its list of refs, and are named here by a `PinName` with no variant.

use std::collections::{BTreeSet, HashSet};

use futures_util::{StreamExt, stream};

pub use super::inventory::is_ref;
use super::inventory::{self, MAX_CONCURRENT_READS, find_ref};
use crate::base::{Reference, Result, version};
use crate::git::HeldRefs;
use crate::git::ref_list::RefList;
use crate::mirror::Mirror;
use crate::store::PinName;

/// Every repository that has a list of refs.
pub async fn all(mirror: &Mirror) -> Result<BTreeSet<PinName>> {
    let keys = mirror.store.all_keys("refs").await?;
    Ok(keys.iter().filter_map(|key| key.repository_name(&mirror.config.kinds)).collect())
}

/// The repositories that these pins and refs belong to.
pub fn of<'a>(names: impl IntoIterator<Item = &'a PinName>) -> BTreeSet<PinName> {
    let own = names.into_iter().filter(|name| name.kind.is_repository());
    own.map(|name| name.beside("", "")).collect()
}

/// The refs and commits that `prefetch` was asked for by name.
pub fn named(list: &RefList) -> impl Iterator<Item = &String> {
    let commits = list.commits.iter().filter(|(_, commit)| commit.is_named).map(|(id, _)| id);
    list.named.iter().chain(commits).filter(|revision| find_ref(list, revision).is_some())
}

/// Finds the pinned tags and named refs that match any of `references`, in the repositories that
/// `keep` accepts. With no references, returns only the named refs, as tags may number thousands.
pub async fn search(
    mirror: &Mirror,
    references: Option<&[Reference]>,
    keep: impl Fn(&PinName) -> bool,
) -> Result<Vec<PinName>> {
    let own = |name: &PinName| -> Vec<&Reference> {
        let all = references.unwrap_or_default().iter();
        all.filter(|reference| inventory::names_package(&mirror.config, name, reference)).collect()
    };
    let mut names: Vec<PinName> = all(mirror).await?.into_iter().collect();
    names.retain(|name| keep(name) && (references.is_none() || !own(name).is_empty()));
    let read = async |name: PinName| (HeldRefs::read(&mirror.store, &name).await, name);
    let mut lists = stream::iter(names).map(read).buffered(MAX_CONCURRENT_READS);
    let mut found = Vec::new();
    while let Some((held, name)) = lists.next().await {
        let Ok(HeldRefs { list, .. }) = held else {
            if references.is_none() || own(&name).iter().any(|one| one.is_whole()) {
                found.push(name);
            }
            continue;
        };
        let own = own(&name);
        let pinned = list.pins.keys().filter(|_| references.is_some());
        let is_meant = |revision: &&String| {
            let (full, id) = find_ref(&list, revision).unwrap_or_default();
            let mut choices = own.iter().map(|reference| reference.revisions.as_ref());
            references.is_none()
                || choices.any(|meant| {
                    meant.is_none_or(|meant| meant.covers(&full, &[id, list.commit_of(id)]))
                })
        };
        let revisions: BTreeSet<&String> = named(&list).chain(pinned).filter(is_meant).collect();
        let mut revisions: Vec<&String> = revisions.into_iter().collect();
        revisions.sort_by_cached_key(|revision| version::sort_key(revision));
        found.extend(revisions.into_iter().map(|revision| name.beside(revision, "")));
    }
    Ok(found)
}

/// Forgets these refs, and the whole list of any repository whose packs are among `names`.
pub async fn purge(mirror: &Mirror, names: &[PinName]) -> Result<()> {
    for repository in of(names) {
        let own: Vec<&PinName> =
            names.iter().filter(|name| name.beside("", "") == repository).collect();
        if own.iter().any(|name| name.version.is_empty()) {
            HeldRefs::delete(&mirror.store, &repository).await?;
            continue;
        }
        let versions: Vec<&str> = own.iter().map(|name| name.version.as_str()).collect();
        HeldRefs::purge(&mirror.store, &repository, &versions).await?;
        let versions: HashSet<&str> = versions.into_iter().collect();
        let [alarms, _] = repository.side_record_folders();
        for key in mirror.store.keys(&alarms).await? {
            let alarm = key.alarm_name(&[repository.kind]);
            if alarm.is_some_and(|name| versions.contains(&*name.version)) {
                mirror.store.delete(&key).await?;
            }
        }
    }
    Ok(())
}
