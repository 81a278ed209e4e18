//! What one request carries through the services: its context, its deadline and a trace of what
//! it read. A lookup does no work of its own.

use std::any::Any;
use std::collections::{BTreeSet, HashMap};
use std::fmt::Display;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::memory::{Generation, Validity};
use super::package::Package;
use crate::base::{Clock, Code, Error, Result, Time};
use crate::config::Context;
use crate::store::Key;
use crate::telemetry::Outcome;

/// How long a request waits for upstream when it has something older to answer with.
pub const STALE_TIMEOUT: Duration = Duration::from_secs(2);

/// A list with more entries than this is long. See [`Lookup::turn_for`].
const LONG_LIST_LEN: usize = 16_384;

/// Lets one lookup work on a long list, until the last clone is dropped.
#[derive(Clone, Default)]
pub struct Turn {
    _permit: Option<Arc<SemaphorePermit<'static>>>,
}

/// How recent the documents that a lookup reads have to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// Any copy will do.
    AnyAge,
    /// Within its TTL, or older if upstream fails.
    Usual,
    /// The copy lacked something, so upstream is asked again, unless that was done lately.
    Recheck,
    /// Within its TTL and with its download URLs. The URLs are never stored, so this process must
    /// have fetched the document.
    WithLinks,
    /// Fetched now, because its URLs did not work.
    FetchedNow,
}

#[derive(Clone)]
pub struct Lookup {
    pub context: Arc<Context>,
    pub started: Time,
    pub deadline: Time,
    pub freshness: Freshness,
    /// How long to wait for upstream before serving stale. Usually [`STALE_TIMEOUT`].
    pub stale_timeout: Duration,
    /// The mirrors that the request has passed through, as the `CDN-Loop` header to send upstream.
    pub passed_mirrors: Arc<str>,
    /// Shared by all clones of this lookup.
    pub trace: Arc<Trace>,
    clock: Clock,
}

impl Lookup {
    pub fn new(
        context: Arc<Context>,
        clock: Clock,
        time_limit: Duration,
        passed_mirrors: Arc<str>,
    ) -> Lookup {
        let started = clock.now();
        Lookup {
            context,
            started,
            deadline: started + time_limit,
            freshness: Freshness::Usual,
            stale_timeout: STALE_TIMEOUT,
            passed_mirrors,
            trace: Arc::default(),
            clock,
        }
    }

    /// A new lookup in the same context, for work that outlives this one.
    pub fn detached(&self, time_limit: Duration) -> Lookup {
        let (context, passed) = (Arc::clone(&self.context), Arc::clone(&self.passed_mirrors));
        Lookup::new(context, self.clock.clone(), time_limit, passed)
    }

    pub fn with_freshness(&self, freshness: Freshness) -> Lookup {
        Lookup { freshness, ..self.clone() }
    }

    pub fn with_stale_timeout(&self, stale_timeout: Duration) -> Lookup {
        Lookup { stale_timeout, ..self.clone() }
    }

    pub fn with_deadline(&self, deadline: Time) -> Lookup {
        Lookup { deadline, ..self.clone() }
    }

    /// Cuts the deadline to `stale_timeout`, for a read that has something held to fall back on.
    pub fn with_short_deadline(&self) -> Lookup {
        self.with_deadline(self.deadline.min(self.started + self.stale_timeout))
    }

    /// Whether [`Lookup::with_short_deadline`] has cut the deadline.
    pub fn has_short_deadline(&self) -> bool {
        self.deadline <= self.started + self.stale_timeout
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    /// Waits for `work`, and gives `None` if the deadline comes first.
    pub async fn wait_for<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.clock.before(self.deadline, work).await
    }

    /// Waits for the turn to make an answer from a list with this many entries. That takes memory
    /// in proportion to the list, so only one lookup at a time works on a long one.
    pub async fn turn_for(&self, entries: usize) -> Result<Turn> {
        static TURNS: Semaphore = Semaphore::const_new(1);
        if entries <= LONG_LIST_LEN {
            return Ok(Turn::default());
        }
        let mut permit = self.trace.0.lock().turn.upgrade();
        permit = permit.or_else(|| TURNS.try_acquire().ok().map(Arc::new));
        if permit.is_none() {
            permit = self.wait_for(TURNS.acquire()).await.and_then(Result::ok).map(Arc::new);
        }
        let message = "too many requests are waiting for very long lists; try again shortly";
        let permit = permit.ok_or_else(|| Error::new(Code::Overloaded, message))?;
        self.trace.0.lock().turn = Arc::downgrade(&permit);
        Ok(Turn { _permit: Some(permit) })
    }

    /// Logs that the response lacks something that upstream failed to give, and counts it as stale.
    pub fn warn_serving_stale(&self, subject: impl Display, error: &Error) {
        tracing::warn!(context = self.context.name, %subject, %error, "answering from what is held");
        self.trace.note_outcome(Outcome::Stale);
    }

    /// For how long a response made from everything read so far can be served again.
    pub fn validity(&self, max_age: Duration) -> Validity {
        let notes = self.trace.0.lock();
        let latest = self.started + max_age;
        let until = match notes.outcome {
            Outcome::Stale => self.started,
            _ => notes.expires.map_or(latest, |expires| expires.min(latest)),
        };
        let generations = notes.generations.iter().copied().collect();
        Validity { since: self.started, until, generations }
    }
}

/// What a request turned out to be about, for the audit log.
#[derive(Clone, Default)]
pub struct Subject {
    pub reference: Option<String>,
    pub upstream: Option<String>,
}

/// What one upstream answered in a walk of the hierarchy.
#[derive(Clone, Debug)]
pub struct Step {
    pub upstream: String,
    pub answer: String,
    pub checked: Option<Time>,
}

#[derive(Default)]
pub struct Trace(Mutex<Notes>);

#[derive(Default)]
struct Notes {
    outcome: Outcome,
    expires: Option<Time>,
    generations: BTreeSet<Generation>,
    /// The services read each thing once, so that a response sees a single state of it.
    reads: HashMap<Key, Arc<dyn Any + Send + Sync>>,
    candidates: Vec<Package>,
    steps: Vec<Step>,
    owner: Option<Package>,
    subject: Subject,
    /// A lookup that has its turn must not wait for a second one.
    turn: Weak<SemaphorePermit<'static>>,
}

impl Trace {
    pub fn note_outcome(&self, outcome: Outcome) {
        let mut notes = self.0.lock();
        notes.outcome = notes.outcome.max(outcome);
    }

    pub fn outcome(&self) -> Outcome {
        self.0.lock().outcome
    }

    /// Notes that the response may change at this time.
    pub fn expire_at(&self, time: Time) {
        let mut notes = self.0.lock();
        notes.expires = Some(notes.expires.map_or(time, |earlier| earlier.min(time)));
    }

    /// Notes that the response may change when its package leaves this generation.
    pub fn depend_on(&self, generation: Generation) {
        self.0.lock().generations.insert(generation);
    }

    pub fn note_read<T: Any + Send + Sync>(&self, key: Key, value: Arc<T>) {
        self.0.lock().reads.insert(key, value);
    }

    pub fn earlier_read<T: Any + Send + Sync>(&self, key: &Key) -> Option<Arc<T>> {
        self.0.lock().reads.get(key).cloned()?.downcast().ok()
    }

    /// Everything of one type that has been read.
    pub fn reads<T: Any + Send + Sync>(&self) -> Vec<Arc<T>> {
        let notes = self.0.lock();
        notes.reads.values().filter_map(|read| Arc::clone(read).downcast().ok()).collect()
    }

    /// Forgets the previous walk. `candidates` are the packages that the new walk may reach.
    pub fn begin_walk(&self, candidates: Vec<Package>) {
        let mut notes = self.0.lock();
        (notes.candidates, notes.steps, notes.owner) = (candidates, Vec::new(), None);
    }

    /// The candidates of the latest walk. A second call gives none.
    pub fn take_candidates(&self) -> Vec<Package> {
        std::mem::take(&mut self.0.lock().candidates)
    }

    pub fn set_owner(&self, owner: Package) {
        self.0.lock().owner = Some(owner);
    }

    /// The owner that the latest walk found, if any.
    pub fn owner(&self) -> Option<Package> {
        self.0.lock().owner.clone()
    }

    pub fn note_step(&self, step: Step) {
        self.0.lock().steps.push(step);
    }

    /// What each upstream answered in the latest walk.
    pub fn steps(&self) -> Vec<Step> {
        self.0.lock().steps.clone()
    }

    pub fn set_subject(&self, reference: String, package: Option<&Package>) {
        let upstream = package.map(|package| package.upstream.name.clone());
        self.0.lock().subject = Subject { reference: Some(reference), upstream };
    }

    pub fn subject(&self) -> Subject {
        self.0.lock().subject.clone()
    }
}
