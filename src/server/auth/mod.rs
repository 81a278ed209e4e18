//! Who may pull: static tokens, OIDC tokens and signed links.

mod identity;
pub mod links;
mod oidc;

pub use oidc::count_keys;

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use aws_lc_rs::constant_time::verify_slices_are_equal;
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, header};
use tracing::Instrument;

use super::contexts::opened_by;
use super::exchange::Exchange;
use super::locate::Located;
use super::request_id::RequestId;
use crate::base::{Code, Error, Result, Secret, Time};
use crate::ecosystems;
use crate::ecosystems::common::{LinkSigner, path_token};
use crate::mirror::Mirror;
use crate::service::Lookup;
use crate::store::Key;
use crate::verify::Digest;
use identity::{Identity, unauthenticated};
use links::LinkKey;

pub struct Authenticator {
    mirror: Arc<Mirror>,
    /// Tokens are compared by digest, so that timing shows neither their bytes nor their length.
    tokens: Vec<(Digest, Identity)>,
    /// The forms that a token may have in a path, for each of [`ecosystems::ALL`].
    path_tokens: Vec<Vec<(Digest, Identity)>>,
    oidc: oidc::Verifier,
    link_ttl: Duration,
    /// The key that signs links, and when to read it from the store again. It can change: a key
    /// made while the bucket was down gives way to one that another replica stored first.
    link_key: ArcSwapOption<(LinkKey, Time)>,
    /// Whether the other replicas are known to have had the same key.
    shares_link_key: AtomicBool,
}

/// A token that a request has in its path.
pub struct PathToken<'a> {
    pub token: &'a Secret,
    /// The position of the route's ecosystem, if that route takes such a token.
    pub ecosystem: Option<usize>,
}

impl Authenticator {
    /// Returns `None` if the configuration has no `auth`, so that anyone may pull. `earlier` is
    /// `None` at start-up. On a reload it holds the previous authenticator, if there was one.
    pub fn new(
        mirror: &Arc<Mirror>,
        earlier: Option<Option<&Authenticator>>,
    ) -> Option<Authenticator> {
        let was_ready =
            earlier.is_some_and(|auth| auth.is_none_or(|auth| auth.shares_link_key.load(Relaxed)));
        let earlier = earlier.flatten();
        let auth = mirror.config.auth.as_ref()?;
        let mut tokens = Vec::new();
        let mut path_tokens = vec![Vec::new(); ecosystems::ALL.len()];
        for client in &auth.tokens {
            let grant = Arc::new(client.grant.clone());
            let identity = Identity { name: client.name.as_str().into(), grant };
            let normalised = Digest::of(path_token::normalised(client.token.reveal()));
            for (ecosystem, forms) in ecosystems::ALL.iter().zip(&mut path_tokens) {
                let scoped = path_token::scoped(&client.token, ecosystem.settings.name);
                forms.push((normalised, identity.clone()));
                forms.push((Digest::of(scoped.reveal()), identity.clone()));
            }
            tokens.push((Digest::of(client.token.reveal()), identity));
        }
        Some(Authenticator {
            path_tokens,
            mirror: Arc::clone(mirror),
            tokens,
            oidc: oidc::Verifier::new(auth, earlier.map(|auth| &auth.oidc)),
            link_ttl: auth.link_ttl,
            link_key: ArcSwapOption::new(match &auth.link_key {
                Some(key) => Some(Arc::new((LinkKey::new(key.reveal()), Time::NEVER))),
                None => earlier
                    .and_then(|auth| auth.link_key.load_full())
                    .filter(|known| known.1 != Time::NEVER),
            }),
            // A reload must not take every replica out of service at once.
            shares_link_key: AtomicBool::new(auth.link_key.is_some() || was_ready),
        })
    }

    /// Fails until this replica can verify the links that other replicas sign.
    pub async fn check_readiness(&self) -> Result<()> {
        if !self.shares_link_key.load(Relaxed) {
            self.link_key().await?;
        }
        if self.shares_link_key.load(Relaxed) || !self.mirror.store.has_bucket() {
            return Ok(());
        }
        let message = "the key that signs links cannot be had from the bucket; set `auth.link_key` to start without it";
        Err(Error::new(Code::StoreUnavailable, message))
    }

    /// Checks the request's signed link or token, and returns the contexts that a token grants.
    /// Sets `who` as soon as the client is identified, so that the audit names a refused client
    /// too.
    pub async fn admit(
        &self,
        Exchange { request, id, .. }: Exchange<'_>,
        in_path: Option<PathToken<'_>>,
        located: &Located<'_>,
        who: &mut Option<Arc<str>>,
    ) -> Result<Option<Arc<crate::config::Grant>>> {
        let context = &located.context.name;
        let mut refusal = "this mirror needs a token: send it as `Authorization: Bearer TOKEN`, or as the Basic password";
        if let Some(token) = located.link {
            let key = self.link_key().await?;
            match key.0.open(token, context, located.path, self.mirror.clock.now()) {
                Ok(name) => {
                    *who = Some(name.into());
                    return Ok(None);
                }
                Err(reason) => refusal = reason,
            }
        }
        // With a token in the path, ignore the header, which holds a token for some other host.
        let (token, valid) = match in_path {
            None => (presented_token(&request.headers), Some(&self.tokens)),
            Some(PathToken { token, ecosystem }) => {
                refusal = "this route takes no token in its path; send it as `Authorization: Bearer TOKEN`";
                let token = Some(token.reveal()).filter(|token| !token.is_empty());
                let valid = ecosystem.and_then(|position| self.path_tokens.get(position));
                (token.map(Cow::from), valid)
            }
        };
        let (token, valid) = token.zip(valid).ok_or_else(|| unauthenticated(refusal))?;
        let identity = self.identify(&token, valid, id).await?;
        let name = who.insert(identity.name);
        if identity.grant.opens(context) {
            return Ok(Some(identity.grant));
        }
        let mut message =
            format!("the credential of `{name}` does not open the context `{context}`");
        if let Some(other) = opened_by(&self.mirror.config, &identity.grant).first() {
            message += &format!("; it opens `{other}`, which is at /c/{other}");
        }
        Err(Error::new(Code::WrongContext, message))
    }

    /// The contexts that the request's token opens in place of `context`, if it has such a token.
    pub async fn contexts_instead(
        &self,
        exchange: Exchange<'_>,
        context: &str,
    ) -> Result<Vec<String>> {
        let Some(token) = presented_token(&exchange.request.headers) else { return Ok(Vec::new()) };
        let grant = self.identify(&token, &self.tokens, exchange.id).await?.grant;
        Ok(if grant.opens(context) { Vec::new() } else { opened_by(&self.mirror.config, &grant) })
    }

    /// Whose token this is: one of the `valid` static tokens, or an OIDC token.
    async fn identify(
        &self,
        token: &str,
        valid: &[(Digest, Identity)],
        id: &RequestId,
    ) -> Result<Identity> {
        let digest = Digest::of(token.as_bytes());
        // Every token is compared, so that timing does not show which one matched.
        let mut known = None;
        for (candidate, identity) in valid {
            if verify_slices_are_equal(candidate.as_bytes(), digest.as_bytes()).is_ok() {
                known = Some(identity.clone());
            }
        }
        match known.or_else(|| self.oidc.cached_identity(digest, self.mirror.clock.now())) {
            Some(identity) => Ok(identity),
            None => {
                Box::pin(self.oidc.verify(&self.mirror, token, digest)).instrument(id.span()).await
            }
        }
    }

    async fn link_key(&self) -> Result<Arc<(LinkKey, Time)>> {
        let mirror = &self.mirror;
        let known = self.link_key.load_full();
        let now = mirror.clock.now();
        if let Some(known) = known.clone().filter(|known| now < known.1) {
            return Ok(known);
        }
        let shared = Box::pin(LinkKey::load_or_create(&mirror.store)).await;
        let is_shared = shared.is_ok() && mirror.store.is_sent(&Key::raw(links::STORED_AT)).await;
        self.shares_link_key.fetch_or(is_shared, Relaxed);
        let is_agreed = is_shared && mirror.store.is_reachable();
        let key = match (shared, known) {
            (Ok(key), _) => key,
            (Err(error), known) => {
                mirror.store.note_failure(&error.about("links will work on this replica only"));
                known.map_or_else(LinkKey::random, |known| Ok(known.0.clone()))?
            }
        };
        let ttl = if is_agreed { self.mirror.config.cache.ttl } else { Duration::ZERO };
        let latest = Arc::new((key, now + ttl.max(Duration::from_secs(1))));
        self.link_key.store(Some(Arc::clone(&latest)));
        Ok(latest)
    }

    /// Returns the signer for the links in one response. That response is cached for at most a
    /// tenth of `link_ttl`, so that no client is handed a link that is about to expire.
    pub async fn signer(&self, lookup: &Lookup, who: &Arc<str>) -> Result<LinkSigner> {
        let key = self.link_key().await?;
        let now = lookup.now();
        lookup.trace.expire_at(key.1.min(now + self.link_ttl / 10));
        let context = Arc::clone(&lookup.context);
        let who = Arc::clone(who);
        let expires = now + self.link_ttl;
        Ok(Box::new(move |path| key.0.sign(&context.name, path, &who, expires)))
    }
}

/// The token that the request carries. Some clients can only send Basic, so a token is also
/// accepted as the Basic password, or as the user name if the password is empty.
fn presented_token(headers: &HeaderMap) -> Option<Cow<'_, str>> {
    let Some(authorization) = headers.get(header::AUTHORIZATION) else {
        let mut others = ecosystems::ALL.iter().filter_map(|one| one.token_header.as_ref());
        let key = others.find_map(|name| headers.get(name))?.to_str().ok()?;
        return Some(key.trim().into());
    };
    let (scheme, value) = authorization.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(value.trim().into());
    }
    let decoded = BASE64_STANDARD.decode(value.trim()).ok();
    let pair = String::from_utf8(decoded.filter(|_| scheme.eq_ignore_ascii_case("basic"))?).ok()?;
    let (user, password) = pair.split_once(':')?;
    Some(if password.is_empty() { user } else { password }.to_owned().into())
}
