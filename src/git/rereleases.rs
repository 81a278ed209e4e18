//! Raises the alarm when a pinned tag moves upstream, or changes with its repository's owner.

use std::sync::Arc;

use super::dependencies::Dependencies;
use super::ref_list::RefList;
use crate::base::Result;
use crate::registry::Replacement::{Missing, Other};
use crate::registry::{Takeover, candidates_after};
use crate::service::{Lookup, Package};

/// A rewritten history moves every tag at once. More alarms would say no more, and would crowd out
/// those of other packages.
const MAX_ALARMS: usize = 20;
const MOVED: &str = "re-release: upstream changed a held version; the first commit stays in force";

pub async fn watch(deps: &Dependencies, lookup: &Lookup, package: &Package, list: &RefList) {
    let (upstream, alarms) = (&package.upstream.name, deps.artifacts.alarms());
    let pins = list.pins.iter().rev();
    let moved = pins.filter_map(|(tag, pin)| Some((tag, pin, list.rerelease_of(tag)?)));
    for (tag, pin, offered) in moved.take(MAX_ALARMS) {
        let (name, subject) = (package.pin_name(tag, ""), format!("{}@{tag}", package.name));
        let pinned = list.commit_of(&pin.id);
        let reason = format!("pinned {pinned}, but {upstream} now offers {offered}");
        let texts = (subject.clone(), reason.clone());
        if !alarms.is_raised(&name, pin.pinned)
            && alarms.raise(&name, pin.pinned, texts, lookup.now()).await
        {
            tracing::error!(subject, upstream, reason, "{MOVED}");
        }
    }
    if let Err(error) = watch_later_upstreams(deps, lookup, package, list).await {
        lookup.warn_serving_stale(&package.name, &error);
    }
}

/// When an earlier upstream gains a repository that a later one had served, the earlier one wins.
/// So does the mirror's own copy, when a repository no longer needs a user's credentials.
async fn watch_later_upstreams(
    deps: &Dependencies,
    lookup: &Lookup,
    owner: &Package,
    list: &RefList,
) -> Result<()> {
    let later =
        candidates_after(lookup, &owner.name, |one| one.upstream.index == owner.upstream.index);
    let personal = Package { upstream: Arc::new(owner.upstream.personal()), ..owner.clone() };
    for displaced in later.into_iter().chain((!owner.upstream.is_personal).then_some(personal)) {
        let held = deps.held(lookup, &displaced).await?;
        if !held.exists() || !deps.artifacts.was_served(&lookup.context, &held.name).await? {
            continue;
        }
        let offered = |tag: &String| list.pins.get(tag).map(|pin| list.commit_of(&pin.id));
        let pins = held.list.pins.iter().rev();
        // A user's own copy may simply be ahead.
        let pins =
            pins.filter(|(tag, _)| !displaced.upstream.is_personal || offered(tag).is_some());
        let changed = pins.filter(|(tag, pin)| offered(tag) != Some(held.list.commit_of(&pin.id)));
        for (tag, pin) in changed.take(MAX_ALARMS) {
            let takeover = Takeover {
                displaced: &displaced,
                name: displaced.pin_name(tag, ""),
                pinned: pin.pinned,
                served: format!("pinned {}", held.list.commit_of(&pin.id)),
                owner: owner.upstream.name.clone(),
                replacement: offered(tag).map(String::from).map_or(Missing, Other),
            };
            takeover.raise_alarm(&deps.artifacts, lookup).await;
        }
    }
    Ok(())
}
