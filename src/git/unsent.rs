//! Sends the bucket a list of refs that only this replica has.

use super::held_refs::HeldRefs;
use super::{packs, stored};
use crate::artifacts::Pin;
use crate::base::Result;
use crate::store::{Key, PinName, Store};

/// Sends the record at `key` after its packs, unless the repository has been purged since.
pub async fn send(store: &Store, name: &PinName, key: &Key) -> Result<()> {
    let purge = store.read_purge(name).await?;
    let key = stored::move_aside(store, name, key).await?;
    let copies = store.local_copies(&key).await?;
    let Some(bytes) = copies.local.clone().filter(|_| !purge.is_partial) else {
        return if copies.local.is_none() { store.send(&key).await.map(drop) } else { Ok(()) };
    };
    let Some(list) = HeldRefs::open_one(&key, bytes, purge).await? else {
        return store.swap_local(&key, &copies, None, None).await.map(drop);
    };
    for pack in list.held_packs() {
        // Another replica removes the packs that no list in the bucket has.
        let pin = pack.pin_name(name);
        if Pin::read(store, &pin).await?.is_none()
            && let Some(file) = store.open_file(pack.sha256, pack.size).await?
        {
            packs::pin(store, &pin, &file).await?;
        }
        if !store.is_sent(&pin.key()).await {
            return Ok(());
        }
    }
    store.send(&key).await.map(drop)
}
