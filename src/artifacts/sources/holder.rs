//! A file that another process on this disk is downloading.
//!
//! Its bytes are copied as they come, and are trusted no more than upstream's: this process hashes
//! and verifies its own copy. If the other process dies, the download goes on from that copy.

use std::fs::File;
use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::job::Job;
use crate::artifacts::offer::Offer;
use crate::artifacts::spool::Spool;
use crate::base::blocking;
use crate::base::error::Result;
use crate::service::chunks::{CHUNK, read_at};
use crate::store::{Claimed, Notice, Rival, Sighting};

/// What has come of letting other processes go first.
#[derive(Default)]
pub struct Followed {
    /// The bytes that they have brought, which this process's clients have been following.
    pub copy: Option<Spool>,
    /// The process that has brought all of them, and may still be storing the file.
    pub storing: Option<Rival>,
}

/// Returns once this process has claimed the download, has a whole copy, or has to do without both.
pub async fn follow(job: &Job, offer: &Offer) -> Result<Followed> {
    let (work, mut copy) = (job.work(offer), None::<Spool>);
    loop {
        let mut rival = match job.deps.store.claim(&work).await {
            Claimed::Theirs(rival) => rival,
            Claimed::Ours(claim) => {
                job.claim.get_or_init(|| claim);
                return Ok(Followed { copy, storing: None });
            }
            Claimed::Nobodys => return Ok(Followed { copy, storing: None }),
        };
        let mut theirs = None::<(u64, Arc<File>)>;
        loop {
            let sighting = rival.look().await;
            if let Sighting::AtWork(Notice { file: Some(number), size }) = sighting
                && theirs.as_ref().is_none_or(|(open, _)| *open != number)
                && let Some(file) = rival.open(number).await
            {
                theirs = Some((number, file));
                if copy.is_none() {
                    let spool = Spool::shared(&job.deps.store, &job.progress, &work).await?;
                    job.progress.send_modify(|progress| progress.size = size);
                    spool.let_clients_follow(offer.sha256, false);
                    copy = Some(spool);
                }
            }
            if let Some(((_, file), copy)) = theirs.as_ref().zip(copy.as_mut()) {
                catch_up(job, copy, file).await?;
            }
            if copy.as_ref().is_some_and(Spool::is_whole) {
                return Ok(Followed { copy, storing: Some(rival) });
            }
            match sighting {
                Sighting::AtWork(_) => {}
                Sighting::Gone => break,
                Sighting::Stalled => return Ok(Followed { copy, storing: None }),
            }
        }
    }
}

/// Adds to `copy` what `file` has beyond it.
async fn catch_up(job: &Job, copy: &mut Spool, file: &Arc<File>) -> Result<()> {
    let (measured, file) = (Arc::clone(file), Arc::clone(file));
    let end = blocking(move || Ok(measured.metadata().map_or(0, |found| found.len()))).await?;
    if end <= copy.received() {
        return Ok(());
    }
    let pieces = stream::iter((copy.received()..end).step_by(CHUNK as usize)).then(move |start| {
        let file = Arc::clone(&file);
        async move { read_at(&file, start, CHUNK.min(end - start) as usize).await }
    });
    copy.append(pieces.boxed(), 0, job.deps.config.limits.file).await
}
