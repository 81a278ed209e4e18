//! For `client-config --url`: asks a running mirror what its clients need to know.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use url::Url;

use super::invocation::{Failure, Invocation, load_config};
use crate::base::{Error, Result, Secret, blocking, is_path_segment, json};
use crate::config::{Config, Inputs, StorePlace, Upstream};
use crate::mirror::Mirror;
use crate::server::ca_file;
use crate::server::contexts::{self, ClientAccess, Contexts};
use crate::service::Lookup;
use crate::upstream::{Access, Request};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(8);

pub enum Reply {
    Reached {
        /// A temporary mirror that has the remote mirror as its parent, and so learns its hosts.
        child: (Arc<Mirror>, Lookup),
        needs_token: bool,
        contexts: Contexts,
    },
    NeedsToken,
    /// The token opens only this other context.
    OtherContext(String),
    Unreachable(Error),
}

/// `base` is the URL of a context. Fails if the mirror refuses `token`, or has no such context.
pub async fn ask(
    local: &Config,
    base: &str,
    token: Option<&Secret>,
    may_change_context: bool,
    scratch: &std::path::Path,
) -> Result<Reply, Failure> {
    let mut url = Url::parse(base).map_err(|cause| Failure::Usage(format!("{base}: {cause}")))?;
    let encoded =
        token.map(|token| utf8_percent_encode(token.reveal(), NON_ALPHANUMERIC).to_string());
    url.set_password(encoded.as_deref()).ok();
    let parent = Some(Secret::new(url.as_str()));
    let mut config = load_config(Inputs { file: None, parent, ..local.inputs.clone() }).await?;
    config.egress = local.egress.clone();
    config.store.place = StorePlace::Folder(scratch.join("child"));
    // Loopback bypasses the proxy, as it does for the clients that are being set up.
    config.egress.no_proxy.extend(["localhost", "127.0.0.0/8", "::1"].map(str::to_owned));
    let ca = ca_file(&local.data_dir);
    config.egress.extra_roots.extend(blocking(|| Ok(CertificateDer::from_pem_file(ca))).await?);
    let (mirror, lookup) = Invocation::new(config, None).open().await?;
    let parent =
        mirror.config.upstreams.first().ok_or_else(|| Error::internal("there is no parent"))?;
    let anonymous = Upstream { credential: None, ..Upstream::clone(parent) };

    let find_out = async {
        if let Some(access) = read_access(&mirror, parent).await? {
            return Ok(access);
        }
        // An older mirror shows that it needs a token only by refusing a request without one.
        let refusal = read_contexts(&mirror, &anonymous).await?.err();
        let needs_token = matches!(refusal, Some((StatusCode::UNAUTHORIZED, _)));
        Ok(ClientAccess { needs_token, instead: Vec::new() })
    };
    let access = mirror.clock.within(REQUEST_TIMEOUT, find_out).await;
    let ClientAccess { needs_token, instead } =
        match access.unwrap_or_else(|| Err(Error::timeout("it gave no answer in time"))) {
            Ok(access) => access,
            Err(error) => return Ok(Reply::Unreachable(error)),
        };
    if needs_token && token.is_none() {
        return Ok(Reply::NeedsToken);
    }
    if let [only] = &instead[..]
        && may_change_context
        && is_path_segment(only)
    {
        return Ok(Reply::OtherContext(only.clone()));
    }
    let last = read_contexts(&mirror, parent).await?;
    let unknown_token = |status| format!("{base} answered {status}: it does not know this token");
    let contexts = last.map_err(|(status, refusal)| match status {
        StatusCode::UNAUTHORIZED => Error::upstream(unknown_token(status)),
        _ => refusal,
    })?;
    Ok(Reply::Reached { child: (mirror, lookup), needs_token, contexts })
}

/// Returns `None` if the mirror does not say, as an older one does not.
async fn read_access(mirror: &Mirror, parent: &Upstream) -> Result<Option<ClientAccess>> {
    let request = Request::json(parent.url.child([contexts::ACCESS_ROUTE]), &Access::default());
    let mut response = mirror.client.send(parent, &request).await?;
    if !response.status.is_success() || !response.is_from_a_mirror() {
        return Ok(None);
    }
    json::parse(&response.small_body().await?).map(Some)
}

/// The inner error is a 4xx from the remote mirror. The outer error is any other failure.
async fn read_contexts(
    mirror: &Mirror,
    parent: &Upstream,
) -> Result<Result<Contexts, (StatusCode, Error)>> {
    let get = async |path: &str| {
        let link = parent.url.child([path]);
        mirror.client.send(parent, &Request::json(link, &Access::default())).await
    };
    let mut response = get(contexts::ROUTE).await?;
    if response.status.is_success() && response.is_from_a_mirror() {
        return json::parse(&response.small_body().await?).map(Ok);
    }
    // Older versions of plugmirror lack `contexts.json`, but have a page for each context.
    if response.status == StatusCode::NOT_FOUND && response.is_from_a_mirror() {
        response = get("").await?;
    }
    match (response.is_from_a_mirror(), response.status) {
        (true, status) if status.is_success() => Ok(Ok(Contexts::default())),
        (true, status) if status.is_client_error() => {
            Ok(Err((status, response.into_error(mirror.clock.now()).await)))
        }
        (true, _) => Err(response.into_error(mirror.clock.now()).await),
        (false, status) => Err(Error::upstream(format!(
            "the answer, {status}, is not from a plugmirror's client port"
        ))),
    }
}
