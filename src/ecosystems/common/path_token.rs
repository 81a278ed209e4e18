//! A token in a URL's path, for a client that cannot send a header to the mirror alone.
//!
//! The path looks like `/c/team/~token/TOKEN/~/ROUTE`. The token needs an end marker because it may
//! contain slashes, and may be longer than a path segment is allowed to be.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use crate::base::Secret;
use crate::verify::Digest;

const START: &str = "/~token/";
const END: &str = "/~";
const END_AND_SLASH: &str = "/~/";

/// The path segments that carry `token`. They go between the mirror's URL and the route.
pub fn prefix(token: &str) -> String {
    format!("{START}{token}{END}")
}

/// Derives from `token` a weaker token that opens only the routes of one ecosystem. Clients print
/// their URLs in errors, and the real token cannot be recovered from the derived one.
pub fn scoped(token: &Secret, ecosystem: &str) -> Secret {
    Secret::new(Digest::of(format!("{ecosystem} {}", token.reveal())).to_string())
}

/// Drops leading, trailing and repeated slashes, as a client does when it normalises a path.
pub fn normalised(token: &str) -> String {
    token.split('/').filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/")
}

/// Splits a path into (before, token, after). `after` is `None` if the end marker is missing.
fn split_at_token(path: &str) -> Option<(&str, &str, Option<&str>)> {
    let (before, rest) = path.split_once(START)?;
    let end = rest.find(END_AND_SLASH).or(rest.strip_suffix(END).map(str::len));
    let (token, after) = rest.split_at(end.unwrap_or(rest.len()));
    Some((before, token, after.strip_prefix(END)))
}

/// Returns a percent-encoded path without its token, and the decoded token if there is one.
pub fn split(path: &str) -> (Cow<'_, str>, Option<Secret>) {
    match split_at_token(path) {
        Some((before, token, Some(after))) => {
            let token = normalised(&percent_decode_str(token).decode_utf8_lossy());
            (format!("{before}{after}").into(), Some(Secret::new(token)))
        }
        _ => (path.into(), None),
    }
}

/// Hides the token, for logs. Without an end marker, the whole rest of the path is hidden.
pub fn masked(path: &str) -> Cow<'_, str> {
    match split_at_token(path) {
        Some((before, _, Some(after))) => format!("{before}{}{after}", prefix("…")).into(),
        Some((before, _, None)) => format!("{before}{START}…").into(),
        None => path.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_extracted_and_masked_whatever_characters_it_has() {
        for (written, expected) in
            [("a", "a"), ("/a//b+=", "a/b+="), ("a%3Fb", "a?b"), ("a/~b", "a/~b")]
        {
            let path = format!("/c/team{}/x/", prefix(written));
            assert_eq!(split(&path), ("/c/team/x/".into(), Some(Secret::new(expected))));
            assert_eq!(masked(&path), "/c/team/~token/…/~/x/");
        }
        assert_eq!(split("/git/host/~token/a"), ("/git/host/~token/a".into(), None));
        assert_eq!(masked("/~token/secret/x"), "/~token/…");
    }
}
