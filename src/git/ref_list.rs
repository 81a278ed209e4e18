//! The list of refs of one repository: upstream's branches and tags, the pins of its version tags,
//! and the packs that hold their objects. Nothing here does any I/O.
//!
//! A clone fetches every tag, so the mirror never learns which one a client is after, and has to
//! pin them all. A repository may have thousands, so their pins share this one record.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::base::revision::{
    BRANCHES, TAGS, is_branch_or_tag, is_object_id, is_other_ref, version_of, version_tag,
};
use crate::base::{Error, Result, SharedMap, Text, TextMap, Time};
use crate::store::{PinName, Purge};
use crate::upstream::git::wire::{MAX_REFS, Refs};
use crate::verify::Digest;

/// Of the commits that clients have asked for by id, only this many of the latest are kept.
const MAX_REQUESTED_COMMITS: usize = 256;
const MAX_REPLACED: usize = 8;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RefList {
    /// When the repository was first fetched.
    pub created: Time,
    /// When the listing in `upstream` was read.
    pub as_of: Time,
    pub upstream: Listing,
    /// The version tags, by their short names.
    pub pins: SharedMap<TagPin>,
    /// Commits that are kept whatever happens to the refs, by id.
    pub commits: BTreeMap<String, HeldCommit>,
    /// The ids of the refs of pull requests and the like that clients have asked for, by full name.
    #[serde(skip_serializing_if = "TextMap::is_empty")]
    pub other_refs: TextMap,
    /// The refs that `prefetch` has named, by their short names.
    pub named: BTreeSet<String>,
    /// For each annotated tag's id, the id of what it stands for.
    pub peeled: TextMap,
    /// Each pack comes after the packs that it needs.
    pub packs: Vec<Pack>,
    /// The repository was prefetched or imported, so its present and future packs are not evicted.
    pub is_kept: bool,
    /// Some pinned tag or commit may be in no pack, because upstream lost it while it was evicted,
    /// or because a registry module has pinned the tag since the last fetch.
    pub has_gaps: bool,
}

/// What an upstream says of a repository.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Listing {
    pub refs: Refs,
    /// The path that upstream redirects to, if the repository has been renamed.
    pub moved_to: Option<String>,
    /// The version tags, and the prefixes of commit ids, that a parent's policy denies.
    pub denied: BTreeSet<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TagPin {
    pub id: String,
    pub pinned: Time,
    /// What `min_age` counts from.
    pub date: Time,
    /// A branch had the same name when it was pinned.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_branch: bool,
    /// The ids and dates that `on_change: accept` has replaced, the latest first. They serve while
    /// the pin is too young.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replaced: Vec<(String, Time)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct HeldCommit {
    pub since: Time,
    /// `prefetch` named the commit. Otherwise a client asked for it by id.
    pub is_named: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pack {
    pub sha256: Digest,
    pub size: u64,
    /// The packs that have the rest of the history of its objects.
    pub needs: Vec<Digest>,
    /// The pack could not be read, and upstream could not replace its objects. It stays listed in
    /// case it comes back, as it does when a bucket recovers.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_lost: bool,
}

impl TagPin {
    /// Whether this pin counts in place of `other`: it is the earlier, or has replaced `other`.
    pub fn prevails_over(&self, other: &TagPin) -> bool {
        let replaces = |new: &TagPin, old: &TagPin| {
            new.pinned >= old.pinned && new.replaced.iter().any(|(id, _)| *id == old.id)
        };
        match (replaces(self, other), replaces(other, self)) {
            (true, true) => self.replaced.len() > other.replaced.len(),
            (false, false) => self.pinned < other.pinned,
            (is_replacement, _) => is_replacement,
        }
    }

    /// The tag's ids, the latest first. The oldest is never dropped: it best satisfies `min_age`.
    fn history(&self) -> Vec<(String, Time)> {
        let mut all = [vec![(self.id.clone(), self.date)], self.replaced.clone()].concat();
        if all.len() > MAX_REPLACED {
            all.remove(all.len() - 2);
        }
        all
    }
}

impl Pack {
    /// A pack's pin has no version, and a variant that is made of its digest.
    pub fn pin_name(&self, repository: &PinName) -> PinName {
        repository.beside("", &Pack::variant(self.sha256))
    }

    pub fn file_name(digest: Digest) -> String {
        format!("pack-{digest}.pack")
    }

    pub fn variant(digest: Digest) -> String {
        format!("pack-{digest:.16}")
    }
}

impl RefList {
    /// The commit that an object stands for, or the object itself if it is no annotated tag.
    pub fn commit_of<'a>(&'a self, id: &'a str) -> &'a str {
        self.peeled.get(id).map_or(id, Text::as_str)
    }

    /// Every object that has to be held, with all its history.
    pub fn objects(&self) -> BTreeSet<&str> {
        let pins = self.pins.values();
        let pinned = pins.flat_map(|pin| pin.replaced.iter().map(|(id, _)| id).chain([&pin.id]));
        let others = pinned.chain(self.commits.keys()).map(String::as_str);
        self.upstream.refs.objects().chain(self.other_refs.values()).chain(others).collect()
    }

    /// Roughly the memory that the list takes.
    pub fn size(&self) -> usize {
        let pins = self.pins.iter().map(|(tag, pin)| tag.len() + 192 + pin.replaced.len() * 96);
        let others = self.commits.len() + self.named.len() + self.upstream.denied.len();
        let maps = self.upstream.refs.ids.size() + self.peeled.size() + self.other_refs.size();
        maps + pins.sum::<usize>() + others * 160 + self.packs.len() * 320
    }

    /// The packs that upstream's refs are served from.
    pub fn held_packs(&self) -> impl Iterator<Item = &Pack> {
        self.packs.iter().filter(|pack| !pack.is_lost)
    }

    pub fn has_sha256(&self) -> bool {
        self.upstream.refs.objects().next().is_some_and(|id| id.len() == 64)
    }

    /// The commit that upstream has under a pinned tag, if that is another one.
    pub fn rerelease_of(&self, tag: &str) -> Option<&str> {
        let offered = self.commit_of(self.upstream.refs.ids.get(&format!("{TAGS}{tag}"))?.as_str());
        (offered != self.commit_of(&self.pins.get(tag)?.id)).then_some(offered)
    }

    /// Whether upstream has moved or deleted any pinned tag.
    pub fn has_changed_upstream(&self) -> bool {
        let ids = &self.upstream.refs.ids;
        let is_gone =
            |tag| !ids.contains_key(&format!("{TAGS}{tag}")) || self.rerelease_of(tag).is_some();
        self.pins.keys().map(String::as_str).any(is_gone)
    }

    /// Pins the version tags that are new in `upstream`. With `accepts_changes`, this also pins the
    /// moved tags again, and returns their names.
    ///
    /// Whoever makes a tag chooses its date, so its age counts from now. Only in a repository's
    /// first list, where nothing else could date them, do tags have their `own_dates`.
    pub fn pin_tags(
        &mut self,
        own_dates: &BTreeMap<String, Time>,
        accepts_changes: bool,
        now: Time,
    ) -> Vec<String> {
        let (mut changes, mut accepted) = (Vec::new(), Vec::new());
        for (name, id) in self.upstream.refs.ids.iter() {
            let Some(tag) = version_tag(name) else { continue };
            let own_date = own_dates.get(name).map(|date| now.min(*date));
            // A module may have pinned the tag before the repository's first fetch.
            if let Some(date) = own_date
                && let Some(pin) = self.pins.get_mut(tag).filter(|pin| pin.id == id)
            {
                pin.date = pin.date.min(date);
            }
            let earlier = self.pins.get(tag);
            if earlier.is_some() && !(accepts_changes && self.rerelease_of(tag).is_some()) {
                continue;
            }
            accepted.extend(earlier.map(|_| tag.to_owned()));
            let pin = TagPin {
                id: id.to_owned(),
                pinned: now,
                date: own_date.filter(|_| earlier.is_none()).unwrap_or(now),
                has_branch: self.upstream.refs.ids.contains_key(&format!("{BRANCHES}{tag}")),
                replaced: earlier.map(TagPin::history).unwrap_or_default(),
            };
            changes.push((tag.to_owned(), pin));
        }
        if !changes.is_empty() {
            self.pins.append(&mut changes.into_iter().collect());
        }
        accepted
    }

    /// Pins a tag whose objects are in no pack yet. Returns false if the tag has another commit.
    pub fn pin_without_pack(&mut self, tag: &str, pin: TagPin, commit: &str) -> bool {
        if let Some(earlier) = self.pins.get(tag) {
            return self.commit_of(&earlier.id) == commit;
        }
        self.peeled.append(TextMap::from_iter((pin.id != commit).then_some((&pin.id, commit))));
        self.pins.insert(tag.to_owned(), pin);
        self.has_gaps = true;
        true
    }

    /// Forgets a tag's pin, a held commit or that a ref was named. A forgotten tag is missing until
    /// upstream is asked again, and is then pinned anew.
    pub fn forget(&mut self, revision: &str) {
        if self.pins.remove(revision).is_some() {
            self.upstream.refs.ids.remove(&format!("{TAGS}{revision}"));
        }
        self.commits.remove(revision);
        self.other_refs.remove(revision);
        self.named.remove(revision);
    }

    /// Forgets what has been purged since a writer who knew of the purges up to `after`.
    pub fn without_purged(mut self, purge: &Purge, after: Option<Time>) -> Option<RefList> {
        for (revision, time) in &purge.revisions {
            let pinned = self.pins.get(revision).map(|pin| pin.pinned).unwrap_or_default();
            if Purge::ends(Some(*time), pinned, after) {
                self.forget(revision);
            }
        }
        (!Purge::ends(purge.time, self.created, after)).then_some(self)
    }

    /// Drops what nothing refers to any more.
    pub fn tidy(&mut self) {
        let unnamed = self.commits.iter().filter(|(_, commit)| !commit.is_named);
        let mut by_age: Vec<_> = unnamed.map(|(id, commit)| (commit.since, id.clone())).collect();
        by_age.sort();
        for (_, id) in by_age.iter().rev().skip(MAX_REQUESTED_COMMITS) {
            self.commits.remove(id);
        }
        let (needed, mut peeled) = (self.objects(), self.peeled.clone());
        peeled.retain(|id, _| needed.contains(id));
        self.peeled = peeled;
    }

    /// Merges in a list that was written concurrently. The later listing of refs wins, and so does
    /// the earlier of two pins of one tag.
    pub fn merge(&mut self, mut other: RefList) {
        let is_new = self.created == Time::default();
        self.created = if is_new { other.created } else { self.created.min(other.created) };
        if other.as_of > self.as_of {
            (self.as_of, self.upstream) = (other.as_of, other.upstream);
            std::mem::swap(&mut self.other_refs, &mut other.other_refs);
        }
        other.other_refs.append(std::mem::take(&mut self.other_refs));
        self.other_refs = other.other_refs;
        // Every read merges its record into an empty list, which must not copy the pins.
        if self.pins.is_empty() {
            self.pins = other.pins.clone();
        }
        for (tag, theirs) in &other.pins {
            if self.pins.get(tag).is_none_or(|ours| theirs.prevails_over(ours)) {
                self.pins.insert(tag.clone(), theirs.clone());
            }
        }
        for (id, theirs) in other.commits {
            self.commits.entry(id).or_insert(theirs).is_named |= theirs.is_named;
        }
        for pack in other.packs {
            match self.packs.iter_mut().find(|ours| ours.sha256 == pack.sha256) {
                Some(ours) => ours.is_lost &= pack.is_lost,
                None => self.packs.push(pack),
            }
        }
        self.named.extend(other.named);
        self.peeled.append(other.peeled);
        self.is_kept |= other.is_kept;
        self.has_gaps |= other.has_gaps;
    }

    /// Checks that every ref name and object id is well formed. They are written into files that
    /// git reads, so a list from a bundle must not be able to inject anything there.
    pub fn check(&self) -> Result<()> {
        let Refs { head, ids, .. } = &self.upstream.refs;
        let is_tag =
            |tag: &String| version_of(tag).is_some() && is_branch_or_tag(&format!("{TAGS}{tag}"));
        let is_valid = ids.keys().all(is_branch_or_tag)
            && ids.len() <= MAX_REFS
            && self.other_refs.keys().all(is_other_ref)
            && head.iter().all(|head| ids.contains_key(head) || is_object_id(head))
            && self.pins.keys().all(is_tag)
            && self.objects().into_iter().chain(self.peeled.values()).all(is_object_id);
        let refusal = || Error::verification("it has a ref that git would refuse");
        is_valid.then_some(()).ok_or_else(refusal)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advanced(mut list: RefList, tags: &[(&str, &str)], second: i64, accepts: bool) -> RefList {
        let ids = tags.iter().map(|(tag, id)| (format!("{TAGS}{tag}"), id.repeat(40)));
        (list.upstream.refs.ids, list.as_of) = (ids.collect(), Time::from_seconds(second));
        list.pin_tags(&BTreeMap::new(), accepts, list.as_of);
        list
    }

    #[test]
    fn a_version_tag_keeps_its_first_commit_unless_changes_are_accepted() {
        let first = advanced(RefList::default(), &[("v1.0.0", "a"), ("v1", "a")], 1, false);
        let kept = advanced(first.clone(), &[("v1.0.0", "b"), ("v1", "b")], 2, false);
        assert_eq!(kept.pins.keys().collect::<Vec<_>>(), ["v1.0.0"]);
        assert_eq!(kept.pins["v1.0.0"], first.pins["v1.0.0"]);
        assert_eq!(kept.rerelease_of("v1.0.0"), Some(&*"b".repeat(40)));
        let accepted = advanced(first, &[("v1.0.0", "b")], 2, true);
        assert_eq!(accepted.rerelease_of("v1.0.0"), None);
        assert_eq!(accepted.objects().len(), 2);
    }

    #[test]
    fn a_merge_has_the_later_refs_and_the_earlier_pins_in_either_order() {
        let early = advanced(RefList::default(), &[("v1.0.0", "a"), ("v0.9.0", "c")], 1, false);
        let late = advanced(RefList::default(), &[("v1.0.0", "b")], 2, false);
        for (mut ours, theirs) in [(early.clone(), late.clone()), (late.clone(), early.clone())] {
            ours.merge(theirs);
            assert_eq!((&ours.pins, &ours.upstream), (&early.pins, &late.upstream));
        }
    }

    #[test]
    fn a_name_that_would_start_a_new_line_is_refused() {
        assert!(advanced(RefList::default(), &[("v1", "a")], 1, false).check().is_ok());
        assert!(advanced(RefList::default(), &[("v1\nx", "a")], 1, false).check().is_err());
        assert!(advanced(RefList::default(), &[("v1", "-")], 1, false).check().is_err());
    }
}
