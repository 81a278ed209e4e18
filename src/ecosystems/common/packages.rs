//! The rules of one kind of package that commands such as `prefetch` need, beyond its [`Protocol`].

use futures_util::future::BoxFuture;

use crate::base::{Reference, Result};
use crate::mirror::Mirror;
use crate::registry::{Protocol, Release};
use crate::service::{Lookup, Name, VersionEntry};

pub struct Packages {
    pub protocol: &'static Protocol,
    /// Validates a name, given as its scope and its path.
    pub name: fn(Option<&str>, &str) -> Result<Name>,
    /// Whether the client skips this version unless the user asks for exactly that version.
    pub is_yanked: fn(&VersionEntry) -> bool,
    /// The client falls back to a prerelease when no stable version matches.
    pub takes_prereleases: bool,
    /// Returns the client's own way to choose a version for this constraint (`*` means any
    /// version), or `None` if the mirror's default rule applies.
    pub client_rule: fn(&str) -> Option<VersionPicker>,
    /// Caches the other documents that a client requests when it installs these variants of a
    /// release, such as icons. Returns the packages that the release depends on.
    pub read_related: Companions,
}

/// Chooses a version as a client would, given a constraint and the versions in upstream's order.
pub type VersionPicker = for<'a> fn(&str, &[&'a str]) -> Option<&'a str>;

type Companions = for<'a> fn(
    &'a Mirror,
    &'a Lookup,
    &'a Release,
    &'a [String],
) -> BoxFuture<'a, Result<Vec<Reference>>>;
