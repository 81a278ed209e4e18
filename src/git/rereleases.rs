//! Raises the alarm when a pinned tag moves upstream, or changes with its repository's owner.

use std::sync::Arc;

use super::dependencies::Dependencies;
use super::ref_list::RefList;
use crate::base::Result;
use crate::registry::candidates;
use crate::service::{Lookup, Package};

/// A rewritten history moves every tag at once. More alarms would say no more, and would crowd out
/// those of other packages.
const MAX_ALARMS: usize = 20;

pub async fn watch(deps: &Dependencies, lookup: &Lookup, package: &Package, list: &RefList) {
    let upstream = &package.upstream.name;
    let moved = list.pins.keys().rev().filter_map(|tag| Some((tag, list.rerelease_of(tag)?)));
    for (tag, offered) in moved.take(MAX_ALARMS) {
        let news = "re-release: upstream changed a held version; the first commit stays in force";
        raise(
            deps,
            lookup,
            (package, list, tag),
            &format!("{upstream} now offers {offered}"),
            news,
        )
        .await;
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
    let all = candidates(&lookup.context, &owner.name).into_iter();
    let later = all.skip_while(|one| one.upstream.index != owner.upstream.index).skip(1);
    let personal = Package { upstream: Arc::new(owner.upstream.personal()), ..owner.clone() };
    for displaced in later.chain((!owner.upstream.is_personal).then_some(personal)) {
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
        for (tag, _) in changed.take(MAX_ALARMS) {
            let (context, owner) = (&lookup.context.name, &owner.upstream.name);
            let loss =
                offered(tag).map_or("does not have it".to_owned(), |id| format!("now offers {id}"));
            let change =
                format!("in the context `{context}` the name has passed to {owner}, which {loss}");
            let news = "re-release: an earlier upstream has taken over a name that was served";
            raise(deps, lookup, (&displaced, &held.list, tag), &change, news).await;
        }
    }
    Ok(())
}

async fn raise(
    deps: &Dependencies,
    lookup: &Lookup,
    (package, list, tag): (&Package, &RefList, &str),
    change: &str,
    news: &str,
) {
    let (name, alarms) = (package.pin_name(tag, ""), deps.artifacts.alarms());
    let Some(pin) = list.pins.get(tag).filter(|pin| !alarms.is_raised(&name, pin.pinned)) else {
        return;
    };
    let subject = format!("{}@{tag}", package.name);
    let reason = format!("pinned {}, but {change}", list.commit_of(&pin.id));
    if alarms.raise(&name, pin.pinned, (subject.clone(), reason.clone()), lookup.now()).await {
        tracing::error!(subject, upstream = name.upstream, reason, "{news}");
    }
}

/// Tells of the tags that have followed upstream, as `on_change: accept` lets them.
pub async fn note_accepted(
    deps: &Dependencies,
    package: &Package,
    list: &RefList,
    tags: &[String],
) {
    let upstream = &package.upstream.name;
    for (tag, pin) in tags.iter().filter_map(|tag| list.pins.get_key_value(tag)) {
        deps.metrics.rereleased(upstream);
        let ended = deps.store.delete(&package.pin_name(tag, "").alarm_key()).await;
        ended.unwrap_or_else(|error| deps.store.note_failure(&error));
        let was = pin.replaced.first().map(|(id, _)| list.commit_of(id));
        tracing::warn!(subject = %format_args!("{}@{tag}", package.name), upstream, was, now = list.commit_of(&pin.id), "re-release accepted, as `on_change` says");
    }
}
