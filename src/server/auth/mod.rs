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

use super::exchange::Exchange;
use super::locate::Located;
use crate::base::clock::Time;
use crate::base::error::{Code, Error, Result};
use crate::base::secret::Secret;
use crate::ecosystems;
use crate::ecosystems::common::{Ecosystem, LinkSigner, path_token};
use crate::mirror::Mirror;
use crate::service::lookup::Lookup;
use crate::store::Key;
use crate::verify::Digest;
use identity::{Identity, unauthenticated};
use links::LinkKey;

pub struct Gate {
    mirror: Arc<Mirror>,
    /// Compared by digest, so that neither a token's bytes nor its length show in the timing.
    tokens: Vec<(Digest, Identity)>,
    /// The forms that those may have in a path, for each of [`ecosystems::ALL`].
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

impl Gate {
    /// Returns `None` if the configuration has no `auth`, so that anyone may pull. On a reload,
    /// `earlier` has the gate from before, if there was one.
    pub fn new(mirror: &Arc<Mirror>, earlier: Option<Option<&Gate>>) -> Option<Gate> {
        let was_ready =
            earlier.is_some_and(|gate| gate.is_none_or(|gate| gate.shares_link_key.load(Relaxed)));
        let earlier = earlier.flatten();
        let auth = mirror.config.auth.as_ref()?;
        let tokens = auth.tokens.iter().map(|token| {
            (
                Digest::of(token.token.reveal()),
                Identity { name: token.name.as_str().into(), grant: Arc::new(token.grant.clone()) },
            )
        });
        let in_paths_of = |ecosystem: &&Ecosystem| {
            let forms = auth.tokens.iter().zip(tokens.clone()).flat_map(|(one, (_, identity))| {
                let narrowed = path_token::narrowed(&one.token, ecosystem.settings.name);
                [&path_token::tidied(one.token.reveal()), narrowed.reveal()]
                    .map(|form| (Digest::of(form), identity.clone()))
            });
            forms.collect()
        };
        Some(Gate {
            path_tokens: ecosystems::ALL.iter().map(in_paths_of).collect(),
            mirror: Arc::clone(mirror),
            tokens: tokens.collect(),
            oidc: oidc::Verifier::new(auth, earlier.map(|gate| &gate.oidc)),
            link_ttl: auth.link_ttl,
            link_key: ArcSwapOption::new(match &auth.link_key {
                Some(key) => Some(Arc::new((LinkKey::new(key.reveal()), Time::NEVER))),
                None => earlier
                    .and_then(|gate| gate.link_key.load_full())
                    .filter(|known| known.1 != Time::NEVER),
            }),
            // A reload must not take every replica out of service at once.
            shares_link_key: AtomicBool::new(auth.link_key.is_some() || was_ready),
        })
    }

    /// Fails until this replica can open the links that the others give out.
    pub async fn check_readiness(&self) -> Result<()> {
        if !self.shares_link_key.load(Relaxed) {
            self.link_key().await?;
        }
        match self.shares_link_key.load(Relaxed) || !self.mirror.store.has_bucket() {
            true => Ok(()),
            false => Err(Error::new(
                Code::StoreUnavailable,
                "the key that signs links cannot be had from the bucket; set `auth.link_key` to start without it",
            )),
        }
    }

    /// Checks the request's signed link or token. Sets `who` as soon as the client's identity is
    /// known, so that the audit log can name the client even if it is then refused. For a token it
    /// gives the contexts that it opens.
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
            match self.link_key().await?.0.open(
                token,
                context,
                located.path,
                self.mirror.clock.now(),
            ) {
                Ok(name) => {
                    *who = Some(name.into());
                    return Ok(None);
                }
                Err(reason) => refusal = reason,
            }
        }
        // Beside a token in the path, a header holds the user's token for some other host.
        let (token, valid) = match in_path {
            None => {
                (presented(&request.headers).ok_or_else(|| unauthenticated(refusal))?, &self.tokens)
            }
            Some(PathToken { token, ecosystem }) => {
                let valid = ecosystem.and_then(|position| self.path_tokens.get(position));
                let refusal = "this route takes no token in its path; send it as `Authorization: Bearer TOKEN`";
                let valid = valid.filter(|_| !token.reveal().is_empty());
                (token.reveal().into(), valid.ok_or_else(|| unauthenticated(refusal))?)
            }
        };
        let digest = Digest::of(token.as_bytes());
        let same =
            |known: &Digest| verify_slices_are_equal(known.as_bytes(), digest.as_bytes()).is_ok();
        let known = valid.iter().fold(
            None,
            |found, (known, identity)| if same(known) { Some(identity) } else { found },
        );
        let identity =
            match known.cloned().or_else(|| self.oidc.recall(digest, self.mirror.clock.now())) {
                Some(identity) => identity,
                None => {
                    Box::pin(self.oidc.verify(&self.mirror, &token, digest))
                        .instrument(id.span())
                        .await?
                }
            };
        let name = who.insert(identity.name);
        match identity.grant.opens(context) {
            true => Ok(Some(identity.grant)),
            false => Err(Error::new(
                Code::WrongContext,
                format!("the credential of `{name}` does not open the context `{context}`"),
            )),
        }
    }

    async fn link_key(&self) -> Result<Arc<(LinkKey, Time)>> {
        let (mirror, known) = (&self.mirror, self.link_key.load_full());
        let now = mirror.clock.now();
        if let Some(known) = known.clone().filter(|known| now < known.1) {
            return Ok(known);
        }
        let shared = Box::pin(LinkKey::shared_through(&mirror.store)).await;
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
        let good_for = if is_agreed { self.mirror.config.cache.ttl } else { Duration::ZERO };
        let latest = Arc::new((key, now + good_for.max(Duration::from_secs(1))));
        self.link_key.store(Some(Arc::clone(&latest)));
        Ok(latest)
    }

    /// Returns the signer for the links in one answer. That answer is cached for at most a tenth of
    /// `link_ttl`, so that no client is handed a link that is about to expire.
    pub async fn signer(&self, lookup: &Lookup, who: &Arc<str>) -> Result<LinkSigner> {
        let (key, now) = (self.link_key().await?, lookup.now());
        lookup.trace.expire_at(key.1.min(now + self.link_ttl / 10));
        let (context, who, expires) =
            (Arc::clone(&lookup.context), Arc::clone(who), now + self.link_ttl);
        Ok(Box::new(move |path| key.0.sign(&context.name, path, &who, expires)))
    }
}

/// The token that the request carries. Some clients can only send Basic, so a token is also
/// accepted as the Basic password, or as the user name if the password is empty.
fn presented(headers: &HeaderMap) -> Option<Cow<'_, str>> {
    let Some(authorization) = headers.get(header::AUTHORIZATION) else {
        let mut others = ecosystems::ALL.iter().filter_map(|one| one.token_header.as_ref());
        return others
            .find_map(|name| headers.get(name))?
            .to_str()
            .ok()
            .map(|key| key.trim().into());
    };
    let (scheme, value) = authorization.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(value.trim().into());
    }
    let pair = String::from_utf8(
        BASE64_STANDARD
            .decode(value.trim())
            .ok()
            .filter(|_| scheme.eq_ignore_ascii_case("basic"))?,
    )
    .ok()?;
    let (user, password) = pair.split_once(':')?;
    Some(if password.is_empty() { user } else { password }.to_owned().into())
}
