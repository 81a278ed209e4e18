//! Sets up the client of an S3, GCS or Azure bucket.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::prefix::PrefixStore;
use object_store::{ClientOptions, ObjectStore, RetryConfig};
use parking_lot::RwLock;
use url::Url;

use super::objects::Objects;
use super::transport::{Connector, READ_TIMEOUT};
use crate::base::{Error, Result, Secret};
use crate::config::{Cloud, Egress};

/// The size of each part of an upload. R2 requires equal parts, and S3 at least 5 MiB. With S3's
/// limit of 10,000 parts, a file can have up to 78 GiB.
const PART_SIZE: usize = 8 << 20;
/// The longest key that S3, GCS and Azure accept. The store's prefix counts towards it.
const MAX_KEY_LEN: usize = 1024;

/// Makes no request. Blocks while it reads CA certificates and key files.
pub fn connect(
    cloud: Cloud,
    url: &Url,
    options: &[(String, Secret)],
    egress: &Egress,
    max_record_len: u64,
) -> Result<Objects> {
    // The default time limit covers the whole body, which a large file would overrun.
    let mut client = ClientOptions::new().with_timeout_disabled().with_read_timeout(READ_TIMEOUT);
    let proxy_problem = egress.https_proxy.as_ref().and_then(|proxy| proxy.as_ref().err());
    if let Some(problem) = proxy_problem.or(egress.roots_problem.as_ref()) {
        return Err(Error::store(format!("cannot set up the store at {url}: {problem}")));
    }
    let failure = |cause: object_store::Error| {
        Error::store(format!("cannot set up the store at {url}: {cause}; check `store.options`"))
    };
    for root in &egress.added_roots() {
        client = client
            .with_root_certificate(object_store::Certificate::from_der(root).map_err(failure)?);
    }
    let is_plain = |(name, value): &(String, Secret)| {
        name.contains("endpoint") && value.reveal().starts_with("http://")
    };
    let client = client.with_allow_http(options.iter().any(is_plain));
    let connector = Connector::new(options, egress)?;
    let retry_timeout = Duration::from_secs(20);
    let retry = RetryConfig { max_retries: 2, retry_timeout, ..RetryConfig::default() };
    let bucket = url.host_str().unwrap_or_default();
    // The three builders have the same methods but share no trait.
    macro_rules! build {
        ($builder:expr) => {{
            let mut builder = $builder
                .with_client_options(client)
                .with_retry(retry)
                .with_http_connector(connector);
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
    let max_key_len = MAX_KEY_LEN.saturating_sub(prefix.as_ref().len() + 1);
    Ok(Objects {
        backend: Arc::new(RwLock::new(Arc::new(PrefixStore::new(backend, prefix)))),
        is_bucket: true,
        place: url.as_str().into(),
        part_size: PART_SIZE,
        max_record_len,
        max_key_len,
    })
}
