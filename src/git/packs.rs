//! A repository's packs: from git into the store, and from the store back to git.
//!
//! Each pack is a pinned file, so buckets, eviction, `verify` and bundles treat it like any other.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::try_join_all;

use super::dependencies::Dependencies;
use super::held_refs::HeldRefs;
use super::lfs_pointer::Pointer;
use super::ref_list::{Pack, RefList};
use super::stored;
use crate::artifacts::Pin;
use crate::base::{Error, Result, blocking, tasks};
use crate::store::{ABANDONED_AFTER, Key, PinName, Scratch};
use crate::upstream::git::Git;
use crate::verify::{Digest, Unverified, Verified};

/// A repository with more packs than this has them merged.
pub const MAX_PACKS: usize = 8;

/// The packs of a repository that git can use now.
#[derive(Clone, Default)]
pub struct Packs {
    pub usable: Vec<Pack>,
    /// None of the list's held packs is missing.
    pub is_complete: bool,
    links: Vec<Arc<Scratch>>,
}

/// A repository's list of refs, with those of its packs that git can use.
#[derive(Clone)]
pub struct LocalCopy {
    pub held: Arc<HeldRefs>,
    pub packs: Packs,
}

impl LocalCopy {
    pub async fn open(deps: &Arc<Dependencies>, held: Arc<HeldRefs>) -> Result<LocalCopy> {
        Ok(LocalCopy { packs: open(deps, &held.list, None).await?, held })
    }
}

impl Packs {
    pub fn folders(&self) -> Vec<PathBuf> {
        self.links.iter().map(|link| link.path().to_owned()).collect()
    }

    pub fn has(&self, pack: Digest) -> bool {
        self.usable.iter().any(|usable| usable.sha256 == pack)
    }

    /// The unusable packs in `list`, marked as lost. They are dropped if `list` lacks no object.
    pub fn lost_of(&self, list: &RefList) -> Vec<Pack> {
        let others = list.packs.iter().filter(|pack| list.has_gaps && !self.has(pack.sha256));
        others.take(MAX_PACKS).map(|pack| Pack { is_lost: true, ..pack.clone() }).collect()
    }

    pub fn size(&self) -> u64 {
        self.usable.iter().map(|pack| pack.size).sum()
    }
}

fn disk_failure(cause: &io::Error) -> Error {
    Error::store(format!(
        "cannot keep a pack on the disk: {cause}; check the free space in `data_dir`"
    ))
}

/// Opens the packs of `list`, which also checks them and counts as a use. `just_stored` is a pack
/// that this process has just written, in case a small size cap has evicted it already.
pub async fn open(
    deps: &Arc<Dependencies>,
    list: &RefList,
    just_stored: Option<&Verified>,
) -> Result<Packs> {
    let files = list.packs.iter().map(|pack| deps.artifacts.open_stored(pack.sha256, pack.size));
    let mut packs = Packs::default();
    for (pack, file) in list.packs.iter().zip(try_join_all(files).await?) {
        let file = file.or(just_stored.filter(|new| new.digest() == pack.sha256).cloned());
        // A pack is unusable without the packs that it needs: its commits would lack history.
        if let Some(file) = file.filter(|_| pack.needs.iter().all(|needed| packs.has(*needed))) {
            packs.links.push(link(deps, file, list.has_sha256()).await?);
            packs.usable.push(Pack { is_lost: false, ..pack.clone() });
        }
    }
    packs.is_complete = list.held_packs().all(|pack| packs.has(pack.sha256));
    Ok(packs)
}

async fn link(deps: &Arc<Dependencies>, file: Verified, has_sha256: bool) -> Result<Arc<Scratch>> {
    // A link shares any damage to its file, so a file that is stored again gets a new link.
    let inode = file.file().metadata().map_err(|cause| disk_failure(&cause))?.ino();
    let (key, now) = (format!("{} {inode}", file.digest()), deps.clock.now());
    // Someone may have emptied the spool folder. A new link also causes a new view.
    if let Some(link) = deps.state.links.get(&key, now)
        && tokio::fs::try_exists(link.path()).await.unwrap_or(false)
    {
        return Ok(link);
    }
    let (own, own_key) = (Arc::clone(deps), key.clone());
    let make = async move {
        let link = Arc::new(make_link(&own, file, has_sha256).await?);
        own.state.links.put(own_key, Arc::clone(&link), now);
        Ok(link)
    };
    deps.state.new_links.join(key, make).await
}

async fn make_link(deps: &Dependencies, file: Verified, has_sha256: bool) -> Result<Scratch> {
    let (scratch, digest) = (deps.store.scratch_folder().await?, file.digest());
    let relative = format!("pack/{}", Pack::file_name(digest));
    let pack = scratch.path().join(&relative);
    let (folder, index) = (scratch.path().join("pack"), pack.with_extension("idx"));
    let (store, own_index) = (Arc::clone(&deps.store), index.clone());
    let has_index = blocking(move || {
        let linked = std::fs::create_dir(folder).and_then(|()| store.link_file(&file, &pack));
        linked.map_err(|cause| disk_failure(&cause))?;
        Ok(store.copy_index(digest, &own_index))
    });
    if !has_index.await? {
        let _permit = deps.process_permit().await?;
        let git = deps.git(&scratch, u64::MAX).create(has_sha256, Vec::new()).await?;
        let failure = |error| Error::store(format!("cannot use the stored pack {digest}: {error}"));
        git.run(&["index-pack", &relative]).await.map_err(failure)?;
        let store = Arc::clone(&deps.store);
        tasks::spawn_blocking(move || store.keep_index(digest, &index)).await.ok();
    }
    Ok(scratch)
}

/// The packs in a folder, and whether it has objects outside any pack.
pub async fn written_in(objects: PathBuf) -> Result<(Vec<PathBuf>, bool)> {
    blocking(move || {
        let paths = |folder: &Path| -> Vec<PathBuf> {
            let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
            entries.map(|entry| entry.path()).collect()
        };
        let mut packs = paths(&objects.join("pack"));
        packs.retain(|path| path.extension().is_some_and(|ending| ending == "pack"));
        let is_loose = |path: &PathBuf| path.file_name().is_some_and(|name| name.len() == 2);
        Ok((packs, paths(&objects).iter().any(is_loose)))
    })
    .await
}

/// Runs `git pack-objects`. `mode` is the option that says how git reads `input`.
pub async fn repack(git: &Git, mode: &str, input: &str) -> Result<PathBuf> {
    let objects = git.folder().join("repacked");
    tokio::fs::create_dir_all(objects.join("pack")).await.map_err(|cause| disk_failure(&cause))?;
    let command =
        ["pack-objects", "--quiet", "--delta-base-offset", mode, "repository/repacked/pack/pack"];
    git.run_on(&command, input.as_bytes()).await?;
    written_in(objects).await?.0.pop().ok_or_else(|| Error::internal("git wrote no pack"))
}

/// Stores and pins a pack that git has written, and so has checked object by object.
pub async fn store(
    deps: &Dependencies,
    repository: &PinName,
    path: PathBuf,
    needs: &[Pack],
    is_kept: bool,
) -> Result<(Pack, Verified)> {
    let store = Arc::clone(&deps.store);
    let file = blocking(move || {
        let file = File::open(&path).and_then(|file| Unverified::hash(Arc::new(file)));
        let file = file.map_err(|cause| disk_failure(&cause))?.trust_on_first_use();
        store.keep_index(file.digest(), &path.with_extension("idx"));
        Ok(file)
    });
    let file = file.await?;
    let (sha256, size) = (file.digest(), file.size());
    let needs = needs.iter().map(|pack| pack.sha256).collect();
    let pack = Pack { sha256, size, needs, is_lost: false };
    let name = pack.pin_name(repository);
    if is_kept && deps.store.is_reachable() {
        let marked = deps.store.put_marker(&Key::kept(pack.sha256, &name.key())).await;
        marked.map(drop).unwrap_or_else(|error| deps.store.note_failure(&error));
    }
    stored::pin_pack(&deps.store, &name, &file).await?;
    Ok((pack, file))
}

/// Removes the packs that the stored list does not have: those in `dropped`, and any that a crash
/// has left. A recent pack stays, since another writer may be about to list it.
pub async fn remove_unlisted(deps: &Dependencies, held: &HeldRefs, dropped: &[Pack]) -> Result<()> {
    // Other replicas need the packs of the bucket's list, which may not be this one.
    if !held.is_shared() {
        return Ok(());
    }
    let HeldRefs { name: repository, list, .. } = held;
    let (store, kinds, now) = (&deps.store, [repository.kind], deps.clock.now());
    let listed: BTreeSet<PinName> =
        list.packs.iter().map(|pack| pack.pin_name(repository)).collect();
    let keys = store.keys(&repository.version_folder()).await?;
    let mut removed = Vec::new();
    let names = keys.iter().filter_map(|key| key.pin_name(&kinds));
    for name in names.filter(|name| !listed.contains(name) && !Pointer::is_pin(name)) {
        let Some(pin) = Pin::read(store, &name).await? else { continue };
        let is_dropped = dropped.iter().any(|pack| pack.sha256 == pin.sha256);
        if is_dropped || now.since(pin.pinned) > ABANDONED_AFTER {
            store.delete(&name.key()).await?;
            store.delete(&Key::kept(pin.sha256, &name.key())).await?;
            removed.push((name.variant, pin.sha256));
        }
    }
    if removed.is_empty() {
        return Ok(());
    }
    // The same repository from another upstream may have the very same pack.
    let others = store.list("pins").await?;
    let others: BTreeSet<String> =
        others.iter().filter_map(|pin| Some(pin.key.pin_name(&kinds)?.variant)).collect();
    for (_, digest) in removed.into_iter().filter(|(variant, _)| !others.contains(variant)) {
        store.delete(&Key::file(digest)).await?;
        let store = Arc::clone(store);
        tasks::spawn_blocking(move || store.forget_index(digest));
    }
    Ok(())
}
