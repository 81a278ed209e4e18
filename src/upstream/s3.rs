//! Signs a request for an object in somebody else's S3 bucket.

use http::HeaderMap;
use object_store::aws::{AwsAuthorizer, AwsCredential};
use object_store::client::HttpRequestBody;
use url::Url;

use crate::base::{Error, Link, Result, Secret};
use crate::config::Environment;

#[derive(Debug, PartialEq)]
pub struct S3Access {
    /// The object's URL. A request to any other origin, as after a redirect, is not signed.
    pub object: Link,
    pub region: String,
    /// The keys that came with the object's address.
    pub keys: Option<Keys>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Keys {
    pub id: Secret,
    pub secret: Secret,
    pub token: Option<Secret>,
}

impl Keys {
    pub fn from_environment(environment: &Environment) -> Option<Keys> {
        let get = |name| environment.get(name).map(Secret::new);
        Some(Keys {
            id: get("AWS_ACCESS_KEY_ID")?,
            secret: get("AWS_SECRET_ACCESS_KEY")?,
            token: get("AWS_SESSION_TOKEN"),
        })
    }
}

impl S3Access {
    /// Returns the signature headers for a GET of `url`. The caller passes `mirror_keys` only if
    /// they may be used for `url`'s host, and keys from the object's address take precedence.
    /// Without keys the request is anonymous, which is enough for a public bucket.
    pub(super) fn sign(&self, url: &Url, mirror_keys: Option<&Keys>) -> Result<HeaderMap> {
        let is_the_bucket = url.origin() == self.object.reveal().origin();
        let Some(keys) = self.keys.as_ref().or(mirror_keys).filter(|_| is_the_bucket) else {
            return Ok(HeaderMap::new());
        };
        let credential = AwsCredential {
            key_id: keys.id.reveal().to_owned(),
            secret_key: keys.secret.reveal().to_owned(),
            token: keys.token.as_ref().map(|token| token.reveal().to_owned()),
        };
        let object = &self.object;
        let message = || format!("cannot sign the request for {object}; check its keys and region");
        let failure = || Error::upstream(message());
        // The signer puts the key id, region and token into headers without validating them.
        let parts = [&credential.key_id, &self.region].into_iter().chain(&credential.token);
        if !parts.flat_map(|part| part.bytes()).all(|byte| byte.is_ascii_graphic()) {
            return Err(failure());
        }
        let request = http::Request::get(url.as_str()).body(HttpRequestBody::empty());
        let mut request = request.map_err(|_| failure())?;
        let signer = AwsAuthorizer::new(&credential, "s3", &self.region);
        signer.try_authorize(&mut request, None).map_err(|_| failure())?;
        let mut headers = std::mem::take(request.headers_mut());
        headers.values_mut().for_each(|value| value.set_sensitive(true));
        Ok(headers)
    }
}
