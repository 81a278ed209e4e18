//! Raises the re-release alarm when a pinned tag moves upstream, or when another upstream takes
//! over a repository and lacks the tag or has it at a different commit.

use std::sync::Arc;

use super::dependencies::Dependencies;
use super::ref_list::RefList;
use crate::base::Result;
use crate::registry::Replacement::{Missing, Other};
use crate::registry::{Takeover, candidates_after};
use crate::service::{Lookup, Package};

/// A rewritten history moves every tag at once. An alarm for each tag would add nothing, and would
/// crowd out the alarms of other packages.
const MAX_ALARMS: usize = 20;
/// Further moved tags of one repository are only logged and counted, up to this many in all.
const MAX_LOGGED_TAGS: usize = 10_000;
const MOVED_TAG_MESSAGE: &str =
    "re-release: upstream changed a held version; the first commit stays in force";

pub async fn raise_alarms(deps: &Dependencies, lookup: &Lookup, package: &Package, list: &RefList) {
    let (upstream, alarms) = (&package.upstream.name, deps.artifacts.alarms());
    let pins = list.pins.iter().rev();
    let moved = pins.filter_map(|(tag, pin)| Some((tag, pin, list.rerelease_of(tag)?)));
    for (position, (tag, pin, offered)) in moved.take(MAX_LOGGED_TAGS).enumerate() {
        let (name, subject) = (package.pin_name(tag, ""), format!("{}@{tag}", package.name));
        let pinned = list.commit_of(&pin.id);
        let reason = format!("pinned {pinned}, but {upstream} now offers {offered}");
        let texts = (subject.clone(), reason.clone());
        if alarms.is_raised(&name, pin.pinned) {
            continue;
        }
        let is_new = if position < MAX_ALARMS {
            alarms.raise(&name, pin.pinned, texts, lookup.now()).await
        } else {
            alarms.count(&name, pin.pinned, texts)
        };
        if is_new {
            tracing::error!(subject, upstream, reason, "{MOVED_TAG_MESSAGE}");
        }
    }
    if let Err(error) = check_displaced_copies(deps, lookup, package, list).await {
        lookup.warn_serving_stale(&package.name, &error);
    }
}

/// Raises an alarm for each tag that was served from another copy of the repository, and that
/// `owner`, which supplies the repository now, lacks or has at a different commit. The other copy
/// is a later upstream's, or a personal copy from when the repository needed a user's credentials.
async fn check_displaced_copies(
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
        // A personal copy may be newer than `owner`'s, so a tag that only it has raises no alarm.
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
