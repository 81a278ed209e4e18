//! Decides when an artifact comes by the user's own set-up, though the mirror can list it by itself.
//!
//! A registry may be open to all while a module's repository or an archive is not. Only a failure
//! shows that, so the mirror's own means are tried first, and what they bring is never personal.

use std::sync::Arc;

use super::artifact::Artifact;
use super::dependencies::Dependencies;
use super::offer::Location;
use super::offers;
use crate::base::error::{Code, Error, Result};
use crate::config::Role;
use crate::service::lookup::{Freshness, Lookup};
use crate::service::package::Package;
use crate::upstream::git::user::Settings;

/// Whether a personal pin settles what the user gets of `shared`. Once the operator has given the
/// upstream a credential, it is fetched again, so that a server can hand it out.
pub fn pin_counts(shared: &Package, is_offline: bool) -> bool {
    is_offline || (shared.upstream.credential.is_none() && shared.upstream.ssh.is_none())
}

fn twin(artifact: &Artifact) -> Option<Artifact> {
    let mut own = Artifact::clone(artifact.source.personal.as_ref()?);
    own.source.check = artifact.source.check.clone();
    Some(own)
}

/// The personal artifact, if the shared one is not even to be tried.
pub async fn at_once(
    deps: &Dependencies,
    lookup: &Lookup,
    artifact: &Artifact,
) -> Result<Option<Artifact>> {
    let Some(own) = twin(artifact) else { return Ok(None) };
    if deps.pins.of(lookup, artifact).await?.is_some() {
        return Ok(None);
    }
    let is_settled = pin_counts(&artifact.package, deps.config.offline)
        && deps.pins.of(lookup, &own).await?.is_some();
    Ok((is_settled || artifact.package.is_redirected()).then_some(own))
}

/// The personal artifact, if it may succeed where the shared one has failed with `error`.
pub async fn after(
    deps: &Dependencies,
    lookup: &Lookup,
    artifact: &Artifact,
    error: &Error,
) -> Option<Artifact> {
    let is_upstreams = matches!(error.code, Code::Upstream | Code::Timeout | Code::NotFound);
    let mut own = twin(artifact).filter(|_| is_upstreams)?;
    // Other bytes must not take the place of pinned ones whose file has been evicted.
    let shared_pin = deps.pins.of(lookup, artifact).await.ok()?;
    if let Some(pinned) = shared_pin.map(|pin| pin.sha256) {
        let earlier = own.source.check.take();
        own.source.check = Some(Arc::new(move |pin| match pin.sha256 == pinned {
            true => earlier.as_ref().map_or(Ok(()), |check| check(pin)),
            false => Err(Error::verification(format!("it is not the pinned sha256:{pinned}"))),
        }));
    } else if deps.pins.of(lookup, &own).await.ok()?.is_some() {
        return Some(own);
    }
    // A parent's failure is no reason to go round it, unless it says that it lacks a credential.
    if artifact.package.upstream.role == Role::Parent {
        return error.needs_credential.then_some(own);
    }
    let users = &own.package.upstream.users;
    if !error.transient && (users.token.may_exist() || !users.logins.is_empty()) {
        return Some(own);
    }
    // An outage must not make a public package personal, so the user needs another route for that.
    let environment = &deps.config.inputs.environment;
    if error.transient && !Settings::read(environment).await.ok()?.have_another_route() {
        return None;
    }
    let offer = offers::to_download(deps, lookup, artifact, Freshness::WithLinks).await.ok()?;
    match &offer.location {
        Some(Location::Git(..)) => Some(own),
        Some(Location::Repack(request)) if request.access.s3.is_some() && !error.transient => {
            deps.client.has_s3_keys().then_some(own)
        }
        _ => None,
    }
}

/// One error that tells of both attempts.
pub fn both_failed(shared: &Error, own: &Error) -> Error {
    let code = if own.code == Code::Verification { own.code } else { shared.code };
    Error::new(code, format!("{shared}; with your own set-up: {own}"))
}
