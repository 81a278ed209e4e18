//! The snippets that point clients at the mirror, as `client-config` and the set-up page show them.

use futures_util::future::BoxFuture;

use crate::base::Secret;
use crate::mirror::Mirror;
use crate::service::Lookup;

/// Marks where users must put their own token in a printed snippet.
pub const TOKEN_PLACEHOLDER: &str = "YOUR_MIRROR_TOKEN";

pub struct ClientSetup {
    /// The argument of `client-config`.
    pub name: &'static str,
    /// The client's description in the help of `client-config`.
    pub help: &'static str,
    /// The client's heading on the set-up page.
    pub title: &'static str,
    /// For a client that accepts only https: the warning to show when the mirror's URL is http.
    pub http_warning: Option<&'static str>,
    /// The client's setting cannot hold a path, so only the `Host` header can select a context.
    pub needs_own_host: bool,
    /// Set if `serve` suggests this snippet at start-up: the client's name, and the file to edit.
    pub quick_start: Option<(&'static str, &'static str)>,
    pub snippet: for<'a> fn(Destination<'a>) -> BoxFuture<'a, String>,
}

/// The context that a client is to be pointed at.
#[derive(Clone, Copy)]
pub struct Destination<'a> {
    pub mirror: &'a Mirror,
    pub lookup: &'a Lookup,
    /// The context's URL, with no final slash.
    pub base: &'a str,
    /// The token to write into the snippet, if the user has named one.
    pub token: Option<&'a Secret>,
    /// The mirror asks its clients for a token.
    pub needs_token: bool,
    /// The names of the mirror's other contexts that the reader is allowed to see.
    pub other_contexts: &'a [String],
    /// If not empty, git's rules cover only these hosts, each with the start of a path.
    pub git_prefixes: &'a [(String, String)],
}

impl<'a> Destination<'a> {
    pub fn new(mirror: &'a Mirror, lookup: &'a Lookup, base: &'a str) -> Destination<'a> {
        let needs_token = mirror.config.auth.is_some();
        Destination {
            mirror,
            lookup,
            base,
            token: None,
            needs_token,
            other_contexts: &[],
            git_prefixes: &[],
        }
    }

    /// The scheme, the host and the path of the URL. The path may be empty.
    pub fn parts(self) -> (&'a str, &'a str, &'a str) {
        let (scheme, rest) = self.base.split_once("://").unwrap_or(("http", self.base));
        let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        (scheme, host, path)
    }

    /// Returns `text` if the mirror requires a token, and an empty string otherwise.
    pub fn if_auth(self, text: &str) -> &str {
        if self.needs_token { text } else { "" }
    }
}
