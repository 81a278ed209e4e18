//! Runs git against a repository's upstream, with the mirror's credential or with the user's.

use super::dependencies::Dependencies;
use crate::base::{Error, Link, Result, Secret};
use crate::config::{Role, Upstream};
use crate::service::{Lookup, Package};
use crate::upstream::Access;
use crate::upstream::git::user::{Settings, rewritten};
use crate::upstream::git::{CloneJob, Git, Repository};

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

impl Remote<'_> {
    /// One copy of `git` for each URL that is worth trying, in order, with that URL as `origin`.
    pub async fn connect(&self, git: &Git) -> Result<Vec<Git>> {
        let Remote { deps, lookup, package: Package { upstream, .. }, .. } = self;
        let link = link(self.package, self.spelling);
        let environment = &deps.config.inputs.environment;
        if upstream.is_personal {
            let settings = Settings::read(environment).await?;
            let mut remotes = Vec::new();
            for url in self.users_urls(&link, &settings) {
                remotes.push(git.with_users_remote(environment, &settings, &url).await?);
            }
            return Ok(remotes);
        }
        let access = Access { token_as_password: self.token_as_password, ..Access::default() };
        connect(deps, lookup, upstream, &Repository::at(link, access), git).await
    }

    /// The upstream's URL, and then the URL that the user's git was given. If the user's URL names
    /// another host than the upstream, it is tried only if an `insteadOf` rule of the user's covers
    /// it. A parent's URL is left out, since a parent has no use for the user's credentials.
    fn users_urls(&self, link: &Link, settings: &Settings) -> Vec<Secret> {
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

/// `git`, with `source` as its `origin`, under the credential and the egress rules of `upstream`.
pub async fn connect(
    deps: &Dependencies,
    lookup: &Lookup,
    upstream: &Upstream,
    source: &Repository,
    git: &Git,
) -> Result<Vec<Git>> {
    let job = CloneJob {
        client: &deps.client,
        upstream,
        environment: &deps.config.inputs.environment,
        passed_mirrors: &lookup.passed_mirrors,
    };
    Ok(vec![Box::pin(git.with_remote(&job, source)).await?])
}

/// Runs a command on each of `remotes` until it succeeds. Otherwise the error names every failure.
pub async fn run(remotes: &[Git], arguments: &[&str], input: &str) -> Result<Vec<u8>> {
    let mut failure: Option<Error> = None;
    for git in remotes {
        match git.run_on(arguments, input.as_bytes()).await {
            Ok(output) => return Ok(output),
            Err(error) => failure = Some(failure.map_or(error.clone(), |first| error.about(first))),
        }
    }
    Err(failure.unwrap_or_else(|| Error::upstream("there is no URL to try")))
}
