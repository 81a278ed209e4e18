//! The repository service.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::catch_up::catch_up;
use super::dependencies::{Dependencies, SharedState};
use super::merging;
use super::owner::{self, Found, GitRequest};
use super::packs::LocalCopy;
use super::replies::{Answer, Replies, Rpc};
use super::view::View;
use super::view_cache::ViewCache;
use super::visible_refs::ChosenRef;
use crate::artifacts::Artifacts;
use crate::base::revision::is_other_ref;
use crate::base::{Clock, Error, Result, Time, blocking_limited};
use crate::documents::Documents;
use crate::registry::Hierarchy;
use crate::service::{Downloads, FillStatus, Freshness, Lookup, Resources, bodies};
use crate::store::PinName;
use crate::upstream::git::wire;
use crate::verify::Digest;

/// When a pack seems to be missing, a list older than this is read again: it may predate a merge.
const RECHECK_AGE: Duration = Duration::from_millis(200);
const MAX_COMMITS_AT_ONCE: usize = 16;

pub struct Repositories {
    pub(super) deps: Arc<Dependencies>,
    updates: Downloads<LocalCopy>,
    views: ViewCache,
    replies: Arc<Replies>,
}

impl Repositories {
    /// With `earlier`, the same fetches and replies go on under new settings.
    pub fn new(
        resources: &Resources,
        documents: &Documents,
        artifacts: &Artifacts,
        earlier: Option<&Repositories>,
    ) -> Repositories {
        let deps = Dependencies {
            resources: resources.clone(),
            documents: documents.clone(),
            artifacts: artifacts.clone(),
            hierarchy: Hierarchy::new(resources, documents, artifacts),
            state: earlier.map_or_else(
                || Arc::new(SharedState::new(&resources.config)),
                |earlier| Arc::clone(&earlier.deps.state),
            ),
        };
        let updates = earlier.map(|earlier| earlier.updates.clone());
        Repositories {
            deps: Arc::new(deps),
            updates: updates.unwrap_or_else(|| Downloads::new(resources, artifacts.queue())),
            replies: earlier.map(|earlier| Arc::clone(&earlier.replies)).unwrap_or_default(),
            views: ViewCache::new(&resources.memory),
        }
    }

    /// The repository as the lookup's context may see it, brought up to date if upstream allows.
    pub async fn open(&self, lookup: &Lookup, request: &GitRequest) -> Result<Arc<View>> {
        Ok(Box::pin(self.open_with(lookup, request, &[])).await?.0)
    }

    /// Lets git answer one request from `view`.
    pub async fn answer(
        &self,
        lookup: &Lookup,
        request: &GitRequest,
        mut view: Arc<View>,
        rpc: Rpc,
    ) -> Result<Answer> {
        let body = rpc.body.clone().unwrap_or_default();
        let (is_first, is_small) = (rpc.body.is_none(), body.len() < 65_536);
        let layout = Arc::clone(&view.layout);
        // A clone wants every ref. Only the other ids need a check, and so are kept while it waits.
        let parse = move || {
            let wire::ParsedRpc { wants, prefixes, canonical } = wire::read_rpc(&body)?;
            let others = wants.iter().filter(|id| !layout.tips.contains_key(id)).cloned();
            Ok((!wants.is_empty(), others.collect::<Vec<_>>(), prefixes, Digest::of(canonical)))
        };
        let (has_wants, others, prefixes, digest) =
            if is_small { parse()? } else { blocking_limited(parse).await? };
        if !is_first && !has_wants && self.is_outdated(lookup, &view).await {
            self.deps.note_change(&view.policy.package);
            view = self.open(lookup, request).await?;
        }
        view.visible.admit_names(&prefixes)?;
        if let Some(name) = view.named_other_ref(&prefixes) {
            view = self.with_other_ref(lookup, request, view, name).await?.0;
        }
        let is_v2 = rpc.is_v2;
        let key = |view: &View| format!("{} {is_v2} {is_first} {digest}", view.id);
        let reply = match self.replies.cache.get(&key(&view), lookup.now()) {
            Some(reply) => reply,
            None => {
                view = self.with_objects(lookup, request, view, &others).await?;
                self.replies.start(&self.deps, Arc::clone(&view), rpc, has_wants, key(&view))?
            }
        };
        if has_wants {
            return Ok(Answer::Pack(reply));
        }
        let heading = (is_first && !is_v2).then(wire::heading).unwrap_or_default();
        let lists_refs = is_first != is_v2 && !view.other_refs().is_empty();
        // The view holds the list of refs, which may be large, so it is kept only if it is needed.
        let view = lists_refs.then_some(view);
        let list = reply.whole(lookup, &heading).await?;
        let Some(view) = view else { return Ok(Answer::Whole(list)) };
        let extend = move || {
            let extended = view.add_other_refs(&list, &prefixes);
            Ok(Answer::Whole(extended.map_or(list, |all| bodies::share(all.into()).0)))
        };
        blocking_limited(extend).await
    }

    /// A view that holds the other ref which `revision` names, and that ref if there is one.
    pub(super) async fn with_other_ref(
        &self,
        lookup: &Lookup,
        request: &GitRequest,
        view: Arc<View>,
        revision: &str,
    ) -> Result<(Arc<View>, Option<ChosenRef>)> {
        match view.find_other_ref(revision).transpose()? {
            Some(chosen) if !view.holds_other_ref(&chosen) => {
                let ids = std::slice::from_ref(&chosen.id);
                Ok((Box::pin(self.open_with(lookup, request, ids)).await?.0, Some(chosen)))
            }
            // git would say only that there is no such ref, which nobody knows.
            None if view.advertised.is_none() && is_other_ref(revision) => {
                let subject = format!("{}@{revision}", view.policy.package.name);
                let outage = format!("{subject} is not held, and upstream cannot be asked");
                let offline = self.deps.config.offline.then(|| Error::not_held(&subject));
                Err(offline.unwrap_or_else(|| Error::upstream(outage)))
            }
            chosen => Ok((view, chosen)),
        }
    }

    /// Protocol 2 lists the refs in its second request. The first may have gone to another replica,
    /// which has just fetched newer refs than `view` has.
    async fn is_outdated(&self, lookup: &Lookup, view: &View) -> bool {
        let Resources { config, store, .. } = &self.deps.resources;
        let (lookup, asking) = (lookup.with_short_deadline(), view.held.is_outdated(store));
        config.cache.own_refs_ttl.is_zero()
            && !config.offline
            && lookup.wait_for(Box::pin(asking)).await.unwrap_or(false)
    }

    /// Merges a repository's packs if it has too many, as it may after an import.
    pub async fn merge_packs(&self, name: &PinName, clock: &Clock) -> Result<()> {
        Box::pin(merging::merge(&self.deps, name, clock)).await?;
        merging::finish(&self.deps).await;
        Ok(())
    }

    pub fn fills_under_way(&self) -> Vec<FillStatus> {
        self.updates.under_way()
    }

    /// Removes the cached views, replies and pack links that have expired.
    pub fn sweep(&self, now: Time) {
        self.replies.cache.sweep(now);
        self.views.sweep(now);
        self.deps.state.links.sweep(now);
    }

    /// Abandons the fetches under way, and removes every local repository.
    pub async fn stop(&self) {
        self.updates.stop().await;
        self.sweep(Time::NEVER);
        merging::finish(&self.deps).await;
    }

    /// A view that has the objects `ids`. Any that are not held are fetched from upstream by id.
    pub(super) async fn with_objects(
        &self,
        lookup: &Lookup,
        request: &GitRequest,
        view: Arc<View>,
        ids: &[String],
    ) -> Result<Arc<View>> {
        if ids.is_empty() {
            return Ok(view);
        }
        let missing = view.admit_wants(&self.deps, ids).await?;
        let wanted: BTreeSet<&str> = ids.iter().map(String::as_str).collect();
        let held_as_others = view.held.list.other_refs.values().filter(|id| wanted.contains(id));
        let is_listed = |id: &&str| view.tips.contains_key(id);
        view.admit_other_tips(
            held_as_others.filter(|id| !is_listed(id)).chain(missing.iter().map(String::as_str)),
        )?;
        if missing.is_empty() {
            return Ok(view);
        }
        let (view, _) = Box::pin(self.open_with(lookup, request, &missing)).await?;
        let still_missing = view.admit_wants(&self.deps, ids).await?;
        let Some(id) = still_missing.first() else { return Ok(view) };
        let subject = format!("{}@{id}", view.policy.package.name);
        Err(self.deps.documents.not_found(&subject, "there is no such commit"))
    }

    /// Opens a view that has the `commits` too. Also returns why it may be out of date, if it may.
    pub(super) async fn open_with(
        &self,
        lookup: &Lookup,
        request: &GitRequest,
        commits: &[String],
    ) -> Result<(Arc<View>, Option<Error>)> {
        let deps = &self.deps;
        let mut found = owner::find(deps, lookup, request).await?;
        let about = |error: Error| error.about(&found.package.name);
        let mut local = LocalCopy::open(deps, Arc::clone(&found.held)).await.map_err(about)?;
        // A clone takes several requests, and a small store may evict its packs between them.
        if lookup.freshness == Freshness::AnyAge
            && !local.packs.is_complete
            && commits.is_empty()
            && let Some(view) = self.views.latest(deps, lookup, &found, &found.held)
        {
            return Ok((view, None));
        }
        // Another replica may have merged the packs, or have shown the client later refs.
        if !local.packs.is_complete || !commits.is_empty() {
            let held = deps.held_with_max_age(lookup, &found.package, RECHECK_AGE).await?;
            local = LocalCopy::open(deps, held).await.map_err(about)?;
        }
        let commits = &limit_unlisted(&found, commits);
        let updated = catch_up(deps, &self.updates, lookup, &mut found, &mut local, commits).await;
        let can_serve_stale = local.held.exists() && commits.is_empty();
        if let Err(error) = &updated {
            if !can_serve_stale || error.code.is_policy() {
                return Err(error.clone());
            }
            lookup.warn_serving_stale(&found.package.name, error);
        }
        let view = self.views.get(deps, lookup, &found, local).await;
        let view = view.map_err(|error| updated.clone().err().unwrap_or(error))?;
        if let Some(refusal) = view.visible.refusal() {
            return Err(refusal.clone());
        }
        if view.held.exists() {
            let (name, created) = (view.held.name.clone(), view.held.list.created);
            let earlier = found.held.exists().then_some(created);
            deps.artifacts.note_served(&lookup.context, name, earlier, async move { Ok(created) });
        }
        Ok((view, updated.err().or(found.stale).filter(|_| !self.deps.config.offline)))
    }
}

/// `commits`, with only the first few of those that no ref of upstream's points to. A client can
/// make up any number of ids.
fn limit_unlisted(found: &Found, commits: &[String]) -> Vec<String> {
    if commits.len() <= MAX_COMMITS_AT_ONCE {
        return commits.to_vec();
    }
    let tips: BTreeSet<&str> = found.other_refs().map(|(_, id)| id).collect();
    let (listed, unlisted): (Vec<_>, Vec<_>) =
        commits.iter().cloned().partition(|id| tips.contains(id.as_str()));
    listed.into_iter().chain(unlisted.into_iter().take(MAX_COMMITS_AT_ONCE)).collect()
}
