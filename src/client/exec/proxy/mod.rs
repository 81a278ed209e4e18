//! The HTTPS proxy of an `exec`, for a client that obeys only the proxy variables.
//!
//! The proxy terminates TLS for the served hosts under a throwaway CA, and tunnels everything else.
//! It listens on two ports. Go programs prefer `HTTPS_PROXY` and trust the CA through
//! `SSL_CERT_FILE`, so that port intercepts. Git, curl and Python prefer `https_proxy`, and often
//! have their own roots or client certificates, so that port only tunnels.

mod answer;
mod dial;
mod forward;
mod provider_cache;
mod users_proxy;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use serde_json::Value;
use url::Url;

use super::launch::{CA_CAN_BE_TRUSTED, Launch, Variables, write_private};
use crate::base::{Error, Result, Secret, blocking, read_text_file};
use crate::config::Environment;
use crate::server::connect::Handler;
use crate::server::{local_ca, tls};
use answer::{PROXY_USER, Proxy, TlsMode, host_key};
use dial::{Dialer, bare_host};
use users_proxy::UsersProxy;
pub use users_proxy::exempt_mirror;

/// Starts the proxy, which ends with the server. Returns the variables that lead a command to it.
///
/// `documents` has each served host's discovery document, whose URLs contain the path token `key`.
/// `other_roots` replaces the default CA bundle that the command trusts besides the proxy's CA.
pub async fn start(
    launch: &Launch<'_>,
    documents: BTreeMap<Url, Value>,
    other_roots: Option<PathBuf>,
    key: Secret,
) -> Result<Variables> {
    let mirror = launch.to.mirror;
    let environment = &mirror.config.inputs.environment;
    let urls: Vec<Url> = documents.keys().cloned().collect();
    let rules = UsersProxy::of(environment);
    let narrowed = rules.narrowed_for(&urls);

    let roots = mirror.client.roots_as_pem().await?;
    let now = mirror.clock.now();
    let bundle_file = launch.folder.join("proxy-roots.pem");
    let written = bundle_file.clone();
    let (dialer, acceptor) = blocking(move || {
        let names = urls.iter().map(|url| bare_host(url).trim_end_matches('.').to_owned());
        let (ca, certificates) = local_ca::throwaway(&names.collect(), now)?;
        let others = other_roots.map(|file| read_text_file(&file)).transpose();
        let others = others.map_err(Error::store)?;
        write_private(&written, &format!("{}\n{ca}", others.as_ref().unwrap_or(&roots)))?;
        Ok((Dialer::new(rules, &roots)?, tls::acceptor(certificates, &[b"http/1.1"])?))
    })
    .await?;

    let private: Url = launch.to.base.parse().map_err(|cause| {
        Error::malformed(format!("the private mirror's URL is malformed: {cause}"))
    })?;
    let served = |(url, services)| (host_key(&url), provider_cache::document(services, &private));
    let proxy = Arc::new(Proxy {
        documents: documents.into_iter().map(served).collect(),
        key: key.clone(),
        mirror: private.clone(),
        dialer,
        is_offline: mirror.config.offline,
        warned_hosts: Default::default(),
    });
    let listen = |mode: TlsMode| {
        let proxy = Arc::clone(&proxy);
        let handler: Handler = Arc::new(move |intercepted, request| {
            let (proxy, mode) = (Arc::clone(&proxy), mode.clone());
            Box::pin(async move { proxy.answer(&mode, intercepted.as_ref(), request).await })
        });
        launch.server.listen_for_connect(handler)
    };
    let mode = if CA_CAN_BE_TRUSTED { TlsMode::Intercept(acceptor) } else { TlsMode::CaNotTrusted };
    let for_go = format!("http://{PROXY_USER}:{}@{}", key.reveal(), listen(mode)?);
    let for_others = format!("http://{}", listen(TlsMode::Tunnel)?);
    let mut variables = variables(environment, &for_go, &for_others, narrowed);
    if CA_CAN_BE_TRUSTED {
        variables.push(("SSL_CERT_FILE".into(), bundle_file.into()));
    }
    Ok(variables)
}

/// The proxy variables for the command. `narrowed` is set if the user's `NO_PROXY` exempts a served
/// host, and is that list without the exempting entries.
fn variables(
    environment: &Environment,
    for_go: &str,
    for_others: &str,
    narrowed: Option<String>,
) -> Variables {
    let mut variables = vec![("HTTPS_PROXY", for_go), ("https_proxy", for_others)];
    if let Some(narrowed) = &narrowed {
        variables.push(("NO_PROXY", narrowed));
        // Only Go needs the narrowed list. Other programs prefer `no_proxy`, which stays whole.
        let is_lower_set =
            environment.get("no_proxy").is_some() || !exempt_mirror(environment).is_empty();
        let original = environment.get("NO_PROXY").filter(|_| !is_lower_set);
        variables.extend(original.map(|list| ("no_proxy", list)));
        // `NO_PROXY` also governs plain HTTP, so that now comes here, where the user's rules apply.
        if environment.get_either_case("HTTP_PROXY").is_some() {
            variables.push(("HTTP_PROXY", for_go));
        }
    }
    variables.into_iter().map(|(name, value)| (name.into(), value.into())).collect()
}
