//! The inputs of a clone: the repository, and the credentials and rules for reaching it.

use crate::base::{Link, Secret};
use crate::config::{Environment, Upstream};
use crate::upstream::{Access, Client};

/// A repository, and the branch, tag or commit in it.
#[derive(Clone, Debug)]
pub struct Repository {
    pub link: Link,
    pub revision: Option<String>,
    pub access: Access,
    /// Where a branch and a tag both have the revision's name, the branch is meant.
    pub prefers_branch: bool,
    /// A private key that came with the URL, to use in place of the upstream's.
    pub ssh_key: Option<Secret>,
}

impl Repository {
    /// The default branch of the repository at `link`.
    pub fn at(link: Link, access: Access) -> Repository {
        Repository { link, revision: None, access, prefers_branch: false, ssh_key: None }
    }
}

/// The credential, egress rules and environment under which git reaches a remote.
pub struct CloneJob<'a> {
    pub client: &'a Client,
    pub upstream: &'a Upstream,
    pub environment: &'a Environment,
    /// The `CDN-Loop` header to send.
    pub passed_mirrors: &'a str,
}
