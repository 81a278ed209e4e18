//! OIDC tokens, such as CI systems and Kubernetes give their jobs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use moka::sync::Cache;
use parking_lot::Mutex;
use serde_json::Value;

use super::identity::{Identity, unauthenticated};
use crate::base::json::{self, Object};
use crate::base::{Error, Flights, Link, Result, Time, printable};
use crate::config::{ClientAuth, Grant, OidcIssuer};
use crate::mirror::Mirror;
use crate::upstream::{Access, Request};
use crate::verify::Digest;

/// A key that its issuer has withdrawn stops working within about this long.
const KEYS_TTL: Duration = Duration::from_secs(300);
/// The pause after a fetch that failed or that an unknown key prompted. Without it, anyone could
/// make the mirror flood the issuer by sending tokens with unknown keys.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a request waits for a fetch if no known key fits its token. The fetch then goes on.
const UNKNOWN_KEY_TIMEOUT: Duration = Duration::from_secs(7);
/// How far into a fetch a request waits if a known key fits its token.
const KNOWN_KEY_TIMEOUT: Duration = Duration::from_secs(2);
/// A Kubernetes API server serves its keys only as `jwk-set+json`, and refuses other requests.
const ACCEPTED: &str = "application/jwk-set+json, application/json, */*;q=0.1";
const VERIFIED_TOKEN_TTL: Duration = Duration::from_secs(60);
/// How many seconds before its `nbf` a token is accepted. There is no such leeway after `exp`.
const CLOCK_SKEW: i64 = 60;

pub struct Verifier {
    /// The key is the issuer and the URL of its keys.
    issuers: HashMap<String, Arc<IssuerKeys>>,
    verified_tokens: Cache<Digest, (Identity, Time)>,
}

#[derive(Default)]
struct IssuerKeys {
    state: Mutex<KeyState>,
    /// The running fetch, with its start time.
    fetches: Flights<(), Time>,
}

/// One of an issuer's keys, with its id if it has one.
type SigningKey = (Option<String>, DecodingKey);

#[derive(Clone, Default)]
struct KeyState {
    keys: Arc<Vec<SigningKey>>,
    fetched: Time,
    /// When an unknown key or a failure last prompted a fetch.
    last_forced_fetch: Time,
    failure: Option<Error>,
}

fn label(issuer: &OidcIssuer) -> String {
    format!("{} {}", issuer.issuer, issuer.endpoint.url)
}

impl Verifier {
    /// Keys are carried over a reload, which may come while the issuer is down.
    pub fn new(auth: &ClientAuth, earlier: Option<&Verifier>) -> Verifier {
        let keys = |label: String| {
            let known = earlier.and_then(|earlier| earlier.issuers.get(&label).cloned());
            (label, known.unwrap_or_default())
        };
        Verifier {
            issuers: auth.oidc.iter().map(label).map(keys).collect(),
            verified_tokens: Cache::new(10_000),
        }
    }

    pub fn cached_identity(&self, token: Digest, now: Time) -> Option<Identity> {
        let (identity, until) = self.verified_tokens.get(&token)?;
        (now < until).then_some(identity)
    }

    pub async fn verify(
        &self,
        mirror: &Arc<Mirror>,
        token: &str,
        digest: Digest,
    ) -> Result<Identity> {
        let unknown = || unauthenticated("the token is not one that this mirror knows");
        let header = jsonwebtoken::decode_header(token).map_err(|_| unknown())?;
        let claims: Object =
            jsonwebtoken::dangerous::insecure_decode_claims(token).map_err(|_| unknown())?;
        if matches!(header.alg, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512) {
            return Err(unauthenticated("the token is not signed with a public-key algorithm"));
        }
        let named = json::string(&claims, "iss").unwrap_or_default();
        let now = mirror.clock.now();
        let issuers = mirror.config.auth.iter().flat_map(|auth| auth.oidc.iter().enumerate());
        let shown = printable(named, 200);
        let mut refusal = unauthenticated(format!(
            "the token's issuer `{shown}` is not one that this mirror trusts"
        ));
        let mut granted: Option<Grant> = None;
        for (index, issuer) in issuers.filter(|(_, issuer)| issuer.issuer == named) {
            let Some(keys) = self.issuers.get(&label(issuer)) else { continue };
            // The library checks the signature alone: times are judged by the mirror's clock.
            let mut only_signature = Validation::new(header.alg);
            only_signature.required_spec_claims.clear();
            (only_signature.validate_exp, only_signature.validate_aud) = (false, false);
            let is_signer = |(id, key): &SigningKey| {
                (header.kid.is_none() || id.is_none() || *id == header.kid)
                    && jsonwebtoken::decode::<Object>(token, key, &only_signature).is_ok()
            };
            let signed = keys.check_signature(mirror, index, is_signer).await;
            match signed.and_then(|()| check_claims(issuer, &claims, now)) {
                Ok(()) => granted.get_or_insert_default().0.extend(issuer.grant.0.iter().cloned()),
                Err(error) => refusal = error,
            }
        }
        let name = printable(json::string(&claims, "sub").unwrap_or(named), 200).into();
        let identity = Identity { name, grant: Arc::new(granted.ok_or(refusal)?) };
        let expires = Time::from_seconds(seconds(&claims, "exp").unwrap_or(0));
        let until = expires.min(now + VERIFIED_TOKEN_TTL);
        self.verified_tokens.insert(digest, (identity.clone(), until));
        Ok(identity)
    }
}

fn seconds(claims: &Object, name: &str) -> Option<i64> {
    claims.get(name)?.as_f64().map(|seconds| seconds as i64)
}

fn check_claims(issuer: &OidcIssuer, claims: &Object, now: Time) -> Result<()> {
    if seconds(claims, "exp").is_none_or(|expires| expires <= now.seconds()) {
        return Err(unauthenticated("the token has expired, or has no expiry"));
    }
    if seconds(claims, "nbf").is_some_and(|begins| begins > now.seconds() + CLOCK_SKEW) {
        return Err(unauthenticated("the token is not valid yet"));
    }
    if !values(claims, "aud").contains(&issuer.audience) {
        return Err(unauthenticated(format!("the token's audience is not `{}`", issuer.audience)));
    }
    for (name, allowed) in &issuer.claims {
        if !values(claims, name).iter().any(|value| allowed.iter().any(|glob| glob.matches(value)))
        {
            return Err(unauthenticated(format!(
                "the token's claim `{name}` is missing, or not one that this mirror accepts"
            )));
        }
    }
    Ok(())
}

/// A claim's values. A name with slashes reaches into objects, as in `kubernetes.io/namespace`.
fn values(claims: &Object, name: &str) -> Vec<String> {
    let nested = || {
        let (first, rest) = name.split_once('/')?;
        claims.get(first)?.pointer(&format!("/{rest}"))
    };
    let text = |value: &Value| match value {
        Value::String(text) => Some(text.clone()),
        Value::Bool(_) | Value::Number(_) => Some(value.to_string()),
        _ => None,
    };
    match claims.get(name).or_else(nested) {
        Some(Value::Array(items)) => items.iter().filter_map(text).collect(),
        other => other.and_then(text).into_iter().collect(),
    }
}

impl IssuerKeys {
    /// Checks that one of the issuer's keys signed the token. The keys are fetched again when they
    /// are old or none fits, and if that fetch fails, the old keys stay in use.
    async fn check_signature(
        self: &Arc<Self>,
        mirror: &Arc<Mirror>,
        index: usize,
        is_signer: impl Fn(&SigningKey) -> bool,
    ) -> Result<()> {
        let mut state = self.state.lock().clone();
        let clock = &mirror.clock;
        let mut is_signed = state.keys.iter().any(&is_signer);
        let now = clock.now();
        let is_old = now >= state.fetched + KEYS_TTL;
        if (is_old || !is_signed) && now >= state.last_forced_fetch + MIN_FETCH_INTERVAL {
            let (keys, mirror) = (Arc::clone(self), Arc::clone(mirror));
            let refresh = async move {
                let late = || Err(Error::timeout(format!("no answer within {FETCH_TIMEOUT:?}")));
                let fetched = mirror.clock.within(FETCH_TIMEOUT, fetch(&mirror, index)).await;
                let fetched = fetched.unwrap_or_else(late);
                let mut state = keys.state.lock();
                let now = mirror.clock.now();
                match fetched {
                    Ok(keys) => {
                        let last_forced_fetch = if is_old { state.last_forced_fetch } else { now };
                        let keys = Arc::new(keys);
                        *state = KeyState { keys, fetched: now, last_forced_fetch, failure: None };
                    }
                    Err(error) => {
                        tracing::warn!(%error, "cannot fetch an OIDC issuer's keys");
                        (state.last_forced_fetch, state.failure) = (now, Some(error));
                    }
                }
                Ok(())
            };
            let (flight, began) =
                self.fetches.join_noting(String::new(), String::new(), now, refresh)?;
            // If a known key signed the token and the last fetch failed, the issuer is probably
            // still down, so the request does not wait for this fetch.
            if !is_signed || state.failure.is_none() {
                let deadline =
                    if is_signed { began + KNOWN_KEY_TIMEOUT } else { now + UNKNOWN_KEY_TIMEOUT };
                if clock.before(deadline, flight).await.transpose()?.is_none() && !is_signed {
                    let message = "the token's issuer has yet to send its keys; try again";
                    return Err(Error::timeout(message));
                }
                state = self.state.lock().clone();
                is_signed = state.keys.iter().any(&is_signer);
            }
        }
        match state.failure {
            _ if is_signed => Ok(()),
            Some(error) if state.keys.is_empty() => {
                Err(error.about("cannot check the token without its issuer's keys"))
            }
            _ => Err(unauthenticated("the token's signature is not by a key of its issuer")),
        }
    }
}

/// Fetches the keys of the issuer at this index in `auth.oidc`, and counts them.
pub async fn count_keys(mirror: &Mirror, index: usize) -> Result<usize> {
    fetch(mirror, index).await.map(|keys| keys.len())
}

async fn fetch(mirror: &Mirror, index: usize) -> Result<Vec<SigningKey>> {
    let issuer = mirror.config.auth.as_ref().and_then(|auth| auth.oidc.get(index));
    let issuer = issuer.ok_or_else(|| Error::internal("no such issuer"))?;
    let get = async |link: Link| -> Result<Object> {
        let access = Access { service: Some(link.clone()), ..Access::default() };
        let request = Request::json(link, &access).with(http::header::ACCEPT, ACCEPTED);
        let mut response = mirror.client.send(&issuer.endpoint, &request).await?;
        if !response.status.is_success() {
            return Err(response.into_error(mirror.clock.now()).await);
        }
        json::parse(&response.small_body().await?).map_err(|error| error.about(&response.link))
    };
    let mut link = issuer.endpoint.url.clone();
    if issuer.jwks_url.is_none() {
        let discovery = get(link.child([".well-known", "openid-configuration"])).await?;
        let named = json::string(&discovery, "jwks_uri")
            .ok_or_else(|| Error::upstream(format!("{link} names no `jwks_uri`")))?;
        link = Link::api(link.follow(named)?.reveal().clone());
    }
    let listed = get(link.clone()).await?.shift_remove("keys").unwrap_or_default();
    let key = |entry: &Value| {
        let is_public_signing_key = entry["use"] != "enc" && entry["kty"] != "oct";
        let jwk: Jwk =
            serde_json::from_value(entry.clone()).ok().filter(|_| is_public_signing_key)?;
        Some((jwk.common.key_id.clone(), DecodingKey::from_jwk(&jwk).ok()?))
    };
    let keys: Vec<_> = listed.as_array().into_iter().flatten().filter_map(key).take(100).collect();
    if keys.is_empty() {
        return Err(Error::upstream(format!("{link} lists no signing key")));
    }
    Ok(keys)
}
