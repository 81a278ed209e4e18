//! Finds an exact version at an upstream whose list of versions is failing.

use std::sync::Arc;

use super::hierarchy::Question;
use super::protocol::Release;
use super::service::Registry;
use super::version_list::VersionList;
use crate::base::json::Json;
use crate::config::Role;
use crate::documents::Known;
use crate::service::{Lookup, Name, Package, VersionEntry};

/// An upstream that offers this variant has shown that it has the name, just as its list would
/// have. Otherwise the list's failure stands, so that no later upstream gains the name.
pub async fn find(
    registry: &Registry,
    lookup: &Lookup,
    name: &Name,
    version: &str,
    variant: &str,
) -> Option<Release> {
    let protocol = registry.protocol(name.kind).ok()?;
    // The version has no date, so `min_age` counts it as new.
    let fields = Json::of(&serde_json::json!({"version": version}));
    let entry = VersionEntry::new(version.to_owned(), version, fields);
    let entry = &Arc::new(VersionEntry { first_seen: lookup.now(), initial: false, ..entry });
    let read = |allotted: Lookup, package: Package| async move {
        let list = protocol.read_versions(&registry.documents, &allotted, &package).await;
        let is_failing = match &list {
            // While its own upstream's list fails, a parent lists only what it holds.
            Ok(Known { value: Some(list), stale, .. }) => {
                stale.is_some()
                    || (package.upstream.role == Role::Parent && list.find(version).is_none())
            }
            Ok(_) => false,
            Err(error) => !error.code.is_policy(),
        };
        if !is_failing || package.is_redirected() {
            return list;
        }
        let release = Release::new(protocol, package, Arc::clone(entry));
        match (protocol.read_offer)(&registry.documents, lookup, &release, variant).await {
            Ok(Known { value: Some(_), .. }) => {
                let versions = vec![Arc::clone(entry)];
                Ok(Known::of(Some(Arc::new(VersionList { versions, ..VersionList::default() }))))
            }
            _ => list,
        }
    };
    let owner = registry.hierarchy.walk(lookup, name, Question::NAME, read).await.ok()?;
    let entry = Arc::clone(owner.found?.find(version)?);
    Some(Release::new(protocol, owner.package, entry))
}
