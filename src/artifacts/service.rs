//! The artifact service.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::watch;

use super::alarms::{Alarms, PinnedAt};
use super::artifact::Artifact;
use super::commits::{self, GitService};
use super::dependencies::Dependencies;
use super::fill::{FILL_TIMEOUT, Fill};
use super::offer::Offer;
use super::offers::{self, Description, Offers};
use super::pin::Pin;
use super::pins::Pins;
use super::reader::ArtifactReader;
use super::sources::{Job, bucket};
use super::{personal, served};
use crate::base::{Code, Error, Flights, Result, Time, tasks};
use crate::config::Context;
use crate::documents::Documents;
use crate::service::progress::FillProgress;
use crate::service::{
    DownloadSpec, Downloads, FailureCounter, FillStatus, Lookup, Queue, Resources,
};
use crate::store::{Key, PinName, Transfer};
use crate::verify::{Digest, Verified};

/// A client that could take another version is not asked to wait for a download older than this.
const OVERDUE: Duration = Duration::from_secs(20);

/// Clones share everything.
#[derive(Clone)]
pub struct Artifacts {
    deps: Arc<Dependencies>,
    fills: Downloads<Arc<Pin>>,
    /// The writes in progress of markers that say which context was served a pin.
    markers: Arc<Flights<()>>,
    copies: Arc<Flights<Option<Verified>>>,
}

impl Artifacts {
    /// With `earlier`, the same pins and fills go on under new settings.
    pub fn new(
        resources: &Resources,
        documents: &Documents,
        pinned_at: PinnedAt,
        earlier: Option<&Artifacts>,
    ) -> Artifacts {
        let Resources { config, store, memory, .. } = resources;
        let deps = |pins, alarms| {
            let (resources, documents) = (resources.clone(), documents.clone());
            Arc::new(Dependencies { resources, documents, pins, alarms, git: None })
        };
        if let Some(earlier) = earlier {
            earlier.fills.failures.forget_all();
            let deps = deps(earlier.pins().with_ttls(config.cache), Arc::clone(earlier.alarms()));
            return Artifacts { deps, ..earlier.clone() };
        }
        let alarms = Arc::new(Alarms::new(resources, pinned_at));
        Artifacts {
            deps: deps(Pins::new(store, memory, config.cache), alarms),
            fills: Downloads::new(resources, Arc::new(Queue::new(config.limits.fills))),
            markers: Arc::default(),
            copies: Arc::default(),
        }
    }

    /// The same service, able to build modules from git.
    pub fn with_git(mut self, git: Arc<dyn GitService>) -> Artifacts {
        Arc::make_mut(&mut self.deps).git = Some(git);
        self
    }

    pub fn pins(&self) -> &Pins {
        &self.deps.pins
    }

    pub fn alarms(&self) -> &Arc<Alarms> {
        &self.deps.alarms
    }

    /// What to tell a client about an artifact. This downloads nothing.
    pub async fn describe(&self, lookup: &Lookup, artifact: &Artifact) -> Result<Description> {
        let describe = |one: Artifact| async move { self.describe_one(lookup, &one).await };
        match artifact.source.personal {
            None => self.describe_one(lookup, artifact).await,
            Some(_) => Box::pin(self.with_personal_fallback(lookup, artifact, describe)).await,
        }
    }

    /// Like [`Artifacts::describe`], but never falls back on the user's own credentials.
    pub async fn describe_one(&self, lookup: &Lookup, artifact: &Artifact) -> Result<Description> {
        Offers { deps: &self.deps, lookup, artifact }.describe().await
    }

    /// Does `work` with the shared artifact or the personal one, or with one after the other.
    pub async fn with_personal_fallback<T, Work: Future<Output = Result<T>>>(
        &self,
        lookup: &Lookup,
        artifact: &Artifact,
        work: impl Fn(Artifact) -> Work,
    ) -> Result<T> {
        personal::shared_or_personal(&self.deps, lookup, artifact, work).await
    }

    /// For an ecosystem that finds offers inside a larger document: whether `offer` has other
    /// bytes than the pin, and the pin stays in force. If so, this raises the alarm.
    pub async fn pin_prevails(
        &self,
        lookup: &Lookup,
        artifact: &Artifact,
        pin: &Pin,
        offer: &Offer,
    ) -> bool {
        Offers { deps: &self.deps, lookup, artifact }.pin_prevails(pin, offer).await
    }

    /// Opens an artifact, and starts or joins its fill if it is not on the disk. This does not
    /// wait for any bytes, unless a command's user may have to be tried too.
    ///
    /// `filename` is the name that the client asked for, which must be the artifact's.
    pub async fn open(
        &self,
        lookup: &Lookup,
        artifact: &Artifact,
        filename: Option<&str>,
    ) -> Result<ArtifactReader> {
        let start = |one: Artifact| async move {
            let mut reader = self.open_one(lookup, &one, filename).await?;
            reader.started().await.map(|()| reader)
        };
        match artifact.source.personal {
            None => self.open_one(lookup, artifact, filename).await,
            Some(_) => Box::pin(self.with_personal_fallback(lookup, artifact, start)).await,
        }
    }

    /// Starts an artifact's fill for a client that is expected to ask, and does not wait for it.
    pub fn start(&self, lookup: &Lookup, artifact: &Artifact) {
        let (artifacts, lookup, artifact) = (self.clone(), lookup.clone(), artifact.clone());
        tasks::spawn(async move { artifacts.open(&lookup, &artifact, None).await.map(drop) });
    }

    pub async fn open_one(
        &self,
        lookup: &Lookup,
        artifact: &Artifact,
        filename: Option<&str>,
    ) -> Result<ArtifactReader> {
        let (store, upstream) = (&self.deps.store, &artifact.package.upstream);
        // Upstream is asked about a pinned artifact only if it could change the answer: by new
        // bytes that are accepted, by a parent's policy, by a signature that the pin lacks, or by
        // naming a repository that is denied.
        let needs_no_upstream = |pin: &Arc<Pin>| {
            !upstream.accepts_changes
                && upstream.parent_url().is_none()
                && offers::trusted_offer(artifact, pin).is_ok()
                && !(pin.source.is_some() && commits::denies_repositories(&lookup.context))
        };
        let (offer, pin) = match self.pins().of(lookup, artifact).await?.filter(needs_no_upstream) {
            Some(pin) => (Arc::clone(pin.newest_offer()), Some(pin)),
            None => self.describe_one(lookup, artifact).await.map(|it| (it.offer, it.pin))?,
        };
        let mut offers = pin.iter().flat_map(|pin| pin.offers()).chain([&offer]);
        if let Some(asked) = filename.filter(|asked| offers.all(|offer| offer.filename != *asked)) {
            return Err(Error::not_found(format!(
                "{artifact} has no file `{asked}`; its archive is {}",
                offer.filename
            )));
        }
        let reader = if let Some(pin) = &pin
            && commits::is_accessible_to(pin, &lookup.context)
            && let Some(file) = store.open_file(pin.sha256, pin.size).await?
        {
            ArtifactReader::of_complete(FillProgress::whole(file, true), Arc::clone(pin))
        } else {
            self.join_fill(lookup, artifact, &offer, pin.is_some())?
        };
        let (earlier, result) = (pin.as_ref().map(|pin| pin.pinned), reader.result());
        let pinned = async { Ok(result.await?.pinned) };
        self.note_served(&lookup.context, artifact.pin_name(), earlier, pinned);
        Ok(reader)
    }

    /// Records that `context` is served a pin, once `pinned` says when that was made. `earlier` is
    /// that time too, if the pin was there before this request.
    pub fn note_served(
        &self,
        context: &Context,
        name: PinName,
        earlier: Option<Time>,
        pinned: impl Future<Output = Result<Time>> + Send + 'static,
    ) {
        if let Some(key) = served::marker_due(&self.deps, context, &name, earlier) {
            let deps = Arc::clone(&self.deps);
            self.markers.start(key.to_string(), async move {
                served::write_marker(&deps, key, pinned.await?, earlier.map(|_| name)).await;
                Ok(())
            });
        }
    }

    /// Opens a stored file that no upstream could send again, from the disk or else the bucket.
    pub async fn open_stored(&self, digest: Digest, size: u64) -> Result<Option<Verified>> {
        if let Some(file) = self.deps.store.open_file(digest, size).await? {
            return Ok(Some(file));
        }
        let (deps, queue) = (Arc::clone(&self.deps), self.queue());
        let copy = async move {
            let (_slot, unwatched) = (queue.copy_slots.acquire().await, watch::Sender::default());
            let file =
                bucket::copy(&deps, &unwatched, &OnceLock::new(), (digest, size), &[]).await?;
            if let Some(file) = &file {
                // The tier only saves the next copy, so the file is of use without it.
                let kept = deps.store.put_on_disk(file).await;
                kept.unwrap_or_else(|error| deps.store.note_failure(&error));
                deps.store.check_caps();
            }
            Ok(file)
        };
        self.copies.join(digest.to_string(), copy).await
    }

    /// The queue that all downloads share, of repositories too.
    pub fn queue(&self) -> Arc<Queue> {
        Arc::clone(&self.fills.queue)
    }

    /// Whether clients of `context` have been served this pin, as far as the store can tell.
    pub async fn was_served(&self, context: &Context, name: &PinName) -> Result<bool> {
        served::was_served(&self.deps, context, name).await
    }

    /// For the rare answer that cannot be made without the file. If the deadline comes first, the
    /// fill still goes on.
    pub async fn fill_in_time(&self, lookup: &Lookup, artifact: &Artifact) -> Result<Arc<Pin>> {
        let stored = self.open(lookup, artifact, None).await?.stored(|_, _| {});
        let late = || Error::timeout(format!("{artifact} is still downloading; try again"));
        Ok(lookup.wait_for(stored).await.ok_or_else(late)??.0)
    }

    /// Whether a pin's file is in the store, which it is not after eviction.
    pub async fn has_file(&self, pin: &Pin) -> Result<bool> {
        self.deps.store.has_file(pin.sha256, pin.size).await
    }

    /// Whether the artifact is pinned and its file is in the store, as far as can be told.
    pub async fn is_held(&self, lookup: &Lookup, artifact: &Artifact) -> bool {
        let Ok(Some(pin)) = self.pins().of(lookup, artifact).await else { return false };
        self.has_file(&pin).await.unwrap_or_default()
    }

    /// Why the latest download of a file that is not held has failed or is overdue, if so. Another
    /// attempt then starts in the background, as far as the pauses allow.
    pub async fn latest_failure(&self, lookup: &Lookup, artifact: &Artifact) -> Option<Error> {
        let subject = artifact.to_string();
        let is_overdue =
            |fill: &FillStatus| *fill.subject == subject && lookup.now() > fill.started + OVERDUE;
        if self.fills_under_way().iter().any(is_overdue) {
            return Some(Error::timeout(format!("it has been downloading for over {OVERDUE:?}")));
        }
        let is_pinned = self.pins().of(lookup, artifact).await.ok()?.is_some();
        let keys = failure_keys(lookup, artifact, is_pinned);
        let failure = keys.iter().find_map(|key| self.fills.failures.latest(key))?;
        if let Ok(found) = self.describe_one(lookup, artifact).await {
            self.join_fill(lookup, artifact, &found.offer, is_pinned).ok();
        }
        Some(failure)
    }

    /// Spares a pinned file from eviction, and makes sure that it has not just been evicted.
    pub async fn keep(&self, artifact: &Artifact, pin: &Pin) -> Result<()> {
        let mut name = artifact.pin_name();
        if let Some(own) = &artifact.source.personal
            && Pin::read(&self.deps.store, &name).await?.is_none()
        {
            name = own.pin_name();
        }
        self.keep_file(&name, pin.sha256, pin.size, artifact).await
    }

    /// Like [`Artifacts::keep`], for the file of the pin at `name`.
    pub async fn keep_file(
        &self,
        name: &PinName,
        digest: Digest,
        size: u64,
        subject: &(dyn std::fmt::Display + Sync),
    ) -> Result<()> {
        let store = &self.deps.store;
        if !store.is_sent(&name.key()).await {
            Pin::send(store, name, None).await?;
        }
        store.put_marker(&Key::kept(digest, &name.key())).await?;
        match store.open_file(digest, size).await? {
            Some(file) => store.put_file(&file).await,
            None if store.has_file(digest, size).await? => Ok(()),
            None => Err(Error::store(format!(
                "{subject} was evicted as it arrived; run the command again"
            ))),
        }
    }

    pub fn fills_under_way(&self) -> Vec<FillStatus> {
        self.fills.under_way()
    }

    /// A function that says how far the artifact's fill has come, while there is a fill.
    pub fn transfer_of(&self, artifact: &Artifact) -> impl Fn() -> Option<Transfer> + use<> {
        let (fills, subject) = (self.fills.clone(), artifact.to_string());
        move || {
            let fill = fills.under_way().into_iter().find(|fill| *fill.subject == subject)?;
            Some(fill.progress.borrow().transfer())
        }
    }

    /// Abandons the fills that have not verified, and waits for the rest to reach the store.
    pub async fn stop(&self) {
        self.fills.stop().await;
        for (marker, ()) in self.markers.running() {
            marker.await.ok();
        }
    }

    /// A file that fails is tried again at once twice, and after that with growing pauses.
    fn join_fill(
        &self,
        lookup: &Lookup,
        artifact: &Artifact,
        offer: &Offer,
        is_pinned: bool,
    ) -> Result<ArtifactReader> {
        let [mut for_all, for_context] = failure_keys(lookup, artifact, is_pinned);
        let counter = |key, counts| FailureCounter { key, at_once: 3, counts, explanation: None };
        let mut key = artifact.pin_name().key().to_string();
        // Each context reaches a repository through its own git upstreams, and under its own rules.
        if !offer.commits.is_empty() {
            key = format!("{key} {}", lookup.context.name);
            for_all = Key::raw(format!("{for_context} git"));
        }
        let spec = DownloadSpec {
            key,
            subject: artifact.to_string(),
            upstream: Arc::clone(&artifact.package.upstream),
            noun: "download",
            timeout: FILL_TIMEOUT,
            counters: vec![
                counter(for_all, |code| code != Code::Egress),
                counter(for_context, |code| code == Code::Egress),
            ],
            has_personal_fallback: artifact.source.personal.is_some(),
        };
        let (deps, artifact) = (Arc::clone(&self.deps), artifact.clone());
        let announced = offer.sha256;
        let (fill, status) = self.fills.join(&self.deps, lookup, spec, move |download| {
            let job = Job { deps, download, artifact, bucket_failure: OnceLock::new() };
            Fill { job, announced }.run()
        })?;
        Ok(ArtifactReader::of_running(fill, status.progress))
    }
}

/// The backoff keys of a fill: one for all contexts, and one for this context. A pin that another
/// replica has made since deserves a new attempt. So does another context after a refusal by the
/// egress guard, since its rules may differ.
fn failure_keys(lookup: &Lookup, artifact: &Artifact, is_pinned: bool) -> [Key; 2] {
    let for_all = format!("{} {is_pinned}", artifact.pin_name().key());
    [Key::raw(&for_all), Key::raw(format!("{for_all} {}", lookup.context.name))]
}
