//! `check-config --probe`: tries everything that the configuration names, for real.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};
use serde::Serialize;
use url::Url;

use super::session::{Failure, Session};
use crate::base::error::{Error, Result};
use crate::base::kind::Kind;
use crate::base::secret::Secret;
use crate::base::text::count;
use crate::config::{Config, Deferred, StorePlace, Upstream};
use crate::ecosystems;
use crate::mirror::Mirror;
use crate::server::count_keys;
use crate::service::lookup::Lookup;
use crate::service::package::{Name, Package};
use crate::store;
use crate::upstream::git::user::check_version;

const PROBE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Serialize)]
pub struct Finding {
    pub subject: String,
    pub ok: bool,
    pub detail: String,
}

type Probe<'a> = (String, LocalBoxFuture<'a, Result<String>>);

pub async fn run(session: Session) -> Result<Vec<Finding>, Failure> {
    // Nothing may be answered from the real store's cache, nor left in it.
    let scratch = tempfile::tempdir()
        .map_err(|cause| Error::store(format!("cannot make a temporary folder: {cause}")))?;
    let (real, named_context) = (&session.config, session.named_context.clone());
    let mut config = Config::load(real.inputs.clone())?;
    config.store.place = StorePlace::Folder(scratch.path().join("store"));
    config.data_dir = scratch.path().to_owned();
    let (mirror, lookup) = &Session { config, named_context }.open().await?;

    let mut probes: Vec<Probe> = Vec::new();
    let mut add = |subject: String, probe| probes.push((subject, probe));
    add(
        format!("store {}", real.store.place),
        async { Ok(store::probe(real).await?.into()) }.boxed_local(),
    );
    let mut proxies: Vec<Url> = [&real.egress.https_proxy, &real.egress.http_proxy]
        .into_iter()
        .filter_map(proxy_url)
        .collect();
    proxies.dedup();
    for url in proxies.into_iter().filter(|_| !real.offline) {
        let address = format!(
            "{}:{}",
            url.host_str().unwrap_or_default(),
            url.port_or_known_default().unwrap_or(1080)
        );
        add(format!("proxy {address}"), proxy(address).boxed_local());
    }
    for (index, issuer) in real.auth.iter().flat_map(|auth| auth.oidc.iter().enumerate()) {
        let keys = async move {
            Ok(format!("it lists {}", count(count_keys(mirror, index).await?, "key")))
        };
        add(format!("issuer {}", issuer.issuer), keys.boxed_local());
    }
    let contexts = mirror.config.contexts.values();
    let contexts =
        contexts.filter(|one| session.named_context.as_ref().is_none_or(|name| *name == one.name));
    let (mut seen, mut needs_git) = (BTreeSet::new(), false);
    for (context, ecosystem) in
        contexts.flat_map(|one| real.ecosystems().map(move |ecosystem| (one, ecosystem)))
    {
        for one in context.upstreams(ecosystem.name).iter().filter(|one| seen.insert(one.index)) {
            needs_git |= ecosystem.kinds.iter().any(|kind| kind.is_repository());
            add(
                format!("{} {}", ecosystem.name, one.url.to_string().trim_end_matches('/')),
                upstream(mirror, lookup, ecosystem.kinds, one).boxed_local(),
            );
        }
    }
    if needs_git {
        let version = async {
            check_version(&real.inputs.environment).await.map(|()| "it is new enough".into())
        };
        add("the program git".into(), version.boxed_local());
    }
    let find = async |(subject, probe): Probe<'_>| {
        let late = || Err(Error::timeout(format!("no answer within {PROBE_TIMEOUT:?}")));
        let outcome = mirror.clock.within(PROBE_TIMEOUT, probe).await.unwrap_or_else(late);
        Finding {
            subject,
            ok: outcome.is_ok(),
            detail: outcome.unwrap_or_else(|error| with_remedy(&error)),
        }
    };
    Ok(join_all(probes.into_iter().map(find)).await)
}

fn proxy_url(proxy: &Option<Deferred<Secret>>) -> Option<Url> {
    Url::parse(proxy.as_ref()?.as_ref().ok()?.reveal()).ok()
}

/// What a proxy makes of the credentials and of each host shows in the other lines.
async fn proxy(address: String) -> Result<String> {
    match tokio::net::TcpStream::connect(address).await {
        Ok(_) => Ok("it takes connections".into()),
        Err(cause) => {
            Err(Error::upstream(format!("{cause}; check `egress.proxy`, or else HTTPS_PROXY")))
        }
    }
}

/// Asks for a name that is made up, by the same steps as for any other. So discovery and the
/// credential are tried too, and "no such name" is a success.
async fn upstream(
    mirror: &Mirror,
    lookup: &Lookup,
    kinds: &[Kind],
    upstream: &Arc<Upstream>,
) -> Result<String> {
    if mirror.config.offline {
        return Ok("not tried, because the mirror is offline".into());
    }
    for &kind in kinds {
        let served = upstream.serves.iter().map(String::as_str).find(|host| *host != "*");
        let host = served.or(kind.default_host()).filter(|_| kind.has_hosts());
        let path =
            vec!["plugmirror-probe"; if kind.is_repository() { 2 } else { kind.depth() }].join("/");
        let package =
            Package { name: Name::new(kind, host, &path), upstream: Arc::clone(upstream) };
        if kind.is_repository() {
            return Ok(Box::pin(mirror.repositories.probe(lookup, &package)).await?.into());
        }
        let read = (ecosystems::packages(kind)?.protocol.read_versions)(
            &mirror.documents,
            lookup,
            &package,
        );
        match read.await.and_then(|known| known.certain()) {
            Err(error) if !error.code.is_policy() => return Err(error),
            _ => {}
        }
    }
    Ok("it answers".into())
}

/// Most errors have their own advice, after a semicolon.
fn with_remedy(error: &Error) -> String {
    let text = error.to_string();
    let says = |words: &[&str]| words.iter().any(|word| text.to_lowercase().contains(word));
    let remedy = match () {
        () if text.contains("; ") => return text,
        () if says(&["certificate"]) => {
            "if its CA is private, or a proxy inspects TLS, add that CA to `egress.ca_files`"
        }
        () if says(&["dns", "resolve", "lookup"]) => {
            "check the host's name, or set `egress.proxy` if this network needs one"
        }
        () if says(&["answered 5", "answered 429"]) => {
            "the host is reached but failing, so try again later"
        }
        () if says(&["answered"]) || !error.transient => {
            "check the URL, and what stands in front of the host"
        }
        () => "check the URL, the firewall, and `egress.proxy` and `egress.no_proxy`",
    };
    format!("{text}; {remedy}")
}
