//! Caches views. A [`View`] is a temporary git repository with the refs that one context may see.
//! A view is valid until the stored list of refs changes or a withheld tag reaches `min_age`.

use std::sync::Arc;

use super::dependencies::Dependencies;
use super::lru_cache::MAX_AGE;
use super::owner::Found;
use super::packs::LocalCopy;
use super::view::{Layout, View};
use super::{HeldRefs, rereleases};
use crate::base::revision::short_name;
use crate::base::{Code, Flights, Result, Time, count, version};
use crate::service::{Lookup, Memory, Package, Remembered};
use crate::store::Key;
use crate::upstream::git::CLONE_TIMEOUT;

/// Keeps the latest layout of each repository and context, within `cache.memory`.
pub struct ViewCache {
    memory: Arc<Memory>,
    /// Tells this configuration's layouts from those that were made before a reload.
    instance: u64,
    in_flight: Flights<Arc<Layout>>,
}

impl ViewCache {
    pub fn new(memory: &Arc<Memory>) -> ViewCache {
        let (memory, instance) = (Arc::clone(memory), fastrand::u64(..));
        let cache = ViewCache { memory, instance, in_flight: Flights::default() };
        cache.sweep(Time::NEVER);
        cache
    }

    fn key(&self, lookup: &Lookup, package: &Package) -> Key {
        let (context, upstream) = (&lookup.context.name, &package.upstream.name);
        Key::raw(format!("view {} {context} {} {upstream}", self.instance, package.name))
    }

    /// Drops the layouts that have expired.
    pub fn sweep(&self, now: Time) {
        self.memory.forget_where(|_, layout: &Layout| now >= layout.since + MAX_AGE);
    }

    /// Returns the cached view of the refs in `held`, unless the view has expired. A view has its
    /// own links to the pack files, so the view still works after the store evicts a pack.
    pub fn latest(
        &self,
        deps: &Dependencies,
        lookup: &Lookup,
        found: &Found,
        held: &Arc<HeldRefs>,
    ) -> Option<Arc<View>> {
        let layout = self.memory.get::<Layout>(&self.key(lookup, &found.package))?;
        let until = layout.visible.until.min(layout.since + MAX_AGE);
        let is_valid = layout.state == held.state() && lookup.now() < until;
        is_valid.then(|| view_of(deps, found, Arc::clone(held), layout))
    }

    /// Returns the cached view if that view uses the same pack folders as `local`, or else builds a
    /// view. Concurrent callers share one build.
    pub async fn get(
        &self,
        deps: &Arc<Dependencies>,
        lookup: &Lookup,
        found: &Found,
        local: LocalCopy,
    ) -> Result<Arc<View>> {
        let (folders, held) = (local.packs.folders(), Arc::clone(&local.held));
        let latest = self.latest(deps, lookup, found, &held);
        if let Some(view) = latest.filter(|view| view.packs.folders() == folders) {
            return Ok(view);
        }
        let key = self.key(lookup, &found.package);
        let inputs = format!("{key} {} {folders:?}", held.state());
        let (own, flight) = (Arc::clone(deps), inputs.clone());
        let (policy, lookup) = (found.policy(lookup), lookup.detached(CLONE_TIMEOUT));
        let make = async move {
            let (deps, held) = (own, Arc::clone(&local.held));
            rereleases::raise_alarms(&deps, &lookup, &policy.package, &held.list).await;
            let layout = Arc::new(Layout::make(&deps, policy, local, &inputs).await?);
            deps.memory.remember(key, Remembered::new(&layout, layout.size()));
            report_withheld(&View { held, layout: Arc::clone(&layout), advertised: None });
            Ok(layout)
        };
        Ok(view_of(deps, found, held, self.in_flight.join(flight, make).await?))
    }
}

fn view_of(
    deps: &Dependencies,
    found: &Found,
    held: Arc<HeldRefs>,
    layout: Arc<Layout>,
) -> Arc<View> {
    let is_up = found.stale.is_none() && deps.client.known_down(&found.package.upstream).is_none();
    let advertised = found.advertised.as_ref().filter(|_| is_up);
    Arc::new(View { held, layout, advertised: advertised.map(|(latest, _)| Arc::clone(latest)) })
}

/// Logs why refs are withheld. A clone succeeds without the withheld refs, and git then reports
/// only an unknown name, so the log is the one place that can give the reason.
fn report_withheld(view: &View) {
    const MAX_NAMED: usize = 5;
    let withheld = &view.visible.withheld;
    let head = view.held.list.upstream.refs.head.as_ref().and_then(|head| withheld.get(head));
    if let Some((_, reason)) = head {
        tracing::warn!(%reason, "the default branch is withheld, so a source without a `ref` installs nothing");
    }
    let mut named: Vec<_> = withheld.iter().collect();
    named.sort_by_cached_key(|(name, (_, why))| {
        (why.code == Code::Denied, std::cmp::Reverse(version::parse(short_name(name))))
    });
    for (_, (_, reason)) in named.iter().take(MAX_NAMED) {
        tracing::warn!(%reason, "a ref is withheld");
    }
    if withheld.len() > MAX_NAMED {
        let more = count(withheld.len() - MAX_NAMED, "more ref");
        tracing::warn!(subject = %view.policy.package.name, "{more} withheld; `plugmirror explain` lists them");
    }
}
