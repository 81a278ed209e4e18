//! The refs that a clone leaves out, such as `refs/pull/7/head`. Nothing here does any I/O.
//!
//! A repository may have far more of these than branches, and anyone can add one. So they are
//! listed as upstream lists them, and their objects are fetched only when a client asks. git cannot
//! list a ref whose objects it lacks, so the mirror adds them to git's list itself.

use std::collections::{BTreeMap, BTreeSet};

use super::view::View;
use super::visible_refs::{ChosenRef, MAX_NAMES, RefFilter};
use crate::base::revision::is_other_ref;
use crate::base::{Result, TextMap};
use crate::upstream::git::wire::{FLUSH, packet};

impl View {
    /// Upstream's other refs or, while upstream cannot be asked, those that are held.
    pub(super) fn other_refs(&self) -> &TextMap {
        self.advertised.as_ref().map_or(&self.held.list.other_refs, |latest| &latest.other_refs)
    }

    pub(super) fn admit_other_ref(&self, name: &str, id: &str) -> Result<()> {
        RefFilter { policy: &self.policy, list: &self.held.list }.admit(name, id)
    }

    /// The other ref that `revision` names, with or without `refs/`.
    pub(super) fn find_other_ref(&self, revision: &str) -> Option<Result<ChosenRef>> {
        let name = format!("refs/{}", revision.strip_prefix("refs/").unwrap_or(revision));
        let id = self.other_refs().get(&name)?.as_str().to_owned();
        Some(self.admit_other_ref(&name, &id).map(|()| ChosenRef { name, id }))
    }

    pub(super) fn holds_other_ref(&self, ChosenRef { name, id }: &ChosenRef) -> bool {
        self.held.list.other_refs.get(name).is_some_and(|held| held.as_str() == id)
    }

    /// The other ref that a fetch names. git sends every full name that a short name could stand
    /// for, and a branch or tag among them is taken to be meant.
    pub(super) fn named_other_ref<'a>(&self, prefixes: &'a [String]) -> Option<&'a str> {
        let mut names = prefixes.iter().take(MAX_NAMES).map(String::as_str);
        let is_other = !names.clone().any(|name| self.visible.refs.contains_key(name));
        names.find(|name| is_other && is_other_ref(name))
    }

    /// Refuses any of `ids` that only denied other refs point to.
    pub(super) fn admit_other_tips<'a>(&self, ids: impl Iterator<Item = &'a str>) -> Result<()> {
        let (ids, mut verdicts) = (BTreeSet::from_iter(ids), BTreeMap::new());
        // A parent leaves a denied ref out of its list, though it may be held here.
        let known = self.other_refs().iter().chain(self.held.list.other_refs.iter());
        for (name, id) in known.filter(|(_, id)| ids.contains(id)) {
            if !matches!(verdicts.get(id), Some(Ok(()))) {
                verdicts.insert(id, self.admit_other_ref(name, id));
            }
        }
        verdicts.into_values().collect()
    }

    /// git's `list` of refs, plus the other refs that start with one of `prefixes`. No prefix means
    /// all of them. Returns `None` if there is nothing to add. Blocks.
    pub(super) fn add_other_refs(&self, list: &[u8], prefixes: &[String]) -> Option<Vec<u8>> {
        // A server may list more than was asked for, which is cheaper than trying many prefixes.
        let wants_all = prefixes.is_empty() || prefixes.len() > MAX_NAMES;
        let is_wanted = |(name, id): &(&str, &str)| {
            (wants_all || prefixes.iter().any(|prefix| name.starts_with(prefix)))
                && self.admit_other_ref(name, id).is_ok()
        };
        let wanted = self.other_refs().iter().filter(is_wanted);
        let lines: String = wanted.map(|(name, id)| packet(&format!("{id} {name}\n"))).collect();
        // In protocol 0 an empty repository's list has a placeholder, which no ref may follow.
        if lines.is_empty() || self.visible.refs.is_empty() {
            return None;
        }
        Some([list.strip_suffix(FLUSH.as_bytes())?, lines.as_bytes(), FLUSH.as_bytes()].concat())
    }
}
