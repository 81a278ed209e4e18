//! For commands: resolves a revision to its commit, and keeps a repository from being evicted.

use std::sync::Arc;

use super::HeldRefs;
use super::owner::{self, Found, GitRequest};
use super::ref_list::{HeldCommit, RefList};
use super::service::Repositories;
use super::view::View;
use super::visible_refs::{ChosenRef, RefFilter};
use crate::base::revision::{is_object_id, short_name, version_tag};
use crate::base::{Error, Result, Time};
use crate::service::Lookup;

/// A revision, resolved to its commit.
pub struct Resolved {
    pub view: Arc<View>,
    /// The short name of the branch or tag, or else the commit.
    pub revision: String,
    pub commit: String,
    /// Why a revision that can move may be out of date.
    pub stale: Option<Error>,
}

/// What a revision would resolve to, as far as can be told without a fetch.
pub struct Preview {
    /// The revision and its upstream, or why it would be refused.
    pub choice: Result<(String, String)>,
    /// Why each ref is withheld, by its full name and its id.
    pub withheld: Vec<(String, String, Error)>,
}

/// The list of refs as a fetch would leave it.
pub(super) fn expected_list(found: &Found, now: Time) -> RefList {
    let Found { package, held, .. } = found;
    let mut list = held.list.clone();
    if let Some((advertised, _)) = found.newer_than(held, now) {
        list.upstream = advertised.listing.clone();
        list.peeled = advertised.peeled.iter().chain(list.peeled.iter()).collect();
    }
    if found.advertised.is_some() {
        // A tag's own date is not known before it is fetched, so a first list counts as old.
        let undated = list.upstream.refs.ids.keys().filter(|_| !held.exists());
        let dates = undated.map(|name| (name.to_owned(), Time::default())).collect();
        list.pin_tags(&dates, package.upstream.accepts_changes, now);
    }
    list
}

impl Repositories {
    /// The commit that a branch, tag, range of versions or commit resolves to. `None` is HEAD.
    pub async fn resolve(
        &self,
        lookup: &Lookup,
        request: &GitRequest,
        revision: Option<&str>,
    ) -> Result<Resolved> {
        let (mut view, stale) = Box::pin(self.open_with(lookup, request, &[])).await?;
        let list = &view.held.list;
        if let Some(chosen) = view.visible.choose(list, revision).transpose()? {
            let (name, commit) = (short_name(&chosen.name), list.commit_of(&chosen.id).to_owned());
            let is_pinned = version_tag(&chosen.name).is_some() && revision == Some(name);
            let stale = stale.filter(|_| !is_pinned);
            return Ok(Resolved { view, revision: name.to_owned(), commit, stale });
        }
        let text = revision.unwrap_or("HEAD");
        let other_ref;
        (view, other_ref) = self.with_other_ref(lookup, request, view, text).await?;
        if let Some(ChosenRef { name, id }) = other_ref {
            return Ok(Resolved { view, revision: name, commit: id, stale });
        }
        let whole_id = Some(text.to_ascii_lowercase()).filter(|id| is_object_id(id));
        let subject = format!("{}@{text}", view.policy.package.name);
        let not_held = format!("{subject} is not held, and upstream cannot be asked");
        let documents = &self.deps.documents;
        let not_found = || match stale.clone() {
            Some(error) => error.about(&not_held),
            None => documents.not_found(&subject, "there is no such branch, tag or commit"),
        };
        let id = view.find_commit(text).await?.or(whole_id).ok_or_else(not_found)?;
        view = self.with_objects(lookup, request, view, std::slice::from_ref(&id)).await?;
        let commit = view.find_commit(&id).await?.ok_or_else(not_found)?;
        Ok(Resolved { view, revision: commit.clone(), commit, stale: None })
    }

    /// Spares a repository from eviction, and keeps the commit if it was named by id.
    /// Returns the list of refs as it then stands.
    pub async fn keep(&self, lookup: &Lookup, resolved: &Resolved) -> Result<Arc<HeldRefs>> {
        let (deps, package) = (&self.deps, &resolved.view.policy.package);
        let named = HeldCommit { since: lookup.now(), is_named: true };
        HeldRefs::edit(&deps.store, &resolved.view.held.name, |list| {
            // A repository that has just been purged stays purged.
            list.is_kept = !list.packs.is_empty();
            if list.is_kept && resolved.revision == resolved.commit {
                list.commits.entry(resolved.commit.clone()).or_insert(named).is_named = true;
            } else if list.is_kept {
                list.named.insert(resolved.revision.clone());
            }
        })
        .await?;
        deps.note_change(package);
        let held = deps.held(lookup, package).await?;
        for pack in held.list.held_packs() {
            let name = pack.pin_name(&held.name);
            deps.artifacts.keep_file(&name, pack.sha256, pack.size, &package.name).await?;
        }
        Ok(held)
    }

    /// Asks upstream for the refs as a clone would, and fetches nothing.
    pub async fn preview(
        &self,
        lookup: &Lookup,
        request: &GitRequest,
        revision: Option<&str>,
    ) -> Result<Preview> {
        let found = owner::find(&self.deps, lookup, request).await?;
        let (package, now) = (&found.package, lookup.now());
        let (policy, list) = (found.policy(lookup), expected_list(&found, now));
        let visible = RefFilter { policy: &policy, list: &list }.apply(now, |_| false);
        let text = revision.unwrap_or("HEAD");
        let held_others = list.other_refs.iter().filter(|_| found.advertised.is_none());
        let mut others = found.other_refs().chain(held_others);
        let other =
            others.find(|(name, _)| *name == text || name.strip_prefix("refs/") == Some(text));
        let choice = match visible.choose(&list, revision) {
            Some(chosen) => chosen.map(|chosen| short_name(&chosen.name).to_owned()),
            None if let Some((name, id)) = other => {
                RefFilter { policy: &policy, list: &list }.admit(name, id).map(|()| name.to_owned())
            }
            None if text.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
                policy.admit_commit(text).map(|()| text.to_owned())
            }
            None => {
                let subject = format!("{}@{text}", package.name);
                Err(self.deps.documents.not_found(&subject, "there is no such branch or tag"))
            }
        };
        let choice = choice.map(|revision| (revision, package.upstream.name.clone()));
        let withheld = visible.withheld.into_iter().map(|(name, (id, why))| (name, id, why));
        Ok(Preview { choice, withheld: withheld.collect() })
    }
}
