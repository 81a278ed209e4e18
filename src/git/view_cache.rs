//! Caches views. A [`View`] is a temporary git repository with the refs that one context may see.
//! A view is valid until the stored list of refs changes or a withheld tag reaches `min_age`.

use std::sync::Arc;

use super::dependencies::Dependencies;
use super::lru_cache::LruCache;
use super::owner::Found;
use super::packs::LocalCopy;
use super::view::View;
use super::{HeldRefs, rereleases};
use crate::base::revision::short_name;
use crate::base::{Code, Flights, Result, count, version};
use crate::service::{Lookup, Package};
use crate::upstream::git::CLONE_TIMEOUT;

#[derive(Default)]
pub struct ViewCache {
    pub cache: Arc<LruCache<Arc<View>>>,
    in_flight: Flights<Arc<View>>,
}

fn key(lookup: &Lookup, package: &Package, held: &HeldRefs) -> String {
    let (context, upstream) = (&lookup.context.name, &package.upstream.name);
    format!("{context} {} {upstream} {}", package.name, held.state())
}

impl ViewCache {
    /// Returns the cached view of the refs in `held`, unless the view has expired. A view has its
    /// own links to the pack files, so the view still works after the store evicts a pack.
    pub fn latest(&self, lookup: &Lookup, package: &Package, held: &HeldRefs) -> Option<Arc<View>> {
        let view = self.cache.get(&key(lookup, package, held), lookup.now());
        view.filter(|view| lookup.now() < view.visible.until)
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
        let folders = local.packs.folders();
        let latest = self.latest(lookup, &found.package, &local.held);
        if let Some(view) = latest.filter(|view| view.packs.folders() == folders) {
            return Ok(view);
        }
        let key = key(lookup, &found.package, &local.held);
        let (deps, cache, cache_key) = (Arc::clone(deps), Arc::clone(&self.cache), key.clone());
        let (policy, lookup) = (found.policy(lookup), lookup.detached(CLONE_TIMEOUT));
        let make = async move {
            rereleases::raise_alarms(&deps, &lookup, &policy.package, &local.held.list).await;
            let view = Arc::new(View::make(&deps, policy, local).await?);
            report_withheld(&view);
            cache.put(cache_key, Arc::clone(&view), lookup.now());
            Ok(view)
        };
        self.in_flight.join(format!("{key} {folders:?}"), make).await
    }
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
