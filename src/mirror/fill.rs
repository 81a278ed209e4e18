//! A fill: one task for each file, which gets it, verifies it, lets clients finish, and pins it.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use super::lookup::Vet;
use super::spool::{Progress, Spool};
use super::transfer::Received;
use super::{File, Location, Lookup, Need, Offer, Pin, Retrieval};
use crate::base::blocking;
use crate::base::clock::Time;
use crate::base::error::{Code, Error, Result};
use crate::base::flight::{Flight, Flights};
use crate::store::{Content, Key};
use crate::verify::h1;

const LONGEST_FILL: Duration = Duration::from_secs(4 * 3600);
const LONGEST_QUEUE_WAIT: Duration = Duration::from_secs(600);
/// For every fill that runs, this many may wait their turn.
const QUEUED_PER_SLOT: usize = 16;
/// Up to this size a file is pinned before its last byte goes out; above, storing takes too long.
const PINNED_BEFORE_DELIVERY: u64 = 16 << 20;
const LONGEST_WAIT_FOR_PIN: Duration = Duration::from_secs(2);

pub struct Fills {
    flights: Flights<Arc<Pin>, Watched>,
    slots: Semaphore,
    places: Semaphore,
    /// Copies from the bucket never queue behind upstreams.
    copies: Semaphore,
    stopping: CancellationToken,
}

#[derive(Clone)]
pub struct Watched {
    pub subject: Arc<str>,
    pub upstream: Arc<str>,
    pub started: Time,
    pub progress: watch::Receiver<Progress>,
    scope: Arc<Key>,
}

impl Fills {
    pub(super) fn new(at_once: usize) -> Fills {
        Fills {
            flights: Flights::default(),
            slots: Semaphore::new(at_once),
            places: Semaphore::new(at_once * (1 + QUEUED_PER_SLOT)),
            copies: Semaphore::new(at_once),
            stopping: CancellationToken::new(),
        }
    }

    pub fn under_way(&self) -> Vec<Watched> {
        self.flights.running().into_iter().map(|(_, watched)| watched).collect()
    }

    /// Waits until the files that clients already have whole are in the store.
    pub(super) async fn delivered_ones_stored(&self, scope: &Key) {
        for (flight, watched) in self.flights.running() {
            let is_delivered = watched.progress.borrow().is_verified;
            if is_delivered && *watched.scope == *scope {
                flight.await.ok();
            }
        }
    }

    /// Abandons the fills that have not verified, and waits for the rest to reach the store.
    pub async fn stop(&self) {
        self.stopping.cancel();
        for (flight, _) in self.flights.running() {
            flight.await.ok();
        }
    }
}

pub(super) struct Filling {
    pub lookup: Lookup,
    pub file: File,
    pub progress: watch::Sender<Progress>,
    vet: Option<Vet>,
}

/// A file that has passed every check.
struct Verified {
    content: Content,
    origin: Origin,
}

enum Origin {
    Store(Arc<Pin>),
    Upstream { offer: Arc<Offer>, source: Option<String>, earlier: Option<Arc<Pin>> },
}

impl Lookup {
    pub(super) fn join_fill(
        &self,
        file: &File,
    ) -> Result<(Flight<Arc<Pin>>, watch::Receiver<Progress>)> {
        let (progress, following) = watch::channel(Progress::default());
        let watched = Watched {
            subject: file.to_string().into(),
            upstream: file.package.upstream.name.as_str().into(),
            started: self.now(),
            progress: following,
            scope: Arc::new(file.package.scope()),
        };
        let filling = Filling {
            lookup: self.detached(LONGEST_FILL),
            file: file.clone(),
            progress,
            vet: self.vet.clone(),
        };
        let (flight, watched) = self.shared().fills.flights.join_noting(
            file.pin_name().key().to_string(),
            watched,
            filling.run(),
        )?;
        Ok((flight, watched.progress))
    }
}

impl Filling {
    async fn run(self) -> Result<Arc<Pin>> {
        let shared = Arc::clone(self.lookup.shared());
        shared.metrics.fills_active.inc();
        let outcome = self.fill().await.map_err(|error| error.about(&self.file));
        shared.metrics.fills_active.dec();
        shared.metrics.fill_ended(outcome.is_ok());
        if let Err(error) = &outcome {
            let upstream = &self.file.package.upstream.name;
            tracing::error!(upstream, code = error.code.name(), %error, "a download failed; nothing was stored");
            match error.code {
                Code::Verification => shared.metrics.failed_verification(upstream),
                Code::Store => shared.metrics.store_errors.inc(),
                _ => {}
            }
            if !matches!(error.code, Code::Store | Code::Overloaded) {
                self.lookup.distrust_documents();
            }
        }
        // Clients learn of a failure from the flight, which by then no new request can join.
        outcome
    }

    async fn fill(&self) -> Result<Arc<Pin>> {
        let (shared, fills) = (self.lookup.shared(), &self.lookup.shared().fills);
        let verified = tokio::select! {
            verified = shared.clock.within(LONGEST_FILL, self.obtain()) => verified,
            () = fills.stopping.cancelled() => return Err(Error::new(Code::Overloaded, "the mirror is shutting down")),
        };
        let Verified { content, origin } = verified.ok_or_else(|| {
            Error::timeout(format!("the download took more than {LONGEST_FILL:?}"))
        })??;

        let was_held = matches!(origin, Origin::Store(_));
        let mut storing = std::pin::pin!(self.store(&content, origin));
        let early = match content.size <= PINNED_BEFORE_DELIVERY {
            true => shared.clock.within(LONGEST_WAIT_FOR_PIN, &mut storing).await,
            false => None,
        };
        // Losing the pin to other bytes stops the delivery. A store that fails does not.
        if let Some(Err(error)) = &early
            && error.code == Code::Verification
        {
            return Err(error.clone());
        }
        self.progress.send_replace(Progress::whole(content.clone(), was_held));
        match early {
            Some(stored) => stored,
            None => {
                shared.memory.changed(&self.file.package.scope());
                storing.await
            }
        }
    }

    /// The upstream's own slot comes first, so that one that hangs cannot take all the others.
    async fn turn(&self) -> Result<impl Send> {
        let (shared, client) = (self.lookup.shared(), &self.lookup.mirror.client);
        let busy = || {
            Error::new(
                Code::Overloaded,
                "too many downloads are waiting their turn; try again shortly, or raise `limits.fills`",
            )
        };
        let place = shared.fills.places.try_acquire().map_err(|_| busy())?;
        let slots = async {
            (
                client.download_slot(&self.file.package.upstream).await,
                shared.fills.slots.acquire().await,
            )
        };
        Ok((place, shared.clock.within(LONGEST_QUEUE_WAIT, slots).await.ok_or_else(busy)?))
    }

    pub async fn current_offer(&self, need: Need) -> Result<Arc<Offer>> {
        let lookup = self.lookup.needing(need);
        let known = (self.file.package.name.protocol.offer)(&lookup, &self.file).await?;
        let reason = format!(
            "upstream no longer offers it ({})",
            known.absence.as_deref().unwrap_or_default()
        );
        let offer = known.certain()?.ok_or_else(|| Error::not_found(reason))?;
        super::policy::check_signature(&self.file.package, &offer).map(|()| offer)
    }

    async fn obtain(&self) -> Result<Verified> {
        let (lookup, file) = (&self.lookup, &self.file);
        // From the store itself: another replica may have filled it a moment ago.
        let mut earlier = Pin::read(&lookup.shared().store, &file.pin_name()).await?;
        let may_change = file.package.upstream.accepts_changes && !lookup.is_offline();
        if let Some(pin) = &earlier {
            let is_replaced = may_change && lookup.describe(file).await?.pin.is_none();
            if !is_replaced && let Some(content) = self.held_content(pin).await? {
                lookup.require_signature(file, &pin.offer)?;
                return Ok(Verified { content, origin: Origin::Store(Arc::clone(pin)) });
            }
        }
        if lookup.is_offline() {
            return Err(lookup.absent(&"its file", ""));
        }

        let _turn = self.turn().await?;
        let offer = self.current_offer(Need::Links).await?;
        let binding = earlier.as_deref().filter(|_| !may_change);
        let contradiction = binding.and_then(|pin| Some((pin, pin.contradiction(&offer)?)));
        let (content, source) = match (&offer.location, contradiction) {
            (Some(Location::Git(source)), _) => self
                .build_from_git(source, binding)
                .await
                .map(|(built, commit)| (built, Some(commit)))?,
            (_, Some((pin, offered))) => return Err(lookup.raise_rerelease(file, pin, &offered)),
            (Some(Location::Http(request, Retrieval::Repacked)), None) => self
                .repack(&offer, request, binding)
                .await
                .map(|(built, digest)| (built, Some(digest)))?,
            (Some(Location::Http(request, Retrieval::AsItIs)), None) => {
                let received = self.transfer(&offer, request, true).await?;
                (self.check(&offer, received).await?, None)
            }
            (None, None) => return Err(Error::upstream("upstream names no download URL for it")),
        };

        // A long download leaves time for another replica to pin something else.
        earlier = Pin::read(&lookup.shared().store, &file.pin_name()).await?;
        let identity = source.clone().unwrap_or_else(|| format!("sha256:{}", content.digest));
        match &earlier {
            Some(pin) if !may_change && pin.identity() != identity => {
                Err(lookup.raise_rerelease(file, pin, &identity))
            }
            _ => Ok(Verified { content, origin: Origin::Upstream { offer, source, earlier } }),
        }
    }

    /// The pinned bytes from the disk or the bucket, if they are there and intact.
    async fn held_content(&self, pin: &Pin) -> Result<Option<Content>> {
        let store = &self.lookup.shared().store;
        if let Some(file) = store.open_file(pin.sha256, pin.size).await? {
            return Ok(Some(Content { digest: pin.sha256, size: pin.size, file }));
        }
        let _turn = self.lookup.shared().fills.copies.acquire().await;
        let Some(body) = store.stream_from_bucket(pin.sha256, pin.size).await? else {
            return Ok(None);
        };
        // Not live: if the copy turns out damaged, the same clients get upstream's instead.
        let mut spool = Spool::new(store, &self.progress).await?;
        let copied = spool.append(body, 0, pin.size).await;
        let content = spool.finish();
        match copied {
            Ok(()) if content.digest == pin.sha256 => return Ok(Some(content)),
            Ok(()) => {
                store.note_failure(&Error::store(format!("the bucket's file is damaged and will be fetched again: expected SHA-256 {}, found {}", pin.sha256, content.digest)));
                store.delete(&Key::file(pin.sha256)).await?;
            }
            Err(error) if self.lookup.is_offline() => return Err(error),
            Err(error) => store.note_failure(&error),
        }
        Ok(None)
    }

    async fn check(&self, offer: &Offer, received: Received) -> Result<Content> {
        let Err(mismatch) = matches_offer(offer, &received.content).await else {
            return Ok(received.content);
        };
        match self.decoded(&received).await {
            Some(decoded) if matches_offer(offer, &decoded).await.is_ok() => Ok(decoded),
            _ => Err(mismatch),
        }
    }

    async fn store(&self, content: &Content, origin: Origin) -> Result<Arc<Pin>> {
        let (shared, file) = (self.lookup.shared(), &self.file);
        let (offer, source, earlier) = match origin {
            Origin::Upstream { offer, source, earlier } => (offer, source, earlier),
            Origin::Store(pin) => {
                shared.store.put_on_disk(content).await?;
                shared.store.check_caps();
                shared.memory.changed(&file.package.scope());
                return Ok(pin);
            }
        };
        let pin = match &earlier {
            Some(pin) if pin.sha256 == content.digest => (**pin).clone(),
            // Built again from the same source, by a release that packs it differently.
            Some(pin) if pin.source.is_some() && !file.package.upstream.accepts_changes => {
                Pin { sha256: content.digest, size: content.size, ..(**pin).clone() }
            }
            _ => Pin {
                sha256: content.digest,
                size: content.size,
                h1: if file.package.name.protocol.has_h1 {
                    h1_of(content).await.ok()
                } else {
                    None
                },
                pinned: self.lookup.now(),
                listed: Arc::clone(&file.listed),
                offer: Arc::new(Offer { location: None, ..(*offer).clone() }),
                source,
            },
        };
        if let Some(vet) = self.vet.as_ref().filter(|_| earlier.is_none()) {
            vet(&pin)?;
        }
        let replaced = earlier.filter(|earlier| earlier.sha256 != content.digest);
        if let Some(replaced) = &replaced {
            shared
                .store
                .keep_in_place_of(replaced.sha256, pin.sha256, &file.pin_name().key())
                .await?;
        }
        let in_force = shared
            .store
            .commit(&file.pin_name().key(), &pin, Some(content), replaced.is_some())
            .await;
        shared.memory.changed(&file.package.scope());
        let in_force: Pin = in_force?;
        if in_force.identity() != pin.identity() {
            return Err(self.lookup.raise_rerelease(file, &in_force, &pin.identity()));
        }
        let upstream = &file.package.upstream.name;
        if let Some(replaced) = replaced.filter(|replaced| replaced.identity() != pin.identity()) {
            shared.metrics.rereleased(upstream);
            tracing::warn!(subject = %file, upstream, was = replaced.identity(), now = pin.identity(), "re-release accepted, as `on_change` says");
        }
        shared.rereleases.forget(&file.to_string());
        tracing::info!(subject = %file, upstream, sha256 = %pin.sha256, size = pin.size, "verified and stored");
        Ok(Arc::new(in_force))
    }
}

pub(super) async fn h1_of(content: &Content) -> Result<String> {
    let Content { file, size, .. } = content.clone();
    blocking(move || {
        h1::of_zip(&*file, size)
            .map_err(|cause| Error::verification(format!("cannot compute its h1 hash: {cause}")))
    })
    .await
}

pub(super) async fn matches_offer(offer: &Offer, content: &Content) -> Result<()> {
    let (expected, actual) = match offer.sha256 {
        Some(digest) => (vec![format!("sha256:{digest}")], format!("sha256:{}", content.digest)),
        None => (offer.h1.clone(), h1_of(content).await?),
    };
    if expected.contains(&actual) {
        return Ok(());
    }
    Err(Error::verification(format!(
        "checksum mismatch: expected {}, got {actual} ({} bytes)",
        expected.join(" or "),
        content.size
    )))
}
