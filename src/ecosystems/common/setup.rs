//! What a user pastes to point a client at the mirror. `client-config` and the set-up page show it.

use futures_util::future::BoxFuture;

use crate::base::secret::Secret;
use crate::mirror::Mirror;
use crate::service::lookup::Lookup;

/// What a printed set-up has where the user is to put their token.
pub const TOKEN_PLACEHOLDER: &str = "YOUR_MIRROR_TOKEN";

pub struct ClientSetup {
    /// The argument of `client-config`.
    pub name: &'static str,
    /// Its line in that command's help.
    pub help: &'static str,
    /// Its heading on the set-up page.
    pub title: &'static str,
    /// Set if the client accepts only https: the warning for when it is given http.
    pub if_not_https: Option<&'static str>,
    /// The client cannot be given a path, so only a `Host` can choose its context.
    pub needs_own_host: bool,
    /// Set if `serve` should suggest it on starting: the client's name, and the file to add it to.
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
    /// The token that is to be filled in, if the user has named one.
    pub token: Option<&'a Secret>,
    /// The mirror asks its clients for a token.
    pub needs_token: bool,
    /// The mirror's other contexts, as far as the reader may be told of them.
    pub other_contexts: &'a [String],
}

impl<'a> Destination<'a> {
    pub fn new(mirror: &'a Mirror, lookup: &'a Lookup, base: &'a str) -> Destination<'a> {
        let needs_token = mirror.config.auth.is_some();
        Destination { mirror, lookup, base, token: None, needs_token, other_contexts: &[] }
    }

    /// The scheme, the host and the path of the URL. The path may be empty.
    pub fn parts(self) -> (&'a str, &'a str, &'a str) {
        let (scheme, rest) = self.base.split_once("://").unwrap_or(("http", self.base));
        let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        (scheme, host, path)
    }

    /// `text` if the mirror asks clients for a token, and else nothing.
    pub fn if_auth(self, text: &str) -> &str {
        if self.needs_token { text } else { "" }
    }
}
