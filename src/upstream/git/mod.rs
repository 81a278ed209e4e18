//! Running git against an upstream, and the URLs and revisions that it may be given.

mod job;
mod logins;
mod process;
mod remote;
pub mod user;
pub mod wire;

use url::Url;

pub use super::client::CLONE_TIMEOUT;
pub use job::{CloneJob, Repository};
pub use logins::logins;
pub use process::{Git, MAX_OUTPUT_SIZE, REFUSED_IN_BAND, too_large};
pub use remote::{discover_refs, ref_discovery_request};

use crate::base::{Link, Result, authority};

pub const ECOSYSTEM_NAME: &str = "git";

/// Hosting sites tell git from a browser by the start of this. To a browser, they show a page or a
/// 404 for a repository that is named without `.git`.
pub const USER_AGENT: &str = concat!("git/2 (plugmirror/", env!("CARGO_PKG_VERSION"), ")");

/// Whether it is a whole object id, which may also be an annotated tag's.
pub fn is_commit(revision: &str) -> bool {
    matches!(revision.len(), 40 | 64) && revision.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Whether `text` is a ref's name or an id. Such a text cannot be read as an option on a command
/// line, or as special syntax in a refspec.
pub fn is_revision(text: &str) -> bool {
    is_expression(text) && !text.contains(['~', '^']) && !text.contains("@{") && text != "@"
}

/// Like [`is_revision`], but it may also lead from one commit to another, as `main~2` does. Only a
/// local repository can resolve such an expression.
pub fn is_expression(text: &str) -> bool {
    let is_special = |c: char| c.is_control() || " :?*[\\".contains(c);
    !text.is_empty()
        && text.len() <= 255
        && !text.starts_with(['-', '+', '/', '^'])
        && !text.contains("..")
        && !text.contains(is_special)
}

/// Like [`parse_url`], but also for git's own protocol.
pub fn parse_any_url(text: &str) -> Result<Url, String> {
    let Some(rest) = text.strip_prefix("git://") else { return parse_url(text) };
    let mut url = parse_url(&format!("ssh://{rest}"))?;
    url.set_scheme("git").map(|()| url).map_err(|()| "it is not a valid git URL".to_owned())
}

/// Reads an https, http or ssh URL, also in the form `user@host:path`.
pub fn parse_url(text: &str) -> Result<Url, String> {
    let scp_like = text.split_once(':').filter(|(host, path)| {
        host.contains('@') && !host.contains('/') && !path.starts_with("//")
    });
    let url = match scp_like {
        Some((host, path)) => Url::parse(&format!("ssh://{host}/{}", path.trim_start_matches('/'))),
        None => Url::parse(text),
    };
    let url = url.map_err(|cause| format!("it is not a valid git URL ({cause})"))?;
    if !matches!(url.scheme(), "https" | "http" | "ssh") {
        let scheme = url.scheme();
        return Err(format!("git over `{scheme}` is not supported; only https, http and ssh are"));
    }
    let plain = |part: &str| {
        !part.starts_with('-')
            && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:[]".contains(c))
    };
    let host = url.host_str().filter(|host| !host.is_empty());
    if !host.is_some_and(plain) || (url.scheme() == "ssh" && !plain(url.username())) {
        return Err("its host or user is not a plain name".to_owned());
    }
    Ok(url)
}

/// A repository's URL in a form that may be stored: `https://HOST[:PORT]/PATH`, whatever its
/// scheme, and without a login or a query.
pub fn public_address(link: &Link) -> String {
    let url = link.reveal();
    let address = authority(url);
    let usual_port = if url.scheme() == "ssh" { ":22" } else { ":9418" };
    format!("https://{}{}", address.strip_suffix(usual_port).unwrap_or(&address), url.path())
}
