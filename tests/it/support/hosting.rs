//! What hosting sites add to git's own server: logins, throttling and LFS.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::git::GitServer;
use super::origin::{Asked, Origin, Script};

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
    /// Answers LFS batches. As on GitHub, the objects are at `files`, which wants a header that the
    /// answer names. Returns a function that adds an object, and gives its pointer.
    pub fn serve_lfs(&self, files: &Origin) -> impl Fn(&[u8]) -> String + use<> {
        let storage = files.clone();
        files.require("authorization", "RemoteAuth lfs-secret");
        self.origin.handle(move |asked| {
            let request: Value = serde_json::from_slice(&asked.body).ok()?;
            asked.path.strip_suffix(".git/info/lfs/objects/batch")?;
            let mut objects = request["objects"].as_array()?.clone();
            for object in &mut objects {
                let path = format!("/lfs/{}", object["oid"].as_str()?);
                if storage.paths().contains(&path) {
                    let header = json!({"Authorization": "RemoteAuth lfs-secret"});
                    let href = format!("{}{path}", storage.url);
                    object["actions"] = json!({"download": {"href": href, "header": header}});
                } else {
                    object["error"] = json!({"code": 404, "message": "Object does not exist"});
                }
            }
            let answer = Script::json(&json!({"objects": objects}));
            Some(answer.header("content-type", "application/vnd.git-lfs+json"))
        });
        let files = files.clone();
        move |content| {
            let (oid, size) = (super::sha256(content), content.len());
            files.set(&format!("/lfs/{oid}"), Script::bytes(content.to_vec()));
            format!("version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize {size}\n")
        }
    }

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
