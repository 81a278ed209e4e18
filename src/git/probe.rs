//! Tests a git upstream without knowing any of its repositories.

use super::{Repositories, advertisement, remote};
use crate::base::{Error, Result};
use crate::config::Role;
use crate::service::{Lookup, Package};
use crate::upstream::Access;
use crate::upstream::git::{discover_refs, ref_discovery_request, wire};

impl Repositories {
    /// Asks for `package`, which is made up. Even a "not found" shows that the host was reached.
    pub async fn probe(&self, lookup: &Lookup, package: &Package) -> Result<&'static str> {
        let (deps, upstream) = (&self.deps, &package.upstream);
        if upstream.url.reveal().scheme() == "ssh" {
            advertisement::read(deps, lookup, package, None).await?.certain()?;
            return Ok("it takes the key");
        }
        let access = Access::default();
        let mut request =
            ref_discovery_request(&remote::link(package, &package.name.spelling), &access);
        if upstream.role == Role::Parent {
            request.link = upstream.url.child([package.name.kind.name(), "hosts.json"]);
        }
        let mut response = discover_refs(&deps.client, upstream, &mut request, &[401]).await?;
        let link = request.link;
        // Most hosts ask for a login rather than say that a repository does not exist.
        match (response.status.as_u16(), upstream.role) {
            (200, Role::Parent) if response.is_from_a_mirror() => Ok("it answers"),
            (200, _) => {
                wire::read_ref_discovery(&response.small_body().await?).map(|_| "it answers")
            }
            (404, Role::Registry) => {
                if !response.error_bytes().await.trim_ascii_start().starts_with(b"<") {
                    return Ok("it answers");
                }
                Err(Error::upstream(format!(
                    "{link} answered 404 with a web page, which may not be from a git host; check the URL, or prefetch a repository to be sure"
                )))
            }
            (401, Role::Registry) if upstream.credential.is_none() => {
                Ok("it answers; private repositories need `auth`")
            }
            _ => Err(response.into_error(lookup.now()).await),
        }
    }
}
