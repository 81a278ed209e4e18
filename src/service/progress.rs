//! How far a growing file has come, and how much of it clients may read meanwhile.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::chunks::CHUNK;
use crate::base::{Clock, Result, Time};
use crate::store::Transfer;
use crate::verify::{Digest, Verified};

/// Clients stay this far behind a download, so that none gets the end before it has verified.
pub const HELD_BACK: u64 = 64 << 10;

/// A fill, as its clients see it.
#[derive(Clone, Default)]
pub struct FillProgress {
    pub stage: Stage,
    pub received: u64,
    pub size: Option<u64>,
    /// When the fill started, or when [`note`] last saw it grow.
    pub measured: Time,
    /// The files that clients could follow before the fill started over, with their lengths. Once
    /// the fill is whole, this keeps only the files that differ from the verified bytes.
    pub abandoned: Vec<(Arc<File>, u64)>,
}

#[derive(Clone, Default)]
pub enum Stage {
    /// There is nothing to read yet.
    #[default]
    Waiting,
    /// Clients follow the bytes as they come. `promised` is the digest that they should have.
    GrowingFile { file: Arc<File>, promised: Option<Digest>, was_held: bool },
    /// With `was_held` the file came out of the store, not from upstream.
    Whole { file: Verified, was_held: bool },
    /// The output of a local process, which has no digest to wait for.
    Output { file: Arc<File>, is_complete: bool },
}

impl FillProgress {
    pub fn whole(file: Verified, was_held: bool) -> FillProgress {
        let size = file.size();
        let stage = Stage::Whole { file, was_held };
        FillProgress { stage, received: size, size: Some(size), ..FillProgress::default() }
    }

    /// The state once `file` has verified. A client that was sent the start of an abandoned file
    /// may go on only if `file` starts with the same bytes. Blocks.
    pub fn completed_by(mut self, file: Verified, was_held: bool) -> FillProgress {
        self.start_over();
        self.abandoned.retain(|(other, length)| {
            !Arc::ptr_eq(other, file.file()) && !have_same_prefix(other, file.file(), *length)
        });
        FillProgress { abandoned: self.abandoned, ..FillProgress::whole(file, was_held) }
    }

    pub fn start_over(&mut self) {
        if let Stage::GrowingFile { file, .. } = std::mem::take(&mut self.stage) {
            self.abandoned.extend((self.received > 0).then_some((file, self.received)));
        }
        self.received = 0;
    }

    pub fn is_verified(&self) -> bool {
        matches!(self.stage, Stage::Whole { .. })
    }

    pub fn is_complete(&self) -> bool {
        matches!(self.stage, Stage::Whole { .. } | Stage::Output { is_complete: true, .. })
    }

    pub fn transfer(&self) -> Transfer {
        Transfer { received: self.received, size: self.size }
    }

    pub fn file(&self) -> Option<&Arc<File>> {
        match &self.stage {
            Stage::Waiting => None,
            Stage::GrowingFile { file, .. } | Stage::Output { file, .. } => Some(file),
            Stage::Whole { file, .. } => Some(file.file()),
        }
    }

    /// How many bytes of the file may be sent. A download is read to its end only once verified.
    pub fn readable(&self) -> u64 {
        match &self.stage {
            Stage::Waiting => 0,
            Stage::GrowingFile { .. } => self.received.saturating_sub(HELD_BACK),
            Stage::Whole { file, .. } => file.size(),
            Stage::Output { .. } => self.received,
        }
    }
}

/// Blocks.
fn have_same_prefix(one: &File, other: &File, length: u64) -> bool {
    let [mut ones, mut others] = [(); 2].map(|()| vec![0; CHUNK as usize]);
    (0..length).step_by(CHUNK as usize).all(|offset| {
        let size = CHUNK.min(length - offset) as usize;
        let (ones, others) = (&mut ones[..size], &mut others[..size]);
        one.read_exact_at(ones, offset).and_then(|()| other.read_exact_at(others, offset)).is_ok()
            && ones == others
    })
}

/// Records a size that was measured from outside the writer.
pub fn note(progress: &watch::Sender<FillProgress>, received: u64, now: Time) {
    progress.send_if_modified(|progress| {
        let is_new = progress.received != received;
        if is_new {
            (progress.received, progress.measured) = (received, now);
        }
        is_new
    });
}

/// Runs `work`, in which a child process writes, and meanwhile records `size` every `interval`.
pub async fn measuring<T, Size: Future<Output = Result<u64>>>(
    progress: &watch::Sender<FillProgress>,
    (clock, interval): (&Clock, Duration),
    size: impl Fn() -> Size,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let measure = async {
        loop {
            clock.pause(interval).await;
            note(progress, size().await?, clock.now());
        }
    };
    tokio::select! {
        done = work => done,
        failed = measure => failed,
    }
}
