//! Sets up the client of an S3, GCS or Azure bucket.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::client::{HttpClient, HttpConnector};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::prefix::PrefixStore;
use object_store::{ClientConfigKey, ClientOptions, ObjectStore, RetryConfig};
use url::Url;

use super::objects::Objects;
use crate::base::error::{Error, Result};
use crate::base::secret::Secret;
use crate::base::tls;
use crate::config::{Cloud, Egress};

/// The size of each part of an upload. R2 requires equal parts, and S3 at least 5 MiB. With S3's
/// limit of 10,000 parts, a file can have up to 78 GiB.
const PART_SIZE: usize = 8 << 20;
/// The longest key that S3, GCS and Azure accept. The store's prefix counts towards it.
const LONGEST_KEY: usize = 1024;

const LONGEST_SILENCE: Duration = Duration::from_secs(30);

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
        ClientOptions::new().with_timeout_disabled().with_read_timeout(LONGEST_SILENCE);
    let proxy_problem = egress.https_proxy.as_ref().and_then(|proxy| proxy.as_ref().err());
    if let Some(problem) = proxy_problem.or(egress.roots_problem.as_ref()) {
        return Err(Error::store(format!("cannot set up the store at {url}: {problem}")));
    }
    if let Some(Ok(proxy)) = &egress.https_proxy {
        // Metadata and identity endpoints are link-local, so a proxy could not reach them.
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
    let connector = OwnCertificate::of_endpoint(options, egress)?;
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
            if let Some(connector) = connector {
                builder = builder.with_http_connector(connector);
            }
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
    let longest_key = LONGEST_KEY.saturating_sub(prefix.as_ref().len() + 1);
    let backend = Arc::new(PrefixStore::new(backend, prefix));
    Ok(Objects {
        backend,
        place: url.as_str().into(),
        part_size: PART_SIZE,
        largest_record,
        longest_key,
    })
}

/// Connects to an endpoint whose own certificate is in `egress.ca_files`. object_store's client
/// takes those only as authorities.
#[derive(Debug)]
struct OwnCertificate(rustls::ClientConfig);

impl OwnCertificate {
    /// Blocks.
    fn of_endpoint(
        options: &[(String, Secret)],
        egress: &Egress,
    ) -> Result<Option<OwnCertificate>> {
        let endpoints = options.iter().filter(|(name, _)| name.contains("endpoint"));
        let mut urls = endpoints.filter_map(|(_, url)| Url::parse(url.reveal()).ok());
        let is_named = |url: Url| {
            let host = url.host_str().unwrap_or_default();
            egress.extra_roots.iter().any(|root| tls::is_for_host(root, host))
        };
        if !urls.any(is_named) {
            return Ok(None);
        }
        let roots = [rustls_native_certs::load_native_certs().certs, egress.extra_roots.clone()];
        Ok(Some(OwnCertificate(tls::client_settings(roots.concat())?)))
    }
}

impl HttpConnector for OwnCertificate {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let build = || {
            let mut client = reqwest::Client::builder()
                .tls_backend_preconfigured(self.0.clone())
                .http1_only()
                .read_timeout(LONGEST_SILENCE)
                .no_proxy();
            if let Some(proxy) = options.get_config_value(&ClientConfigKey::ProxyUrl) {
                let direct = options.get_config_value(&ClientConfigKey::ProxyExcludes);
                let direct = direct.and_then(|hosts| reqwest::NoProxy::from_string(&hosts));
                client = client.proxy(reqwest::Proxy::all(proxy)?.no_proxy(direct));
            }
            client.build()
        };
        build().map(HttpClient::new).map_err(|cause| object_store::Error::Generic {
            store: "bucket",
            source: cause.without_url().into(),
        })
    }
}
