//! The result of reading a document.

use std::any::Any;
use std::sync::Arc;

use super::cached::{Cached, DocumentId};
use crate::base::{Error, Result, Time};

/// A document as upstream last gave it.
pub struct Known<T> {
    /// `None` if upstream has none or, offline, if the store has none.
    pub value: Option<Arc<T>>,
    /// The value from before upstream began to answer 404.
    pub withdrawn: Option<Arc<T>>,
    /// How upstream said that it has none.
    pub absence: Option<String>,
    /// The document is absent at a parent, one of whose upstreams `owns` the name.
    pub is_reserved: bool,
    /// Set for an absence that is only in memory so far.
    pub unstored_absence: Option<UnstoredAbsence>,
    /// Why this could not be refreshed, if it is past its TTL.
    pub stale: Option<Error>,
    pub checked: Option<Time>,
    /// Whether the copy came from an earlier URL of its upstream, if the store has recorded that.
    pub has_moved: Option<bool>,
}

/// What it takes to store an absence, should something come to rely on it.
pub struct UnstoredAbsence {
    pub(super) id: DocumentId,
    pub(super) cached: Arc<Cached>,
}

impl<T: Any + Send + Sync> Known<T> {
    pub(super) fn from_cached(id: DocumentId, cached: Arc<Cached>, stale: Option<Error>) -> Self {
        let is_absent = cached.absence.is_some();
        Known {
            value: cached.value().filter(|_| !is_absent),
            withdrawn: cached.value().filter(|_| is_absent),
            absence: cached.absence.clone(),
            is_reserved: is_absent && cached.is_reserved,
            stale,
            checked: Some(cached.checked),
            has_moved: cached.source.map(|source| source != id.source()),
            unstored_absence: (is_absent && !cached.is_absence_stored)
                .then_some(UnstoredAbsence { id, cached }),
        }
    }
}

impl<T> Known<T> {
    /// For a value that is not a document itself, but was put together from some.
    pub fn of(value: Option<Arc<T>>) -> Known<T> {
        Known {
            value,
            withdrawn: None,
            absence: None,
            is_reserved: false,
            unstored_absence: None,
            stale: None,
            checked: None,
            has_moved: None,
        }
    }

    /// Whether upstream has said, and says by now, that it has no such thing.
    pub fn is_absent(&self) -> bool {
        self.value.is_none() && self.absence.is_some() && self.stale.is_none()
    }

    /// Something that is read out of this document, such as one package out of an index.
    pub fn part<U>(self, pick: impl Fn(&T) -> Option<Arc<U>>) -> Known<U> {
        let unlisted = self.value.as_ref().map(|_| "it is not listed".to_owned());
        Known {
            value: self.value.as_deref().and_then(&pick),
            withdrawn: self.withdrawn.as_deref().and_then(&pick),
            absence: self.absence.or(unlisted),
            is_reserved: self.is_reserved,
            unstored_absence: self.unstored_absence,
            stale: self.stale,
            checked: self.checked,
            has_moved: self.has_moved,
        }
    }

    /// A bundle's list is for offline use. In an outage that list would show releases that were
    /// never imported, so the outage is returned instead, and only the held releases are listed.
    pub fn unless_imported(self) -> Result<Known<T>> {
        match self.stale.clone().filter(|_| self.checked == Some(Time::default())) {
            Some(outage) => Err(outage),
            None => Ok(self),
        }
    }

    /// The value, or `None` if upstream is sure to have none. An absence that could not be
    /// refreshed proves nothing, so it becomes upstream's failure.
    pub fn certain(self) -> Result<Option<Arc<T>>> {
        match (self.value, self.stale) {
            (None, Some(error)) => Err(error),
            (value, _) => Ok(value),
        }
    }
}
