//! Running git against an upstream, and the URLs and revisions that it may be given.

mod attributes;
mod job;
mod process;
mod remote;
mod tree;
pub mod user;
pub mod wire;

use url::Url;

pub use super::client::LONGEST_CLONE;
pub use job::{CloneJob, Repository};
pub use process::{Git, too_large};
pub use tree::{MOST_REPOSITORIES, Resolved, list, locate_submodules};

use crate::base::error::Result;

/// Hosting sites tell git from a browser by the start of this. To a browser, they show a page or a
/// 404 for a repository that is named without `.git`.
pub const USER_AGENT: &str = concat!("git/2 (plugmirror/", env!("CARGO_PKG_VERSION"), ")");

pub fn is_commit(revision: &str) -> bool {
    revision.len() == 40 && revision.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Whether `text` is safe to give git as a revision: it cannot be read as an option on a command
/// line, or as special syntax in a refspec.
pub fn is_revision(text: &str) -> bool {
    let plain = |c: char| c.is_alphanumeric() || "-_./+@=".contains(c);
    !text.is_empty()
        && text.len() <= 255
        && !text.starts_with(['-', '+', '/'])
        && !text.contains("..")
        && text.chars().all(plain)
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
        return Err(format!(
            "git over `{}` is not supported; only https, http and ssh are",
            url.scheme()
        ));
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
