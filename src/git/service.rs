//! The repository service.

use std::sync::Arc;
use std::time::Duration;

use super::dependencies::Dependencies;
use super::owner::{self, Asked};
use super::packs::Holdings;
use super::replies::{self, Exchange, Replies, Reply};
use super::view::View;
use super::views::Views;
use super::{merging, updates};
use crate::artifacts::Artifacts;
use crate::base::{Clock, Error, Result, Time, blocking_limited};
use crate::documents::Documents;
use crate::registry::Hierarchy;
use crate::service::{Downloads, FillStatus, Freshness, Lookup, Resources};
use crate::store::PinName;
use crate::upstream::git::wire;

/// A pack that seems to be missing may have been merged away, if the list is older than this.
const RECENT: Duration = Duration::from_millis(200);
const MAX_COMMITS_AT_ONCE: usize = 16;

pub struct Repositories {
    pub(super) deps: Arc<Dependencies>,
    updates: Downloads<Holdings>,
    views: Views,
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
            lasting: earlier.map(|earlier| Arc::clone(&earlier.deps.lasting)).unwrap_or_default(),
        };
        let updates = earlier.map(|earlier| earlier.updates.clone());
        Repositories {
            deps: Arc::new(deps),
            updates: updates.unwrap_or_else(|| Downloads::new(resources, artifacts.queue())),
            replies: earlier.map(|earlier| Arc::clone(&earlier.replies)).unwrap_or_default(),
            views: Views::default(),
        }
    }

    /// The repository as the lookup's context may see it, brought up to date if upstream allows.
    pub async fn open(&self, lookup: &Lookup, asked: &Asked) -> Result<Arc<View>> {
        Ok(Box::pin(self.open_with(lookup, asked, &[])).await?.0)
    }

    /// Lets git answer one request from `view`, which came from [`Repositories::open`].
    pub async fn reply(
        &self,
        lookup: &Lookup,
        asked: &Asked,
        mut view: Arc<View>,
        exchange: Exchange,
    ) -> Result<(Reply, bool)> {
        let body = exchange.body.clone().unwrap_or_default();
        let ask = match body.len() {
            ..65_536 => wire::read_ask(&body)?,
            _ => blocking_limited(move || wire::read_ask(&body)).await?,
        };
        let has_wants = !ask.wants.is_empty();
        let key = |view: &View| replies::key(view, &exchange, &ask.essence);
        if let Some(reply) = self.replies.shelf.get(&key(&view), lookup.now()) {
            return Ok((reply, has_wants));
        }
        view.shown.admit_names(&ask.prefixes)?;
        view = self.with_objects(lookup, asked, view, &ask.wants).await?;
        let key = key(&view);
        Ok((self.replies.start(&self.deps, view, exchange, key)?, has_wants))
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

    /// Removes the local repositories and answers that have not been needed for a while.
    pub fn sweep(&self, now: Time) {
        self.replies.shelf.sweep(now);
        self.views.shelf.sweep(now);
        self.deps.lasting.links.sweep(now);
    }

    /// Abandons the fetches under way, and removes every local repository.
    pub async fn stop(&self) {
        self.updates.stop().await;
        self.sweep(Time::NEVER);
        merging::finish(&self.deps).await;
    }

    /// A view that has these objects. Those that no ref leads to are asked of upstream by id.
    pub(super) async fn with_objects(
        &self,
        lookup: &Lookup,
        asked: &Asked,
        view: Arc<View>,
        ids: &[String],
    ) -> Result<Arc<View>> {
        let missing = view.admit_wants(&self.deps, ids).await?;
        if missing.is_empty() {
            return Ok(view);
        }
        let (view, _) = Box::pin(self.open_with(lookup, asked, &missing)).await?;
        let still_missing = view.admit_wants(&self.deps, ids).await?;
        let Some(id) = still_missing.first() else { return Ok(view) };
        let subject = format!("{}@{id}", view.policy.package.name);
        Err(self.deps.documents.not_found(&subject, "there is no such commit"))
    }

    /// Also gives the reason if the view may be out of date.
    pub(super) async fn open_with(
        &self,
        lookup: &Lookup,
        asked: &Asked,
        commits: &[String],
    ) -> Result<(Arc<View>, Option<Error>)> {
        let deps = &self.deps;
        let found = owner::find(deps, lookup, asked).await?;
        let about = |error: Error| error.about(&found.package.name);
        let mut holdings = Holdings::open(deps, Arc::clone(&found.held)).await.map_err(about)?;
        // A clone takes several requests, and a small store may evict its packs between them.
        if lookup.freshness == Freshness::AnyAge
            && !holdings.packs.are_all
            && commits.is_empty()
            && let Some(view) = self.views.latest(lookup, &found.package, &found.held)
        {
            return Ok((view, None));
        }
        // Another replica may have merged the packs, or have shown the client later refs.
        if !holdings.packs.are_all || !commits.is_empty() {
            let held = deps.held_within(lookup, &found.package, RECENT).await?;
            holdings = Holdings::open(deps, held).await.map_err(about)?;
        }
        let commits = commits.get(..MAX_COMMITS_AT_ONCE).unwrap_or(commits);
        let updated =
            updates::catch_up(deps, &self.updates, lookup, &found, &mut holdings, commits).await;
        let can_go_without = holdings.held.exists() && commits.is_empty();
        if let Err(error) = &updated {
            if !can_go_without || error.code.is_policy() {
                return Err(error.clone());
            }
            lookup.warn_serving_stale(&found.package.name, error);
        }
        let view = self.views.get(deps, lookup, &found, holdings).await;
        let view = view.map_err(|error| updated.clone().err().unwrap_or(error))?;
        if let Some(refusal) = view.shown.refusal() {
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
