//! The HTTP clients: one for each reach, and one through the proxy.

use std::time::Duration;

use rustls::pki_types::CertificateDer;
use tokio::sync::OnceCell;
use url::Url;

use super::guard::Reach;
use super::misconfigured;
use crate::base::{Error, Result, Secret, blocking, causes, proxy, tls};
use crate::config::{Deferred, Egress};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Transport {
    egress: Egress,
    /// Built on first use: reading the system's roots would delay every start.
    clients: OnceCell<Clients>,
}

struct Clients {
    public: reqwest::Client,
    public_or_private: reqwest::Client,
    proxied: reqwest::Client,
    roots: Vec<CertificateDer<'static>>,
}

impl Transport {
    pub fn new(egress: &Egress) -> Transport {
        Transport { egress: egress.clone(), clients: OnceCell::new() }
    }

    /// The proxy that a request for `url` goes through.
    pub fn proxy_for(&self, url: &Url) -> Option<&Deferred<Secret>> {
        self.egress.proxy_for(url)
    }

    /// The proxy's response, if `failure` shows that the proxy has refused a request for `url`.
    pub async fn proxy_refusal(&self, url: &Url, failure: &str) -> Option<String> {
        let proxy = self.proxy_for(url)?.as_ref().ok()?;
        let roots = self.roots().await.ok()?;
        proxy::refusal(failure, proxy.reveal(), url, roots).await.map(proxy::refused_with)
    }

    async fn clients(&self) -> Result<&Clients> {
        let build = || {
            let egress = self.egress.clone();
            blocking(move || Clients::build(&egress))
        };
        self.clients.get_or_try_init(build).await
    }

    pub async fn client_for(&self, url: &Url, reach: Reach) -> Result<&reqwest::Client> {
        let proxy_problem = self.proxy_for(url).and_then(|proxy| proxy.as_ref().err());
        let roots_problem = self.egress.roots_problem.as_ref().filter(|_| url.scheme() == "https");
        if let Some(problem) = proxy_problem.or(roots_problem) {
            return Err(misconfigured(problem));
        }
        let clients = self.clients().await?;
        Ok(match reach {
            _ if self.proxy_for(url).is_some() => &clients.proxied,
            Reach::Public => &clients.public,
            Reach::PublicOrPrivate => &clients.public_or_private,
        })
    }

    /// The system's roots and the configured ones.
    pub async fn roots(&self) -> Result<&[CertificateDer<'static>]> {
        Ok(&self.clients().await?.roots)
    }
}

impl Clients {
    fn build(egress: &Egress) -> Result<Clients> {
        let failure = |cause: reqwest::Error| {
            Error::internal(format!("cannot set up HTTP clients: {}", causes(&cause.without_url())))
        };
        let roots = egress.roots();
        let tls = tls::client_settings(roots.clone())?;
        let builder = || {
            reqwest::Client::builder()
                .tls_backend_preconfigured(tls.clone())
                .user_agent(concat!("plugmirror/", env!("CARGO_PKG_VERSION")))
                // reqwest would carry credentials across redirects, and decode archives.
                .redirect(reqwest::redirect::Policy::none())
                .no_gzip()
                .no_brotli()
                .no_zstd()
                .no_deflate()
                // HTTP/2's flow control would cap a distant download at some 40 MB/s.
                .http1_only()
                .connect_timeout(CONNECT_TIMEOUT)
                .pool_max_idle_per_host(16)
                .no_proxy()
        };
        let mut proxied = builder();
        if let Some(Ok(proxy)) = &egress.http_proxy {
            proxied = proxied.proxy(reqwest::Proxy::http(proxy.reveal()).map_err(failure)?);
        }
        if let Some(Ok(proxy)) = &egress.https_proxy {
            proxied = proxied.proxy(reqwest::Proxy::https(proxy.reveal()).map_err(failure)?);
        }
        let finish = |builder: reqwest::ClientBuilder| builder.build().map_err(failure);
        Ok(Clients {
            public: finish(builder().dns_resolver(Reach::Public))?,
            public_or_private: finish(builder().dns_resolver(Reach::PublicOrPrivate))?,
            proxied: finish(proxied)?,
            roots,
        })
    }
}
