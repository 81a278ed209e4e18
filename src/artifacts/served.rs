//! Records which contexts have been served a pin.
//!
//! Contexts share pins but not hierarchies. One context may always have taken a name from its own
//! upstream, while another took it from a public one. Only these markers tell that apart from a
//! name that has changed its owner.

use std::sync::Arc;

use super::dependencies::Dependencies;
use crate::base::{Result, Time};
use crate::config::{Config, Context, DEFAULT_CONTEXT};
use crate::service::Remembered;
use crate::store::{Key, PinName};

/// Remembers that a marker has been written, for the pin that was made at this time.
struct WrittenMarker(Time);

/// The marker that serving a pin in `context` calls for, unless this process has seen to it.
///
/// A mirror with no other context than `default` writes none, as there is nothing to tell apart.
pub fn marker_due(
    deps: &Dependencies,
    context: &Context,
    name: &PinName,
    pinned: Option<Time>,
) -> Option<Key> {
    if deps.config.contexts.len() == 1 {
        return None;
    }
    let key = name.served_folder().record(&context.name);
    let written = deps.memory.get::<WrittenMarker>(&key).zip(pinned);
    written.is_none_or(|(written, pinned)| written.0 != pinned).then_some(key)
}

/// A marker is only a hint, and a read-only store serves all the same, so a failure is no error.
///
/// `earlier` names the pin if it was there before this request. Without markers it counts as served
/// to `default`, which the first marker of another context must not undo.
pub async fn write_marker(deps: &Dependencies, key: Key, pinned: Time, earlier: Option<PinName>) {
    deps.memory.remember(key.clone(), Remembered::new(&Arc::new(WrittenMarker(pinned)), 0));
    let written = async {
        if deps.store.read_shared(&key).await?.is_some() {
            return Ok(());
        }
        if let Some(folder) = earlier.map(|name| name.served_folder())
            && deps.store.keys(&folder).await.is_ok_and(|markers| markers.is_empty())
        {
            deps.store.commit(&folder.record(DEFAULT_CONTEXT), &(), false).await?;
        }
        deps.store.commit(&key, &(), false).await
    };
    if let Err(error) = written.await {
        tracing::debug!(%error, "cannot record that a context was served");
    }
}

pub async fn was_served(deps: &Dependencies, context: &Context, name: &PinName) -> Result<bool> {
    let markers = deps.store.keys(&name.served_folder()).await?;
    Ok(if markers.is_empty() {
        is_presumed_served(&deps.config, context, name)
    } else {
        markers.contains(&name.served_folder().record(&context.name))
    })
}

/// A pin without markers was imported, or made when there was only `default`. So it counts for that
/// context, and for the others only if `default` does not have its upstream.
fn is_presumed_served(config: &Config, context: &Context, name: &PinName) -> bool {
    let Some(default) = config.contexts.get(DEFAULT_CONTEXT) else { return true };
    let mut upstreams = default.upstreams(name.kind.ecosystem()).iter();
    context.name == DEFAULT_CONTEXT || !upstreams.any(|one| one.has_supplied(&name.upstream))
}
