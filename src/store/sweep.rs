//! Removes what crashes leave behind.

use std::path::PathBuf;

use super::disk::if_abandoned;
use super::walk::remove_all;
use super::{Store, private};
use crate::base::{Result, blocking};

impl Store {
    /// Removes the half-written files and scratch folders that crashes left on the disk.
    pub async fn sweep(&self, dry_run: bool) -> Result<Vec<(PathBuf, u64)>> {
        let now = self.clock.now();
        let mut leftovers = self.disk.abandoned_writes(now).await?;
        for folder in [&self.index_folder, self.disk.markers.folder()] {
            leftovers.extend(self.disk.orphans_in(folder, now).await?);
        }
        let locks = self.sweep_lock_files(dry_run).await;
        let local = self.sweep_with_spool(leftovers, dry_run).await?;
        let leases = self.sweep_leases(dry_run).await?;
        let leases = leases.iter().map(|lease| (lease.key.as_str().into(), lease.size));
        Ok([local, locks, leases.collect()].concat())
    }

    /// Removes only the folders that killed processes have left, which may hold a secret or a large
    /// half-unpacked archive. Unlike [`Store::sweep`], this is quick however large the store is.
    pub async fn sweep_scratch(&self) -> Result<()> {
        self.sweep_with_spool(Vec::new(), false).await.map(drop)
    }

    /// Removes `leftovers`, and the scratch folders that crashes left. Those in the system's
    /// temporary folder are no part of `data_dir`, and so are not listed.
    async fn sweep_with_spool(
        &self,
        mut leftovers: Vec<(PathBuf, u64)>,
        dry_run: bool,
    ) -> Result<Vec<(PathBuf, u64)>> {
        let (spool_folder, now) = (self.spool_folder.clone(), self.clock.now());
        blocking(move || {
            let scratch = std::fs::read_dir(spool_folder).into_iter().flatten().flatten();
            for entry in scratch {
                if private::is_left_behind(&entry) {
                    leftovers.push((entry.path(), entry.metadata().map_or(0, |found| found.len())));
                } else {
                    let old = if_abandoned(&entry, now);
                    leftovers.extend(old.filter(|(path, _)| !private::is_in_use(path)));
                }
            }
            if !dry_run {
                private::sweep_temporary_folder();
            }
            remove_all(&mut leftovers, dry_run);
            Ok(leftovers)
        })
        .await
    }
}
