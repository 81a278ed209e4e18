//! `check-config --probe`: contacts the store, proxies, issuers and upstreams that are configured.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{LocalBoxFuture, join_all};
use futures_util::{FutureExt, TryFutureExt};
use serde::Serialize;
use url::Url;

use super::invocation::{Failure, Invocation, load_config};
use crate::base::{Error, Kind, Result, Secret, blocking, count};
use crate::config::{Deferred, Environment, StorePlace, Upstream};
use crate::mirror::Mirror;
use crate::server::count_keys;
use crate::service::{Lookup, Name, Package};
use crate::upstream::git::user;
use crate::{ecosystems, store};

const PROBE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Serialize)]
pub struct Finding {
    pub subject: String,
    pub ok: bool,
    pub detail: String,
}

/// A subject, and the check that says how that subject is doing.
type Probe<'a> = (String, LocalBoxFuture<'a, Result<String>>);

pub async fn run(invocation: Invocation) -> Result<Vec<Finding>, Failure> {
    // Upstreams are probed with a temporary store, so the real cache is neither read nor written.
    let scratch = blocking(store::PrivateFolder::new).await?;
    let real = &invocation.config;
    let named_context = invocation.named_context.clone();
    let mut config = load_config(real.inputs.clone()).await?;
    config.store.place = StorePlace::Folder(scratch.path().join("store"));
    config.data_dir = scratch.path().to_owned();
    let (mirror, lookup) = &Invocation::new(config, named_context).open().await?;

    let mut probes: Vec<Probe> = Vec::new();
    let mut add = |subject: String, probe| probes.push((subject, probe));
    let check_store = async { Ok(store::probe(real).await?.into()) };
    add(format!("store {}", real.store.place), check_store.boxed_local());
    let proxies = [&real.egress.https_proxy, &real.egress.http_proxy];
    let mut proxies: Vec<Url> = proxies.into_iter().filter_map(proxy_url).collect();
    proxies.dedup();
    for url in proxies.into_iter().filter(|_| !real.offline) {
        let port = url.port_or_known_default().unwrap_or(1080);
        let address = format!("{}:{port}", url.host_str().unwrap_or_default());
        add(format!("proxy {address}"), probe_proxy(address).boxed_local());
    }
    for (index, issuer) in real.auth.iter().flat_map(|auth| auth.oidc.iter().enumerate()) {
        let keys =
            count_keys(mirror, index).map_ok(|keys| format!("it lists {}", count(keys, "key")));
        add(format!("issuer {}", issuer.issuer), keys.boxed_local());
    }
    let mut seen = BTreeSet::new();
    let mut needs_git = false;
    for context in mirror.config.contexts.values().filter(|context| invocation.covers(context)) {
        for ecosystem in real.ecosystems() {
            let upstreams = context.upstreams(ecosystem.name).iter();
            for upstream in upstreams.filter(|upstream| seen.insert(upstream.index)) {
                needs_git |= ecosystem.kinds.iter().any(|kind| kind.is_repository());
                let url = upstream.url.to_string();
                let subject = format!("{} {}", ecosystem.name, url.trim_end_matches('/'));
                let probe = probe_upstream(mirror, lookup, ecosystem.kinds, upstream);
                add(subject, probe.boxed_local());
            }
        }
    }
    if needs_git {
        add("the program git".into(), probe_git(&real.inputs.environment).boxed_local());
    }
    let run_probe = async |(subject, probe): Probe<'_>| {
        let late = || Err(Error::timeout(format!("no answer within {PROBE_TIMEOUT:?}")));
        let outcome = mirror.clock.within(PROBE_TIMEOUT, probe).await.unwrap_or_else(late);
        let ok = outcome.is_ok();
        Finding { subject, ok, detail: outcome.unwrap_or_else(|error| with_remedy(&error)) }
    };
    Ok(join_all(probes.into_iter().map(run_probe)).await)
}

fn proxy_url(proxy: &Option<Deferred<Secret>>) -> Option<Url> {
    Url::parse(proxy.as_ref()?.as_ref().ok()?.reveal()).ok()
}

/// An older git cannot be held to the addresses that the egress guard has permitted.
async fn probe_git(environment: &Environment) -> Result<String> {
    let (major, minor) = user::version(environment).await?;
    if (major, minor) < (2, 37) {
        let problem = format!("git {major}.{minor} is too old; install git 2.37 or later");
        return Err(Error::upstream(problem));
    }
    Ok("it is new enough".into())
}

/// Only connects. A proxy that refuses the credentials or a host fails the upstreams' probes.
async fn probe_proxy(address: String) -> Result<String> {
    let failed = |cause| format!("{cause}; check `egress.proxy`, or else HTTPS_PROXY");
    tokio::net::TcpStream::connect(address).await.map_err(failed).map_err(Error::upstream)?;
    Ok("it takes connections".into())
}

/// Looks up a made-up name by the usual steps, which exercises discovery and the credential too.
/// "No such name" counts as success.
async fn probe_upstream(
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
        let depth = if kind.has_any_depth() { 2 } else { kind.depth() };
        let name = Name::new(kind, host, &vec!["plugmirror-probe"; depth].join("/"));
        let package = Package { name, upstream: Arc::clone(upstream) };
        if kind.is_repository() {
            return Ok(Box::pin(mirror.repositories.probe(lookup, &package)).await?.into());
        }
        let protocol = ecosystems::packages(kind)?.protocol;
        let read = protocol.read_versions(&mirror.documents, lookup, &package);
        match read.await.and_then(|known| known.certain()) {
            Err(error) if !error.code.is_policy() => return Err(error),
            _ => {}
        }
    }
    Ok("it answers".into())
}

/// Appends advice to an error, unless it already has some, which always follows a semicolon.
fn with_remedy(error: &Error) -> String {
    let text = error.to_string();
    let says = |words: &[&str]| words.iter().any(|word| text.to_lowercase().contains(word));
    let remedy = if text.contains("; ") {
        return text;
    } else if says(&["certificate"]) {
        "if its CA is private, or a proxy inspects TLS, add that CA to `egress.ca_files`"
    } else if says(&["dns", "resolve", "lookup"]) {
        "check the host's name, or set `egress.proxy` if this network needs one"
    } else if says(&["answered 5", "answered 429"]) {
        "the host is reached but failing, so try again later"
    } else if says(&["answered"]) || !error.transient {
        "check the URL, and what stands in front of the host"
    } else {
        "check the URL, the firewall, and `egress.proxy` and `egress.no_proxy`"
    };
    format!("{text}; {remedy}")
}
