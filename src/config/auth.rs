//! The `auth` block: who may pull.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde_saphyr::Spanned;
use wildmatch::WildMatch;

use super::error::unknown;
use super::upstream::Upstreams;
use super::values::{self, Checked, Reader, each, optional, read, required};
use super::{
    ClientAuth, ConfigError, Context, DEFAULT_CONTEXT, Grant, OidcIssuer, StaticToken, yaml,
};
use crate::base::Secret;

type Contexts = BTreeMap<String, Arc<Context>>;

pub fn validate(
    written: &Spanned<Option<yaml::ClientAuth>>,
    contexts: &Contexts,
    upstreams: &mut Upstreams,
    reader: &mut Reader,
) -> Checked<ClientAuth> {
    let empty = yaml::ClientAuth::default();
    let auth = written.value.as_ref().unwrap_or(&empty);
    let mut tokens: Vec<StaticToken> = Vec::new();
    for entry in auth.tokens.iter().flatten() {
        let name = required(&entry.value.name, "name", entry)?.value.clone();
        let token = reader.secret(required(&entry.value.token, "token", entry)?)?;
        if token.reveal().is_empty() || token.reveal().contains(char::is_whitespace) {
            let message = format!("the token of `{name}` is empty or holds white space");
            return Err(ConfigError::at(entry, message));
        }
        if let Some(same) = tokens.iter().find(|other| other.token.reveal() == token.reveal()) {
            let message = format!("`{name}` has the same token as `{}`", same.name);
            return Err(ConfigError::at(entry, message));
        }
        if entry.value.contexts.as_ref().is_some_and(|names| names.value.is_empty()) {
            let message = format!("the token of `{name}` opens no context");
            reader.warnings.push(ConfigError::at(entry, message));
        }
        tokens.push(StaticToken { name, token, grant: grant(&entry.value.contexts, contexts)? });
    }
    let read_issuer = |entry| issuer(entry, contexts, upstreams, reader);
    let oidc: Vec<_> = auth.oidc.iter().flatten().map(read_issuer).collect::<Checked<_>>()?;
    if tokens.is_empty() && oidc.is_empty() {
        let message =
            "`auth` lets nobody in; add `tokens` or `oidc`, or remove it for an open mirror";
        return Err(ConfigError::at(written, message));
    }
    let link_ttl = optional(&auth.link_ttl, |text| {
        let ttl = Some(values::duration(text)?).filter(|ttl| ttl.as_secs() > 0);
        ttl.ok_or_else(|| "`link_ttl` must be at least 1s".to_owned())
    })?;
    let link_ttl = link_ttl.unwrap_or(Duration::from_secs(3600));
    let link_key = auth.link_key.as_ref().map(|key| link_key(key, reader)).transpose()?;
    Ok(ClientAuth { tokens, oidc, link_ttl, link_key })
}

fn link_key(written: &yaml::Secret, reader: &mut Reader) -> Checked<Secret> {
    let key = reader.secret(written)?;
    let remedy = "make one with `openssl rand -hex 32`";
    let problem = |what: &str| ConfigError::at(written, format!("`link_key` is {what}; {remedy}"));
    match key.reveal().len() {
        0 => return Err(problem("empty")),
        1..16 => reader.warnings.push(problem("short enough to guess")),
        _ => {}
    }
    Ok(key)
}

fn issuer(
    entry: &Spanned<yaml::Oidc>,
    contexts: &Contexts,
    upstreams: &mut Upstreams,
    reader: &mut Reader,
) -> Checked<OidcIssuer> {
    let issuer = required(&entry.value.issuer, "issuer", entry)?;
    let issuer_url = read(issuer, values::web_url)?;
    let jwks_url = optional(&entry.value.jwks_url, values::web_url)?;
    let globs = |claim: &yaml::Claim| claim.0.iter().map(|glob| WildMatch::new(glob)).collect();
    let written = entry.value.claims.iter().flatten();
    let claims: BTreeMap<String, Vec<WildMatch>> =
        written.map(|(name, claim)| (name.clone(), globs(claim))).collect();
    // Anyone can get a token for any audience from GitHub Actions or gitlab.com.
    let open_to_all =
        matches!(issuer_url.host_str(), Some("token.actions.githubusercontent.com" | "gitlab.com"));
    if open_to_all && claims.is_empty() {
        let message = "anyone can get a token from this issuer; narrow it with `claims`, such as repository_owner or namespace_path";
        return Err(ConfigError::at(entry, message));
    }
    let matches_all = |glob: &WildMatch| glob.to_string().trim_matches('*').is_empty();
    if open_to_all && claims.values().all(|globs| globs.iter().any(matches_all)) {
        let message = "these `claims` match every token, and anyone can get one from this issuer";
        reader.warnings.push(ConfigError::at(entry, message));
    }
    let endpoint = jwks_url.clone().unwrap_or(issuer_url);
    Ok(OidcIssuer {
        issuer: issuer.value.trim().to_owned(),
        audience: required(&entry.value.audience, "audience", entry)?.value.clone(),
        grant: grant(&entry.value.contexts, contexts)?,
        endpoint: upstreams.add_service(endpoint, &entry.value.auth, reader)?,
        claims,
        jwks_url,
    })
}

/// The contexts that a token or an issuer gives access to. Without a list, that is `default`.
fn grant(names: &Option<yaml::Texts>, contexts: &Contexts) -> Checked<Grant> {
    if names.is_none() {
        return Ok(Grant(vec![DEFAULT_CONTEXT.to_owned()]));
    }
    let known: Vec<&str> = contexts.keys().map(String::as_str).collect();
    let check = |name: &str| {
        let is_known = name == "*" || contexts.contains_key(name);
        is_known.then(|| name.to_owned()).ok_or_else(|| unknown("context", name, &known))
    };
    each(names, check).map(Grant)
}
