//! Chooses between a shared artifact and its personal counterpart.
//!
//! A registry may be open to all while a module's repository or an archive is not. Only a failed
//! download shows that, so the choice is made again for each file.

use std::sync::Arc;

use super::artifact::Artifact;
use super::dependencies::Dependencies;
use super::offer::Location;
use super::offers::Offers;
use crate::base::{Error, Result};
use crate::config::Role;
use crate::service::personal::{
    Fallback, SharedFailure, both_failed, pin_counts, warn_if_past_parent,
};
use crate::service::{Freshness, Lookup};
use crate::upstream::git::user::Settings;

/// Does `work` with the shared artifact or the personal one, or with one after the other.
pub async fn shared_or_personal<T, Work: Future<Output = Result<T>>>(
    deps: &Dependencies,
    lookup: &Lookup,
    artifact: &Artifact,
    work: impl Fn(Artifact) -> Work,
) -> Result<T> {
    let Some(mut own) = artifact.source.personal.as_deref().cloned() else {
        return work(artifact.clone()).await;
    };
    own.source.check = artifact.source.check.clone();
    let shared_pin = deps.pins.of(lookup, artifact).await?;
    let has_personal_copy = shared_pin.is_none() && deps.pins.of(lookup, &own).await?.is_some();
    if (has_personal_copy && pin_counts(&artifact.package, deps.config.offline))
        || (shared_pin.is_none() && artifact.package.is_redirected())
    {
        return work(own).await;
    }
    let error = match work(artifact.clone()).await {
        Err(error) => error,
        done => return done,
    };
    let is_parent = artifact.package.upstream.role == Role::Parent;
    let fallback = SharedFailure::of(&error).fallback(is_parent, has_personal_copy);
    let users = &own.package.upstream.users;
    let has_login = users.token.may_exist() || !users.logins.is_empty();
    let location = async || {
        let offer = Offers { deps, lookup, artifact }.to_download(Freshness::WithLinks).await;
        offer.ok()?.location.clone()
    };
    let is_worth_trying = match fallback {
        Fallback::Fail => false,
        Fallback::UseHeld => true,
        Fallback::AskAsUser if is_parent || has_personal_copy || has_login => true,
        // The user's git may have a login for an LFS object.
        Fallback::AskAsUser if artifact.package.name.kind.is_repository() => true,
        Fallback::AskAsUser => match location().await {
            Some(Location::Git(..)) => true,
            Some(Location::Repack(request)) => {
                request.access.s3.is_some() && deps.client.has_s3_keys()
            }
            _ => false,
        },
        Fallback::AskByOtherRoute => {
            let git = Settings::read(&deps.config.inputs.environment).await;
            git.is_ok_and(|git| git.have_another_route())
                && matches!(location().await, Some(Location::Git(..)))
        }
    };
    if !is_worth_trying {
        return Err(error);
    }
    // Other bytes must not take the place of pinned ones whose file has been evicted.
    if let Some(pinned) = deps.pins.of(lookup, artifact).await?.map(|pin| pin.sha256) {
        let earlier = own.source.check.take();
        own.source.check = Some(Arc::new(move |pin| {
            if pin.sha256 != pinned {
                return Err(Error::verification(format!("it is not the pinned sha256:{pinned}")));
            }
            earlier.as_ref().map_or(Ok(()), |check| check(pin))
        }));
    }
    let done = work(own).await.map_err(|own| both_failed(&error, &own))?;
    if !has_personal_copy {
        warn_if_past_parent(&artifact.package);
    }
    Ok(done)
}
