//! The record that a purge leaves.
//!
//! An absent pin could also be one that the bucket has lost, and a late write could bring it back.
//! So a purge records its time, and every pin from before that time is void wherever it turns up.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::copies::{Copies, MAX_WRITE_ATTEMPTS, Shared, UnsentNote, contended};
use super::{Key, PinName, Store, record};
use crate::base::{Kind, Result, Time};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Purge {
    /// When the pin, or the whole repository, was last purged.
    pub time: Option<Time>,
    /// The same for single tags and commits of a repository.
    pub revisions: BTreeMap<String, Time>,
    /// The bucket could not be asked, so there may be later purges.
    #[serde(skip)]
    pub is_partial: bool,
}

impl Purge {
    pub fn latest(&self) -> Option<Time> {
        self.revisions.values().max().copied().max(self.time)
    }

    /// The time for a further purge. It is later than `at_least` and than all earlier purges, even
    /// if clocks differ.
    pub fn next_time(&self, at_least: Time) -> Time {
        self.latest().map_or(at_least, |latest| latest.max(at_least)) + Duration::from_millis(1)
    }

    /// Whether a purge at `time` ends something that was `made` then, by a writer who knew of the
    /// purges up to `after`.
    pub fn ends(time: Option<Time>, made: Time, after: Option<Time>) -> bool {
        Some(made) <= time && after < time
    }

    fn merge(mut self, other: &Purge) -> Purge {
        self.time = self.time.max(other.time);
        for (revision, time) in &other.revisions {
            let known = self.revisions.entry(revision.clone()).or_insert(*time);
            *known = (*known).max(*time);
        }
        self
    }
}

impl Store {
    /// A damaged record counts as none, so that the next write replaces it.
    fn open_purge(&self, key: &Key, sealed: Option<&Bytes>) -> Purge {
        sealed.and_then(|sealed| self.open_record(key, sealed).ok()).unwrap_or_default()
    }

    /// What both copies say together, and what the bucket's says, if that is known.
    fn merge_purges(&self, key: &Key, copies: &Copies) -> (Purge, Option<Purge>) {
        let ours = self.open_purge(key, copies.local.as_ref());
        let Shared::Read(shared) = &copies.shared else { return (ours, None) };
        let theirs = self.open_purge(key, shared.as_ref().map(|shared| &shared.bytes));
        (ours.merge(&theirs), Some(theirs))
    }

    /// The purges of `name` that this disk knows of.
    pub async fn known_purge(&self, name: &PinName) -> Result<Purge> {
        let key = name.purge_key();
        Ok(self.open_purge(&key, self.disk.objects.get(&key).await?.as_ref()))
    }

    /// The purges of `name`. The tier keeps a copy, so that they hold through an outage.
    pub async fn read_purge(&self, name: &PinName) -> Result<Purge> {
        let key = name.purge_key();
        let copies = self.copies(&key).await?;
        let (purge, theirs) = self.merge_purges(&key, &copies);
        if let Some(theirs) = theirs.as_ref().filter(|_| purge.latest().is_some()) {
            let note = (purge != *theirs).then(UnsentNote::default);
            self.update_tier(&key, &copies, Some(record::seal(&purge)?), note).await;
        }
        Ok(Purge { is_partial: self.has_bucket() && theirs.is_none(), ..purge })
    }

    /// Applies `change` to the purges of `name`, and gives the bucket any that it has lost.
    pub async fn write_purge(&self, name: &PinName, change: impl Fn(&mut Purge)) -> Result<()> {
        let key = name.purge_key();
        for _ in 0..MAX_WRITE_ATTEMPTS {
            let copies = self.copies(&key).await?;
            let (mut purge, theirs) = self.merge_purges(&key, &copies);
            change(&mut purge);
            let sealed = record::seal(&purge)?;
            let is_written = match &copies.shared {
                Shared::Read(_) if theirs == Some(purge) => Some(true),
                Shared::Read(seen) => self.swap_shared(&key, seen.as_ref(), sealed.clone()).await?,
                Shared::Unknown(_) => None,
            };
            let note = is_written.is_none().then(UnsentNote::default);
            if is_written != Some(false)
                && self.swap_local(&key, &copies, Some(sealed), note).await?
            {
                return Ok(());
            }
        }
        Err(contended(&key))
    }

    /// Copies to the tier the purges of all that it holds. Otherwise a release that no client has
    /// asked for since its purge would be served again in the next outage.
    pub async fn follow_purges(&self, kinds: &[Kind]) -> Result<()> {
        for object in self.list("purges").await? {
            let Some(name) = object.key.purge_name(kinds) else { continue };
            let folder =
                if name.kind.is_repository() { name.refs_folder() } else { name.version_folder() };
            if !self.local_keys(&folder).await?.is_empty() {
                self.read_purge(&name).await?;
            }
        }
        Ok(())
    }
}
