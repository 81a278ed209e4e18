//! `plugmirror verify`: checks every pin, its signature and its file, and every document.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::inventory::{self, MAX_CONCURRENT_READS, read_pins};
use super::repositories;
use crate::artifacts::Pin;
use crate::base::{Error, Result, Secret, blocking};
use crate::config::PERSONAL_SUFFIX;
use crate::documents::stored::StoredDocument;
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

/// With `repair`, removes what is damaged and fetches pinned files again. A pin is never removed.
pub async fn verify(mirror: &Mirror, repair: bool) -> Result<Report> {
    let store = &mirror.store;
    let now = mirror.clock.now();
    let mut report = Report::default();
    let subject = |name: &PinName| inventory::file_label(&mirror.config, name);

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
    let inspect = |(digest, (size, names)): (Digest, (u64, Vec<PinName>))| async move {
        store.inspect_file(digest, size).await.map(|condition| (digest, size, names, condition))
    };
    let mut inspected = stream::iter(files).map(inspect).buffered(4);
    while let Some((digest, size, names, condition)) = inspected.try_next().await? {
        let may_be_evicted = || {
            store.max_size().is_some()
                && !names.iter().any(|name| kept.contains(&Key::kept(digest, &name.key())))
        };
        let mut problem = match condition {
            FileCondition::Intact => {
                (report.files, report.bytes) = (report.files + 1, report.bytes + size);
                continue;
            }
            FileCondition::Missing if may_be_evicted() => continue,
            FileCondition::Missing => format!("its file {digest} is missing"),
            FileCondition::Damaged(why) => format!("its file is damaged: {why}"),
        };
        let mut repaired = false;
        if repair {
            store.delete(&Key::file(digest)).await?;
            match fetch_again(mirror, &names).await {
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

/// Replaces a lost pack by fetching its repository, since git cannot reproduce the same pack.
async fn fetch_repository_again(
    mirror: &Mirror,
    lookup: &Lookup,
    package: &Package,
    pack: &PinName,
) -> Result<()> {
    let name = package.name.clone();
    let users_url = Secret::new(format!("https://{}/{}", name.scope(), name.path));
    let asked = GitRequest {
        name,
        users_url: pack.upstream.ends_with(PERSONAL_SUFFIX).then_some(users_url),
    };
    let view = mirror.repositories.open(&lookup.detached(CLONE_TIMEOUT), &asked).await?;
    if view.held.name != pack.beside("", "") || view.held.list.has_gaps {
        return Err(Error::not_found("upstream no longer has all that it held"));
    }
    Ok(())
}

/// Fetches a file again through the first of its pins that works. A file with no pin was an orphan,
/// so there is nothing to fetch and that counts as success.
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
