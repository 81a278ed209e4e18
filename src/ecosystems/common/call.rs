//! The request that the server hands to an ecosystem, and the reply that it gets back.

use bytes::Bytes;
use futures_util::stream::BoxStream;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;

use crate::artifacts::{Artifact, ArtifactReader, Description};
use crate::base::{Error, Result, blocking_limited};
use crate::mirror::Mirror;
use crate::service::{Lookup, Name};

pub struct Call<'a> {
    pub mirror: &'a Mirror,
    pub lookup: Lookup,
    pub urls: Urls,
    pub method: &'a Method,
    pub query: &'a str,
    pub headers: &'a HeaderMap,
    /// Empty unless the route accepts a body.
    pub body: Bytes,
}

impl Call<'_> {
    /// The first non-empty value of a query parameter.
    pub fn parameter(&self, name: &str) -> Option<String> {
        let mut pairs = url::form_urlencoded::parse(self.query.as_bytes());
        let (_, value) = pairs.find(|(key, value)| key == name && !value.is_empty())?;
        Some(value.into_owned())
    }

    /// The file of one release and variant. `version` must be in its canonical spelling.
    pub async fn artifact(&self, name: &Name, version: &str, variant: &str) -> Result<Artifact> {
        let Call { mirror, lookup, .. } = self;
        Ok(mirror.registry.release_with(lookup, name, version, variant).await?.artifact(variant))
    }

    pub async fn describe(&self, file: &Artifact) -> Result<Description> {
        self.mirror.artifacts.describe(&self.lookup, file).await
    }
}

pub type LinkSigner = Box<dyn Fn(&str) -> String + Send + Sync>;

/// Builds URLs that lead back to the mirror, in this request's context.
pub struct Urls {
    /// The context's absolute URL, with no final slash.
    pub base: String,
    /// Set when `auth` is on. Signs a path, giving a token that grants access to that file or, if
    /// the path ends in a slash, to everything in that folder.
    pub sign: Option<LinkSigner>,
}

const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'+').remove(b':');

fn escape(segments: &[&str]) -> String {
    segments.iter().map(|segment| format!("/{}", utf8_percent_encode(segment, ESCAPED))).collect()
}

impl Urls {
    /// A URL that the client will send its credential to.
    pub fn api(&self, segments: &[&str]) -> String {
        format!("{}{}", self.base, escape(segments))
    }

    /// A URL that works without a credential.
    pub fn file(&self, segments: &[&str]) -> String {
        self.signed(segments, "")
    }

    /// A URL under which every file works without a credential.
    pub fn folder(&self, segments: &[&str]) -> String {
        self.signed(segments, "/")
    }

    fn signed(&self, segments: &[&str], suffix: &str) -> String {
        let Some(sign) = &self.sign else { return self.api(segments) };
        format!("{}/link/{}{}", self.base, sign(&(segments.join("/") + suffix)), escape(segments))
    }

    /// Splits the base URL into its host and its path. The path may be empty.
    pub fn host_and_path(&self) -> (&str, &str) {
        let rest = self.base.split_once("://").map_or(self.base.as_str(), |(_, rest)| rest);
        rest.split_at(rest.find('/').unwrap_or(rest.len()))
    }
}

pub enum Reply {
    Document(Document),
    /// An artifact, and a function that infers its media type from its first bytes.
    File(ArtifactReader, fn(&[u8]) -> &'static str),
    /// A download that is generated for this request, so it has no digest and ignores `Range`.
    Stream {
        media_type: &'static str,
        size: Option<u64>,
        chunks: BoxStream<'static, Result<Bytes>>,
    },
}

/// A response whose whole body is in memory.
pub struct Document {
    pub status: StatusCode,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub body: Bytes,
    /// The client treats the body as a file, as with a checksum list. The server then never
    /// compresses the body, and honours `Range`.
    pub is_verbatim: bool,
    /// Set for a refusal that the protocol sends with a success status, to be logged and counted.
    pub refusal: Option<Error>,
}

impl Document {
    pub fn new(content_type: &'static str, body: impl Into<Bytes>) -> Document {
        let headers = vec![(http::header::CONTENT_TYPE, HeaderValue::from_static(content_type))];
        let body = body.into();
        Document { status: StatusCode::OK, headers, body, is_verbatim: false, refusal: None }
    }

    pub fn json(value: &impl Serialize) -> Result<Document> {
        let body = serde_json::to_vec(value)
            .map_err(|cause| Error::internal(format!("cannot encode the answer: {cause}")))?;
        Ok(Document::new("application/json", body))
    }
}

impl Reply {
    pub fn json(value: &impl Serialize) -> Result<Reply> {
        Document::json(value).map(Reply::Document)
    }

    /// Builds a large document on a blocking thread, so that it does not stall other requests.
    pub async fn render(make: impl FnOnce() -> Result<Document> + Send + 'static) -> Result<Reply> {
        blocking_limited(make).await.map(Reply::Document)
    }

    pub fn verbatim(content_type: &'static str, body: impl Into<Bytes>) -> Reply {
        Reply::Document(Document { is_verbatim: true, ..Document::new(content_type, body) })
    }

    pub fn archive(download: ArtifactReader) -> Reply {
        Reply::File(download, |magic| match magic {
            b"PK" => "application/zip",
            [0x1F, 0x8B] => "application/gzip",
            _ => "application/octet-stream",
        })
    }
}
