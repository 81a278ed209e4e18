//! What the proxy does with each request.

use std::collections::{BTreeMap, BTreeSet};

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderValue, Method, Request, Response, header};
use http_body_util::Either;
use hyper::body::Incoming;
use hyper::ext::ReasonPhrase;
use parking_lot::Mutex;
use tokio_rustls::TlsAcceptor;
use url::Url;

use super::dial::Dialer;
use super::forward::forward;
use super::provider_cache;
use crate::base::{Code, Error, Result, Secret, authority};
use crate::ecosystems::common::path_token;
use crate::server::body::Body;
use crate::server::connect::{Intercepted, ProxyResponse, Upgrade};
use crate::server::errors;
use crate::verify::Digest;

/// The user name in the proxy's URL. The password is [`Proxy::key`].
pub const PROXY_USER: &str = "exec";
const DISCOVERY_PATH: &str = "/.well-known/terraform.json";

pub struct Proxy {
    /// The JSON at [`DISCOVERY_PATH`], for each served host.
    pub documents: BTreeMap<String, String>,
    /// The path token of the user's context. Any local user can reach the port, so a caller that
    /// does not send this key gets the documents with the key removed, and nothing personal.
    pub key: Secret,
    /// The private mirror.
    pub mirror: Url,
    pub dialer: Dialer,
    pub is_offline: bool,
    /// The served hosts for which a "not mirrored" warning has been logged.
    pub warned_hosts: Mutex<BTreeSet<String>>,
}

/// Whether a port of the proxy terminates the TLS of connections to served hosts.
#[derive(Clone)]
pub enum TlsMode {
    Intercept(TlsAcceptor),
    /// Always tunnel: this port's clients fetch nothing that the mirror serves.
    Tunnel,
    /// Tunnel with a warning: this port's clients need the mirror, but cannot trust the CA.
    CaNotTrusted,
}

/// The `HOST:PORT` key of [`Proxy::documents`]. A trailing dot in the host is ignored.
pub fn host_key(url: &Url) -> String {
    let host = url.host_str().unwrap_or_default().trim_end_matches('.');
    format!("{host}:{}", url.port_or_known_default().unwrap_or_default())
}

impl Proxy {
    /// Handles one request. `intercepted` is set if it came over an intercepted TLS connection.
    pub async fn answer(
        &self,
        mode: &TlsMode,
        intercepted: Option<&Intercepted>,
        request: Request<Incoming>,
    ) -> ProxyResponse {
        let url = match (intercepted, request.method() == Method::CONNECT) {
            (Some(host), false) => Some(host.url.clone()),
            (None, true) => format!("https://{}", request.uri()).parse().ok(),
            (None, false) => request.uri().to_string().parse().ok(),
            (Some(_), true) => None,
        };
        let Some(url) = url.filter(|url: &Url| matches!(url.scheme(), "http" | "https")) else {
            return refusal(&Error::malformed("this is a proxy, and the request names no host"));
        };
        let document = self.documents.get(&host_key(&url));
        let is_from_command = intercepted
            .map_or_else(|| self.has_key(&request), |intercepted| intercepted.is_from_command);
        let answer = if request.method() == Method::CONNECT {
            self.connect(mode, &url, document.is_some(), is_from_command).await
        } else {
            let key = path_token::prefix(self.key.reveal());
            let hidden = if is_from_command { "" } else { &key };
            self.request(&url, document.map(|text| text.replace(hidden, "")), request).await
        };
        answer.unwrap_or_else(|error| {
            // The command reports its own failures to connect, and may well expect them.
            match document {
                Some(_) => tracing::warn!("{error}"),
                None => tracing::info!("{error}"),
            }
            refusal(&error)
        })
    }

    /// Whether the request carries the key. Digests are compared, so timing reveals nothing.
    fn has_key(&self, request: &Request<Incoming>) -> bool {
        let pair = BASE64_STANDARD.encode(format!("{PROXY_USER}:{}", self.key.reveal()));
        let sent = request.headers().get(header::PROXY_AUTHORIZATION);
        sent.is_some_and(|sent| Digest::of(sent) == Digest::of(format!("Basic {pair}")))
    }

    async fn connect(
        &self,
        mode: &TlsMode,
        url: &Url,
        is_served: bool,
        is_from_command: bool,
    ) -> Result<ProxyResponse> {
        let host = authority(url);
        let bypass_reason = format!(
            "sources that are fetched from {host} by proxy are not mirrored, because programs on this system cannot be made to trust a throwaway CA"
        );
        let target = Intercepted { url: url.clone(), is_from_command };
        let upgrade = match mode {
            TlsMode::Intercept(acceptor) if is_served => {
                Upgrade::Intercept(acceptor.clone(), target)
            }
            TlsMode::CaNotTrusted if is_served && self.is_offline => {
                return Err(offline(url).about(bypass_reason));
            }
            _ if is_served && self.is_offline => return Err(offline(url)),
            _ => {
                let is_bypass = is_served && matches!(mode, TlsMode::CaNotTrusted);
                if is_bypass && self.warned_hosts.lock().insert(host_key(url)) {
                    tracing::warn!("{bypass_reason}");
                }
                Upgrade::Tunnel(self.dialer.tunnel(url).await?)
            }
        };
        Ok((Response::new(Either::Left(Body::empty())), Some(upgrade)))
    }

    async fn request(
        &self,
        url: &Url,
        document: Option<String>,
        request: Request<Incoming>,
    ) -> Result<ProxyResponse> {
        if let Some(route) = provider_cache::route(request.uri()).filter(|_| document.is_some()) {
            return provider_cache::relay(&self.dialer, url, &self.mirror, route, request).await;
        }
        // A nested plugmirror may have this host as its upstream, and needs the real document.
        let agent = request.headers().get(header::USER_AGENT);
        let is_from_mirror = agent.is_some_and(|name| name.as_bytes().starts_with(b"plugmirror/"));
        let wants_document = matches!(*request.method(), Method::GET | Method::HEAD)
            && request.uri().path() == DISCOVERY_PATH
            && !is_from_mirror;
        match document {
            Some(document) if wants_document => {
                let mut response = Response::new(Either::Left(Body::Whole(document.into())));
                let json = HeaderValue::from_static("application/json");
                response.headers_mut().insert(header::CONTENT_TYPE, json);
                Ok((response, None))
            }
            Some(_) if self.is_offline => Err(offline(url)),
            _ => {
                let (response, switch) = forward(&self.dialer, url, request).await?;
                Ok((response.map(Either::Right), switch.map(Upgrade::SwitchProtocols)))
            }
        }
    }
}

fn offline(url: &Url) -> Error {
    let host = authority(url);
    let message = format!(
        "the mirror is offline, so a request that it cannot answer is not passed on to {host}; run without --offline to allow it"
    );
    Error::new(Code::Denied, message)
}

fn refusal(error: &Error) -> ProxyResponse {
    let mut response = errors::response(error);
    // When a proxy refuses, Go shows only the reason phrase, so the error goes there too.
    if let Ok(reason) = ReasonPhrase::try_from(format!("plugmirror: {error}")) {
        response.extensions_mut().insert(reason);
    }
    (response.map(Either::Left), None)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::exec::proxy::users_proxy::UsersProxy;
    use crate::config::Environment;

    #[tokio::test]
    async fn where_the_ca_cannot_be_trusted_a_served_host_is_named_and_refused_offline() {
        let host = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url: Url = format!("https://{}", host.local_addr().unwrap()).parse().unwrap();
        let proxy = |is_offline| Proxy {
            documents: BTreeMap::new(),
            key: Secret::new("key"),
            mirror: url.clone(),
            dialer: Dialer::new(UsersProxy::of(&Environment::default()), "").unwrap(),
            is_offline,
            warned_hosts: Mutex::default(),
        };
        let online = proxy(false);
        let (_, upgrade) = online.connect(&TlsMode::CaNotTrusted, &url, true, true).await.unwrap();
        assert!(matches!(upgrade, Some(Upgrade::Tunnel(_))));
        assert!(online.warned_hosts.lock().contains(&host_key(&url)));
        let refused =
            proxy(true).connect(&TlsMode::CaNotTrusted, &url, true, true).await.err().unwrap();
        assert!(refused.to_string().contains("not mirrored"), "{refused}");
    }
}
