//! A request to an upstream, and how it is to be authenticated.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use url::Url;

use super::s3::S3Access;
use crate::base::Link;

#[derive(Clone, Debug)]
pub struct Request {
    pub link: Link,
    pub method: Method,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub access: Access,
    /// An archive or its checksums, which some registries authenticate differently.
    pub is_file: bool,
    /// Part of a fill, which has taken a [`Client::download_slot`] and so never holds up documents.
    pub is_bulk: bool,
    /// The upstream's configured credential is not sent with this request.
    pub anonymous: bool,
    /// The operator wrote this very URL, so the guard trusts its origin.
    pub configured: bool,
}

impl Request {
    pub fn get(link: Link) -> Request {
        Request {
            link,
            method: Method::GET,
            headers: HeaderMap::new(),
            body: Bytes::new(),
            access: Access::default(),
            is_file: false,
            is_bulk: false,
            anonymous: false,
            configured: false,
        }
    }

    pub fn json(link: Link, access: &Access) -> Request {
        Request { access: access.clone(), ..Request::get(link) }
            .with(header::ACCEPT, "application/json")
    }

    pub fn file(link: Link, access: &Access) -> Request {
        Request { access: access.clone(), is_file: true, ..Request::get(link) }
    }

    /// A value that cannot be a header is left out.
    pub fn with(mut self, name: HeaderName, value: &str) -> Request {
        if let Ok(value) = HeaderValue::from_str(value) {
            self.headers.insert(name, value);
        }
        self
    }
}

/// What an upstream's discovery document says about where and how its credential is sent.
#[derive(Clone, Debug, Default)]
pub struct Access {
    pub service: Option<Link>,
    pub api_key_header: Option<HeaderName>,
    pub token_url: Option<Link>,
    pub download_auth: DownloadAuth,
    /// A bearer token is sent as a Basic password, which is the only form that some git hosts take.
    pub token_as_password: bool,
    /// A file for whose host upstream has asked that its credential be sent.
    pub entitled: Option<Link>,
    /// Headers that go only to this link's origin. An `Authorization` among them replaces the
    /// upstream's credential.
    pub headers: Option<(Link, HeaderMap)>,
    /// The request is for an object in S3, and is signed rather than given the credential.
    pub s3: Option<Arc<S3Access>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DownloadAuth {
    #[default]
    Bearer,
    Basic,
}

impl Access {
    pub fn is_service(&self, url: &Url) -> bool {
        self.service.as_ref().is_some_and(|service| service.reveal().origin() == url.origin())
    }

    pub fn is_entitled(&self, url: &Url) -> bool {
        self.entitled.as_ref().is_some_and(|file| file.reveal().origin() == url.origin())
    }
}

/// The value of an `Authorization` header.
pub(super) fn basic(username: &str, password: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(format!("{username}:{password}")))
}
