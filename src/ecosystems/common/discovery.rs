//! Service discovery through an upstream's `/.well-known/` document, and helpers to fetch and parse
//! the version lists of the registries that use it (Terraform's and Celerity's).

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use crate::base::json::{self, Json, Object};
use crate::base::{Error, Kind, Link, Result};
use crate::config::{Role, Upstream};
use crate::documents::{Documents, Fetch, Known, Miss, Page};
use crate::registry::VersionList;
use crate::service::{Freshness, Lookup, Package, VersionEntry};
use crate::upstream::{Access, Request};

pub const NO_VERSIONS_LISTED: &str = "it lists no version";

#[derive(Serialize, Deserialize)]
pub struct Discovery {
    /// The document's URL after redirects, against which its relative URLs are resolved.
    pub url: Url,
    pub services: Object,
}

/// Where an ecosystem keeps its discovery document.
pub struct WellKnown {
    /// The kind of package under which the document is cached.
    pub kind: Kind,
    /// The file names under `/.well-known/`, tried in order.
    pub files: &'static [&'static str],
}

impl WellKnown {
    pub async fn read(
        &'static self,
        documents: &Documents,
        lookup: &Lookup,
        upstream: &Arc<Upstream>,
    ) -> Result<Known<Discovery>> {
        let load = move |fetch: Fetch| async move {
            let request = |link: &Link| Request::json(link.clone(), &Access::default());
            let outcome = first_found(&fetch, &self.links(fetch.upstream()), request, false).await;
            // A registry without this document is down or blocked, not empty.
            let (page, _) = outcome.map_err(|miss| miss.never_absent("the discovery document"))?;
            let discovery = page.parse(|services, link| {
                if !names_a_service(&services) {
                    let message = "it names no service, so it is no discovery document";
                    return Err(Error::upstream(message));
                }
                Ok(Discovery { url: without_secrets(link.reveal()), services })
            });
            Ok(discovery.await?)
        };
        let whole = Package::whole(self.kind, upstream);
        let known = documents.read(lookup, &whole, "discovery", load).await?;
        // The document names the services that get the upstream's credential. So a copy cached when
        // the upstream had another URL must not be used, and is fetched again.
        let has_other_origin =
            |found: &Arc<Discovery>| found.url.origin() != upstream.url.reveal().origin();
        if !known.has_moved.unwrap_or_else(|| known.value.as_ref().is_some_and(has_other_origin)) {
            return Ok(known);
        }
        let fresh = lookup.with_freshness(Freshness::FetchedNow);
        documents.read(&fresh, &whole, "discovery", load).await
    }

    /// The discovery document of the upstream that `fetch` is for.
    pub async fn of(&'static self, documents: &Documents, fetch: &Fetch) -> Result<Arc<Discovery>> {
        let known = self.read(documents, &fetch.lookup, fetch.upstream()).await?;
        known.certain()?.ok_or_else(|| Error::internal("a discovery document is never absent"))
    }

    /// Checks a 404 against discovery. A 404 means "no such name" only from a registry that is
    /// otherwise working, so the 404 becomes a failure if discovery fails too.
    pub async fn confirm_absence(
        &'static self,
        documents: &Documents,
        fetch: &Fetch,
        miss: Miss,
    ) -> Miss {
        let (Miss::Absent(absence), upstream) = (&miss, fetch.upstream()) else { return miss };
        // A parent, a network mirror and an upstream with `services` are not found by discovery.
        if upstream.role != Role::Registry || upstream.services.is_some() {
            return miss;
        }
        match self.read(documents, &fetch.lookup, upstream).await.map(|known| known.stale) {
            Ok(None) => {
                let request = |link| Request::json(link, &Access::default());
                let witnesses = self.links(upstream).into_iter().map(request);
                miss.witnessed_by(witnesses, |page| names_a_service(&page.object()))
            }
            Ok(Some(error)) | Err(error) => {
                error.about(format!("{}, and it fails discovery too", absence.text)).into()
            }
        }
    }

    fn links(&self, upstream: &Upstream) -> Vec<Link> {
        self.files.iter().map(|file| upstream.url.child([".well-known", file])).collect()
    }
}

/// Whether the JSON has a key such as `providers.v1`. A gateway's own JSON has none. If that were
/// accepted as a registry without services, every name would fall through to the next upstream.
fn names_a_service(document: &Object) -> bool {
    let version = |key: &String| key.rsplit_once(".v")?.1.parse::<u32>().ok();
    document.keys().any(|key| version(key).is_some())
}

fn without_secrets(url: &Url) -> Url {
    let mut url = url.clone();
    url.set_query(None);
    url.set_username("").and(url.set_password(None)).ok();
    url
}

impl Discovery {
    pub fn resolve(&self, service: &str, reference: &str) -> Result<Link> {
        let invalid =
            |cause| format!("the discovery document's `{service}` is not a valid URL: {cause}");
        self.url.join(reference.trim()).map(Link::api).map_err(invalid).map_err(Error::upstream)
    }
}

/// Requests each distinct spelling until one is not a 404, and returns the page and the spelling's
/// index. Set `is_conditional` only if the page is the sole source of the document being loaded.
pub async fn first_found<S: PartialEq>(
    fetch: &Fetch,
    spellings: &[S],
    request: impl Fn(&S) -> Request,
    is_conditional: bool,
) -> Result<(Page, usize), Miss> {
    let mut outcome = Err(Miss::absent("it offers no such service"));
    for (position, spelling) in spellings.iter().enumerate() {
        if matches!(outcome, Err(Miss::Absent(_))) && !spellings[..position].contains(spelling) {
            let page = if is_conditional {
                fetch.get_if_changed(request(spelling)).await
            } else {
                fetch.get(request(spelling)).await
            };
            outcome = page.map(|page| (page, position));
        }
    }
    outcome
}

/// The spellings of the package's name to try, starting with the one that upstream last answered
/// to. Some registries are case-sensitive, and a client that gets the case wrong must not make it
/// seem that the registry has dropped the package.
pub fn spellings(fetch: &Fetch, listed: Option<&VersionEntry>) -> Vec<String> {
    let name = &fetch.package.name;
    let previous = fetch.previous::<VersionList>();
    let entry =
        listed.or(previous.as_ref().and_then(|list| list.versions.first()).map(Arc::as_ref));
    let last_found = entry.and_then(|entry| entry.name.clone());
    last_found.into_iter().chain([name.spelling.clone(), name.path.clone()]).collect()
}

/// Parses `{"versions": [{"version": …}, …]}`, with the list at `path`. `found_name` is the
/// spelling of the name that upstream accepted, `canonical` gives the spelling of a version that
/// clients ask for, and `tidy` edits each entry before it is cached.
pub async fn parse_versions(
    fetch: &Fetch,
    page: Page,
    found_name: &str,
    path: &'static [&'static str],
    canonical: fn(&str) -> Option<String>,
    tidy: fn(&mut Object),
) -> Result<VersionList, Miss> {
    let is_from_a_mirror = page.is_from_a_mirror;
    let previous = fetch.previous::<VersionList>();
    let now = fetch.lookup.now();
    let name = (found_name != fetch.package.name.path).then(|| found_name.to_owned());
    let list = page.parse_list(path, move |response: Object, entries, _| {
        let listed = |entry: Value| {
            let mut entry = json::into_object(entry)?;
            let spelling = json::string(&entry, "version")?.to_owned();
            tidy(&mut entry);
            let listed = VersionEntry::new(canonical(&spelling)?, &spelling, Json::of(&entry));
            Some(VersionEntry { name: name.clone(), ..listed })
        };
        VersionList::new(Json::of(&response), entries.map(listed), previous.as_deref(), now)
    });
    unless_empty(list.await?, is_from_a_mirror)
}

/// Treats an empty list as an absence, because some registries answer an unknown name that way. An
/// empty list from another plugmirror is kept: it means that the name exists, but that mirror's
/// policy has withheld every version.
pub fn unless_empty(list: VersionList, is_from_a_mirror: bool) -> Result<VersionList, Miss> {
    if list.versions.is_empty() && !is_from_a_mirror {
        return Err(Miss::absent(NO_VERSIONS_LISTED));
    }
    Ok(list)
}

/// Serialises as upstream's other fields plus a `versions` array, without parsing the entries.
pub struct WithVersions(pub Object, pub Vec<Json>);

impl Serialize for WithVersions {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeMap;
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("versions", &self.1)?;
        for (key, value) in self.0.iter().filter(|(key, _)| *key != "versions") {
            map.serialize_entry(key, value)?;
        }
        map.end()
    }
}
