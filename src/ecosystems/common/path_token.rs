//! A token in a URL's path, for a client that cannot send one to the mirror alone in a header.
//!
//! It stands between `/~token/` and `/~/`. The end is marked because a token may have slashes in
//! it, and may be longer than any segment.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use crate::base::secret::Secret;
use crate::verify::Digest;

const START: &str = "/~token/";
const END: &str = "/~";

/// What goes after the mirror's URL, and before the route.
pub fn prefix(token: &str) -> String {
    format!("{START}{token}{END}")
}

/// A token's stand-in for paths, which opens the routes of one ecosystem and nothing else. Clients
/// print their URLs in errors, and the token cannot be worked out from this.
pub fn narrowed(token: &Secret, ecosystem: &str) -> Secret {
    Secret::new(Digest::of(format!("{ecosystem} {}", token.reveal())).to_string())
}

/// A token without the slashes that a client drops when it tidies a path.
pub fn tidied(token: &str) -> String {
    token.split('/').filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/")
}

/// What is before the token, the token, and what is after its end if it has one.
fn parts(path: &str) -> Option<(&str, &str, Option<&str>)> {
    let (before, rest) = path.split_once(START)?;
    let is_end = |after: &&str| {
        after.strip_prefix(END).is_some_and(|on| on.is_empty() || on.starts_with('/'))
    };
    let end = rest.match_indices(END).find_map(|(at, _)| {
        let (token, after) = rest.split_at(at);
        Some((token, Some(after).filter(is_end)?.strip_prefix(END)))
    });
    let (token, after) = end.unwrap_or((rest, None));
    Some((before, token, after))
}

/// Takes the token out of a path that is still percent-encoded.
pub fn split(path: &str) -> (Cow<'_, str>, Option<Secret>) {
    match parts(path) {
        Some((before, token, Some(after))) => {
            let token = tidied(&percent_decode_str(token).decode_utf8_lossy());
            (format!("{before}{after}").into(), Some(Secret::new(token)))
        }
        _ => (path.into(), None),
    }
}

/// The path as a log may show it. If the token's end is missing, all the rest may be secret.
pub fn masked(path: &str) -> Cow<'_, str> {
    match parts(path) {
        Some((before, _, Some(after))) => format!("{before}{}{after}", prefix("…")).into(),
        Some((before, _, None)) => format!("{before}{START}…").into(),
        None => path.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_taken_out_whatever_it_holds() {
        for (written, meant) in
            [("a", "a"), ("/a//b+=", "a/b+="), ("a%3Fb", "a?b"), ("a/~b", "a/~b")]
        {
            let path = format!("/c/team{}/x/", prefix(written));
            assert_eq!(split(&path), ("/c/team/x/".into(), Some(Secret::new(meant))));
            assert_eq!(masked(&path), "/c/team/~token/…/~/x/");
        }
        assert_eq!(split("/git/host/~token/a"), ("/git/host/~token/a".into(), None));
        assert_eq!(masked("/~token/secret/x"), "/~token/…");
    }
}
