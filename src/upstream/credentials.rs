//! Which credential a hop gets, and OAuth2 tokens.

use std::time::Duration;

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};
use url::{Url, form_urlencoded};

use super::client::{Client, Token};
use super::request::{Access, DownloadAuth, Request, basic};
use crate::base::json::{self, Object};
use crate::base::{Error, Link, Result, Secret};
use crate::config::{Credential, Upstream};

/// The user name that goes with a token. GitHub wants this one, and other hosts take any.
pub(super) const TOKEN_USER: &str = "x-access-token";

fn sensitive(upstream: &Upstream, value: &str) -> Result<HeaderValue> {
    let mut value = HeaderValue::from_str(value).map_err(|_| {
        Error::upstream(format!(
            "the credential of {} cannot be sent: it holds a line break or control character",
            upstream.name
        ))
    })?;
    value.set_sensitive(true);
    Ok(value)
}

/// Whether the URL carries its own credential. Buckets refuse a request that has two, and the real
/// clients send none with such a URL.
fn is_presigned(url: &Url, is_file: bool) -> bool {
    let is_credential = |name: &str| {
        let last_word = name.trim_matches('_').rsplit(['-', '_']).next().unwrap_or_default();
        // In a request for a document, a token may be a list's cursor.
        matches!(last_word, "signature" | "sig")
            || (is_file && matches!(last_word, "token" | "jwt" | "hmac"))
    };
    let has_login = url.password().is_some() || !url.username().is_empty();
    has_login || url.query_pairs().any(|(name, _)| is_credential(&name.to_lowercase()))
}

impl Client {
    pub fn has_s3_keys(&self) -> bool {
        self.s3_keys.is_some()
    }

    /// The upstream's credential, if `url` is entitled to it.
    pub(super) async fn credential_for(
        &self,
        upstream: &Upstream,
        url: &Url,
        access: &Access,
        is_file: bool,
    ) -> Result<HeaderMap> {
        if let Some(s3) = &access.s3 {
            // A command's keys are its user's, whose own client would sign with them too.
            let may_sign = upstream.is_personal || upstream.auth_hosts.matches(url);
            return s3.sign(url, self.s3_keys.as_ref().filter(|_| may_sign));
        }
        let own =
            access.headers.as_ref().filter(|(link, _)| link.reveal().origin() == url.origin());
        let mut headers = own.map(|(_, headers)| headers.clone()).unwrap_or_default();
        if headers.contains_key(AUTHORIZATION) {
            return Ok(headers);
        }
        if let Some(own) = super::personal::authorization(upstream, url, access, is_file).await?
            && !(is_file && is_presigned(url, is_file))
        {
            headers.insert(AUTHORIZATION, sensitive(upstream, own.reveal())?);
            return Ok(headers);
        }
        let entitled = url.origin() == upstream.url.reveal().origin()
            || access.is_service(url)
            || access.is_entitled(url)
            || upstream.auth_hosts.matches(url);
        // A query that the operator wrote into the upstream's own URL does not replace its `auth`.
        let queries = url.query().zip(upstream.url.reveal().query());
        let is_as_configured = queries.is_some_and(|(query, own)| query.starts_with(own));
        let entitled = entitled && (is_as_configured || !is_presigned(url, is_file));
        let Some(credential) = upstream.credential.as_ref().filter(|_| entitled) else {
            return Ok(headers);
        };
        let authorization = match credential {
            Credential::Bearer(token) => format!("Bearer {}", token.current().await),
            Credential::Basic { username, password } => {
                basic(&username.current().await, &password.current().await)
            }
            Credential::Header { name, value } => {
                headers.insert(name, sensitive(upstream, &value.current().await)?);
                return Ok(headers);
            }
            Credential::ApiKey(key) => {
                let key = key.current().await;
                // Celerity has two dialects. A registry that follows its documentation reads the
                // key from the header that discovery names, and one built for its CLI reads a
                // bearer token, so both are sent.
                if let Some(name) =
                    access.api_key_header.as_ref().filter(|_| !is_file || access.is_service(url))
                {
                    headers.insert(name, sensitive(upstream, &key)?);
                }
                match key.split_once(':') {
                    _ if !is_file || access.download_auth == DownloadAuth::Bearer => {
                        format!("Bearer {key}")
                    }
                    Some((username, password)) => basic(username, password),
                    None => format!("Basic {key}"),
                }
            }
            Credential::OAuth2 { client_id, client_secret, token_url } => {
                // Discovery itself is read without a token, because it names the endpoint.
                let Some(endpoint) = token_url.as_ref().or(access.token_url.as_ref()) else {
                    return Ok(headers);
                };
                let mut token = self.state(upstream).token.lock().await;
                let current = match token.take().filter(|token| self.clock.now() < token.renew_at) {
                    Some(usable) => usable,
                    None => {
                        let id = client_id.current().await;
                        let secret = client_secret.current().await;
                        let fetch =
                            self.fetch_token(upstream, endpoint, token_url.is_some(), &id, &secret);
                        let failed = |error: Error| error.about("cannot get an OAuth2 token");
                        Box::pin(fetch).await.map_err(failed)?
                    }
                };
                format!("Bearer {}", token.insert(current).value.reveal())
            }
        };
        let authorization = match authorization.strip_prefix("Bearer ") {
            Some(token) if access.token_as_password => basic(TOKEN_USER, token),
            _ => authorization,
        };
        if !headers.contains_key(AUTHORIZATION) {
            headers.insert(AUTHORIZATION, sensitive(upstream, &authorization)?);
        }
        Ok(headers)
    }

    async fn fetch_token(
        &self,
        upstream: &Upstream,
        endpoint: &Link,
        configured: bool,
        id: &str,
        secret: &str,
    ) -> Result<Token> {
        let escape =
            |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        let id = escape(id);
        let secret = escape(secret);
        let request = |form: String| {
            let mut request = Request::json(endpoint.clone(), &Access::default())
                .with(CONTENT_TYPE, "application/x-www-form-urlencoded");
            request.access.service = Some(endpoint.clone());
            request.body = form.into();
            Request { method: Method::POST, anonymous: true, configured, ..request }
        };
        let mut in_header = request("grant_type=client_credentials".to_owned());
        in_header.headers.insert(AUTHORIZATION, sensitive(upstream, &basic(&id, &secret))?);
        let mut response = self.follow(upstream, &in_header).await?;
        if matches!(response.status.as_u16(), 400 | 401 | 403) {
            let form =
                format!("grant_type=client_credentials&client_id={id}&client_secret={secret}");
            response = self.follow(upstream, &request(form)).await?;
        }
        if !response.status.is_success() {
            return Err(response.status_error(self.clock.now()));
        }
        let answer: Object = json::parse(&response.small_body().await?)?;
        let value = json::string(&answer, "access_token").ok_or_else(|| {
            Error::upstream(format!("{endpoint} answered without an `access_token`"))
        })?;
        let expires_in = answer.get("expires_in");
        let seconds =
            expires_in.and_then(|value| value.as_u64().or_else(|| value.as_str()?.parse().ok()));
        let lifetime = Duration::from_secs(seconds.unwrap_or(3600));
        let margin = (lifetime / 10).min(Duration::from_secs(60));
        Ok(Token { value: Secret::new(value), renew_at: self.clock.now() + (lifetime - margin) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_presigned_url_is_known_by_its_query() {
        let judge = |query: &str| {
            let url = format!("https://a.example/m.zip?{query}").parse().unwrap();
            [false, true].map(|is_file| is_presigned(&url, is_file))
        };
        for query in [
            "X-Amz-Signature=a",
            "x-goog-signature=a",
            "sv=1&sig=a",
            "Expires=1&Signature=a",
            "temp_url_sig=a",
        ] {
            assert_eq!(judge(query), [true, true], "{query}");
        }
        for query in ["token=a", "__token__=a", "page_token=a"] {
            assert_eq!(judge(query), [false, true], "{query}");
        }
        assert_eq!(judge("design=a&ref=signature"), [false, false]);
    }
}
