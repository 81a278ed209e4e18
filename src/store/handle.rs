//! Opening a store, and the operations that concern all of it.

use std::collections::HashMap;
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Instant;

use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::bucket::Bucket;
use super::disk::Disk;
use super::objects::{Objects, StoredObject};
use super::place::StoreParts;
use super::private::PrivateFolder;
use super::{Key, StoreMode, format, place};
use crate::base::{Clock, Flights, Result, Time};
use crate::config::{Config, StoreSettings};
use crate::telemetry::Metrics;
use crate::verify::Digest;

pub(super) type Uses = HashMap<Digest, Time>;

/// This replica's recent uses of the bucket's files.
#[derive(Default)]
pub(super) struct Journal {
    pub uses: Uses,
    /// The journal's key, and when the journal was begun.
    pub name: Option<(Key, Time)>,
    /// The uses that have been written to the bucket.
    pub written: Uses,
}

pub struct Store {
    pub(super) disk: Disk,
    pub(super) bucket: Option<Arc<Bucket>>,
    pub(super) spool_folder: PathBuf,
    pub(super) process_folder: Mutex<Weak<PrivateFolder>>,
    pub(super) index_folder: PathBuf,
    pub(super) unpacked_folder: PathBuf,
    pub(super) settings: StoreSettings,
    pub(super) journal: Mutex<Journal>,
    pub(super) journal_lock: tokio::sync::Mutex<()>,
    pub(super) census_lock: tokio::sync::Mutex<()>,
    /// When the disk may next be measured for a page or a scrape.
    pub(super) next_measure: tokio::sync::Mutex<Instant>,
    pub(super) tier_size: AtomicU64,
    pub(super) has_grown: AtomicBool,
    pub(super) over_cap: Notify,
    /// Set while a record may be waiting to be sent to the bucket.
    pub(super) has_unsent: AtomicBool,
    pub(super) background_writes: Flights<()>,
    /// Renews each lock that is held, and then releases it.
    pub(super) locks: Flights<()>,
    pub clock: Clock,
    pub(super) metrics: Arc<Metrics>,
    is_missing: bool,
    _temp_dir: Option<PrivateFolder>,
}

impl Store {
    pub async fn open(
        config: &Config,
        mode: StoreMode,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> Result<Arc<Store>> {
        let StoreParts { disk, remote, data_dir, is_missing, temp_dir } =
            StoreParts::find(config).await?;
        format::check(&disk.objects).await?;
        let open = |remote| {
            Bucket::open(remote, disk.objects.clone(), mode, clock.clone(), Arc::clone(&metrics))
        };
        let bucket = OptionFuture::from(remote.map(open)).await.transpose()?;
        metrics.store_max_size.set(config.store.max_size.unwrap_or(0).cast_signed());
        Ok(Arc::new(Store {
            process_folder: Mutex::default(),
            index_folder: data_dir.join("indexes"),
            unpacked_folder: data_dir.join("unpacked"),
            spool_folder: data_dir.join("spool"),
            settings: config.store.clone(),
            journal: Mutex::default(),
            journal_lock: tokio::sync::Mutex::default(),
            census_lock: tokio::sync::Mutex::default(),
            next_measure: clock.instant().into(),
            tier_size: AtomicU64::new(0),
            has_grown: AtomicBool::new(false),
            over_cap: Notify::new(),
            has_unsent: AtomicBool::new(true),
            background_writes: Flights::default(),
            locks: Flights::default(),
            is_missing,
            _temp_dir: temp_dir,
            disk,
            bucket,
            clock,
            metrics,
        }))
    }

    /// Gives the bucket's client the credentials and the proxy of `config`, which must name the
    /// same store. After an error the old settings stay in use.
    pub async fn reconnect(&self, config: &Config) -> Result<()> {
        let (Some(bucket), Some(new)) = (&self.bucket, place::connect(config).await?) else {
            return Ok(());
        };
        // A half-rotated pair of keys must not take the place of one that works.
        match bucket.timed(format::check(&new)).await {
            Err(error) if !error.transient && bucket.probe().await => return Err(error),
            _ => *bucket.objects.backend.write() = Arc::clone(&new.backend.read()),
        }
        bucket.start_probe();
        Ok(())
    }

    /// The authoritative half of the store: the bucket if there is one, and else the disk.
    pub(super) fn primary(&self) -> &Objects {
        self.bucket.as_ref().map_or(&self.disk.objects, |bucket| &bucket.objects)
    }

    /// Whether the configured store does not exist, so that an empty temporary store is in use.
    pub fn is_missing(&self) -> bool {
        self.is_missing
    }

    pub fn has_bucket(&self) -> bool {
        self.bucket.is_some()
    }

    /// False while the bucket is down.
    pub fn is_reachable(&self) -> bool {
        self.bucket.as_ref().is_none_or(|bucket| bucket.is_reachable())
    }

    /// If the bucket is known to be down, waits for a probe to see whether it is back.
    pub async fn probe_if_down(&self) {
        if let Some(bucket) = self.bucket.as_ref().filter(|bucket| !bucket.is_reachable()) {
            bucket.probe().await;
        }
    }

    /// Checks that the bucket is there and still has its marker. Call this before trusting new
    /// bytes for lack of a pin. Returns whether that has changed [`Store::is_reachable`].
    pub async fn check_bucket(&self) -> Result<bool> {
        let Some(bucket) = &self.bucket else { return Ok(false) };
        if !bucket.is_reachable() {
            return Ok(bucket.probe().await);
        }
        match bucket.is_same_store().await {
            Err(error) if bucket.mode == StoreMode::Command => Err(error),
            _ => Ok(!bucket.is_reachable()),
        }
    }

    /// Sets the function that is called when the bucket comes back after an outage.
    pub fn on_recovery(&self, call: impl Fn() + Send + Sync + 'static) {
        self.bucket.as_ref().map(|bucket| bucket.on_recovery.set(Box::new(call)));
    }

    /// Resolves when the bucket has come back after an outage.
    pub async fn recovered(&self) {
        match &self.bucket {
            Some(bucket) => bucket.has_recovered.notified().await,
            None => std::future::pending().await,
        }
    }

    /// Lists the primary, however long that takes.
    pub async fn list(&self, folder: &str) -> Result<Vec<StoredObject>> {
        self.primary().list(&Key::raw(folder)).await
    }

    /// The keys in a top-level folder. While the bucket is down, the tier is listed.
    pub async fn all_keys(&self, folder: &str) -> Result<Vec<Key>> {
        let objects = if self.is_reachable() { self.primary() } else { &self.disk.objects };
        Ok(objects.list(&Key::raw(folder)).await?.into_iter().map(|object| object.key).collect())
    }

    /// The subfolders of a top-level folder. While the bucket is down, the tier is listed.
    pub async fn folders(&self, folder: &str) -> Result<Vec<String>> {
        let objects = if self.is_reachable() { self.primary() } else { &self.disk.objects };
        let name = |key: Key| key.record("").segments()?.into_iter().nth(1);
        Ok(objects.folders(&Key::raw(folder)).await?.into_iter().filter_map(name).collect())
    }

    pub async fn delete(&self, key: &Key) -> Result<()> {
        if let Some(bucket) = &self.bucket {
            bucket.write(key, Box::pin(bucket.objects.delete(key))).await?;
        }
        self.delete_locally(key).await
    }

    /// Like [`Store::delete`], but leaves the bucket's copy.
    pub async fn delete_locally(&self, key: &Key) -> Result<()> {
        if let Some(archive) = key.digest().filter(|digest| *key == Key::file(*digest)) {
            self.forget_unpacked(archive).await;
        }
        self.disk.objects.delete(key).await?;
        if self.has_bucket() { self.disk.objects.delete(&key.unsent()).await } else { Ok(()) }
    }

    /// Makes the disk's copy of a record readable only by its owner. A failure is ignored, since
    /// the file may belong to another user.
    pub async fn make_private(&self, key: &Key) {
        tokio::fs::set_permissions(self.disk.path(key), Permissions::from_mode(0o600)).await.ok();
    }
}
