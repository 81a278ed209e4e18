//! What commands need to know about a kind of package, beyond what the registry does.

use futures_util::future::BoxFuture;

use crate::base::error::Result;
use crate::base::reference::Reference;
use crate::mirror::Mirror;
use crate::registry::{Protocol, Release};
use crate::service::lookup::Lookup;
use crate::service::package::{Name, VersionEntry};

pub struct Packages {
    pub protocol: &'static Protocol,
    /// Checks a name, given its scope.
    pub name: fn(Option<&str>, &str) -> Result<Name>,
    /// A release has one file for each platform.
    pub has_platforms: bool,
    /// Whether its client passes over this version unless it is asked for exactly.
    pub is_yanked: fn(&VersionEntry) -> bool,
    /// Its client takes a prerelease when no other version fits.
    pub takes_prereleases: bool,
    /// Its client's own way to choose, for a reference's constraint that the client has a rule for.
    /// The text is `*` for any version.
    pub client_rule: fn(&str) -> Option<Pick>,
    /// Reads all else that a client asks for when it installs these variants of a release.
    /// Returns the packages that the release depends on.
    pub companions: Companions,
}

/// Given a constraint and the versions in upstream's order, this gives the one that the client takes.
pub type Pick = for<'a> fn(&str, &[&'a str]) -> Option<&'a str>;

type Companions = for<'a> fn(
    &'a Mirror,
    &'a Lookup,
    &'a Release,
    &'a [String],
) -> BoxFuture<'a, Result<Vec<Reference>>>;
