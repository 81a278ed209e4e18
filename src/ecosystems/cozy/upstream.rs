//! Reading apps and versions from an upstream registry.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::channel::{self, AppVersion, Channel};
use super::slug::{APP, is_slug};
use crate::artifacts::{Location, Offer, Signing};
use crate::base::json::{self, Json, Object};
use crate::base::{Error, Link, Result, Time};
use crate::config::Role;
use crate::documents::{Documents, Fetch, Known, Miss, Page};
use crate::ecosystems::common::signed::invalid_field;
use crate::mirror::Mirror;
use crate::registry::{Bundled, Protocol, VersionList, Versions};
use crate::service::{Lookup, Package, VersionEntry};
use crate::upstream::{Access, Request};
use crate::verify::Digest;

pub static PROTOCOL: Protocol = Protocol {
    kind: APP,
    versions: Versions::OneByOne {
        read_entry: |documents, lookup, package, wanted| {
            Box::pin(async {
                let wanted = channel::requested(wanted)?;
                let known = version(documents, lookup, package, wanted).await?;
                Ok(known.part(|offer| Some(version_entry(offer))))
            })
        },
        read_list: Some(|documents, lookup, package| {
            Box::pin(async {
                let known = app(documents, lookup, package).await?;
                Ok(known.part(|app| Some(Arc::clone(&app.listing))))
            })
        }),
    },
    read_offer: |documents, lookup, release, _| {
        Box::pin(version(documents, lookup, &release.package, release.version()))
    },
    is_asked_unlisted: false,
    free_fields: &[],
    dating_variant: Some(|_| String::new()),
    signing: |_| Signing::NotSupported,
    has_h1: false,
    bundled: Bundled::All,
};

#[derive(Serialize, Deserialize)]
pub struct App {
    /// The app's versions. The list's `extra` holds the app's other fields.
    pub listing: Arc<VersionList>,
    pub latest: Option<Arc<Offer>>,
}

/// Discards a cached upstream document when offline, where only pinned versions can be installed.
pub fn if_online<T>(mirror: &Mirror, known: Known<T>) -> Known<T> {
    if mirror.config.offline { Known::of(None) } else { known }
}

/// The URL of `tail` under the registry that `package` is in.
pub fn link(package: &Package, tail: &[&str]) -> Link {
    let prefix = (package.upstream.role == Role::Parent).then_some("cozy");
    let segments = prefix.into_iter().chain(package.name.scope.as_deref()).chain(["registry"]);
    package.upstream.url.child(segments.chain(tail.iter().copied()))
}

/// Fetches a page. The request is never conditional, because a registry keeps an app's ETag when
/// the app gets a new version.
pub async fn get(fetch: &Fetch, request: Request) -> Result<Page, Miss> {
    fetch.get(request).await.map_err(|miss| {
        // A doubtful 404 is checked by requesting the list of apps, which a working registry
        // serves. The registry may lack this space, so the list outside any space counts too.
        let whole = Package::whole(APP, fetch.upstream());
        let mut lists = vec![link(&fetch.package, &[]), link(&whole, &[])];
        lists.dedup();
        let first_app =
            |list: Link| Request::json(list.with_query("limit", "1"), &Access::default());
        miss.witnessed_by(lists.into_iter().map(first_app), |list| {
            list.object().contains_key("data")
        })
    })
}

pub fn request(package: &Package, tail: &[&str]) -> Request {
    Request::json(link(package, tail), &Access::default())
}

pub async fn app(documents: &Documents, lookup: &Lookup, package: &Package) -> Result<Known<App>> {
    let load = |fetch: Fetch| async move {
        let slug = fetch.package.name.path.clone();
        let now = fetch.lookup.now();
        let page = get(&fetch, request(&fetch.package, &[&slug])).await?;
        let app = page.parse(move |response, link| match parse_app(response, link, now) {
            Some((named, app)) if named == slug => Ok(app),
            _ => Err(Error::upstream(format!("it is not the app {slug}"))),
        });
        Ok(app.await?)
    };
    documents.read(lookup, package, "app", load).await
}

/// Parses an app's JSON into its slug and the app. Returns `None` if the JSON is not a valid app.
pub fn parse_app(mut fields: Object, link: &Link, now: Time) -> Option<(String, App)> {
    let slug = json::string(&fields, "slug").filter(|slug| is_slug(slug))?.to_owned();
    let latest = match fields.shift_remove("latest_version") {
        Some(Value::Object(version)) => parse_version(version, link, &slug).ok().map(Arc::new),
        _ => None,
    };
    let by_channel = fields.shift_remove("versions").unwrap_or_default();
    // The `dev` list has every version, in order, so it is read first. The other channels matter
    // only if upstream has left that list out.
    let channels = Channel::ALL.iter().rev();
    let named = channels.filter_map(|channel| by_channel.get(channel.name())?.as_array()).flatten();
    let latest_version = latest.as_deref().map(version_of);
    let listed = |version: &str| {
        let offer = latest.as_ref().filter(|_| latest_version.as_deref() == Some(version));
        let entry = VersionEntry::new(version.to_owned(), version, Json::default());
        Some(VersionEntry { published: offer.and_then(|offer| offer.modified), ..entry })
    };
    let is_valid = |version: &&str| AppVersion::parse(version).is_some();
    let versions = named.filter_map(Value::as_str).filter(is_valid).map(listed);
    let listing = Arc::new(VersionList::new(Json::of(&fields), versions, None, now).ok()?);
    Some((slug, App { listing, latest }))
}

/// Reads the document of one version. `which` is a version number, or `CHANNEL/latest`.
pub async fn version(
    documents: &Documents,
    lookup: &Lookup,
    package: &Package,
    which: &str,
) -> Result<Known<Offer>> {
    let (asked, cache) = (which.to_owned(), documents.clone());
    let load = |fetch: Fetch| async move {
        let slug = fetch.package.name.path.clone();
        let tail: Vec<&str> = [slug.as_str()].into_iter().chain(asked.split('/')).collect();
        let page = match get(&fetch, request(&fetch.package, &tail)).await {
            // After a 404, the next upstream gets to supply this version. So if this upstream is
            // known to have the app, the 404 is double-checked unless a fresh list lacks the
            // version too.
            Err(miss @ Miss::Absent(_)) => {
                let known = cache.peek::<App>(&fetch.lookup, &fetch.package, "app").await;
                let agrees = |(app, is_fresh): (Arc<App>, bool)| {
                    is_fresh && !asked.ends_with("/latest") && app.listing.find(&asked).is_none()
                };
                return Err(if known.is_none_or(agrees) { miss } else { miss.needing_witness() });
            }
            page => page?,
        };
        let offer = page.parse(move |response, link| {
            let offer = parse_version(response, link, &slug)?;
            match version_of(&offer) {
                given if given == asked || asked.ends_with("/latest") => Ok(offer),
                given => Err(Error::upstream(format!("it is version {given}, not {asked}"))),
            }
        });
        Ok(offer.await?)
    };
    documents.read(lookup, package, which, load).await
}

/// Parses a version's JSON, which was fetched from `link`, into an offer for its tarball.
pub fn parse_version(mut fields: Object, link: &Link, slug: &str) -> Result<Offer> {
    let version = json::string(&fields, "version").filter(|text| AppVersion::parse(text).is_some());
    let version = version.ok_or_else(|| invalid_field("version"))?.to_owned();
    if json::string(&fields, "slug").is_some_and(|named| named != slug) {
        return Err(Error::upstream(format!("it is not a version of {slug}")));
    }
    let unverifiable =
        || Error::verification("it has no `sha256`, so its tarball could not be verified");
    let sha256 =
        json::string(&fields, "sha256").and_then(Digest::parse).ok_or_else(unverifiable)?;
    let url = json::string(&fields, "url").ok_or_else(|| invalid_field("url"))?;
    let tarball = at_registry_origin(link.follow(url)?, link);
    // Upstream's URL must not be stored. Null replaces it so that `url` keeps its position among
    // the fields when the mirror's own URL is filled in.
    fields.insert("url".to_owned(), Value::Null);
    // cozy-stack cannot decode a numeric size.
    if let Some(size @ Value::Number(_)) = fields.get_mut("size") {
        *size = size.to_string().into();
    }
    // Upstream's file name is used only if the URL has a registry's own `/tarball/NAME` form. In
    // any other URL the last segment could be a secret.
    let is_plain = |name: &&str| {
        name.len() < 200
            && name.starts_with(|first: char| first.is_ascii_alphanumeric())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    };
    let upstream_name =
        tarball.reveal().path().rsplit_once("/tarball/").map(|(_, name)| name).filter(is_plain);
    Ok(Offer {
        filename: upstream_name
            .map_or_else(|| format!("{slug:.100}-{version}.tar.gz"), str::to_owned),
        sha256: Some(sha256),
        modified: json::string(&fields, "created_at").and_then(Time::parse),
        details: Json::of(&fields),
        location: Some(Location::http(Request::file(tarball, &Access::default()))),
        ..Offer::default()
    })
}

/// Moves an `http` tarball URL from an `https` registry to the registry's own origin. A registry
/// behind a TLS proxy records `http` in its URLs, and the mirror never downgrades to `http`.
fn at_registry_origin(tarball: Link, registry: &Link) -> Link {
    let given = tarball.reveal();
    let mut moved = registry.reveal().clone();
    if (given.scheme(), moved.scheme()) != ("http", "https") {
        return tarball;
    }
    moved.set_path(given.path());
    moved.set_query(given.query());
    Link::redacted(moved)
}

pub fn version_of(offer: &Offer) -> String {
    #[derive(Deserialize)]
    struct WithVersion {
        version: String,
    }
    offer.details.parse::<WithVersion>().map(|named| named.version).unwrap_or_default()
}

pub fn version_entry(offer: &Offer) -> Arc<VersionEntry> {
    let version = version_of(offer);
    let entry = VersionEntry::new(version.clone(), &version, Json::default());
    Arc::new(VersionEntry { published: offer.modified, ..entry })
}
