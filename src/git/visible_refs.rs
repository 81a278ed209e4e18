//! Decides which refs a context may see, and which ref a revision means. Nothing here does any I/O.

use std::collections::BTreeMap;

use super::ref_list::{RefList, TagPin};
use crate::base::revision::{
    BRANCHES, Revisions, TAGS, is_object_id, short_name, version_of, version_tag,
};
use crate::base::{Code, Error, Result, Text, TextMap, Time, version};
use crate::registry::{RefPolicy, admit_age};

/// Only this many of the refs that a fetch names are checked against the withheld ones.
pub const MAX_NAMES: usize = 64;

/// Applies a context's policy to one repository's list of refs.
pub struct RefFilter<'a> {
    pub policy: &'a RefPolicy,
    pub list: &'a RefList,
}

/// Upstream's refs with the pinned tags in force, less what policy withholds.
#[derive(Default)]
pub struct VisibleRefs {
    pub head: Option<String>,
    /// Object ids by full name.
    pub refs: TextMap,
    /// The id of each ref that is left out, and why it is.
    pub withheld: BTreeMap<String, (String, Error)>,
    /// When a withheld tag reaches `min_age`, so that these refs have to be filtered again.
    pub until: Time,
}

impl RefFilter<'_> {
    /// `is_lost` says whether an object is in no pack.
    pub fn apply(&self, now: Time, is_lost: impl Fn(&str) -> bool) -> VisibleRefs {
        let mut visible = VisibleRefs { until: Time::NEVER, ..VisibleRefs::default() };
        let (list, mut admitted) = (self.list, BTreeMap::new());
        // The pinned tags come first, the oldest of them first, so that nothing can displace them.
        let mut pins: Vec<_> = list.pins.iter().collect();
        pins.sort_by_key(|(_, pin)| pin.pinned);
        for (tag, pin) in pins {
            let name = format!("{TAGS}{tag}");
            let verdict = self.admit(&name, &pin.id).and_then(|()| {
                let id = self.old_enough(tag, pin, now, &mut visible.until)?;
                self.admit(&name, id)?;
                // Upstream may have made the tag anew on the same commit, which installs the same.
                let held = [id, list.commit_of(id)].into_iter().find(|id| !is_lost(id));
                held.ok_or_else(|| self.lost(tag, id))
            });
            visible.add(&mut admitted, name, verdict.clone().unwrap_or(&pin.id), verdict.err());
        }
        let refs = &list.upstream.refs;
        for (name, id) in refs.ids.iter().filter(|(name, _)| version_tag(name).is_none()) {
            let verdict = self.admit(name, id).and_then(|()| self.admit_branch(&visible, name, id));
            visible.add(&mut admitted, name.to_owned(), id, verdict.err());
        }
        visible.refs = admitted.into_iter().collect();
        visible.head = refs.head.clone().filter(|head| {
            visible.refs.contains_key(head)
                || (is_object_id(head) && self.admit("HEAD", head).is_ok())
        });
        visible
    }

    pub fn admit(&self, name: &str, id: &str) -> Result<()> {
        self.admit_by_parent(name, id)?;
        self.policy.admit(Some((name, &[id, self.list.commit_of(id)])))
    }

    /// Refuses a ref that a parent's policy denies. The parent can only leave it out of its list.
    pub fn admit_by_parent(&self, name: &str, id: &str) -> Result<()> {
        let (denied, ids) = (&self.list.upstream.denied, [id, self.list.commit_of(id)]);
        let starts = ids.into_iter().flat_map(|id| (1..=id.len()).filter_map(|end| id.get(..end)));
        if denied.is_empty()
            || !starts.chain(version_tag(name)).chain([name]).any(|one| denied.contains(one))
        {
            return Ok(());
        }
        let subject = format!("{}@{}", self.policy.package.name, short_name(name));
        Err(Error::new(Code::Denied, format!("{subject} is denied by the parent's policy")))
    }

    /// The newest id of a tag that `min_age` admits. Lowers `until` to when a newer id opens.
    fn old_enough<'a>(
        &self,
        tag: &str,
        pin: &'a TagPin,
        now: Time,
        until: &mut Time,
    ) -> Result<&'a str> {
        if self.policy.approves(&format!("{TAGS}{tag}"), &pin.id) {
            return Ok(&pin.id);
        }
        let subject = format_args!("{}@{tag}", self.policy.package.name);
        let mut judge = |id: &'a str, date: Time| {
            let Err((refusal, opens)) = admit_age(&self.policy.context, &subject, date, now) else {
                return Ok(id);
            };
            *until = opens.min(*until);
            Err(refusal)
        };
        judge(&pin.id, pin.date).or_else(|refusal| {
            pin.replaced.iter().find_map(|(id, date)| judge(id, *date).ok()).ok_or(refusal)
        })
    }

    fn lost(&self, tag: &str, id: &str) -> Error {
        let reference = format!("{}@{tag}", self.policy.package.name);
        Error::verification(format!(
            "{reference} is pinned to {id}, which was evicted, and which upstream no longer has; to take what upstream has now, run `plugmirror purge {reference}`"
        ))
    }

    /// `git clone --branch` prefers a branch to a tag of the same name, and `git checkout` falls
    /// back on one. So a branch must not stand in for a tag that is pinned or withheld.
    fn admit_branch(&self, visible: &VisibleRefs, name: &str, id: &str) -> Result<()> {
        let pinned = name.strip_prefix(BRANCHES).and_then(|tag| self.list.pins.get_key_value(tag));
        let Some((tag, pin)) = pinned else { return Ok(()) };
        match visible.withheld.get(&format!("{TAGS}{tag}")) {
            Some((_, refusal)) => Err(refusal.clone()),
            None if pin.has_branch || self.list.commit_of(&pin.id) == id => Ok(()),
            None => Err(Error::verification(format!(
                "the branch {tag} of {} is left out, as it would stand in for the pinned tag",
                self.policy.package.name
            ))),
        }
    }
}

/// The ref that a revision resolves to.
pub struct ChosenRef {
    pub name: String,
    pub id: String,
}

impl VisibleRefs {
    /// Adds a ref to those `admitted` so far, or else to the withheld ones.
    ///
    /// A clone keeps its refs as files, so it cannot have both `a` and `a/b`. Upstream never has
    /// both, but a pinned tag stays here after upstream has deleted it.
    fn add<'a>(
        &mut self,
        admitted: &mut BTreeMap<String, &'a str>,
        name: String,
        id: &'a str,
        refusal: Option<Error>,
    ) {
        let folder = format!("{name}/");
        let mut above = name.match_indices('/').filter_map(|(at, _)| name.get(..at));
        let below = admitted.range(folder.clone()..).next().map(|(other, _)| other.as_str());
        let clash = above.find(|other| admitted.contains_key(*other));
        let clash = clash.or(below.filter(|other| other.starts_with(&folder)));
        let clash =
            clash.map(|other| Error::verification(format!("{name} cannot exist beside {other}")));
        match refusal.or(clash) {
            Some(refusal) => drop(self.withheld.insert(name, (id.to_owned(), refusal))),
            None => drop(admitted.insert(name, id)),
        }
    }

    /// Refuses a fetch that names a ref which is withheld. The client would otherwise learn only
    /// that there is no such ref. git sends every full name that a short name could stand for.
    pub fn admit_names(&self, names: &[String]) -> Result<()> {
        let is_visible = |name: &str| {
            let mut visible = names.iter().filter(|other| self.refs.contains_key(other));
            visible.any(|other| short_name(other) == short_name(name))
        };
        let mut withheld =
            names.iter().take(MAX_NAMES).filter_map(|name| self.withheld.get_key_value(name));
        if let Some((_, (_, refusal))) = withheld.find(|(name, _)| !is_visible(name)) {
            return Err(refusal.clone());
        }
        Ok(())
    }

    /// The refusal to give if every ref is withheld.
    pub fn refusal(&self) -> Option<&Error> {
        let mut refusals = self.withheld.values().map(|(_, refusal)| refusal);
        refusals.next_back().filter(|_| self.refs.is_empty() && self.head.is_none())
    }

    /// Like [`VisibleRefs::find`], but a range of versions means the newest tag in that range.
    pub fn choose(&self, list: &RefList, revision: Option<&str>) -> Option<Result<ChosenRef>> {
        self.find(list, revision).or_else(|| self.newest(&revision?.parse().ok()?))
    }

    /// The ref that `git checkout` would take in a clone, or with no revision the default branch.
    /// `None` if no ref fits, though a commit still may.
    pub fn find(&self, list: &RefList, revision: Option<&str>) -> Option<Result<ChosenRef>> {
        let text =
            revision.filter(|text| *text != "HEAD").or(list.upstream.refs.head.as_deref())?;
        let branch =
            ["origin/", "remotes/origin/"].iter().find_map(|start| text.strip_prefix(start));
        let names = ["", "refs/", TAGS, BRANCHES].map(|start| format!("{start}{text}"));
        let mut names = names.into_iter().chain(branch.map(|branch| format!("{BRANCHES}{branch}")));
        names.find_map(|name| self.named(&name))
    }

    fn named(&self, name: &str) -> Option<Result<ChosenRef>> {
        let chosen =
            |id: Text<'_>| Ok(ChosenRef { name: name.to_owned(), id: id.as_str().to_owned() });
        let refusal = || self.withheld.get(name).map(|(_, refusal)| Err(refusal.clone()));
        self.refs.get(name).map(chosen).or_else(refusal)
    }

    fn newest(&self, wanted: &Revisions) -> Option<Result<ChosenRef>> {
        let rank = |name: &&str| {
            let version = version_of(short_name(name)).and_then(|(_, text)| version::parse(text));
            let is_stable = version.as_ref().is_some_and(|one| one.pre.is_empty());
            (self.refs.contains_key(name), is_stable, version)
        };
        let names = self.refs.keys().chain(self.withheld.keys().map(String::as_str));
        self.named(names.filter(|name| wanted.covers(name, &[])).max_by_key(rank)?)
    }
}
