//! The repository service.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::dependencies::Dependencies;
use super::owner::{self, Asked, Found, USERS_WAIT};
use super::replies::{self, Exchange, Replies, Reply};
use super::shelf::Shelf;
use super::shown::Viewer;
use super::update::{Holdings, Update, is_news};
use super::view::View;
use super::{merging, packs, rereleases};
use crate::artifacts::ref_list::HeldCommit;
use crate::artifacts::{Artifacts, FillProgress, FillStatus, HeldRefs};
use crate::backoff::{Backoff, Schedule};
use crate::base::clock::{Clock, Time};
use crate::base::error::{Code, Error, Result};
use crate::base::flight::{Flight, Flights};
use crate::base::revision::{is_object_id, short_name};
use crate::base::text;
use crate::config::Config;
use crate::documents::Documents;
use crate::lookup::Lookup;
use crate::memory::Memory;
use crate::registry::{Registry, deny_commit};
use crate::store::{Key, PinName, Store};
use crate::telemetry::{Metrics, Outcome};
use crate::upstream::Client;
use crate::upstream::git::{LONGEST_CLONE, wire};

/// A client that could be served older refs waits for a fetch only while that brings bytes.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);
/// A pack that seems to be missing may have been merged away, if the list is older than this.
const RECENT: Duration = Duration::from_millis(200);
const MOST_COMMITS_AT_ONCE: usize = 16;

pub struct Repositories {
    deps: Arc<Dependencies>,
    updates: Arc<Flights<Holdings, UpdateStatus>>,
    /// The updates that have failed.
    failures: Backoff<Error>,
    views: Arc<Shelf<Arc<View>>>,
    making_views: Flights<Arc<View>>,
    replies: Arc<Replies>,
    stopping: CancellationToken,
}

#[derive(Clone)]
struct UpdateStatus {
    fill: FillStatus,
    last_progress: Arc<Mutex<Time>>,
}

/// What a revision has come to.
pub struct Resolved {
    pub view: Arc<View>,
    /// The short name of the branch or tag, or else the commit.
    pub revision: String,
    pub commit: String,
}

/// What a revision would come to, as far as can be told without a fetch.
pub struct Outlook {
    /// The revision and its upstream, or why it would be refused.
    pub choice: Result<(String, String)>,
    /// Why each ref is withheld, by its full name and its id.
    pub withheld: Vec<(String, String, Error)>,
}

impl Repositories {
    /// With `earlier`, the same fetches and replies go on under new settings.
    pub fn new(
        (config, client, store): (&Arc<Config>, &Arc<Client>, &Arc<Store>),
        (memory, metrics): (&Arc<Memory>, &Arc<Metrics>),
        (documents, artifacts, registry): (&Documents, &Artifacts, &Registry),
        earlier: Option<&Repositories>,
    ) -> Repositories {
        let deps = Dependencies {
            config: Arc::clone(config),
            client: Arc::clone(client),
            store: Arc::clone(store),
            memory: Arc::clone(memory),
            metrics: Arc::clone(metrics),
            documents: documents.clone(),
            artifacts: artifacts.clone(),
            hierarchy: Arc::clone(&registry.hierarchy),
            lasting: earlier.map(|earlier| Arc::clone(&earlier.deps.lasting)).unwrap_or_default(),
        };
        let failures = Backoff::new(memory, "update");
        failures.forget_all();
        Repositories {
            deps: Arc::new(deps),
            updates: earlier.map(|earlier| Arc::clone(&earlier.updates)).unwrap_or_default(),
            replies: earlier.map(|earlier| Arc::clone(&earlier.replies)).unwrap_or_default(),
            stopping: earlier.map(|earlier| earlier.stopping.clone()).unwrap_or_default(),
            views: Arc::default(),
            making_views: Flights::default(),
            failures,
        }
    }

    /// The repository as the lookup's context may see it, brought up to date if upstream allows.
    pub async fn open(&self, lookup: &Lookup, asked: &Asked) -> Result<Arc<View>> {
        Box::pin(self.open_with(lookup, asked, &[])).await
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
            _ => crate::base::in_turn(move || wire::read_ask(&body)).await?,
        };
        let has_wants = !ask.wants.is_empty();
        let key = |view: &View| replies::key(view, &exchange, &ask.essence);
        if let Some(reply) = self.replies.shelf.get(&key(&view), lookup.now()) {
            return Ok((reply, has_wants));
        }
        view.shown.admit_names(&ask.prefixes)?;
        view = self.with_objects(lookup, asked, view, &ask.wants).await?;
        let key = key(&view);
        Ok((self.replies.start(&self.deps, lookup, (view, exchange), key)?, has_wants))
    }

    /// The commit that a branch, tag, range of versions or commit comes to. `None` is HEAD.
    pub async fn resolve(
        &self,
        lookup: &Lookup,
        asked: &Asked,
        revision: Option<&str>,
    ) -> Result<Resolved> {
        let mut view = self.open(lookup, asked).await?;
        let list = &view.held.list;
        if let Some(chosen) = view.shown.choose(list, revision).transpose()? {
            let (revision, commit) =
                (short_name(&chosen.name).to_owned(), list.commit_of(&chosen.id).to_owned());
            return Ok(Resolved { view, revision, commit });
        }
        let text = revision.unwrap_or("HEAD");
        let whole_id = Some(text.to_ascii_lowercase()).filter(|id| is_object_id(id));
        let subject = format!("{}@{text}", view.package.name);
        let nowhere =
            || self.deps.documents.not_found(&subject, "there is no such branch, tag or commit");
        let id = view.find_commit(text).await?.or(whole_id).ok_or_else(nowhere)?;
        view = self.with_objects(lookup, asked, view, std::slice::from_ref(&id)).await?;
        let commit = view.find_commit(&id).await?.ok_or_else(nowhere)?;
        Ok(Resolved { view, revision: commit.clone(), commit })
    }

    /// Spares a repository from eviction, and holds on to the commit if it was named by id.
    /// Returns the list of refs as it then stands.
    pub async fn keep(&self, lookup: &Lookup, resolved: &Resolved) -> Result<Arc<HeldRefs>> {
        let (store, view) = (&self.deps.store, &resolved.view);
        let named = HeldCommit { since: lookup.now(), is_named: true };
        HeldRefs::edit(store, &view.held.name, |list| {
            // A repository that has just been purged stays purged.
            list.is_kept = !list.packs.is_empty();
            if list.is_kept && resolved.revision == resolved.commit {
                list.commits.entry(resolved.commit.clone()).or_insert(named).is_named = true;
            } else if list.is_kept {
                list.named.insert(resolved.revision.clone());
            }
        })
        .await?;
        self.deps.note_change(&view.package);
        let held = self.deps.held(lookup, &view.package).await?;
        for pack in held.list.held_packs() {
            let name = pack.pin_name(&held.name);
            self.deps
                .artifacts
                .keep_file(&name, pack.sha256, pack.size, &view.package.name)
                .await?;
        }
        Ok(held)
    }

    /// Asks upstream for the refs as a clone would, and fetches nothing.
    pub async fn look_ahead(
        &self,
        lookup: &Lookup,
        asked: &Asked,
        revision: Option<&str>,
    ) -> Result<Outlook> {
        let found = owner::find(&self.deps, lookup, asked).await?;
        let (Found { package, held, .. }, now) = (&found, lookup.now());
        let mut list = held.list.clone();
        if let Some((advertised, _)) = &found.advertised {
            list.upstream = advertised.listing.clone();
            // A tag's own date is not known before it is fetched, so a first list counts as old.
            let undated = list.upstream.refs.ids.keys().filter(|_| !held.exists());
            let dates = undated.map(|name| (name.clone(), Time::default())).collect();
            list.pin_tags(&dates, package.upstream.accepts_changes, now);
        }
        let other_names = &found.other_names();
        let shown =
            Viewer { context: &lookup.context, package, other_names, now }.show(&list, |_| false);
        let text = revision.unwrap_or("HEAD");
        let choice = match shown.choose(&list, revision) {
            Some(chosen) => chosen.map(|chosen| short_name(&chosen.name).to_owned()),
            None if text.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
                deny_commit(&lookup.context, package, other_names, text).map(|()| text.to_owned())
            }
            None => Err(self.deps.documents.not_found(
                &format_args!("{}@{text}", package.name),
                "there is no such branch or tag",
            )),
        };
        let withheld =
            shown.withheld.into_iter().map(|(name, (id, why))| (name, id, why)).collect();
        Ok(Outlook {
            choice: choice.map(|revision| (revision, package.upstream.name.clone())),
            withheld,
        })
    }

    /// Merges a repository's packs if it has too many, as it may after an import.
    pub async fn merge_packs(&self, name: &PinName, clock: &Clock) -> Result<()> {
        Box::pin(merging::merge(&self.deps, name, clock)).await
    }

    pub fn fills_under_way(&self) -> Vec<FillStatus> {
        self.updates.running().into_iter().map(|(_, status)| status.fill).collect()
    }

    /// Removes the local repositories and answers that have not been needed for a while.
    pub fn sweep(&self, now: Time) {
        self.replies.shelf.sweep(now);
        self.views.sweep(now);
        self.deps.lasting.links.shelf.sweep(now);
    }

    /// Abandons the fetches under way, and removes every local repository.
    pub async fn stop(&self) {
        self.stopping.cancel();
        for (update, _) in self.updates.running() {
            update.await.ok();
        }
        self.sweep(Time::NEVER);
    }

    /// A view that has these objects. Those that no ref leads to are asked of upstream by id.
    async fn with_objects(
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
        let view = Box::pin(self.open_with(lookup, asked, &missing)).await?;
        match view.admit_wants(&self.deps, ids).await?.first() {
            Some(id) => Err(self
                .deps
                .documents
                .not_found(&format_args!("{}@{id}", view.package.name), "there is no such commit")),
            None => Ok(view),
        }
    }

    async fn open_with(
        &self,
        lookup: &Lookup,
        asked: &Asked,
        commits: &[String],
    ) -> Result<Arc<View>> {
        let found = owner::find(&self.deps, lookup, asked).await?;
        let mut holdings = self.holdings(lookup, &found, Arc::clone(&found.held)).await?;
        // Another replica may have merged the packs, or have shown the client later refs.
        if !holdings.packs.are_all || !commits.is_empty() {
            let held = self.deps.held_within(lookup, &found.package, RECENT).await?;
            holdings = self.holdings(lookup, &found, held).await?;
        }
        let commits = commits.get(..MOST_COMMITS_AT_ONCE).unwrap_or(commits);
        let updated = self.update(lookup, asked, &found, &mut holdings, commits).await;
        let can_go_without = holdings.held.exists() && commits.is_empty();
        if let Err(error) = &updated {
            if !can_go_without || error.code.is_policy() {
                return Err(error.clone());
            }
            lookup.go_without(&found.package.name, error);
        }
        let view = self
            .view(lookup, &found, holdings)
            .await
            .map_err(|error| updated.err().unwrap_or(error))?;
        if let Some(refusal) = view.shown.refusal() {
            return Err(refusal.clone());
        }
        if view.held.exists() {
            let (name, created) = (view.held.name.clone(), view.held.list.created);
            let earlier = found.held.exists().then_some(created);
            self.deps.artifacts.note_served(
                &lookup.context,
                name,
                earlier,
                async move { Ok(created) },
            );
        }
        Ok(view)
    }

    async fn holdings(
        &self,
        lookup: &Lookup,
        found: &Found,
        held: Arc<HeldRefs>,
    ) -> Result<Holdings> {
        let packs = packs::open(&self.deps, &held.list, None, lookup.now()).await;
        Ok(Holdings { packs: packs.map_err(|error| error.about(&found.package.name))?, held })
    }

    /// Fetches what `holdings` lacks, and waits for as long as that is worth it to this request.
    async fn update(
        &self,
        lookup: &Lookup,
        asked: &Asked,
        found: &Found,
        holdings: &mut Holdings,
        commits: &[String],
    ) -> Result<()> {
        let Some((advertised, checked)) = &found.advertised else {
            let is_lacking = !holdings.packs.are_all || !commits.is_empty();
            return found.stale.clone().filter(|_| is_lacking).map_or(Ok(()), Err);
        };
        // The update that is under way may have started from an older list, so there can be two.
        for round in 0..2 {
            let will_do = holdings.held.exists() && holdings.packs.are_all;
            let is_due = is_news(&holdings.held, advertised, *checked, lookup.now())
                && !(will_do && found.stale.is_some());
            if !is_due && holdings.packs.are_all && (commits.is_empty() || round > 0) {
                break;
            }
            let (mut update, status) = self.start_update(lookup, asked, found, commits)?;
            lookup.trace.note_outcome(Outcome::Miss);
            let patience = if asked.users_url.is_some() { USERS_WAIT } else { LONGEST_SILENCE };
            let deadline = || match will_do && commits.is_empty() {
                true => lookup.deadline.min(*status.last_progress.lock() + patience),
                false => lookup.deadline,
            };
            *holdings = loop {
                if let Some(updated) = lookup.clock().before(deadline(), &mut update).await {
                    break updated?;
                }
                if lookup.now() >= deadline() {
                    return Err(Error::timeout(format!(
                        "{} is still being fetched; try again",
                        found.package.name
                    )));
                }
            };
        }
        Ok(())
    }

    /// Joins the update under way, or starts one. One that fails is tried again at once twice, and
    /// after that with growing pauses.
    fn start_update(
        &self,
        lookup: &Lookup,
        asked: &Asked,
        found: &Found,
        commits: &[String],
    ) -> Result<(Flight<Holdings>, UpdateStatus)> {
        let (package, now) = (&found.package, lookup.now());
        let (advertised, checked) =
            found.advertised.clone().ok_or_else(|| Error::internal("nothing is listed"))?;
        // Commits that do not exist must not hold up the refs, so they fail under a key of their own.
        let key = Key::raw(format!("{} {}", found.held.name.refs_folder(), commits.is_empty()));
        let schedule = Schedule { at_once: 3, longest_pause: self.deps.config.cache.not_found_ttl };
        if let Some((error, left)) = self.failures.pause(&key, schedule, now) {
            return Err(error.repeated(left));
        }
        let (progress, updates) = watch::channel(FillProgress::default());
        let fill = FillStatus {
            subject: package.name.to_string().into(),
            upstream: package.upstream.name.as_str().into(),
            started: now,
            progress: updates,
        };
        let status = UpdateStatus { fill, last_progress: Arc::new(Mutex::new(now)) };
        let update = Update {
            deps: Arc::clone(&self.deps),
            lookup: lookup.detached(LONGEST_CLONE),
            package: package.clone(),
            users_url: asked.users_url.clone(),
            commits: commits.to_vec(),
            last_progress: Arc::clone(&status.last_progress),
            advertised,
            checked,
            progress,
        };
        let flight = format!("{key} {}", commits.concat());
        let (failures, stopping, clock) =
            (self.failures.clone(), self.stopping.clone(), lookup.clock().clone());
        let work = async move {
            let stopped = || Err(Error::new(Code::Overloaded, "the mirror is shutting down"));
            let outcome =
                stopping.run_until_cancelled(Box::pin(update.run())).await.unwrap_or_else(stopped);
            match &outcome {
                Ok(_) => failures.note_success(&key),
                Err(error) if error.code == Code::Overloaded => {}
                Err(error) => failures.note_failure(&key, error.clone(), schedule, clock.now()),
            }
            outcome
        };
        self.updates.join_noting(package.upstream.lane(), flight, status, work)
    }

    async fn view(&self, lookup: &Lookup, found: &Found, holdings: Holdings) -> Result<Arc<View>> {
        let (context, package) = (&lookup.context.name, &found.package);
        let key = format!(
            "{context} {} {} {} {:?}",
            package.name,
            package.upstream.name,
            holdings.held.state(),
            holdings.packs.folders()
        );
        if let Some(view) =
            self.views.get(&key, lookup.now()).filter(|view| lookup.now() < view.shown.until)
        {
            return Ok(view);
        }
        let (deps, views, own_key) = (Arc::clone(&self.deps), Arc::clone(&self.views), key.clone());
        let (found, lookup) = (found.clone(), lookup.detached(LONGEST_CLONE));
        let make = async move {
            let (Found { package, .. }, other_names, now) =
                (&found, &found.other_names(), lookup.now());
            rereleases::watch(&deps, &lookup, package, &holdings.held.list).await;
            let viewer = Viewer { context: &lookup.context, package, other_names, now };
            let view = Arc::new(View::make(&deps, &lookup.context, viewer, holdings).await?);
            report_withheld(&view);
            views.put(own_key, Arc::clone(&view), now);
            Ok(view)
        };
        self.making_views.join(key, make).await
    }
}

/// A clone succeeds without the refs that are withheld, and git then says only that it knows no
/// such name. So the log is the one place that can say why.
fn report_withheld(view: &View) {
    const MOST_NAMED: usize = 5;
    let withheld = &view.shown.withheld;
    let head = view.held.list.upstream.refs.head.as_ref().and_then(|head| withheld.get(head));
    if let Some((_, reason)) = head {
        tracing::warn!(%reason, "the default branch is withheld, so a source without a `ref` installs nothing");
    }
    let mut named: Vec<_> = withheld.iter().collect();
    named.sort_by_cached_key(|(name, (_, why))| {
        (why.code == Code::Denied, std::cmp::Reverse(crate::base::version::parse(short_name(name))))
    });
    for (_, (_, reason)) in named.iter().take(MOST_NAMED) {
        tracing::warn!(%reason, "a ref is withheld");
    }
    if withheld.len() > MOST_NAMED {
        let more = text::count(withheld.len() - MOST_NAMED, "more ref");
        tracing::warn!(subject = %view.package.name, "{more} withheld; `plugmirror explain` lists them");
    }
}
