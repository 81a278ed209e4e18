//! Files that the mirror builds itself, from a git tree or from upstream's archive.
//!
//! What is pinned is their source: the commit, or the digest of upstream's archive.

use std::sync::Arc;

use super::fill::Filling;
use super::reader::read_at;
use super::spool::spooled;
use super::{Offer, Pin};
use crate::archive::{self, Tree};
use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::store::Content;
use crate::upstream::{Request, git};

fn unusable(cause: &std::io::Error) -> Error {
    match cause.kind() {
        std::io::ErrorKind::StorageFull => Error::store(format!(
            "cannot build the archive: {cause}; check the free space in `data_dir`"
        )),
        _ => Error::upstream(format!("the source cannot be mirrored: {cause}")),
    }
}

impl Filling {
    /// Returns the archive and its source. A pin's commit is fetched wherever its tag has gone.
    pub async fn build_from_git(
        &self,
        source: &git::Source,
        pin: Option<&Pin>,
    ) -> Result<(Content, String)> {
        let (mirror, store) = (&self.lookup.mirror, Arc::clone(&self.lookup.shared().store));
        let (scratch, contents) =
            blocking(move || Ok((store.scratch_folder()?, store.spool()?))).await?;
        let size_limit = mirror.config.limits.file;
        let job = git::Job {
            client: &mirror.client,
            upstream: &self.file.package.upstream,
            environment: &mirror.config.source.environment,
            scratch: scratch.path(),
            size_limit,
        };
        let pinned_commit =
            pin.and_then(|pin| pin.source.clone()).filter(|source| git::is_commit(source));
        let source = git::Source {
            revision: pinned_commit.or_else(|| source.revision.clone()),
            ..source.clone()
        };
        let read = job.read(&source, Tree::new(contents, size_limit)).await;
        tokio::task::spawn_blocking(move || drop(scratch));
        let (commit, tree) = read?;
        Ok((self.pack(move || Ok(tree)).await?, commit))
    }

    /// A pin's folder of the archive is taken, whichever upstream now names.
    pub async fn repack(
        &self,
        offer: &Offer,
        request: &Request,
        pin: Option<&Pin>,
    ) -> Result<(Content, String)> {
        let pinned_wrapper = pin.and_then(|pin| pin.offer.wrapper.clone());
        let wrapper =
            pinned_wrapper.or_else(|| offer.wrapper.clone()).filter(|glob| !glob.is_empty());
        let received = self.transfer(offer, request, false).await?;
        let identity = |content: &Content| format!("sha256:{}", content.digest);
        let mut archive = received.content.clone();
        if let Some(expected) =
            offer.source.as_ref().filter(|expected| **expected != identity(&archive))
        {
            let mismatch = || {
                Error::verification(format!(
                    "checksum mismatch: expected {expected}, got {}",
                    identity(&received.content)
                ))
            };
            archive = self
                .decoded(&received)
                .await
                .filter(|decoded| identity(decoded) == *expected)
                .ok_or_else(mismatch)?;
        }
        // With no digest to decide, an encoding is real if there is a packed archive inside it.
        if offer.source.is_none()
            && let Some(decoded) = self.decoded(&received).await
            && matches!(
                &read_at(&decoded.file, 0, decoded.size.min(3) as usize).await?[..],
                b"PK\x03" | b"BZh" | b"\xFD7z" | [0x1F, 0x8B, _]
            )
        {
            archive = decoded;
        }
        let source = identity(&archive);
        let store = Arc::clone(&self.lookup.shared().store);
        let limit = self.lookup.config().limits.file.min(archive::expansion_limit(archive.size));
        let unpack = move || {
            let mut tree = Tree::new(store.spool()?, limit);
            archive::unpack(&archive.file, &mut tree, limit).map_err(|cause| unusable(&cause))?;
            wrapper
                .map_or(Ok(()), |glob| tree.strip_wrapper(&glob))
                .map_err(|cause| unusable(&cause))?;
            Ok(tree)
        };
        let built = self.pack(unpack).await?;
        // Where a pin does not name the folder, only the same bytes show that it is the same.
        match pin.filter(|pin| pin.offer.wrapper.is_none() && pin.identity() == source) {
            Some(pin) if pin.sha256 != built.digest => {
                Err(self.lookup.raise_rerelease(&self.file, pin, "another folder of that archive"))
            }
            _ => Ok((built, source)),
        }
    }

    async fn pack(&self, tree: impl FnOnce() -> Result<Tree> + Send + 'static) -> Result<Content> {
        let (store, subject) = (Arc::clone(&self.lookup.shared().store), self.file.to_string());
        blocking(move || {
            spooled(&store, |out| {
                let dropped = tree()?.write_tar_gz(out).map_err(|cause| unusable(&cause))?;
                if let Some(first) = dropped.first() {
                    tracing::warn!(
                        subject,
                        links = dropped.len(),
                        first,
                        "left out symbolic links that lead to nothing in the module"
                    );
                }
                Ok(())
            })
        })
        .await
    }
}
