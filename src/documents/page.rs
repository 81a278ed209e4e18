//! A whole response from upstream, and how it is parsed.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde::de::DeserializeOwned;

use crate::base::json::{Entries, Limit, Object};
use crate::base::{Link, Result, Time, blocking, blocking_limited};
use crate::config::Upstream;
use crate::upstream::{BASE, Permits, Response};

/// A body up to this size does not queue behind large ones to be parsed.
const MAX_UNQUEUED_SIZE: usize = 32 << 10;

/// While a page exists it counts towards its upstream's `concurrency`. So parse it or drop it
/// before asking for another, or the two could wait for each other.
pub struct Page {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// The URL of the response, after redirects.
    pub link: Link,
    /// Another plugmirror made the response.
    pub is_from_a_mirror: bool,
    pub limit: Limit,
    _permits: Permits,
}

impl Page {
    pub(super) async fn read(mut response: Response, max_size: u64) -> Result<Page> {
        let body = response.document(max_size).await?;
        let permits = std::mem::take(&mut response.permits);
        let limit = Limit::for_documents_of(max_size);
        Ok(Page { limit, _permits: permits, ..Page::detached(response, body) })
    }

    /// A small page, which does not count towards its upstream's `concurrency`.
    pub(super) fn detached(response: Response, body: Bytes) -> Page {
        let is_from_a_mirror = response.is_from_a_mirror();
        let Response { status, headers, link, .. } = response;
        let limit = Limit::for_documents_of(0);
        Page { status, headers, body, link, is_from_a_mirror, limit, _permits: Permits::default() }
    }

    /// Points the links in a parent's response at the address where this mirror reaches the parent.
    /// A parent writes its `public_url` into links, and a child beside it may be unable to reach
    /// that URL.
    pub(super) async fn at_address_of(mut self, parent: &Upstream) -> Result<Page> {
        let url = parent.url.reveal();
        let own = url.origin().ascii_serialization() + url.path().trim_end_matches('/');
        let Some(public) = self.header(BASE).filter(|public| *public != own) else {
            return Ok(self);
        };
        // A signed link, or one of the ecosystem's own routes. Other text may name the parent too.
        let swaps = ["link", parent.ecosystem.unwrap_or("link")]
            .map(|root| (format!("{public}/{root}/"), format!("{own}/{root}/")));
        blocking(move || {
            for (public, own) in swaps {
                for value in self.headers.values_mut() {
                    if let Some(rest) = value.as_bytes().strip_prefix(public.as_bytes()) {
                        *value = HeaderValue::from_bytes(&[own.as_bytes(), rest].concat())
                            .unwrap_or(value.clone());
                    }
                }
                if let Ok(text) = std::str::from_utf8(&self.body)
                    && text.contains(&public)
                {
                    self.body = text.replace(&format!("\"{public}"), &format!("\"{own}")).into();
                }
            }
            Ok(self)
        })
        .await
    }

    /// Parses the body as JSON and validates it, off the async threads.
    pub async fn parse<Wire: DeserializeOwned, T: Send + 'static>(
        self,
        validate: impl FnOnce(Wire, &Link) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.interpret(|page| validate(page.limit.parse(&page.body)?, &page.link)).await
    }

    /// Like [`Page::parse`], for a body with a long list at `path`. In `Rest`, the list is null.
    pub async fn parse_list<Rest: DeserializeOwned, T: Send + 'static>(
        self,
        path: &'static [&'static str],
        validate: impl FnOnce(Rest, Entries, &Link) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.interpret(move |page| {
            let (rest, entries) = page.limit.split(&std::mem::take(&mut page.body), path)?;
            validate(rest, entries, &page.link)
        })
        .await
    }

    /// The body as a JSON object, or an empty object if it is anything else. Blocks.
    pub fn object(&self) -> Object {
        self.limit.parse(&self.body).unwrap_or_default()
    }

    pub(super) async fn interpret<T: Send + 'static>(
        mut self,
        read: impl FnOnce(&mut Page) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let is_small = self.body.len() <= MAX_UNQUEUED_SIZE;
        let work = move || {
            read(&mut self).map_err(|error| error.about(format!("bad answer from {}", self.link)))
        };
        if is_small { blocking(work).await } else { blocking_limited(work).await }
    }

    pub fn header(&self, name: header::HeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Like [`Page::header`], for a value that may be more than ASCII. An empty one counts as none.
    pub fn text_of(&self, name: header::HeaderName) -> Option<String> {
        let value = self.headers.get(name).filter(|value| !value.is_empty())?;
        Some(String::from_utf8_lossy(value.as_bytes()).into_owned())
    }

    pub fn modified(&self) -> Option<Time> {
        Time::parse_http(self.header(header::LAST_MODIFIED)?)
    }
}
