//! What ecosystems ask the registry for: a name's owner, one release, or all releases.

use std::time::Duration;

use super::age::Dating;
use super::hierarchy::Owner;
use super::protocol::Release;
use super::release_list::ReleaseList;
use super::service::Registry;
use super::version_list::VersionList;
use super::{takeover, unlisted};
use crate::base::{Code, Result};
use crate::config::Role;
use crate::service::{Freshness, Lookup, Name, Package};

/// How long a client that names an exact version waits for the list. After that, upstream is asked
/// for the version directly.
const LIST_TIMEOUT: Duration = Duration::from_secs(5);

impl Registry {
    /// The first upstream that has the name, with its list of versions.
    pub async fn owner(&self, lookup: &Lookup, name: &Name) -> Result<Owner<VersionList>> {
        Ok(self.sides(lookup, name).await?.main)
    }

    /// One version, from the upstream that owns it, if policy allows it.
    pub async fn release(&self, lookup: &Lookup, name: &Name, version: &str) -> Result<Release> {
        let found = self.find(lookup, name, version).await;
        // A version may be missing just because the name has a new owner.
        if let Some(owner) = lookup.trace.owner() {
            takeover::watch(self, lookup, &owner).await;
        }
        self.admit(lookup, found?).await
    }

    /// Like [`Registry::release`], for a client that names the variant too. The file can then be
    /// found even at an upstream whose list of versions is failing.
    pub async fn release_with(
        &self,
        lookup: &Lookup,
        name: &Name,
        version: &str,
        variant: &str,
    ) -> Result<Release> {
        if !self.protocol(name.kind)?.is_asked_unlisted {
            return self.release(lookup, name, version).await;
        }
        let is_parent = |owner: Package| owner.upstream.role == Role::Parent;
        let limited = lookup.with_deadline(lookup.deadline.min(lookup.now() + LIST_TIMEOUT));
        let failure = match self.release(&limited, name, version).await {
            Err(failure) => failure,
            found => return found,
        };
        let is_worth_trying = match failure.code {
            // An upstream that refuses the credential for the list would refuse it for the file.
            Code::Upstream | Code::Timeout => !failure.needs_credential,
            Code::NotFound => lookup.trace.owner().is_some_and(is_parent),
            _ => false,
        };
        if !is_worth_trying {
            return Err(failure);
        }
        if let Some(found) = Box::pin(unlisted::find(self, lookup, name, version, variant)).await {
            match self.admit(lookup, found).await {
                // Only the list could have told the release's age.
                Err(refusal) if refusal.code == Code::TooYoung => {}
                outcome => return outcome,
            }
        }
        if failure.code != Code::Timeout {
            return Err(failure);
        }
        // The list may only be slow, and gets the rest of the time.
        Box::pin(self.release(&lookup.with_freshness(Freshness::Recheck), name, version)).await
    }

    /// Every release of a name that a client may install.
    pub async fn releases(&self, lookup: &Lookup, name: &Name) -> Result<ReleaseList> {
        let sides = self.sides(lookup, name).await?;
        let (Owner { package, found, .. }, dating) = (&sides.main, Dating::AskUpstream);
        let mut list = self.releases_of(lookup, package.clone(), found.as_deref(), dating).await?;
        if let Some(Owner { package, found, .. }) = &sides.other {
            let others = self.list(lookup, package.clone(), found.as_deref(), dating);
            list.take_from(Box::pin(others).await?, |version| sides.is_from_other(version));
        }
        if self.config.offline && list.releases.is_empty() && list.withheld.is_empty() {
            return Err(self.documents.not_found(name, ""));
        }
        Ok(list)
    }

    /// Like [`Registry::releases`], for when the owner and its list are known already.
    pub async fn releases_of(
        &self,
        lookup: &Lookup,
        owner: Package,
        listed: Option<&VersionList>,
        dating: Dating,
    ) -> Result<ReleaseList> {
        let list = self.list(lookup, owner, listed, dating).await?;
        takeover::watch(self, lookup, &list.package).await;
        Ok(list)
    }
}
