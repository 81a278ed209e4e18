//! An archive that the mirror builds from upstream's, which may have any format. What is pinned
//! is the digest of upstream's archive.

use std::sync::Arc;

use super::http::{self, Received};
use super::job::{Fetched, Job};
use crate::archive::{self, Tree};
use crate::artifacts::offer::{Offer, Relink};
use crate::artifacts::pin::Pin;
use crate::artifacts::spool::spooled;
use crate::base::{Error, Result, blocking};
use crate::service::chunks::read_at;
use crate::upstream::Request;
use crate::verify::{NamedDigest, Unverified, Verified};

fn unusable(cause: &std::io::Error) -> Error {
    match cause.kind() {
        std::io::ErrorKind::StorageFull => Error::store(format!(
            "cannot build the archive: {cause}; check the free space in `data_dir`"
        )),
        _ => Error::upstream(format!("the source cannot be mirrored: {cause}")),
    }
}

fn identity(archive: &Unverified) -> String {
    format!("sha256:{}", archive.digest())
}

pub async fn build(
    job: &Job,
    offer: &Offer,
    request: &Request,
    pin: Option<&Pin>,
) -> Result<Fetched> {
    // Unpack the same subfolder as the first time, even if upstream's location has changed.
    let pinned_wrapper = pin.and_then(|pin| pin.offer.wrapper.clone());
    let wrapper = pinned_wrapper.or_else(|| offer.wrapper.clone());
    let archive = archive_in(job, offer, http::receive(job, offer, request).await?).await?;
    let (source, store) = (identity(&archive), Arc::clone(&job.deps.store));
    let limit = job.deps.config.limits.file.min(archive::expansion_limit(archive.size()));
    let layout = offer.layout;
    let unpack = move || {
        let mut tree = Tree::new(store.spool()?, limit, layout);
        archive::unpack(archive.file(), &mut tree, limit).map_err(|cause| unusable(&cause))?;
        Ok(tree)
    };
    let built = pack(job, unpack, wrapper, None).await?;
    // Some pins name no subfolder. Then only equal bytes show that the subfolder is the same.
    match pin.filter(|pin| pin.offer.wrapper.is_none() && pin.identity() == source) {
        Some(pin) if pin.sha256 != built.digest() => {
            Err(job.refuse_rerelease(pin, "another folder of that archive").await)
        }
        _ => Ok(Fetched { file: built, built_from: Some(source), commits: Vec::new() }),
    }
}

/// Upstream's archive: the bytes as received, or the bytes inside their `Content-Encoding`.
async fn archive_in(job: &Job, offer: &Offer, received: Received) -> Result<Unverified> {
    let Some(expected) = &offer.source else {
        // With no digest to decide, an encoding is real if there is a packed archive inside it.
        let Some(decoded) = http::decode(job, &received).await else { return Ok(received.file) };
        let magic = read_at(decoded.file(), 0, decoded.size().min(3) as usize).await?;
        let is_packed = matches!(&magic[..], b"PK\x03" | b"BZh" | b"\xFD7z" | [0x1F, 0x8B, _]);
        return Ok(if is_packed { decoded } else { received.file });
    };
    let actual = digest_like(expected, &received.file).await?;
    if actual == *expected {
        return Ok(received.file);
    }
    if let Some(decoded) = http::decode(job, &received).await
        && digest_like(expected, &decoded).await? == *expected
    {
        return Ok(decoded);
    }
    Err(Error::verification(format!("checksum mismatch: expected {expected}, got {actual}")))
}

/// The file's digest, by the algorithm of `example`.
async fn digest_like(example: &str, file: &Unverified) -> Result<String> {
    let Some(example) = NamedDigest::parse(example).filter(|_| !example.starts_with("sha256:"))
    else {
        return Ok(identity(file));
    };
    let file = Arc::clone(file.file());
    let failure = |cause| Error::store(format!("cannot read the downloaded archive: {cause}"));
    blocking(move || example.of_file(&file).map(|digest| digest.to_string()).map_err(failure)).await
}

/// Packs a tree whose source has been checked. `tree` may block.
pub(super) async fn pack(
    job: &Job,
    tree: impl FnOnce() -> Result<Tree> + Send + 'static,
    wrapper: Option<String>,
    relink: Option<Relink>,
) -> Result<Verified> {
    let (store, subject) = (Arc::clone(&job.deps.store), job.artifact.to_string());
    let write = move |out: &std::fs::File| {
        let mut tree = tree()?;
        let write = || {
            if let Some(glob) = wrapper.filter(|glob| !glob.is_empty()) {
                tree.strip_wrapper(&glob)?;
            }
            let mut flat = tree.flatten()?;
            if let Some(relink) = relink.filter(|_| flat.has_folder_links()) {
                relink(&mut flat)?;
            }
            flat.write_tar_gz(out)
        };
        let dropped = write().map_err(|cause| unusable(&cause))?;
        if let Some(first) = dropped.first() {
            let problem = "left out symbolic links that lead to nothing in the module";
            tracing::warn!(subject, links = dropped.len(), first, "{problem}");
        }
        Ok(())
    };
    blocking(move || spooled(&store, write)).await.map(Unverified::trust_on_first_use)
}
