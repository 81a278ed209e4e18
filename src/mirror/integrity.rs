//! Checking the store again: every pin, its signature and its file, and every document.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::inventory::{self, READ_AT_ONCE, read_pins};
use super::refresh::Stored;
use super::{File, Mirror, Pin, Protocol};
use crate::base::blocking;
use crate::base::clock::Time;
use crate::base::error::{Error, Result};
use crate::base::reference::Kind;
use crate::store::{Condition, Key, PinName, record};
use crate::verify::Digest;

#[derive(Default, Serialize)]
pub struct Report {
    pub pins: usize,
    pub files: usize,
    pub bytes: u64,
    pub documents: usize,
    pub problems: Vec<Problem>,
}

#[derive(Serialize)]
pub struct Problem {
    pub subject: String,
    pub problem: String,
    pub repaired: bool,
}

impl Pin {
    /// Whether the pin is what it claims to be: its checksum file and signature vouch for its
    /// digest. A signature is judged as of the day it was pinned. Blocks.
    pub(super) fn check(&self, name: &PinName, now: Time) -> Result<()> {
        let offer = &self.offer;
        if self.listed.version != name.version || !crate::base::text::is_file_name(&offer.filename)
        {
            return Err(Error::verification("its record does not match its name"));
        }
        if let Some(offered) = self.contradiction(offer) {
            return Err(Error::verification(format!(
                "checksum mismatch: expected {offered}, but the pin has {}",
                self.identity()
            )));
        }
        let Some(evidence) = &offer.evidence else { return Ok(()) };
        evidence.digest_of(&offer.filename, Some(self.sha256))?;
        let verified = evidence.clone().verified(&offer.filename, self.pinned.min(now))?;
        match evidence.signers.iter().find(|signer| !verified.signers.contains(signer)) {
            Some(signer) => Err(Error::verification(format!(
                "bad signature: it claims to be signed by {signer}, but is not"
            ))),
            None => Ok(()),
        }
    }
}

/// With `repair`, removes what is damaged and fetches pinned files again. A pin is never removed.
pub async fn verify(
    mirror: &Arc<Mirror>,
    repair: bool,
    protocol: fn(Kind) -> &'static Protocol,
) -> Result<Report> {
    let (store, now) = (&mirror.shared.store, mirror.shared.clock.now());
    let mut report = Report::default();
    let subject = |name: &PinName| inventory::file_label(&mirror.config, name);

    let mut files: BTreeMap<Digest, (u64, Vec<PinName>)> = BTreeMap::new();
    let check = |(name, pin): (PinName, Result<Arc<Pin>>)| {
        blocking(move || {
            Ok((pin.and_then(|pin| pin.check(&name, now).map(|()| (pin.sha256, pin.size))), name))
        })
    };
    let mut pins =
        read_pins(store, inventory::search(mirror, |_, _| true).await?).map(check).buffered(4);
    while let Some((pin, name)) = pins.try_next().await? {
        report.pins += 1;
        match pin {
            Ok((digest, size)) => files.entry(digest).or_insert((size, Vec::new())).1.push(name),
            Err(error) => report.problems.push(Problem {
                subject: subject(&name),
                problem: error.to_string(),
                repaired: false,
            }),
        }
    }
    for object in store.list("files").await? {
        files.extend(
            object
                .key
                .digest()
                .filter(|digest| !files.contains_key(digest))
                .map(|digest| (digest, (object.size, Vec::new()))),
        );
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
            Condition::Intact => {
                (report.files, report.bytes) = (report.files + 1, report.bytes + size);
                continue;
            }
            Condition::Missing if may_be_evicted() => continue,
            Condition::Missing => format!("its file {digest} is missing"),
            Condition::Damaged(why) => format!("its file is damaged: {why}"),
        };
        let mut repaired = false;
        if repair {
            store.delete(&Key::file(digest)).await?;
            match fetch_again(mirror, &names, protocol).await {
                Ok(()) => repaired = true,
                Err(error) => problem += &format!("; cannot fetch it again: {error}"),
            }
        }
        let subject = names.first().map_or_else(|| Key::file(digest).to_string(), subject);
        report.problems.push(Problem { subject, problem, repaired });
    }

    let read = |key: Key| async move {
        let Some(bytes) = store.read_shared(&key).await? else { return Ok(None) };
        blocking(move || Ok(record::open::<Stored>(&key, &bytes).err().map(|error| (key, error))))
            .await
    };
    let mut documents =
        stream::iter(store.all_keys("documents").await?).map(read).buffered(READ_AT_ONCE);
    while let Some(damaged) = documents.try_next().await? {
        report.documents += 1;
        if let Some((key, error)) = damaged {
            if repair {
                store.delete(&key).await?;
            }
            report.problems.push(Problem {
                subject: key.to_string(),
                problem: error.to_string(),
                repaired: repair,
            });
        }
    }
    Ok(report)
}

/// Any of the pins that name a file will do. With none, it was an orphan and is not missed.
async fn fetch_again(
    mirror: &Arc<Mirror>,
    names: &[PinName],
    protocol: fn(Kind) -> &'static Protocol,
) -> Result<()> {
    let mut outcome = Ok(());
    for name in names {
        outcome = Err(Error::not_found(format!("no context lists the upstream {}", name.upstream)));
        let place = inventory::packages(mirror, name, protocol(name.kind)).into_iter().next();
        if let Some(((lookup, package), pin)) =
            place.zip(Pin::read(&mirror.shared.store, name).await?)
        {
            let file =
                File { package, listed: Arc::clone(&pin.listed), variant: name.variant.clone() };
            outcome =
                async { lookup.open(&file, None).await?.stored(|_, _| {}).await.map(drop) }.await;
        }
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}
