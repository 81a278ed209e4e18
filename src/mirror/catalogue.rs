//! The versions that a client is shown: upstream's and the held ones, less what policy withholds.

use std::collections::HashSet;
use std::sync::Arc;

use super::hierarchy::Owner;
use super::{Listed, Listing, Lookup, Name, Package, Release};
use crate::base::error::{Error, Result};
use crate::base::json::Json;

pub struct Catalogue {
    pub package: Package,
    pub extra: Json,
    /// In upstream's order, then those that it no longer lists.
    pub versions: Vec<Version>,
    /// What policy left out, and why.
    pub withheld: Vec<(String, Error)>,
}

pub struct Version {
    pub listed: Arc<Listed>,
    /// The pinned variants; offline, only those whose file is there.
    pub held: Vec<String>,
    /// Nothing but the held variants can be installed.
    pub only_held: bool,
}

impl Catalogue {
    pub fn release(&self, version: &Version) -> Release {
        Release { package: self.package.clone(), listed: Arc::clone(&version.listed) }
    }
}

impl Lookup {
    pub async fn catalogue(&self, name: &Name) -> Result<Catalogue> {
        let Owner { package, found, .. } = self.owner(name).await?;
        let catalogue = self.catalogue_of(package, found.as_deref()).await?;
        if self.is_offline() && catalogue.versions.is_empty() && catalogue.withheld.is_empty() {
            return Err(self.absent(name, ""));
        }
        Ok(catalogue)
    }

    pub async fn catalogue_of(
        &self,
        package: Package,
        listing: Option<&Listing>,
    ) -> Result<Catalogue> {
        let mut all: Vec<Arc<Listed>> =
            listing.map(|listing| listing.versions.clone()).unwrap_or_default();
        let listed_upstream = all.len();
        let held = self.held(&package).await?;
        let known: HashSet<&str> = listing
            .iter()
            .flat_map(|listing| &listing.versions)
            .map(|listed| listed.version.as_str())
            .collect();
        for version in held.keys().filter(|version| !known.contains(version.as_str())) {
            match self.any_pin(&package, version).await {
                Ok(pin) => all.extend(pin.map(|pin| Arc::clone(&pin.listed))),
                Err(error) => self.go_without(&package.name, &error),
            }
        }

        let (mut versions, mut withheld) = (Vec::new(), Vec::new());
        for (position, listed) in all.into_iter().enumerate() {
            let held = match held.contains_key(&listed.version) {
                true => self.installable(&package, &listed).await?,
                false => Vec::new(),
            };
            let only_held = self.is_offline() || position >= listed_upstream;
            match self.admit_version(&package, &listed.version) {
                _ if only_held && held.is_empty() => {}
                _ if self.is_offline()
                    && !self
                        .config()
                        .client_platforms
                        .iter()
                        .all(|wanted| held.contains(wanted) || held == [""]) => {}
                Ok(()) => versions.push(Version { listed, held, only_held }),
                Err(refusal) => withheld.push((listed.version.clone(), refusal)),
            }
        }
        let extra = listing.map(|listing| listing.extra.clone()).unwrap_or_default();
        let mut catalogue = Catalogue { package, extra, versions, withheld };
        self.withhold_young(&mut catalogue).await;
        Ok(catalogue)
    }

    /// The pinned variants of a version; offline, only those whose file is in the store.
    pub async fn installable(&self, package: &Package, listed: &Listed) -> Result<Vec<String>> {
        let pinned = self.held(package).await?.get(&listed.version).cloned().unwrap_or_default();
        if !self.is_offline() {
            return Ok(pinned);
        }
        let mut present = Vec::new();
        for variant in pinned {
            match self.pin(package, &listed.version, &variant).await {
                Ok(Some(pin)) if self.has_file(&pin).await? => present.push(variant),
                Ok(_) => {}
                Err(error) => self.go_without(&package.name, &error),
            }
        }
        Ok(present)
    }
}
