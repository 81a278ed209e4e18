//! The versions that a parent's policy leaves out of its lists, and why.
//!
//! A list cannot tell a child whether a version is withheld or was never there. So the child asks,
//! but only when that matters: it holds such a version, or has to say why none fits.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::service::Registry;
use crate::base::{Error, Result, version};
use crate::documents::{Denial, Fetch, Miss};
use crate::service::{Lookup, Name, Package};
use crate::upstream::{Access, Request};

/// The route is `/ECOSYSTEM/withheld.json`.
pub const ROUTE: &str = "withheld.json";
/// Stands for every version, where the whole package is denied.
pub const ALL_VERSIONS: &str = "*";
/// The answer has this many of the newest versions.
const MAX_VERSIONS: usize = 2000;

#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Withheld(BTreeMap<String, Denial>);

impl Withheld {
    pub fn refusal_of(&self, version: &str) -> Option<Error> {
        self.0.get(version).or(self.0.get(ALL_VERSIONS)).map(from_parent)
    }
}

fn from_parent(denial: &Denial) -> Error {
    denial.to_error().followed_by("that is the parent's policy")
}

impl Registry {
    /// What the upstream of `package` withholds, if it is a parent and has said.
    pub(super) async fn withheld_by_parent(
        &self,
        lookup: &Lookup,
        package: &Package,
    ) -> Arc<Withheld> {
        let Some(parent) = package.upstream.parent_url() else { return Arc::default() };
        let Name { kind, scope, path, .. } = &package.name;
        let mut link = parent.child([kind.ecosystem(), ROUTE]);
        link = link.with_query("kind", kind.name()).with_query("name", path);
        let link = scope.iter().fold(link, |link, scope| link.with_query("scope", scope));
        let load = |fetch: Fetch| async move {
            match fetch.get(Request::json(link, &Access::default())).await {
                Ok(page) => Ok(page.parse(|withheld: Withheld, _: &_| Ok(withheld)).await?),
                Err(Miss::Failed(error))
                    if error.transient
                        || fetch.previous::<Withheld>().is_some_and(|it| !it.0.is_empty()) =>
                {
                    Err(error.into())
                }
                // An older parent has no such route.
                Err(_) => Ok(Withheld::default()),
            }
        };
        let known = self.documents.read(lookup, package, "withheld", load).await;
        known.ok().and_then(|known| known.value).unwrap_or_default()
    }

    /// Every version of a name that policy withholds, here or at a parent, and why.
    pub async fn withheld(&self, lookup: &Lookup, name: &Name) -> Result<Vec<(String, Error)>> {
        let list = self.releases(lookup, name).await?;
        let (package, own) = (Arc::clone(&list.package), list.withheld.clone());
        let listed: std::collections::HashSet<String> =
            list.releases.iter().map(|release| release.version().to_owned()).collect();
        drop(list);
        let parents = Box::pin(self.withheld_by_parent(lookup, &package)).await;
        let parents = parents.0.iter().filter(|(version, _)| !listed.contains(*version));
        let parents = parents.map(|(version, denial)| (version.clone(), from_parent(denial)));
        let mut all = Vec::from_iter(BTreeMap::from_iter(parents.chain(own)));
        all.sort_by_cached_key(|(version, _)| version::sort_key(version));
        Ok(all)
    }

    /// The answer for a child mirror.
    pub async fn withheld_for_child(&self, lookup: &Lookup, name: &Name) -> Result<Withheld> {
        let all = match self.withheld(lookup, name).await {
            Err(refusal) if refusal.code.is_policy() => vec![(ALL_VERSIONS.to_owned(), refusal)],
            Err(error) if error.code.is_absence() => Vec::new(),
            all => all?,
        };
        let newest = all.into_iter().rev().take(MAX_VERSIONS);
        Ok(Withheld(newest.map(|(version, refusal)| (version, Denial::of(&refusal))).collect()))
    }
}
