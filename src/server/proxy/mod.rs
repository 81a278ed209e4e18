//! The https proxy of an `exec`, for a client that obeys nothing but the proxy variables.
//!
//! It answers for a few hosts under a throwaway CA, and tunnels all else unread. It has two ports.
//! Go programs prefer `HTTPS_PROXY`, and trust the CA through `SSL_CERT_FILE`, so that port opens
//! TLS. Git, curl and Python prefer `https_proxy`, and often have roots or client certificates of
//! their own, so that port never does.

mod answer;
mod connections;
mod forward;

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use url::Url;

use super::state::ServerState;
use super::{local_ca, tls};
use crate::base::error::{Error, Result};
use crate::base::{blocking, text};
use crate::config::Environment;
use crate::ecosystems::common::Variables;
use crate::ecosystems::common::launch::{CA_CAN_BE_TRUSTED, Interception, write_private};
use crate::upstream::dial::{Dialer, bare_host};
use crate::upstream::users_proxy::{UsersProxy, exempt_mirror};
use answer::{PROXY_USER, Proxy, Reading, host_of};

/// Starts the proxy, which ends with the server. Returns the variables that lead a command to it.
pub async fn start(
    state: &ServerState,
    folder: &Path,
    Interception { path, documents, other_roots, key }: Interception,
) -> Result<Variables> {
    let mirror = Arc::clone(&state.site.load().mirror);
    let environment = &mirror.config.inputs.environment;
    let urls: Vec<Url> = documents.keys().cloned().collect();
    let rules = UsersProxy::of(environment);
    let narrowed = rules.narrowed_for(&urls);

    let (roots, now) = (mirror.client.roots_as_pem().await?, mirror.clock.now());
    let bundle_file = folder.join("proxy-roots.pem");
    let written = bundle_file.clone();
    let (dialer, acceptor) = blocking(move || {
        let names = urls.iter().map(|url| bare_host(url).trim_end_matches('.').to_owned());
        let (ca, certificates) = local_ca::throwaway(&names.collect(), now)?;
        let others = other_roots.map(|file| text::read_file(&file)).transpose();
        let others = others.map_err(Error::store)?;
        write_private(&written, &format!("{}\n{ca}", others.as_ref().unwrap_or(&roots)))?;
        Ok((Dialer::new(rules, &roots)?, tls::acceptor(certificates, &[b"http/1.1"])?))
    })
    .await?;

    let documents = documents.into_iter().map(|(url, text)| (host_of(&url), text)).collect();
    let proxy = Arc::new(Proxy {
        path,
        documents,
        key: key.clone(),
        dialer,
        is_offline: mirror.config.offline,
        slots: Arc::new(Semaphore::new(mirror.config.limits.connections)),
        named: Default::default(),
    });
    let listen = async |reading: Reading| -> Result<String> {
        let failure = |cause| Error::internal(format!("cannot listen for the proxy: {cause}"));
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(failure)?;
        let url = format!("http://{}", listener.local_addr().map_err(failure)?);
        let ended = state.draining.clone();
        tokio::spawn(connections::accept(Arc::clone(&proxy), listener, reading, ended));
        Ok(url)
    };
    let reading = if CA_CAN_BE_TRUSTED { Reading::Under(acceptor) } else { Reading::Impossible };
    let (for_go, for_others) = (listen(reading).await?, listen(Reading::Unwanted).await?);
    let for_go = for_go.replace("://", &format!("://{PROXY_USER}:{}@", key.reveal()));
    let mut variables = variables(environment, &for_go, &for_others, narrowed);
    if CA_CAN_BE_TRUSTED {
        variables.push(("SSL_CERT_FILE".into(), bundle_file.into()));
    }
    Ok(variables)
}

/// `narrowed` is the user's `NO_PROXY`, if it had entries that would let a served host slip past.
fn variables(
    environment: &Environment,
    for_go: &str,
    for_others: &str,
    narrowed: Option<String>,
) -> Variables {
    let mut variables = vec![("HTTPS_PROXY", for_go), ("https_proxy", for_others)];
    if let Some(narrowed) = &narrowed {
        variables.push(("NO_PROXY", narrowed));
        // Only Go needs the narrower list, and the others prefer the lower case.
        let is_lower_set =
            environment.get("no_proxy").is_some() || !exempt_mirror(environment).is_empty();
        variables.extend(
            environment.get("NO_PROXY").filter(|_| !is_lower_set).map(|list| ("no_proxy", list)),
        );
        // The list governs plain HTTP too, which must now come here to get the user's own rules.
        if environment.get_either_case("HTTP_PROXY").is_some() {
            variables.push(("HTTP_PROXY", for_go));
        }
    }
    variables.into_iter().map(|(name, value)| (name.into(), value.into())).collect()
}
