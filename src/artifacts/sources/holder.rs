//! A file that another process on this disk is downloading.
//!
//! Its bytes are copied as they come, and are trusted no more than upstream's: this process hashes
//! and verifies its own copy. If the other process dies, the download goes on from that copy.

use std::fs::File;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::job::Job;
use crate::artifacts::offer::{Location, Offer};
use crate::artifacts::spool::Spool;
use crate::base::{Result, blocking};
use crate::service::chunks::{CHUNK, read_at};
use crate::store::{LockScope, Notice, WaitEnd, Waiter};

/// The result of waiting for other processes.
pub struct Followed {
    /// The bytes that other processes have downloaded, which this process's clients are following.
    pub copy: Option<Spool>,
    /// Waits for the process that has downloaded all the bytes, and may still be storing the file.
    pub storing: Option<Waiter>,
}

/// Returns once this process has the lock, has a whole copy, or has to do without both.
pub async fn follow(job: &Job, offer: &Offer) -> Result<Followed> {
    let store = &job.deps.store;
    let work = job.work(offer);
    let mut waiter = job.locks.waiter(LockScope::Disk, &work);
    let mut copy = None::<Spool>;
    let mut theirs = None::<(u64, Arc<File>)>;
    loop {
        let step = waiter.poll(copy.is_none() && is_http(offer)).await;
        if let Continue(notice) = step {
            job.note_holder(notice);
        }
        if let Continue(Notice { file: Some(number), size, .. }) = step
            && theirs.as_ref().is_none_or(|(open, _)| *open != number)
            && let Some(file) = store.open_shared_spool(&work, number).await
        {
            theirs = Some((number, file));
            if copy.is_none() {
                let spool = Spool::new(store, &job.progress, Some(work.clone())).await?;
                job.progress.send_modify(|progress| progress.size = size);
                spool.let_clients_follow(offer.sha256, false);
                copy = Some(spool);
            }
        }
        if let Some(((_, file), copy)) = theirs.as_ref().zip(copy.as_mut()) {
            catch_up(job, copy, file).await?;
        }
        match step {
            Continue(_) if copy.as_ref().is_some_and(Spool::is_whole) => {
                return Ok(Followed { copy, storing: Some(waiter) });
            }
            Continue(_) | Break(WaitEnd::Released) => {}
            Break(_) => return Ok(Followed { copy, storing: None }),
        }
    }
}

/// Only an HTTP download has a size and a rate, by which a waiter can tell that it is too slow.
pub fn is_http(offer: &Offer) -> bool {
    matches!(offer.location, Some(Location::Http(_) | Location::Repack(_)))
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
