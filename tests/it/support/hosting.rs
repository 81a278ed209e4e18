//! What hosting sites add to git's own server: logins, throttling and LFS.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::git::GitServer;
use super::origin::{Asked, Script};

/// The two ways in which GitHub refuses a stranger who has cloned too much.
#[derive(Clone, Copy, Debug)]
pub enum Refusal {
    Challenge,
    ErrorPacket,
}

pub fn basic(user: &str, password: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}")))
}

/// The passwords in a request's Basic logins.
pub fn passwords(asked: &Asked) -> Vec<String> {
    let password = |value: &http::HeaderValue| {
        let (scheme, encoded) = value.to_str().ok()?.split_once(' ')?;
        let pair =
            BASE64_STANDARD.decode(encoded).ok().filter(|_| scheme.to_lowercase() == "basic")?;
        Some(String::from_utf8(pair).ok()?.split_once(':')?.1.to_owned())
    };
    asked.headers.get_all("authorization").iter().filter_map(password).collect()
}

fn challenge() -> Script {
    Script::status(401).header("www-authenticate", "Basic realm=\"git\"")
}

impl GitServer {
    /// Lists refs for anyone, but takes a POST only with `token` as a password.
    pub fn throttle(&self, refusal: Refusal, token: &'static str) {
        self.origin.handle(move |asked| {
            (asked.method == "POST" && passwords(asked) != [token]).then(|| match refusal {
                Refusal::Challenge => challenge(),
                Refusal::ErrorPacket => Script::bytes("0018ERR Please sign in.\n")
                    .header("content-type", "application/x-git-upload-pack-result"),
            })
        });
    }

    /// Asks a stranger to log in, and tells any other token than `token` that there is nothing.
    pub fn make_private(&self, token: &'static str) {
        self.origin.handle(move |asked| match &passwords(asked)[..] {
            [] => Some(challenge()),
            [given] if given == token => None,
            [_] => Some(
                Script { status: 404, ..Script::bytes("Repository not found.") }
                    .header("content-type", "text/plain"),
            ),
            _ => Some(Script::status(400)),
        });
    }
}
