//! Marks the files that upstream has replaced or withdrawn. They could not be fetched again, so
//! eviction takes them last.

use std::collections::HashSet;

use super::{Key, Store, record};
use crate::base::Result;
use crate::verify::Digest;

const AREA: &str = "irreplaceable";

impl Store {
    /// Sets or clears the mark on the file of the pin at `pin`. Only a change costs a request. A
    /// mark is a hint, and a read-only store serves all the same, so a failure is no error.
    pub async fn mark_irreplaceable(&self, digest: Digest, pin: &Key, is_irreplaceable: bool) {
        let key = Key::irreplaceable(digest, pin);
        let marked = async {
            match (self.disk.objects.size(&key).await?.is_some(), is_irreplaceable) {
                (false, true) => self.commit_later(&key, record::seal(&())?, false).await.map(drop),
                (true, false) => self.delete(&key).await,
                _ => Ok(()),
            }
        };
        if let Err(error) = marked.await {
            tracing::debug!(%error, "cannot record whether upstream still has a file");
        }
    }

    /// The files that have a mark on this disk.
    pub(super) async fn irreplaceable_here(&self) -> Result<HashSet<Digest>> {
        Ok(self.local_keys(&Key::raw(AREA)).await?.iter().filter_map(Key::digest).collect())
    }

    /// The files that any replica has marked.
    pub async fn irreplaceable_files(&self) -> Result<HashSet<Digest>> {
        Ok(self.keys(&Key::raw(AREA)).await?.iter().filter_map(Key::digest).collect())
    }

    /// Brings the tier's marks in line with the bucket's, so that this replica heeds, and can
    /// clear, the marks of the others.
    pub async fn follow_marks(&self) -> Result<()> {
        let local: HashSet<Key> = self.local_keys(&Key::raw(AREA)).await?.into_iter().collect();
        let shared: HashSet<Key> = self.keys(&Key::raw(AREA)).await?.into_iter().collect();
        for key in local.symmetric_difference(&shared) {
            self.read::<()>(key).await?;
        }
        Ok(())
    }
}
