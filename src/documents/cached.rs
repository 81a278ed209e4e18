//! One document in memory: which it is, and all that is known of it.

use std::any::Any;
use std::sync::Arc;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::measure::{Measure, measure};
use super::stored::{Denial, StoredDocument, Validators};
use crate::base::{Error, Result, Time};
use crate::service::Package;
use crate::store::{Key, record};
use crate::verify::Digest;

/// The name of the document that lists a repository's refs.
pub const REFS: &str = "refs";

/// A document's value, whose type only its ecosystem knows.
pub trait AnyValue: Any + Send + Sync {
    fn measure(&self) -> Measure;
    /// The record of `document`, with this as its value.
    fn seal_in(&self, document: StoredDocument<()>) -> Result<Bytes>;
}

impl<T: Serialize + Any + Send + Sync> AnyValue for T {
    fn measure(&self) -> Measure {
        measure(self)
    }

    fn seal_in(&self, document: StoredDocument<()>) -> Result<Bytes> {
        record::seal(&document.with_value(self))
    }
}

/// Reads the value out of a sealed record.
type Decode = fn(&Key, &[u8]) -> Option<Arc<dyn AnyValue>>;

/// Says which document is meant, and how its stored form is read.
#[derive(Clone)]
pub struct DocumentId {
    pub package: Package,
    pub key: Key,
    pub decode: Decode,
    /// The document lists a repository's refs, which have a TTL of their own.
    pub is_refs: bool,
}

impl DocumentId {
    pub fn new<T>(package: &Package, name: &str) -> DocumentId
    where
        T: Serialize + DeserializeOwned + Send + Sync + 'static,
    {
        DocumentId {
            package: package.clone(),
            key: package.document_folder().record(name),
            is_refs: package.name.kind.is_repository() && name == REFS,
            decode: |key, sealed| {
                Some(Arc::new(record::open::<StoredDocument<Option<T>>>(key, sealed).ok()?.value?))
            },
        }
    }

    /// The digest of the upstream's URL, which may change while its name and its cache stay.
    pub fn source(&self) -> Digest {
        Digest::of(self.package.upstream.url.to_string())
    }

    /// The refusal in `cached`, if that is from the upstream's present URL.
    pub fn denial_in(&self, cached: &Cached) -> Option<Error> {
        cached.denial.as_ref().filter(|_| !self.has_moved_since(cached)).map(Denial::to_error)
    }

    /// Whether `cached` came from an earlier URL of the upstream. Such a copy may be shown, but
    /// no link in it may be followed, because the credential now belongs to another host.
    pub fn has_moved_since(&self, cached: &Cached) -> bool {
        cached.source.is_some_and(|source| source != self.source())
    }
}

#[derive(Clone, Default)]
pub struct Cached {
    /// When this process last wrote the document for other replicas.
    pub shared: Option<Time>,
    /// The last good value. A later 404 does not remove it.
    pub value: Option<Arc<dyn AnyValue>>,
    /// Set while upstream says that there is no such document. It tells how upstream said so.
    pub absence: Option<String>,
    /// An absence is stored only once a later upstream has supplied the name. From then on it
    /// holds through outages, so that the walk keeps ending at the same upstream.
    pub is_absence_stored: bool,
    /// With an absence: a parent has said that the name must not be looked for elsewhere.
    pub is_reserved: bool,
    /// A parent's refusal by policy. It stands until the parent answers otherwise.
    pub denial: Option<Denial>,
    /// The spelling of the name that upstream did not have. Upstream may have another spelling.
    pub absent_spelling: String,
    /// When upstream last answered.
    pub checked: Time,
    /// When the value was first seen as it is now.
    pub changed: Option<Time>,
    /// When the refresh that made this copy began. An earlier refresh must not replace the copy.
    pub refresh_began: Time,
    /// When upstream was last asked because something was missing from the document. Offline, when
    /// the store was last asked for a later copy.
    pub rechecked: Option<Time>,
    /// The bucket was unreadable when this copy was made, so it lacks other replicas' dates.
    pub is_provisional: bool,
    pub validators: Validators,
    /// The [`DocumentId::source`] that this copy came from.
    pub source: Option<Digest>,
    /// Download URLs are never stored, so only a copy that this process fetched has them.
    pub has_links: bool,
    /// The latest refresh failed, and is not repeated before this time.
    pub failure: Option<(Time, Error)>,
    /// The digest of the value's JSON.
    pub digest: Option<Digest>,
    /// Roughly the memory that the value takes.
    pub size: usize,
}

impl Cached {
    pub fn value<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        let value: Arc<dyn Any + Send + Sync> = self.value.clone()?;
        value.downcast().ok()
    }

    /// Sets `digest` and `size` from the value. Blocks.
    pub fn measure_value(&mut self) {
        let measure = self.value.as_deref().map(AnyValue::measure);
        self.digest = measure.map(|measure| measure.digest);
        self.size = measure.map_or(0, |measure| measure.size);
    }

    /// Whether both copies would lead to the same response.
    pub fn says_the_same_as(&self, other: &Cached) -> bool {
        self.digest == other.digest
            && self.absence.is_some() == other.absence.is_some()
            && self.denial == other.denial
    }

    /// Whether this copy was made due for a refresh, whatever its age.
    pub fn is_expired_early(&self) -> bool {
        self.checked == Time::default()
    }
}
