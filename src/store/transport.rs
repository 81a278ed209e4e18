//! How requests reach a bucket: by the mirror's own rules for proxies and certificates.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};
use object_store::{ClientConfigKey, ClientOptions};
use url::Url;

use crate::base::{Result, Secret, causes, proxy, tls};
use crate::config::Egress;

pub const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// Each cloud's metadata and identity services demand a header of their own.
const IDENTITY_HEADERS: [&str; 5] = [
    "metadata",
    "metadata-flavor",
    "x-identity-header",
    "x-aws-ec2-metadata-token",
    "x-aws-ec2-metadata-token-ttl-seconds",
];
/// The suffixes of the options that give an identity service's URL.
const IDENTITY_OPTIONS: [&str; 4] =
    ["metadata_endpoint", "msi_endpoint", "identity_endpoint", "credentials_full_uri"];

#[derive(Clone)]
pub struct Connector(Arc<Rules>);

struct Rules {
    egress: Egress,
    identity_urls: Vec<Url>,
    /// Set for an endpoint whose own certificate is in `egress.ca_files`. object_store's client
    /// accepts those files only as CAs.
    own_tls: Option<rustls::ClientConfig>,
}

impl fmt::Debug for Connector {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Connector")
    }
}

impl Connector {
    /// Blocks.
    pub fn new(options: &[(String, Secret)], egress: &Egress) -> Result<Connector> {
        let urls = |selects: &dyn Fn(&str) -> bool| -> Vec<Url> {
            let selected = options.iter().filter(|(name, _)| selects(name));
            selected.filter_map(|(_, url)| Url::parse(url.reveal()).ok()).collect()
        };
        let has_own_certificate = urls(&|name| name.contains("endpoint")).iter().any(|url| {
            let host = url.host_str().unwrap_or_default();
            egress.extra_roots.iter().any(|root| tls::is_for_host(root, host))
        });
        let own_tls = has_own_certificate.then(|| tls::client_settings(egress.roots()));
        Ok(Connector(Arc::new(Rules {
            egress: egress.clone(),
            identity_urls: urls(&|name| IDENTITY_OPTIONS.iter().any(|end| name.ends_with(end))),
            own_tls: own_tls.transpose()?,
        })))
    }

    fn client(
        &self,
        options: &ClientOptions,
        proxy: Option<&str>,
    ) -> object_store::Result<HttpClient> {
        let Some(tls) = &self.0.own_tls else {
            // Without a proxy of its own reqwest reads the environment, so it gets a dummy proxy.
            let mut options =
                options.clone().with_proxy_url(proxy.unwrap_or("http://unused.invalid"));
            if proxy.is_none() {
                options = options.with_proxy_excludes("*,0.0.0.0/0,::/0");
            }
            return ReqwestConnector::default().connect(&options);
        };
        let build = || {
            let client =
                reqwest::Client::builder().tls_backend_preconfigured(tls.clone()).http1_only();
            let client = client.read_timeout(READ_TIMEOUT).no_proxy();
            let excluded = options.get_config_value(&ClientConfigKey::ProxyExcludes);
            let excluded = excluded.and_then(|hosts| reqwest::NoProxy::from_string(&hosts));
            match proxy {
                Some(proxy) => client.proxy(reqwest::Proxy::all(proxy)?.no_proxy(excluded)).build(),
                None => client.build(),
            }
        };
        let failure = |cause: reqwest::Error| object_store::Error::Generic {
            store: "bucket",
            source: cause.without_url().into(),
        };
        build().map(HttpClient::new).map_err(failure)
    }
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let own_proxy = options.get_config_value(&ClientConfigKey::ProxyUrl).map(Secret::new);
        let Egress { http_proxy, https_proxy, .. } = &self.0.egress;
        let usable = [http_proxy, https_proxy].into_iter().flatten().flatten();
        let mut proxied: Vec<(Secret, HttpClient)> = Vec::new();
        for proxy in own_proxy.iter().chain(usable) {
            if proxied.iter().all(|(known, _)| known != proxy) {
                proxied.push((proxy.clone(), self.client(options, Some(proxy.reveal()))?));
            }
        }
        let direct = self.client(options, None)?;
        Ok(HttpClient::new(Router { connector: self.clone(), direct, own_proxy, proxied }))
    }
}

#[derive(Debug)]
struct Router {
    connector: Connector,
    direct: HttpClient,
    /// The `proxy_url` among the store's options, which takes the place of the egress proxy.
    own_proxy: Option<Secret>,
    proxied: Vec<(Secret, HttpClient)>,
}

/// Whether a request goes to the cloud's identity service. Such a request must bypass the proxy, or
/// the service would return the proxy's identity.
fn is_for_identity(url: &Url, headers: &http::HeaderMap, known: &[Url]) -> bool {
    let is_local = |address| match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.segments().starts_with(&[0xfd00, 0xec2]),
    };
    proxy::address_of(url).is_some_and(is_local)
        || IDENTITY_HEADERS.iter().any(|name| headers.contains_key(*name))
        || known.iter().any(|own| own.origin() == url.origin() && own.path() == url.path())
}

#[async_trait::async_trait]
impl HttpService for Router {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let Rules { egress, identity_urls, .. } = &*self.connector.0;
        let failure = |message: String| {
            HttpError::new(HttpErrorKind::Unknown, std::io::Error::other(message))
        };
        let url =
            Url::parse(&request.uri().to_string()).map_err(|cause| failure(cause.to_string()))?;
        let proxy = match (&self.own_proxy, egress.proxy_for(&url)) {
            _ if is_for_identity(&url, request.headers(), identity_urls) => None,
            (Some(proxy), _) | (None, Some(Ok(proxy))) => Some(proxy),
            (None, Some(Err(problem))) => return Err(failure(problem.clone())),
            (None, None) => None,
        };
        let Some((proxy, client)) = self.proxied.iter().find(|(known, _)| Some(known) == proxy)
        else {
            return self.direct.execute(request).await;
        };
        let cause = match client.execute(request).await {
            Err(cause) => cause,
            answered => return answered,
        };
        let problem = causes(&cause);
        let refusal = proxy::refusal(&problem, proxy.reveal(), &url, &egress.extra_roots).await;
        Err(refusal.map_or(cause, |status| failure(proxy::refused_with(status))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn identity_services_are_told_from_buckets_and_public_token_services() {
        let known = ["http://agent.test:8/credentials".parse().unwrap()];
        for (url, header, expected) in [
            ("http://169.254.170.23/v1/credentials", "accept", true),
            ("http://[fd00:ec2::23]/v1/credentials", "accept", true),
            ("http://metadata.google.internal/computeMetadata/v1", "metadata-flavor", true),
            ("http://localhost:42356/msi/token?a=b", "x-identity-header", true),
            ("http://agent.test:8/credentials", "accept", true),
            ("http://agent.test:8/bucket/key", "accept", false),
            ("https://sts.eu-west-1.amazonaws.com/", "accept", false),
        ] {
            let headers = http::HeaderMap::from_iter([(header.parse().unwrap(), 1.into())]);
            assert_eq!(is_for_identity(&url.parse().unwrap(), &headers, &known), expected, "{url}");
        }
    }
}
