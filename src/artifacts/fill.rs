//! A fill gets one artifact from its source, verifies it, lets its clients finish, and pins it.
//! It runs in a task of its own, which all requests for the artifact share.

use std::sync::Arc;
use std::time::Duration;

use super::offer::{Location, Offer};
use super::pin::Pin;
use super::sources::holder::{self, Followed};
use super::sources::{Fetched, Job, bucket, git, http, repack};
use super::spool::Spool;
use super::{commits, offers};
use crate::base::{Code, Error, Result, blocking};
use crate::service::{Download, Freshness};
use crate::store::{LockScope, WaitEnd, Waiter};
use crate::verify::{Digest, Verified};

pub const FILL_TIMEOUT: Duration = Duration::from_secs(4 * 3600);
/// A file of up to this size is pinned before its last byte goes out. Storing a larger one would
/// keep its clients waiting too long.
const PINNED_BEFORE_DELIVERY: u64 = 16 << 20;
const PIN_WRITE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Fill {
    pub job: Job,
    /// The digest that the request which started the fill was told, if there was one.
    pub announced: Option<Digest>,
}

/// Where a verified file came from, which decides what is left to store.
enum Provenance {
    Store(Arc<Pin>),
    Upstream {
        offer: Arc<Offer>,
        /// The commit or digest that it was built from, if it was built here.
        built_from: Option<String>,
        /// The pin from before an eviction, or before a change that is accepted.
        earlier: Option<Arc<Pin>>,
        /// The process whose download this is a copy of, and which is storing it.
        storing: Option<Waiter>,
    },
}

impl Fill {
    pub async fn run(self) -> Result<Arc<Pin>> {
        self.fill().await.inspect_err(|error| {
            if !error.code.is_store_error() && error.code != Code::Overloaded {
                self.job.deps.documents.distrust(&self.job.lookup);
            }
        })
    }

    async fn fill(&self) -> Result<Arc<Pin>> {
        let Job { deps, download: Download { lookup, progress, .. }, artifact, .. } = &self.job;
        let too_long = || Error::timeout(format!("the download took more than {FILL_TIMEOUT:?}"));
        let obtain = async { lookup.wait_for(Box::pin(self.obtain())).await.ok_or_else(too_long)? };
        let (file, provenance) = self.job.unless_stopped(obtain).await?;

        let (so_far, own, was_held) =
            (progress.borrow().clone(), file.clone(), matches!(provenance, Provenance::Store(_)));
        let whole = blocking(move || Ok(so_far.completed_by(own, was_held))).await?;
        let mut storing = std::pin::pin!(self.store(&file, provenance));
        let mut stored_early = None;
        if file.size() <= PINNED_BEFORE_DELIVERY {
            stored_early = lookup.clock().within(PIN_WRITE_TIMEOUT, &mut storing).await;
        }
        match stored_early {
            // Another replica has pinned other bytes, so these must not be delivered.
            Some(Err(error)) if error.code == Code::Verification => Err(error),
            // A store that fails does not keep a verified file from its clients.
            Some(stored) => {
                progress.send_replace(whole);
                stored
            }
            None => {
                let _expected = deps.pins.expect(&artifact.package);
                progress.send_replace(whole);
                storing.await
            }
        }
    }

    async fn obtain(&self) -> Result<(Verified, Provenance)> {
        let Job { deps, download: Download { lookup, .. }, artifact, .. } = &self.job;
        // The store itself is asked, since another replica may have pinned it a moment ago.
        let mut pin = Pin::read(&deps.store, &artifact.pin_name()).await?;
        if pin.is_none() && deps.store.check_bucket().await? {
            pin = Pin::read(&deps.store, &artifact.pin_name()).await?;
        }
        let offers = self.job.offers();
        let may_change = offers.may_change();
        if let Some(pin) = &pin
            && (!may_change || offers.describe().await?.pin.is_some())
            && commits::is_accessible_to(pin, &lookup.context)
            && let Some(file) = self.held_file(pin).await?
        {
            self.admit(pin).await?;
            return Ok((file, Provenance::Store(Arc::clone(pin))));
        }
        if deps.config.offline {
            return Err(deps.documents.not_found(artifact, ""));
        }

        let _permit = self.job.permit().await?;
        let offer = offers.to_download(Freshness::WithLinks).await?;
        let may_change = may_change && offers.opens_at(&offer).is_none();
        let binding = pin.as_deref().filter(|_| !may_change);
        // A pin that the context trusts vouches for the bytes, whoever signs for them by now.
        if binding.is_none_or(|pin| offers::trusted_offer(artifact, pin).is_err()) {
            offers::check_trust(artifact, &offer)?;
        }
        // The release's entry and its date belong to the bytes that were announced. Pinning others
        // with them would advertise a wrong digest for good, and let young bytes pass as old.
        if binding.is_none() && offer.sha256 != self.announced {
            return Err(Error::upstream("upstream has just replaced the file; try again"));
        }
        // The same source must give the same bytes again, so it is built by its pin's rules.
        let rebuilt =
            pin.as_deref().filter(|pin| binding.is_some() || pin.contradiction(&offer).is_none());
        let layout = rebuilt.map_or(offer.layout, |pin| pin.offer.layout);
        let offer = Offer { layout, ..(*offer).clone() };
        let Followed { copy, storing } = holder::follow(&self.job, &offer).await?;
        let mut replicas = self.job.locks.waiter(LockScope::Bucket, &self.job.work(&offer));
        while storing.is_none() {
            let was_released = copy.is_none()
                && self.job.wait(&mut replicas, holder::is_http(&offer)).await == WaitEnd::Released;
            let stored = self.stored_meanwhile(&offer, may_change, copy.is_some()).await?;
            if let Some((file, pin)) = stored {
                return Ok((file, Provenance::Store(pin)));
            }
            if !was_released {
                break;
            }
        }
        let Fetched { file, built_from, commits } = self.download(&offer, binding, copy).await?;
        let tag = commits.first().and_then(|root| root.ids.iter().rev().nth(1).cloned());
        let commits = if commits.is_empty() { offers.admit_built(&offer).await? } else { commits };
        // A registry that names the tag today may name its id tomorrow, which is no re-release.
        let offer = Arc::new(Offer { source: offer.source.clone().or(tag), commits, ..offer });

        // A long download leaves time for another replica to pin something else.
        let earlier = Pin::read(&deps.store, &artifact.pin_name()).await?;
        let identity = built_from.clone().unwrap_or_else(|| format!("sha256:{}", file.digest()));
        match &earlier {
            Some(pin) if !may_change && pin.identity() != identity => {
                Err(self.job.refuse_rerelease(pin, &identity).await)
            }
            _ => Ok((file, Provenance::Upstream { offer, built_from, earlier, storing })),
        }
    }

    /// The file and its pin, if another process or replica has stored them since this fill began.
    async fn stored_meanwhile(
        &self,
        offer: &Offer,
        may_change: bool,
        has_partial: bool,
    ) -> Result<Option<(Verified, Arc<Pin>)>> {
        let Job { deps, download: Download { lookup, .. }, artifact, .. } = &self.job;
        let pin = Pin::read(&deps.store, &artifact.pin_name()).await?;
        let pin = pin.filter(|pin| commits::is_accessible_to(pin, &lookup.context));
        let pin = pin.filter(|pin| !may_change || pin.contradiction(offer).is_none());
        let Some(pin) = pin else { return Ok(None) };
        // A copy from the bucket would replace the spool in which the download continues.
        let file = if has_partial {
            deps.store.open_file(pin.sha256, pin.size).await?
        } else {
            self.held_file(&pin).await?
        };
        let Some(file) = file else { return Ok(None) };
        self.admit(&pin).await?;
        Ok(Some((file, pin)))
    }

    /// Another context may have made the pin, so this context's rules have yet to judge it.
    async fn admit(&self, pin: &Pin) -> Result<()> {
        offers::trusted_offer(&self.job.artifact, pin)?;
        self.job.offers().admit_commits(Some(pin), None).await
    }

    /// The pinned bytes from the disk or the bucket, if they are there and intact.
    async fn held_file(&self, pin: &Pin) -> Result<Option<Verified>> {
        if let Some(file) = self.job.deps.store.open_file(pin.sha256, pin.size).await? {
            return Ok(Some(file));
        }
        let _slot = self.job.queue.copy_slots.acquire().await;
        let Job { deps, download: Download { progress, .. }, bucket_failure, .. } = &self.job;
        bucket::copy(deps, progress, bucket_failure, (pin.sha256, pin.size), &pin.crc32).await
    }

    /// `binding` is a pin that the file must match. `partial` has another process's bytes so far.
    async fn download(
        &self,
        offer: &Offer,
        binding: Option<&Pin>,
        partial: Option<Spool>,
    ) -> Result<Fetched> {
        let job = &self.job;
        let contradiction = binding.and_then(|pin| Some((pin, pin.contradiction(offer)?)));
        match (&offer.location, contradiction) {
            // The pinned commit may still be there, wherever its tag has gone.
            (Some(Location::Git(source, relink)), _) => {
                git::build(job, offer, source, *relink, binding).await
            }
            (_, Some((pin, offered))) => Err(job.refuse_rerelease(pin, &offered).await),
            (Some(Location::Repack(request)), None) => {
                repack::build(job, offer, request, binding).await
            }
            (Some(Location::Http(request)), None) => {
                let file = http::verified(job, offer, request, partial).await?;
                Ok(Fetched { file, built_from: None, commits: Vec::new() })
            }
            (None, None) => Err(Error::upstream("upstream names no download URL for it")),
        }
    }

    async fn store(&self, file: &Verified, provenance: Provenance) -> Result<Arc<Pin>> {
        let Job { deps, artifact, .. } = &self.job;
        let name = artifact.pin_name();
        let (offer, built_from, earlier) = match provenance {
            Provenance::Upstream { offer, built_from, storing: Some(mut waiter), .. } => {
                waiter.wait(false, drop).await;
                (offer, built_from, Pin::read(&deps.store, &name).await?)
            }
            Provenance::Upstream { offer, built_from, earlier, .. } => (offer, built_from, earlier),
            Provenance::Store(pin) => {
                return deps.pins.restore_file(artifact, file).await.map(|()| pin);
            }
        };
        let accepts_changes = artifact.package.upstream.accepts_changes;
        let replaced = earlier.clone().filter(|earlier| earlier.sha256 != file.digest());
        let is_new = earlier.is_none() || replaced.is_some();
        let mut pin = match &earlier {
            Some(pin) if !is_new => (**pin).clone(),
            // The source is the same, and another release of the mirror has packed it differently.
            Some(pin) if pin.source.is_some() && pin.source == built_from && !accepts_changes => {
                let after = Some(pin.end_time());
                Pin { sha256: file.digest(), size: file.size(), after, ..(**pin).clone() }
            }
            _ => Pin {
                h1: if artifact.source.has_h1 { self.h1(file).await } else { None },
                source: built_from,
                after: earlier.as_deref().filter(|_| accepts_changes).map(Pin::end_time),
                listed: artifact.source.listed.clone(),
                ..Pin::new(file.digest(), file.size(), (*offer).clone(), deps.clock.now())
            },
        };
        if is_new {
            pin.crc32 = bucket::block_checksums(&deps.store, file).await;
        }
        if let Some(check) = artifact.source.check.as_ref().filter(|_| earlier.is_none()) {
            check(&pin)?;
        }
        // A module that a further context has fetched by its own means is now open to that context.
        Arc::make_mut(&mut pin.offer).commits = commits::merged(&pin.offer.commits, &offer.commits);
        if let Some(replaced) = &replaced {
            deps.store.keep_in_place_of(replaced.sha256, pin.sha256, &name.key()).await?;
        }
        let (subject, identity) = (artifact.to_string(), pin.identity());
        let in_force = match earlier {
            Some(_) => {
                deps.pins.writing(artifact, pin.write(&deps.store, &name, Some(file))).await?
            }
            None => deps.pins.writing(artifact, pin.create(&deps.store, &name, Some(file))).await?,
        };
        if in_force.identity() != identity {
            return Err(self.job.refuse_rerelease(&in_force, &identity).await);
        }
        if let Some(was) = replaced.map(|old| old.identity()).filter(|was| *was != identity) {
            deps.alarms.note_accepted(&name, &subject, Some(&was), &identity).await;
        }
        tracing::info!(%subject, upstream = name.upstream, sha256 = %in_force.sha256, size = in_force.size, "verified and stored");
        Ok(in_force)
    }

    async fn h1(&self, file: &Verified) -> Option<String> {
        // Whoever unpacks a small file is still waiting for its last bytes, and so for this pin.
        let unpacking = self.job.artifact.source.h1_from_unpacking.clone();
        if let Some(unpacking) = unpacking.filter(|_| file.size() > PINNED_BEFORE_DELIVERY)
            && let Ok(h1) = unpacking.await
        {
            return Some(h1);
        }
        let zip = file.clone();
        blocking(move || zip.h1()).await.ok()
    }
}
