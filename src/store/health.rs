//! Finds out whether the store's folder takes writes, before a download needs it to.
//!
//! A store that cannot pin still serves, so no client would notice. One folder that belongs to
//! another user is enough for that, and so every folder is looked at.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::Errno;

use super::room::{Space, is_full};
use super::walk::{check_writable, folders_from};
use crate::base::{Clock, Code, Error, Flights, blocking};

/// The folders that a new pin, or a repository's new tag, is written to.
const PIN_AREAS: [&str; 4] = ["files", "pins", "refs", "unsent"];
const OTHER_AREAS: [&str; 9] = [
    "alarms",
    "busy",
    "documents",
    "irreplaceable",
    "kept",
    "keys",
    "purges",
    "served",
    "unsigned",
];
/// A caller waits this long for a check, and then gets the result of the one before. Kubernetes
/// gives a probe one second.
const CHECK_TIMEOUT: Duration = Duration::from_millis(500);
/// A check that takes no longer than this is made for every caller.
const QUICK_CHECK: Duration = Duration::from_millis(50);
/// After a slower check, the next waits for this many times the excess.
const REST_FACTOR: u32 = 100;
const MAX_REST: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub struct WriteProblem {
    pub error: Error,
    /// Whether the replica should get no traffic, because it would go on serving unpinned files.
    /// A full disk is no such reason: it strikes all replicas at once, they still serve what they
    /// hold, and their downloads fail openly.
    pub is_grave: bool,
}

fn problem(root: &Path, folder: &Path, cause: &io::Error, stops_pins: bool) -> WriteProblem {
    let remedy = match cause.kind() {
        _ if is_full(cause) => "free some space, or lower the store's size cap".to_owned(),
        io::ErrorKind::PermissionDenied => {
            format!(
                "give the store to the user that runs the mirror, with `chown -R USER {}`",
                root.display()
            )
        }
        _ => "choose a writable folder with --data-dir, or use --offline".to_owned(),
    };
    let effect =
        if stops_pins { "new files cannot be pinned" } else { "some records cannot be kept" };
    let message = format!("{effect}: cannot write in {}: {cause}; {remedy}", folder.display());
    let error = Error::new(Code::StoreUnavailable, message);
    WriteProblem { error, is_grave: stops_pins && !is_full(cause) }
}

/// `root` itself, or the folder in which it would be created. Blocks.
pub fn nearest_folder(root: &Path) -> &Path {
    root.ancestors().find(|folder| folder.exists()).unwrap_or(".".as_ref())
}

/// The worst thing that keeps this process from writing in the store at `root`. Root can write
/// anywhere, so with an `owner`, a folder that is closed to that user counts too. Blocks.
pub fn find_problem(root: &Path, owner: Option<u32>) -> Option<WriteProblem> {
    let check = |folder: &Path| {
        let is_closed = |owner| {
            folder.metadata().is_ok_and(|found| found.uid() != owner && found.mode() & 0o022 == 0)
        };
        if let Some(owner) = owner.filter(|owner| is_closed(*owner)) {
            let why = format!("it is closed to user {owner}, who owns `data_dir` or the store");
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, why));
        }
        check_writable(folder)
    };
    let find_in = |folders: &mut dyn Iterator<Item = PathBuf>, stops_pins| {
        // A folder that is not there yet, or has just been removed, is made when it is needed.
        let mut failures = folders.filter_map(|folder| Some((check(&folder).err()?, folder)));
        let (cause, folder) = failures.find(|(cause, folder)| {
            cause.kind() != io::ErrorKind::NotFound || folder.is_symlink()
        })?;
        Some(problem(root, &folder, &cause, stops_pins))
    };
    let below = |area: &&str| folders_from(&root.join(area));
    let top = nearest_folder(root);
    // Clients can use up the file descriptors, which says nothing about the store.
    let is_of_disk = |cause: &io::Error| {
        !matches!(Errno::from_io_error(cause), Some(Errno::MFILE | Errno::NFILE))
    };
    let try_writing = || Space::writable_in(top).err().filter(is_of_disk);
    find_in(&mut [top.to_owned()].into_iter().chain(PIN_AREAS.iter().flat_map(below)), true)
        .or_else(|| try_writing().map(|cause| problem(root, top, &cause, true)))
        .or_else(|| find_in(&mut OTHER_AREAS.iter().flat_map(below), false))
}

/// Remembers the last check, so that probes and scrapes do not keep a large store busy.
#[derive(Default)]
pub struct Health {
    /// The result, and when the next check is due.
    last: Arc<Mutex<(Option<WriteProblem>, Option<Instant>)>>,
    running: Flights<()>,
}

impl Health {
    pub async fn check(&self, root: &Path, clock: &Clock) -> Option<WriteProblem> {
        let due = self.last.lock().1;
        if due.is_none_or(|due| clock.instant() >= due) {
            let (root, last, own_clock) = (root.to_owned(), Arc::clone(&self.last), clock.clone());
            let check = move || {
                let started = own_clock.instant();
                let found = find_problem(&root, None);
                let rest = own_clock.elapsed(started).saturating_sub(QUICK_CHECK) * REST_FACTOR;
                let due = own_clock.instant() + rest.min(MAX_REST);
                let (earlier, _) = std::mem::replace(&mut *last.lock(), (found.clone(), Some(due)));
                match (earlier, found) {
                    (None, Some(WriteProblem { error, .. })) => {
                        tracing::error!(%error, "the store failed")
                    }
                    (Some(_), None) => tracing::info!("the store takes writes again"),
                    _ => {}
                }
                Ok(())
            };
            let check = async move { blocking(check).await };
            clock.within(CHECK_TIMEOUT, self.running.join(String::new(), check)).await;
        }
        self.last.lock().0.clone()
    }
}
