//! The registry service.

use std::sync::Arc;
use std::time::Duration;

use super::age::Dating;
use super::hierarchy::{Hierarchy, Owner};
use super::protocol::{Protocol, Release};
use super::release_list::ReleaseList;
use super::releases::Releases;
use super::takeover::Takeovers;
use super::unlisted;
use super::version_list::VersionList;
use crate::artifacts::Artifacts;
use crate::base::{Code, Kind, Result};
use crate::config::Role;
use crate::documents::Documents;
use crate::service::{Freshness, Lookup, Name, Package, Resources};

/// How long a client that names an exact version waits for the list. After that, upstream is asked
/// for the version directly.
const LIST_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Registry {
    /// For an ecosystem that walks the upstreams for something other than versions.
    pub hierarchy: Arc<Hierarchy>,
    releases: Arc<Releases>,
    takeovers: Takeovers,
}

impl Registry {
    pub fn new(
        protocols: &Arc<[&'static Protocol]>,
        resources: &Resources,
        documents: &Documents,
        artifacts: &Artifacts,
    ) -> Registry {
        let Resources { config, memory, .. } = resources;
        let hierarchy = Arc::new(Hierarchy::new(resources, documents, artifacts));
        let releases = Arc::new(Releases {
            hierarchy: Arc::clone(&hierarchy),
            protocols: Arc::clone(protocols),
            config: Arc::clone(config),
            documents: documents.clone(),
            artifacts: artifacts.clone(),
        });
        Registry { hierarchy, releases, takeovers: Takeovers::new(memory) }
    }

    pub fn protocol(&self, kind: Kind) -> Result<&'static Protocol> {
        self.releases.protocol(kind)
    }

    /// The first upstream that has the name, with its list of versions.
    pub async fn owner(&self, lookup: &Lookup, name: &Name) -> Result<Owner<VersionList>> {
        Ok(self.releases.owner(lookup, name).await?.main)
    }

    /// One version, from the upstream that owns it, if policy allows it.
    pub async fn release(&self, lookup: &Lookup, name: &Name, version: &str) -> Result<Release> {
        let found = self.releases.find(lookup, name, version).await;
        // A version may be missing just because the name has a new owner.
        if let Some(owner) = lookup.trace.owner() {
            self.takeovers.watch(&self.releases, lookup, &owner).await;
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
            // An upstream that refuses the credential for the list would refuse it for the file.
            Err(error)
                if matches!(error.code, Code::Upstream | Code::Timeout)
                    && !error.needs_credential =>
            {
                error
            }
            Err(error)
                if error.code == Code::NotFound && lookup.trace.owner().is_some_and(is_parent) =>
            {
                error
            }
            outcome => return outcome,
        };
        if let Some(found) =
            Box::pin(unlisted::find(&self.releases, lookup, name, version, variant)).await
        {
            match self.admit(lookup, found).await {
                // Only the list could have told the release's age.
                Err(refusal) if refusal.code == Code::TooYoung => {}
                outcome => return outcome,
            }
        }
        match failure.code {
            // The list may only be slow, and gets the rest of the time.
            Code::Timeout => {
                Box::pin(self.release(&lookup.with_freshness(Freshness::Recheck), name, version))
                    .await
            }
            _ => Err(failure),
        }
    }

    /// The release, if every rule of the context allows it.
    pub async fn admit(&self, lookup: &Lookup, release: Release) -> Result<Release> {
        self.releases.admit(lookup, release).await
    }

    /// Every release of a name that a client may install.
    pub async fn releases(&self, lookup: &Lookup, name: &Name) -> Result<ReleaseList> {
        let sides = self.releases.owner(lookup, name).await?;
        let (Owner { package, found, .. }, dating) = (&sides.main, Dating::AskUpstream);
        let mut list = self.releases_of(lookup, package.clone(), found.as_deref(), dating).await?;
        if let Some(Owner { package, found, .. }) = &sides.other {
            let others = self.releases.list(lookup, package.clone(), found.as_deref(), dating);
            list.take_from(Box::pin(others).await?, |version| sides.is_from_other(version));
        }
        if self.releases.config.offline && list.releases.is_empty() && list.withheld.is_empty() {
            return Err(self.releases.documents.not_found(name, ""));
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
        let list = self.releases.list(lookup, owner, listed, dating).await?;
        self.takeovers.watch(&self.releases, lookup, &list.package).await;
        Ok(list)
    }

    /// The pinned variants of a release. Offline, only those whose file is in the store.
    pub async fn held_variants(&self, lookup: &Lookup, release: &Release) -> Result<Vec<String>> {
        self.releases.held_variants(lookup, release).await
    }
}
