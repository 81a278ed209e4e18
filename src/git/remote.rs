//! Where a served repository is: at its upstream, or for a command at the URL that its user gave.

use super::connection::Connection;
use super::dependencies::Dependencies;
use super::names::is_at_a_mirror;
use crate::base::{Link, Result, Secret};
use crate::config::Role;
use crate::service::{Lookup, Package};
use crate::upstream::Access;
use crate::upstream::git::user::{Settings, rewritten};
use crate::upstream::git::{Git, Repository};

/// A repository at one upstream, and how to reach it.
pub struct Remote<'a> {
    pub deps: &'a Dependencies,
    pub lookup: &'a Lookup,
    pub package: &'a Package,
    /// The path as upstream wants it.
    pub spelling: &'a str,
    pub token_as_password: bool,
    /// The URL that the user's git was given, if a command asks.
    pub users_url: Option<&'a Secret>,
}

/// Where an upstream has the repository with this path.
pub fn link(package: &Package, spelling: &str) -> Link {
    let (name, upstream) = (&package.name, &package.upstream);
    let route =
        if upstream.role == Role::Parent { vec![name.kind.name(), name.scope()] } else { vec![] };
    upstream.url.child(route.into_iter().chain(spelling.split('/')))
}

/// The URL that the user's git was given, if it leads to a plugmirror that is not configured.
pub fn users_parent<'a>(package: &Package, users_url: Option<&'a Secret>) -> Option<&'a Secret> {
    let is_parent = package.upstream.role == Role::Parent;
    users_url.filter(|url| !is_parent && is_at_a_mirror(url.reveal(), package.name.scope()))
}

impl<'a> Remote<'a> {
    pub fn repository(&self) -> Repository {
        let access = Access { token_as_password: self.token_as_password, ..Access::default() };
        Repository::at(link(self.package, self.spelling), access)
    }

    /// Connects the local repository `git` to this one.
    pub async fn connect(&self, git: &'a Git) -> Result<Connection<'a>> {
        let (source, upstream) = (self.repository(), &self.package.upstream);
        let urls = |settings: &Settings| self.users_urls(&source.link, settings);
        Connection::open(self.deps, self.lookup, upstream, source.clone(), git, urls).await
    }

    /// The upstream's URL, and then the URL that the user's git was given. If the user's URL names
    /// another host than the upstream, it is tried only if an `insteadOf` rule of the user's covers
    /// it. A parent's URL is left out, since a parent has no use for the user's credentials.
    fn users_urls(&self, link: &Link, settings: &Settings) -> Vec<Secret> {
        if let Some(url) = users_parent(self.package, self.users_url) {
            return vec![url.clone()];
        }
        let (name, upstream) = (&self.package.name, &self.package.upstream);
        let is_parent = upstream.role == Role::Parent;
        let own_host = upstream.url.reveal().host_str();
        let may_try = |url: &&Secret| {
            is_parent
                || own_host.is_some_and(|host| name.scope().split(':').next() == Some(host))
                || rewritten(&settings.rewrites("insteadof"), url.reveal()).is_some()
        };
        let upstreams = (!is_parent).then(|| Secret::new(link.reveal().as_str()));
        let mut urls: Vec<_> =
            upstreams.into_iter().chain(self.users_url.filter(may_try).cloned()).collect();
        urls.dedup();
        urls
    }
}
