//! Reading providers from an upstream, by the registry protocol or the network mirror protocol.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Value, json};

use super::address::PROVIDER;
use super::services::{self, Found};
use crate::artifacts::{Location, Offer, Signing};
use crate::base::json::{self, Json, Object};
use crate::base::{Error, Link, Result, version};
use crate::config::Role;
use crate::documents::{Documents, Fetch, Known, Miss};
use crate::ecosystems::common::discovery::{first_found, parse_versions, unless_empty};
use crate::ecosystems::common::platforms;
use crate::ecosystems::common::signed::{UnverifiedOffer, invalid_field, signing_key, take_link};
use crate::registry::{Bundled, Protocol, Release, VersionList, Versions};
use crate::service::{Lookup, Package, VersionEntry};
use crate::upstream::{Access, Request};
use crate::verify::Digest;

pub const PLATFORMS: &str = "platforms";

pub static PROTOCOL: Protocol = Protocol {
    kind: PROVIDER,
    versions: Versions::Listed(|documents, lookup, package| {
        let own = documents.clone();
        Box::pin(documents.read(lookup, package, "versions", |fetch| load_versions(own, fetch)))
    }),
    read_offer: |documents, lookup, release, variant| {
        Box::pin(offer(documents, lookup, release, variant))
    },
    is_asked_unlisted: false,
    free_fields: &[PLATFORMS],
    dating_variant: Some(|listed| platforms::first_listed(listed, PLATFORMS)),
    // OpenTofu accepts unsigned providers from its own registry, where they are the norm. A parent
    // has applied its own signature rule, and a network mirror has no signatures.
    signing: |package| match (package.upstream.role, package.name.scope()) {
        (Role::Parent | Role::NetworkMirror, _) | (_, "registry.opentofu.org") => Signing::Optional,
        (Role::Registry, _) => Signing::Required,
    },
    has_h1: true,
    bundled: Bundled::Nothing,
};

async fn load_versions(documents: Documents, fetch: Fetch) -> Result<VersionList, Miss> {
    if fetch.upstream().role == Role::NetworkMirror {
        return load_mirror_index(fetch).await;
    }
    let name = &fetch.package.name.path;
    let paths = [format!("{name}/versions")];
    let page = services::get(&documents, &fetch, "providers", &paths, true).await?.page;
    // One entry with a leading `v` makes clients refuse the whole list.
    let strip_v = |entry: &mut Object| {
        if let Some(Value::String(version)) = entry.get_mut("version") {
            *version = version.trim_start_matches(['v', 'V']).to_owned();
        }
    };
    parse_versions(&fetch, page, name, &["versions"], version::canonical, strip_v).await
}

async fn offer(
    documents: &Documents,
    lookup: &Lookup,
    release: &Release,
    variant: &str,
) -> Result<Known<Offer>> {
    if release.package.upstream.role == Role::NetworkMirror {
        let archives = mirror_archives(documents, lookup, release).await?;
        return Ok(archives.part(|archives| archives.get(variant).cloned()));
    }
    let name = format!("{}/{variant}", release.version());
    let (cache, owned_release) = (documents.clone(), release.clone());
    let variant = variant.to_owned();
    let load = |fetch| load_offer(cache, fetch, owned_release, variant);
    documents.read(lookup, &release.package, &name, load).await
}

async fn load_offer(
    documents: Documents,
    fetch: Fetch,
    release: Release,
    variant: String,
) -> Result<Offer, Miss> {
    let (os, arch) = platforms::os_and_arch(&variant);
    let path = |version| format!("{}/{version}/download/{os}/{arch}", release.package.name.path);
    // Clients ask for the canonical spelling, so that spelling wins if upstream has both.
    let paths = [release.version(), release.entry.spelling()].map(path);
    let Found { page, access, .. } =
        services::get(&documents, &fetch, "providers", &paths, false).await?;
    let subject = release.artifact(&variant).to_string();
    let offer = page.parse(move |answer, link| parse_package(answer, link, &variant)).await?;
    offer.verify(&fetch, subject, |link| Request::file(link, &access)).await
}

fn parse_package(mut answer: Object, link: &Link, variant: &str) -> Result<UnverifiedOffer> {
    platforms::check_answer(&answer, variant)?;
    let keys = answer.get_mut("signing_keys").and_then(|keys| keys.get_mut("gpg_public_keys"));
    let listed_keys = keys.map(Value::take);
    let key =
        |entry: &Value| signing_key(entry.as_object().cloned().unwrap_or_default(), "ascii_armor");
    let filename = json::string(&answer, "filename").ok_or_else(|| invalid_field("filename"))?;
    let sha256 = json::string(&answer, "shasum").and_then(Digest::parse);
    Ok(UnverifiedOffer {
        filename: filename.to_owned(),
        sha256: Some(sha256.ok_or_else(|| invalid_field("shasum"))?),
        archive: take_link(&mut answer, "download_url", link)?
            .ok_or_else(|| invalid_field("download_url"))?,
        checksums: take_link(&mut answer, "shasums_url", link)?,
        signature: take_link(&mut answer, "shasums_signature_url", link)?,
        keys: listed_keys.iter().filter_map(Value::as_array).flatten().map(key).collect(),
        details: answer,
        takes_armored_signature: false,
    })
}

/// Builds a request in the network mirror protocol, which a parent speaks too.
fn mirror_request(package: &Package, document: &str) -> Request {
    let Package { name, upstream } = package;
    let prefix = if upstream.role == Role::Parent { "terraform/mirror/" } else { "" };
    let path = format!("{prefix}{}/{}/{document}", name.scope(), name.path);
    Request::json(upstream.url.child(path.split('/')), &Access::default())
}

async fn load_mirror_index(fetch: Fetch) -> Result<VersionList, Miss> {
    let page = fetch.get_if_changed(mirror_request(&fetch.package, "index.json")).await?;
    let previous = fetch.previous::<VersionList>();
    let now = fetch.lookup.now();
    let is_from_a_mirror = page.is_from_a_mirror;
    let list = page.parse(move |answer: Object, _| {
        let versions = answer.get("versions").and_then(Value::as_object);
        let versions = versions.ok_or_else(|| Error::upstream("it has no `versions`"))?;
        let listed = versions.keys().map(|spelling| bare_entry(spelling));
        VersionList::new(Json::default(), listed, previous.as_deref(), now)
    });
    unless_empty(list.await?, is_from_a_mirror)
}

/// A registry-protocol list entry for a version of which only the number is known.
pub fn bare_entry(spelling: &str) -> Option<VersionEntry> {
    let version = version::canonical(spelling)?;
    let entry = Json::of(&json!({"version": version, "protocols": [], PLATFORMS: []}));
    Some(VersionEntry::new(version, spelling, entry))
}

type OffersByPlatform = BTreeMap<String, Arc<Offer>>;

/// Reads a network mirror's `VERSION.json`, which lists the archives of all platforms.
pub async fn mirror_archives(
    documents: &Documents,
    lookup: &Lookup,
    release: &Release,
) -> Result<Known<OffersByPlatform>> {
    let spellings = [release.version(), release.entry.spelling()].map(str::to_owned);
    let kind = release.package.name.path.rsplit('/').next().unwrap_or_default();
    let stem = format!("terraform-provider-{kind}_{}", release.version());
    let load = move |fetch: Fetch| async move {
        let request = |version: &String| mirror_request(&fetch.package, &format!("{version}.json"));
        let (page, _) = first_found(&fetch, &spellings, request, true).await?;
        Ok(page.parse(move |answer, link| parse_archives(&answer, link, &stem)).await?)
    };
    documents.read(lookup, &release.package, &format!("{}/archives", release.version()), load).await
}

/// `stem` is what the archives' file names have before `_OS_ARCH.zip`.
fn parse_archives(answer: &Object, link: &Link, stem: &str) -> Result<OffersByPlatform> {
    let listed = answer.get("archives").and_then(Value::as_object);
    let listed = listed.ok_or_else(|| Error::upstream("it has no `archives`"))?;
    let archive = |(platform, entry): (&String, &Value)| {
        let variant = platforms::parse_platform(platform).ok()?;
        let filename = format!("{stem}_{variant}.zip");
        let url = link.follow(entry.get("url")?.as_str()?).ok()?;
        let location = Some(Location::http(Request::file(url, &Access::default())));
        let offer = match listed_hashes(entry).next() {
            Some(_) => mirror_offer(filename, entry)?,
            None => Offer { filename, unhashed: true, ..Offer::default() },
        };
        Some((variant, Arc::new(Offer { location, ..offer })))
    };
    let archives: OffersByPlatform = listed.iter().filter_map(archive).collect();
    if archives.is_empty() && !listed.is_empty() {
        let message = "none of its archives has a URL and a `zh:` or `h1:` hash to verify it by";
        return Err(Error::verification(message));
    }
    Ok(archives)
}

fn listed_hashes(entry: &Value) -> impl Iterator<Item = &str> {
    entry.get("hashes").and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_str)
}

/// The offer for an archive's entry in `VERSION.json`. Returns `None` if the entry has neither a
/// `zh:` nor an `h1:` hash.
pub fn mirror_offer(filename: String, entry: &Value) -> Option<Offer> {
    let sha256 = listed_hashes(entry).find_map(|hash| Digest::parse(hash.strip_prefix("zh:")?));
    let h1 = listed_hashes(entry).filter(|hash| sha256.is_none() && hash.starts_with("h1:"));
    let h1: Vec<String> = h1.map(str::to_owned).collect();
    (sha256.is_some() || !h1.is_empty()).then(|| Offer { filename, sha256, h1, ..Offer::default() })
}
