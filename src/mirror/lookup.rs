//! One request's passage through the core: its deadlines, and a trace of what it read.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::document::Read;
use super::holdings::Holdings;
use super::memory::{Mark, Validity};
use super::{Mirror, Package, Pin, Shared, Step};
use crate::base::clock::Time;
use crate::base::error::{Error, Result};
use crate::config::{Config, Context};
use crate::store::Key;
use crate::telemetry::Outcome;

/// How long a request waits for a refresh when it has something older to answer with.
pub const PATIENCE: Duration = Duration::from_secs(2);

/// How recent a document has to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Any copy will do.
    AnyAge,
    /// Within its TTL, or else stale.
    Usual,
    /// Something was missing from it: ask again, unless that was done lately.
    Recheck,
    /// Within its TTL and with its download URLs, which only a fetch by this process has.
    Links,
    /// Fetched now, because its URLs did not work.
    Fresh,
}

pub(super) type Vet = Arc<dyn Fn(&Pin) -> Result<()> + Send + Sync>;

#[derive(Clone)]
pub struct Lookup {
    pub mirror: Arc<Mirror>,
    pub context: Arc<Context>,
    pub(super) started: Time,
    pub(super) deadline: Time,
    pub(super) need: Need,
    /// Whether listing may ask upstream for dates.
    pub(super) dates_lists: bool,
    /// The `CDN-Loop` header to send upstream.
    pub(super) passed: Arc<str>,
    pub(super) vet: Option<Vet>,
    trace: Arc<Mutex<Trace>>,
}

#[derive(Default)]
pub(super) struct Trace {
    outcome: Outcome,
    fresh_until: Option<Time>,
    marks: BTreeSet<Mark>,
    /// Each document is read once, so that one answer sees one state of it.
    pub documents: HashMap<Key, (Package, Result<Read>)>,
    pub holdings: HashMap<Key, Arc<Holdings>>,
    pub steps: Vec<Step>,
    /// The packages of the latest walk.
    pub walked: Vec<Package>,
    subject: Subject,
}

/// What a request turned out to be about, for the audit log.
#[derive(Clone, Default)]
pub struct Subject {
    pub reference: Option<String>,
    pub upstream: Option<String>,
}

impl Lookup {
    pub(super) fn new(
        mirror: Arc<Mirror>,
        context: Arc<Context>,
        deadline: Duration,
        passed: Arc<str>,
    ) -> Lookup {
        let started = mirror.shared.clock.now();
        Lookup {
            mirror,
            context,
            started,
            deadline: started + deadline,
            need: Need::Usual,
            dates_lists: true,
            passed,
            vet: None,
            trace: Arc::default(),
        }
    }

    /// A lookup of its own, for work that outlives this one.
    pub fn detached(&self, deadline: Duration) -> Lookup {
        Lookup::new(
            Arc::clone(&self.mirror),
            Arc::clone(&self.context),
            deadline,
            Arc::clone(&self.passed),
        )
    }

    pub fn needing(&self, need: Need) -> Lookup {
        Lookup { need, ..self.clone() }
    }

    /// The fills that this lookup starts pin nothing new that `vet` refuses.
    pub fn vetting(&self, vet: impl Fn(&Pin) -> Result<()> + Send + Sync + 'static) -> Lookup {
        Lookup { vet: Some(Arc::new(vet)), ..self.clone() }
    }

    /// For an answer about so many packages that dating their versions would take too long.
    pub fn without_dating(&self) -> Lookup {
        Lookup { dates_lists: false, ..self.clone() }
    }

    /// The same lookup, due `deadline` after its start.
    pub fn allowing(&self, deadline: Duration) -> Lookup {
        Lookup { deadline: self.started + deadline, ..self.clone() }
    }

    /// For reads that the answer can do without, because of what is held.
    pub fn briefly(&self) -> Lookup {
        Lookup { deadline: self.deadline.min(self.started + PATIENCE), ..self.clone() }
    }

    pub fn config(&self) -> &Config {
        &self.mirror.config
    }

    pub fn is_offline(&self) -> bool {
        self.mirror.config.offline
    }

    pub(super) fn shared(&self) -> &Arc<Shared> {
        &self.mirror.shared
    }

    pub fn now(&self) -> Time {
        self.shared().clock.now()
    }

    pub(super) fn trace(&self) -> MutexGuard<'_, Trace> {
        self.trace.lock()
    }

    pub(super) fn note(&self, outcome: Outcome) {
        let mut trace = self.trace();
        trace.outcome = trace.outcome.max(outcome);
    }

    /// The answer goes ahead without something that upstream failed to give.
    pub fn go_without(&self, subject: impl std::fmt::Display, error: &Error) {
        tracing::warn!(context = self.context.name, %subject, %error, "answering from what is held");
        self.note(Outcome::Stale);
    }

    /// The answer may change at this time.
    pub fn expires(&self, time: Time) {
        let mut trace = self.trace();
        trace.fresh_until = Some(trace.fresh_until.map_or(time, |earlier| earlier.min(time)));
    }

    /// The answer may change with anything in `scope`.
    pub(super) fn watch(&self, scope: &Key) -> Mark {
        let mark = self.shared().memory.mark(scope);
        self.trace().marks.insert(mark);
        mark
    }

    pub(super) fn is_about(&self, reference: String, package: Option<&Package>) {
        let upstream = package.map(|package| package.upstream.name.clone());
        self.trace().subject = Subject { reference: Some(reference), upstream };
    }

    pub fn subject(&self) -> Subject {
        self.trace().subject.clone()
    }

    pub fn outcome(&self) -> Outcome {
        self.trace().outcome
    }

    /// What each upstream answered in the latest walk of the hierarchy.
    pub fn steps(&self) -> Vec<Step> {
        self.trace().steps.clone()
    }

    /// For how long an answer made of everything read so far can be served again.
    pub fn validity(&self) -> Validity {
        let trace = self.trace();
        let longest = self.started + self.config().cache.ttl;
        let until = match trace.outcome {
            Outcome::Stale => self.started,
            _ => trace.fresh_until.map_or(longest, |until| until.min(longest)),
        };
        Validity { since: self.started, until, marks: trace.marks.iter().copied().collect() }
    }
}
