//! The remote half of a store, and what happens while it cannot be reached.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::prefix::PrefixStore;
use object_store::{ClientOptions, ObjectStore, RetryConfig};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use url::Url;

use super::format;
use super::objects::Objects;
use crate::base::clock::{Clock, Time};
use crate::base::error::{Error, Result};
use crate::base::flight::Flights;
use crate::base::secret::Secret;
use crate::config::{Cloud, Egress};
use crate::telemetry::Metrics;

/// A request can lose this much to a silent bucket and still meet Cozy's 4 s.
const LONGEST_WAIT: Duration = Duration::from_millis(1500);
const PROBE_EVERY: Duration = Duration::from_secs(2);
/// Equal parts, as R2 requires, above S3's 5 MiB minimum. S3's 10,000 parts make 78 GiB.
const PART_SIZE: usize = 8 << 20;

/// What to do about a bucket that is slow or down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// Go on without it: clients have deadlines.
    Serving,
    /// Wait, and report the failure: a partial view would make a wrong listing or bundle.
    Command,
}

pub struct Bucket {
    pub objects: Objects,
    /// Bounds the memory that parts in flight take.
    pub upload_turns: Semaphore,
    pub uploads: Flights<()>,
    patience: Patience,
    /// While it is down: when it may next be probed.
    next_probe: Mutex<Option<Time>>,
    clock: Clock,
    metrics: Arc<Metrics>,
}

/// Makes no request. Blocks while it reads CA certificates and key files.
pub fn connect(
    cloud: Cloud,
    url: &Url,
    options: &[(String, Secret)],
    egress: &Egress,
    largest_record: u64,
) -> Result<Objects> {
    // The default time limit covers the whole body, which a large file would overrun.
    let mut client =
        ClientOptions::new().with_timeout_disabled().with_read_timeout(Duration::from_secs(30));
    if let Some(proxy) = &egress.https_proxy {
        // Metadata and identity endpoints exist only on the local link.
        let direct = format!("{},169.254.0.0/16,metadata.google.internal", egress.no_proxy);
        client = client.with_proxy_url(proxy.reveal()).with_proxy_excludes(direct);
    }
    let failure = |cause: object_store::Error| {
        Error::store(format!("cannot set up the store at {url}: {cause}; check `store.options`"))
    };
    for root in &egress.extra_roots {
        client = client
            .with_root_certificate(object_store::Certificate::from_der(root).map_err(failure)?);
    }
    let is_plain = |(name, value): &(String, Secret)| {
        name.contains("endpoint") && value.reveal().starts_with("http://")
    };
    let client = client.with_allow_http(options.iter().any(is_plain));
    let retry = RetryConfig {
        max_retries: 2,
        retry_timeout: Duration::from_secs(20),
        ..RetryConfig::default()
    };
    let bucket = url.host_str().unwrap_or_default();
    // The three builders have the same methods but share no trait.
    macro_rules! build {
        ($builder:expr) => {{
            let mut builder = $builder.with_client_options(client).with_retry(retry);
            for (name, value) in options {
                builder = builder.with_config(name.parse().map_err(failure)?, value.reveal());
            }
            Box::new(builder.build().map_err(failure)?)
        }};
    }
    let backend: Box<dyn ObjectStore> = match cloud {
        Cloud::S3 => build!(AmazonS3Builder::new().with_bucket_name(bucket)),
        Cloud::Gcs => build!(GoogleCloudStorageBuilder::new().with_bucket_name(bucket)),
        Cloud::Azure => build!(MicrosoftAzureBuilder::new().with_container_name(bucket)),
    };
    let prefix = object_store::path::Path::from_url_path(url.path())
        .map_err(|cause| failure(cause.into()))?;
    let backend = Arc::new(PrefixStore::new(backend, prefix));
    Ok(Objects { backend, place: url.as_str().into(), part_size: PART_SIZE, largest_record })
}

impl Bucket {
    /// A server starts without its bucket, unless the bucket answers and refuses it.
    pub async fn open(
        objects: Objects,
        patience: Patience,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> Result<Arc<Bucket>> {
        let bucket = Bucket {
            objects,
            upload_turns: Semaphore::new(2),
            uploads: Flights::default(),
            patience,
            next_probe: Mutex::new(None),
            clock,
            metrics,
        };
        // The first request also fetches credentials, which takes longer.
        match bucket.limited(LONGEST_WAIT * 3, format::check(&bucket.objects)).await {
            Err(error) if error.transient && patience == Patience::Serving => {
                bucket.went_down(&error)
            }
            checked => checked?,
        }
        Ok(Arc::new(bucket))
    }

    async fn limited<T>(
        &self,
        limit: Duration,
        operation: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if self.patience == Patience::Command {
            return operation.await;
        }
        let silent = || {
            Error::store(format!(
                "the store at {} did not answer within {limit:?}",
                self.objects.place
            ))
            .transient()
        };
        tokio::time::timeout(limit, operation).await.unwrap_or_else(|_| Err(silent()))
    }

    /// Runs a small operation that a client is waiting for. `None` means "go on without it".
    pub async fn quickly<T>(
        self: &Arc<Self>,
        operation: impl Future<Output = Result<T>>,
    ) -> Result<Option<T>> {
        self.attempt(self.limited(LONGEST_WAIT, operation)).await
    }

    /// Runs an operation unless the bucket is known to be down. Only a command sees the error.
    pub async fn attempt<T>(
        self: &Arc<Self>,
        operation: impl Future<Output = Result<T>>,
    ) -> Result<Option<T>> {
        if !self.is_up() {
            return Ok(None);
        }
        match operation.await {
            Err(error) if self.patience == Patience::Serving => {
                self.went_down(&error);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    pub fn went_down(&self, error: &Error) {
        self.metrics.store_errors.inc();
        if self.patience == Patience::Serving
            && self.next_probe.lock().replace(self.clock.now() + PROBE_EVERY).is_none()
        {
            self.metrics.store_up.set(0);
            tracing::error!(%error, "the bucket is unreachable; serving from the local tier and upstream");
        }
    }

    /// Never waits: a due probe runs in the background.
    pub fn is_up(self: &Arc<Self>) -> bool {
        let mut next_probe = self.next_probe.lock();
        let Some(due) = *next_probe else { return true };
        if due <= self.clock.now() {
            *next_probe = Some(Time::NEVER);
            let bucket = Arc::clone(self);
            tokio::spawn(async move {
                match bucket.limited(LONGEST_WAIT * 3, format::check(&bucket.objects)).await {
                    Ok(()) => {
                        *bucket.next_probe.lock() = None;
                        bucket.metrics.store_up.set(1);
                        tracing::info!("the bucket is reachable again");
                    }
                    Err(error) => bucket.went_down(&error),
                }
            });
        }
        false
    }
}
