//! A file on its way to a client, from the store or from a fill that is still running.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, stream};
use tokio::sync::watch;

use super::policy::check_signature;
use super::reader::{self, read_at};
use super::spool::{HELD_BACK, Progress};
use super::{File, Lookup, Pin};
use crate::archive;
use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::base::flight::Flight;
use crate::config::Role;
use crate::store::{Content, Key};
use crate::telemetry::Outcome;
use crate::verify::Digest;

pub struct Download {
    state: Progress,
    origin: Origin,
}

enum Origin {
    Store(Arc<Pin>),
    Fill(Flight<Arc<Pin>>, watch::Receiver<Progress>),
}

impl Lookup {
    /// Opens a file, and starts or joins its fill if it is not held. Does not wait for bytes.
    ///
    /// `filename` is the name that the client asked for, which must be the file's.
    pub async fn open(&self, file: &File, filename: Option<&str>) -> Result<Download> {
        let store = &self.shared().store;
        // Upstream's word matters for a held file only if that may change, or a parent may deny it.
        let upstream = &file.package.upstream;
        let settled = |pin: &Arc<Pin>| {
            !upstream.accepts_changes
                && upstream.role != Role::Parent
                && check_signature(&file.package, &pin.offer).is_ok()
        };
        let (offer, pin) = match self.pin_of(file).await?.filter(settled) {
            Some(pin) => (Arc::clone(&pin.offer), Some(pin)),
            None => self.describe(file).await.map(|described| (described.offer, described.pin))?,
        };
        if let Some(asked) = filename.filter(|asked| *asked != offer.filename) {
            return Err(Error::not_found(format!(
                "{file} has no file `{asked}`; its archive is {}",
                offer.filename
            )));
        }
        if let Some(pin) = pin
            && let Some(opened) = store.open_file(pin.sha256, pin.size).await?
        {
            if store.has_bucket() {
                tokio::spawn(self.clone().catch_up(file.clone(), Arc::clone(&pin)));
            }
            let content = Content { digest: pin.sha256, size: pin.size, file: opened };
            return Ok(Download {
                state: Progress::whole(content, true),
                origin: Origin::Store(pin),
            });
        }
        let (flight, progress) = self.join_fill(file)?;
        Ok(Download { state: Progress::default(), origin: Origin::Fill(flight, progress) })
    }

    /// For the rare answer that cannot be made without the file. The fill goes on past the deadline.
    pub async fn fill_in_time(&self, file: &File) -> Result<Arc<Pin>> {
        let stored = self.open(file, None).await?.stored(|_, _| {});
        let late = || Error::timeout(format!("{file} is still downloading; try again"));
        Ok(self.shared().clock.before(self.deadline, stored).await.ok_or_else(late)??.0)
    }

    /// The files of a held `.tar.gz` whose paths `wanted` picks, up to `limits.document` in all.
    pub async fn files_inside(
        &self,
        pin: &Pin,
        wanted: fn(&str) -> bool,
    ) -> Result<Vec<(String, Vec<u8>)>> {
        let opened = self.shared().store.open_file(pin.sha256, pin.size).await?;
        let file = opened.ok_or_else(|| {
            Error::store(format!("{} was evicted before it could be read", pin.offer.filename))
        })?;
        let limit = self.config().limits.document;
        blocking(move || {
            archive::read_files(&file, wanted, limit)
                .map_err(|cause| Error::upstream(format!("cannot read its files: {cause}")))
        })
        .await
    }

    /// Sends the bucket a pin that was made while it was down. Another may have got there first.
    async fn catch_up(self, file: File, ours: Arc<Pin>) {
        let in_force: Option<Pin> = self.shared().store.catch_up(&file.pin_name().key()).await;
        if let Some(in_force) = in_force.filter(|in_force| in_force.identity() != ours.identity()) {
            self.shared().memory.changed(&file.package.scope());
            self.raise_rerelease(&file, &in_force, &ours.identity());
        }
    }

    /// Spares a pinned file from eviction, and makes sure that it has not just been evicted.
    pub async fn keep(&self, file: &File, pin: &Arc<Pin>) -> Result<()> {
        let store = &self.shared().store;
        self.clone().catch_up(file.clone(), Arc::clone(pin)).await;
        store.mark(&Key::kept(pin.sha256, &file.pin_name().key())).await?;
        match store.open_file(pin.sha256, pin.size).await? {
            Some(opened) => {
                store.put_file(&Content { digest: pin.sha256, size: pin.size, file: opened }).await
            }
            None if store.has_file(pin.sha256, pin.size).await? => Ok(()),
            None => Err(Error::store(format!(
                "{file} was evicted as it arrived; run the command again"
            ))),
        }
    }
}

impl Download {
    async fn wait_until(&mut self, ready: impl Fn(&Progress) -> bool) -> Result<()> {
        let Origin::Fill(flight, progress) = &mut self.origin else { return Ok(()) };
        let reached = progress
            .wait_for(|state| state.is_verified || ready(state))
            .await
            .map(|state| state.clone());
        // The channel closes unverified only when the fill has failed.
        self.state = match reached {
            Ok(state) => state,
            Err(_) => {
                return Err(flight
                    .clone()
                    .await
                    .err()
                    .unwrap_or_else(|| Error::internal("the fill ended early")));
            }
        };
        Ok(())
    }

    /// Waits until there is something to send, so that an early failure is still an error status.
    pub async fn started(&mut self) -> Result<()> {
        self.wait_until(|state| state.readable >= 2).await
    }

    pub async fn verified(&mut self) -> Result<()> {
        self.wait_until(|_| false).await
    }

    /// Waits until the file and its pin are in the store, telling `report` how far it has come.
    pub async fn stored(
        mut self,
        report: impl Fn(u64, Option<u64>),
    ) -> Result<(Arc<Pin>, Outcome)> {
        while !self.state.is_verified {
            let seen = self.state.received;
            self.wait_until(|state| state.received != seen).await?;
            report(self.state.received, self.state.size);
        }
        let outcome = self.outcome();
        match self.origin {
            Origin::Store(pin) => Ok((pin, outcome)),
            Origin::Fill(flight, _) => Ok((flight.await?, outcome)),
        }
    }

    pub fn outcome(&self) -> Outcome {
        if self.state.was_held { Outcome::Hit } else { Outcome::Miss }
    }

    pub fn sha256(&self) -> Option<Digest> {
        self.state.sha256
    }

    pub fn size(&self) -> Option<u64> {
        self.state.size
    }

    /// The first two bytes, once [`Download::started`] has returned.
    pub async fn magic(&self) -> Result<Bytes> {
        match &self.state.file {
            Some(file) => read_at(file, 0, self.state.readable.min(2) as usize).await,
            None => Ok(Bytes::new()),
        }
    }

    /// Ends in an error, short of the last 64 KiB, if the file does not verify.
    pub fn into_stream(self, range: Range<u64>) -> impl Stream<Item = Result<Bytes>> + Send {
        stream::try_unfold((self, range), |(mut download, range)| async move {
            if !download.state.is_verified {
                download.wait_until(|state| state.readable > range.start).await?;
            }
            let left = download.state.readable.min(range.end).saturating_sub(range.start);
            let Some(file) = download.state.file.as_ref().filter(|_| left > 0) else {
                return Ok(None);
            };
            // cozy-stack fails its checksum when the last few bytes come in a piece of their own.
            let length = match left {
                ..=reader::CHUNK => left,
                _ => reader::CHUNK.min(left - HELD_BACK),
            };
            let chunk = read_at(file, range.start, length as usize).await?;
            Ok(Some((chunk, (download, range.start + length..range.end))))
        })
    }
}
