//! Sends the bucket a list of refs that only this replica has.

use super::held_refs::HeldRefs;
use super::stored;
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
    if stored::send_packs(store, name, &list).await? {
        store.send(&key).await?;
    }
    Ok(())
}
