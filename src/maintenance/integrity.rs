//! `plugmirror verify`: checks every pin, its signature and its file, and every document.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde::de::IgnoredAny;

use super::inventory::{self, MAX_CONCURRENT_READS, read_pins};
use super::{gc, repositories, upkeep};
use crate::artifacts::Pin;
use crate::base::{Error, Result, Secret, blocking};
use crate::config::PERSONAL_SUFFIX;
use crate::documents::stored::StoredDocument;
use crate::git::lfs::Pointer;
use crate::git::{GitRequest, HeldRefs};
use crate::mirror::Mirror;
use crate::registry::Release;
use crate::service::{Lookup, Package};
use crate::store::{FileCondition, Key, PinName, record};
use crate::upstream::git::CLONE_TIMEOUT;
use crate::verify::Digest;

#[derive(Default, Serialize)]
pub struct Report {
    pub pins: usize,
    pub files: usize,
    pub bytes: u64,
    pub documents: usize,
    pub problems: Vec<Problem>,
}

impl Report {
    fn add(&mut self, subject: String, problem: impl ToString, repaired: bool) {
        self.problems.push(Problem { subject, problem: problem.to_string(), repaired });
    }
}

#[derive(Serialize)]
pub struct Problem {
    pub subject: String,
    pub problem: String,
    pub repaired: bool,
}

/// With `repair`, replaces what is damaged by a copy from this disk or from upstream. A pin is never
/// removed.
pub async fn verify(mirror: &Mirror, repair: bool) -> Result<Report> {
    let store = &mirror.store;
    let now = mirror.clock.now();
    let mut report = Report::default();
    let subject = |name: &PinName| inventory::file_label(&mirror.config, name);

    Box::pin(check_copies(mirror, repair, &mut report)).await?;

    let mut files: BTreeMap<Digest, (u64, Vec<PinName>)> = BTreeMap::new();
    let check = |(name, pin): (PinName, Result<Arc<Pin>>)| {
        blocking(move || Ok((pin.and_then(|pin| pin.check(&name, now).map(|()| pin)), name)))
    };
    let mut pins =
        read_pins(store, inventory::search(mirror, |_, _| true).await?).map(check).buffered(4);
    while let Some((pin, name)) = pins.try_next().await? {
        report.pins += 1;
        match pin {
            Ok(pin) => files.entry(pin.sha256).or_insert((pin.size, Vec::new())).1.push(name),
            Err(error) => report.add(subject(&name), error, false),
        }
    }
    for name in repositories::all(mirror).await? {
        if let Err(error) = HeldRefs::read(store, &name).await.and_then(|held| held.list.check()) {
            report.add(subject(&name), error, false);
        }
    }
    for object in store.list("files").await? {
        if let Some(digest) = object.key.digest() {
            files.entry(digest).or_insert((object.size, Vec::new()));
        }
    }

    let kept: HashSet<Key> = store.all_keys("kept").await?.into_iter().collect();
    let evicted: HashSet<Key> = store.all_keys("evicted").await?.into_iter().collect();
    let irreplaceable = store.irreplaceable_files().await?;
    let inspect = |(digest, (size, names)): (Digest, (u64, Vec<PinName>))| async move {
        store.inspect_file(digest, size).await.map(|condition| (digest, size, names, condition))
    };
    let mut inspected = stream::iter(files).map(inspect).buffered(4);
    while let Some((digest, size, names, condition)) = inspected.try_next().await? {
        let may_be_evicted = || {
            (store.max_size().is_some() || evicted.contains(&Key::evicted(digest)))
                && !names.iter().any(|name| kept.contains(&Key::kept(digest, &name.key())))
        };
        let mut problem = match condition {
            FileCondition::Intact => {
                (report.files, report.bytes) = (report.files + 1, report.bytes + size);
                continue;
            }
            // A disk in front of the bucket may have the last copy of an evicted file.
            FileCondition::Missing
                if may_be_evicted()
                    && !(irreplaceable.contains(&digest)
                        && store.has_file(digest, size).await?) =>
            {
                continue;
            }
            FileCondition::Missing => format!("its file {digest} is missing"),
            FileCondition::Damaged(why) => format!("its file is damaged: {why}"),
        };
        let mut repaired = false;
        if repair {
            match Box::pin(repair_file(mirror, digest, size, &names)).await {
                Ok(()) => repaired = true,
                Err(error) => problem += &format!("; cannot fetch it again: {error}"),
            }
        }
        let subject = names.first().map_or_else(|| Key::file(digest).to_string(), subject);
        report.add(subject, problem, repaired);
    }

    for copy in store.all_unpacked().await?.0 {
        let own = copy.clone();
        if !blocking(move || Ok(own.is_intact())).await? {
            if repair {
                store.forget_unpacked(copy.archive()).await;
            }
            let problem = "the unpacked copy has been changed since it was made";
            report.add(format!("unpacked/{}", copy.archive()), problem, repair);
        }
    }

    let read = |key: Key| async move {
        let Some(bytes) = store.read_shared(&key).await? else { return Ok(None) };
        let open = move || {
            Ok(record::open::<StoredDocument>(&key, &bytes).err().map(|error| (key, error)))
        };
        blocking(open).await
    };
    let mut documents =
        stream::iter(store.all_keys("documents").await?).map(read).buffered(MAX_CONCURRENT_READS);
    while let Some(damaged) = documents.try_next().await? {
        report.documents += 1;
        if let Some((key, error)) = damaged {
            if repair {
                store.delete(&key).await?;
            }
            report.add(key.to_string(), error, repair);
        }
    }
    Ok(report)
}

/// Finds a damaged key, and the pins that the bucket has lost or garbled while this disk has a copy.
async fn check_copies(mirror: &Mirror, repair: bool, report: &mut Report) -> Result<()> {
    let (store, kinds) = (&mirror.store, &mirror.config.kinds);
    for key in store.all_keys("keys").await? {
        // A new key is made in place of one that no disk has intact.
        if store.read_shared(&key).await?.is_some_and(|sealed| !record::is_intact(&sealed)) {
            if repair && store.read::<IgnoredAny>(&key).await.is_err() {
                store.delete(&key).await?;
            }
            report.add(key.to_string(), "the key that signs links is damaged", repair);
        }
    }
    if !store.has_bucket() {
        return Ok(());
    }
    // Reading a record notes whether the bucket needs this disk's copy.
    let lists = store.local_keys(&Key::raw("refs")).await?;
    for name in lists.iter().filter_map(|key| key.repository_name(kinds)) {
        HeldRefs::read(store, &name).await.ok();
    }
    let keys = store.local_keys(&Key::raw("pins")).await?;
    let mut pins = read_pins(store, keys.iter().filter_map(|key| key.pin_name(kinds)).collect());
    let mut lost = Vec::new();
    while let Some((name, _)) = pins.next().await {
        let note = store.local_copies(&name.key()).await?.note;
        lost.extend(note.is_some_and(|note| note.is_lost).then_some(name));
    }
    if repair {
        upkeep::send_unsent(mirror).await;
    }
    for name in lost {
        let problem = "the bucket has lost or garbled its pin, and this disk has a copy";
        report.add(
            inventory::file_label(&mirror.config, &name),
            problem,
            store.is_sent(&name.key()).await,
        );
    }
    Ok(())
}

/// Replaces a missing or damaged file. The copy in a bucket is overwritten and never deleted, so
/// that a repair which fails leaves no less than there was.
async fn repair_file(mirror: &Mirror, digest: Digest, size: u64, names: &[PinName]) -> Result<()> {
    let store = &mirror.store;
    store.note_damaged(digest);
    // Opening a file also removes a damaged copy from the disk.
    if let Some(intact) = store.open_file(digest, size).await? {
        return store.put_file(&intact).await;
    }
    if names.is_empty() && !gc::unreferenced(mirror, [Key::file(digest)].into()).await?.is_empty() {
        return store.delete(&Key::file(digest)).await;
    }
    fetch_again(mirror, names).await
}

/// Fetches an LFS object again, or replaces a lost pack by fetching its repository, since git cannot
/// reproduce the same pack.
async fn fetch_repository_again(
    mirror: &Mirror,
    lookup: &Lookup,
    package: &Package,
    pin: &PinName,
) -> Result<()> {
    let name = package.name.clone();
    let users_url = Secret::new(format!("https://{}/{}", name.scope(), name.path));
    let asked = GitRequest {
        name,
        users_url: pin.upstream.ends_with(PERSONAL_SUFFIX).then_some(users_url),
    };
    if Pointer::is_pin(pin)
        && let Some(pin) = Pin::read(&mirror.store, pin).await?
    {
        let server = mirror.repositories.lfs_server(lookup, &asked).await?;
        let object = server.artifact(Pointer { oid: pin.sha256, size: pin.size });
        return mirror
            .artifacts
            .open(lookup, &object, None)
            .await?
            .stored(|_, _| {})
            .await
            .map(drop);
    }
    let view = mirror.repositories.open(&lookup.detached(CLONE_TIMEOUT), &asked).await?;
    if view.held.name != pin.beside("", "") || view.held.list.has_gaps {
        return Err(Error::not_found("upstream no longer has all that it held"));
    }
    Ok(())
}

/// Fetches a file again through the first of its pins that works. A file with no pin needs nothing.
async fn fetch_again(mirror: &Mirror, names: &[PinName]) -> Result<()> {
    let mut outcome = Ok(());
    for name in names {
        outcome = Err(Error::not_found(format!("no context lists the upstream {}", name.upstream)));
        let Some((lookup, package)) = inventory::packages(mirror, name).into_iter().next() else {
            continue;
        };
        if name.kind.is_repository() {
            outcome = fetch_repository_again(mirror, &lookup, &package, name).await;
        }
        let pin = Pin::read(&mirror.store, name).await?;
        if let Some(entry) = pin.and_then(|pin| pin.listed.clone()) {
            let release = Release::new(mirror.registry.protocol(name.kind)?, package, entry);
            let fill = async {
                let artifact = release.artifact(&name.variant);
                mirror.artifacts.open(&lookup, &artifact, None).await?.stored(|_, _| {}).await
            };
            outcome = fill.await.map(drop);
        }
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}
