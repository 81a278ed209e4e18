//! Starts a user's own copy of a repository from the shared copy.

use super::dependencies::Dependencies;
use super::held_refs::HeldRefs;
use crate::artifacts::Pin;
use crate::base::Result;
use crate::config::PERSONAL_SUFFIX;
use crate::store::{Key, PinName};

/// A repository that has come to need the user's credentials keeps the pins that it had before.
/// Their packs come along, since upstream may no longer have those commits.
pub async fn inherit(deps: &Dependencies, name: &PinName) -> Result<()> {
    let Some(upstream) = name.upstream.strip_suffix(PERSONAL_SUFFIX) else { return Ok(()) };
    let shared = PinName { upstream: upstream.to_owned(), ..name.clone() };
    let (store, own) = (&deps.store, HeldRefs::read(&deps.store, name).await?.list);
    let mut list = HeldRefs::read(store, &shared).await?.list;
    list.pins.retain(|tag, _| !own.pins.contains_key(tag));
    list.commits.retain(|id, commit| commit.is_named && !own.commits.contains_key(id));
    if list.pins.is_empty() && list.commits.is_empty() {
        return Ok(());
    }
    for pack in &mut list.packs {
        let Some(pin) = Pin::read(store, &pack.pin_name(&shared)).await? else {
            (pack.is_lost, list.has_gaps) = (true, true);
            continue;
        };
        let own_name = pack.pin_name(name);
        if list.is_kept || own.is_kept {
            store.put_marker(&Key::kept(pack.sha256, &own_name.key())).await?;
        }
        Pin { after: None, ..(*pin).clone() }.create(store, &own_name, None).await?;
    }
    HeldRefs::edit(store, name, |own| own.merge(list.clone())).await
}
