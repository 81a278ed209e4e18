//! Checks which operations a store permits.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::health::{WriteProblem, find_problem};
use super::objects::Objects;
use super::walk::check_writable;
use super::{Key, Store, format, identity, place};
use crate::base::{Error, Result, blocking};
use crate::config::Config;

/// Tries each operation that the mirror needs, without creating the store.
pub async fn probe(config: &Config) -> Result<&'static str> {
    let (root, data_dir, is_offline) =
        (place::folder(config), config.data_dir.clone(), config.offline);
    let on_disk = blocking(move || probe_folder(&root, &data_dir, is_offline)).await?;
    let Some(bucket) = place::connect(config).await? else { return Ok(on_disk) };
    if format::exists(&bucket).await? {
        format::check(&bucket).await?;
    } else if place::knows_bucket(config).await {
        return Err(identity::lost(&bucket));
    }
    exercise(&bucket).await.map(|()| "get, put, list and delete work, and so do conditional writes")
}

/// Blocks.
fn probe_folder(root: &Path, data_dir: &Path, is_offline: bool) -> Result<&'static str> {
    if is_offline
        && format::exists_in(root)
        && root.read_dir().is_ok()
        && check_writable(root).is_err()
    {
        return Ok("it is read-only, which is enough offline");
    }
    // Under `sudo`, what matters is whether the service can write.
    let owner_of = |folder: &Path| Some(folder.metadata().ok()?.uid()).filter(|owner| *owner != 0);
    let service = owner_of(root).or(owner_of(data_dir).filter(|_| root.starts_with(data_dir)));
    let problem = find_problem(root, service.filter(|_| rustix::process::geteuid().is_root()));
    problem.map_or(Ok("it can be written"), |problem| Err(problem.error))
}

async fn exercise(bucket: &Objects) -> Result<()> {
    // A policy may list the folders that an earlier release has used, and lack these.
    for area in ["purges", "irreplaceable", "evicted"] {
        bucket.get(&Key::raw(area).record("probe")).await?;
    }
    // Leases are swept, so a probe that is killed leaves nothing for long.
    let key = Key::raw(format!("leases/probe.{:016x}", fastrand::u64(..)));
    bucket.create(&key, "first".into()).await?;
    let standing = bucket.create(&key, "second".into()).await;
    let checks_versions = bucket.checks_versions(&key).await;
    let listed = bucket.list(&Key::raw("leases")).await;
    // GCS takes only one write a second to an object, so it may refuse the later writes for now.
    let deleted = bucket.delete(&key).await.err().filter(|error| !error.transient);
    let ignored = match (deleted.map_or(listed, Err).and(standing)? == "first", checks_versions) {
        (false, _) => "If-None-Match",
        (_, Ok(false)) => "If-Match",
        (_, Err(error)) if !error.transient => return Err(error),
        _ => return Ok(()),
    };
    Err(Error::store(format!(
        "it ignores `{ignored}` on writes, so pins would not hold; use a store that supports that"
    )))
}

impl Store {
    /// What keeps a server from writing to its disk, if anything. This also updates the metric. An
    /// offline server pins nothing, so its store may be read-only.
    pub async fn write_problem(&self, is_offline: bool) -> Option<WriteProblem> {
        let problem = if is_offline { None } else { self.disk.write_problem(&self.clock).await };
        self.metrics.store_writable.set(problem.is_none().into());
        problem
    }

    /// Checks the bucket as a server starts, and fails if reading pins is permanently refused.
    /// Other refusals are only logged, because a read-only replica is still of use.
    pub async fn check_permissions(&self) -> Result<()> {
        let Some(bucket) = self.bucket.as_ref().filter(|bucket| bucket.is_reachable()) else {
            return Ok(());
        };
        let (read, rest) = tokio::join!(
            bucket.timed(bucket.read_unused_pin()),
            bucket.timed(exercise(&bucket.objects))
        );
        if let Some(error) = rest.err().filter(|error| !error.transient) {
            self.note_failure(&error.about("the bucket cannot keep new pins safely"));
        }
        read.err().filter(|error| !error.transient).map_or(Ok(()), Err)
    }
}
