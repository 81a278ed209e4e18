//! Reading plugins from an upstream, in either dialect.

use http::header::ACCEPT;
use serde_json::Value;

use super::dependencies;
use super::id::PLUGIN;
use crate::artifacts::{Offer, Signing};
use crate::base::json::{self, Json, Object};
use crate::base::{Link, Result, authority, version};
use crate::config::Role;
use crate::documents::{Documents, Fetch, Miss, Page};
use crate::ecosystems::common::discovery::{
    Discovery, WellKnown, first_found, parse_versions, spellings,
};
use crate::ecosystems::common::platforms;
use crate::ecosystems::common::signed::{UnverifiedOffer, invalid_field, signing_key, take_link};
use crate::registry::{Bundled, Protocol, Release, VersionList, Versions};
use crate::service::VersionEntry;
use crate::upstream::{Access, BASE, DownloadAuth, Request};
use crate::verify::{Digest, SigningKey};

pub const PLATFORMS: &str = "supportedPlatforms";

pub static PROTOCOL: Protocol = Protocol {
    kind: PLUGIN,
    versions: Versions::Listed(|documents, lookup, package| {
        let cache = documents.clone();
        let load = |fetch| load_versions(cache, fetch);
        Box::pin(async {
            documents.read(lookup, package, "versions", load).await?.unless_imported()
        })
    }),
    read_offer: |documents, lookup, release, variant| {
        let name = format!("{}/{variant}", release.version());
        let (cache, owned_release, variant) =
            (documents.clone(), release.clone(), variant.to_owned());
        let load = |fetch| load_offer(cache, fetch, owned_release, variant);
        Box::pin(async move { documents.read(lookup, &release.package, &name, load).await })
    },
    is_asked_unlisted: true,
    free_fields: &[PLATFORMS],
    dating_variant: Some(|listed| platforms::first_listed(listed, PLATFORMS)),
    signing: |_| Signing::Optional,
    has_h1: false,
    bundled: Bundled::Own("versions"),
};

static WELL_KNOWN: WellKnown =
    WellKnown { kind: PLUGIN, files: &["bluelink-services.json", "celerity-services.json"] };

const OCTET_STREAM: &str = "application/octet-stream";

struct Service {
    endpoint: Link,
    access: Access,
    download_type: String,
}

/// The upstream's plugin endpoints. A name does not tell a provider from a transformer, so a plugin
/// may be at either endpoint.
async fn services(documents: &Documents, fetch: &Fetch) -> Result<Vec<Service>> {
    let upstream = fetch.upstream();
    if upstream.role == Role::Parent {
        let endpoint = upstream.url.child(["celerity", "v1", "plugins"]);
        let download_type = OCTET_STREAM.to_owned();
        return Ok(vec![Service { endpoint, access: Access::default(), download_type }]);
    }
    let discovery = WELL_KNOWN.of(documents, fetch).await?;
    let mut services: Vec<Service> = Vec::new();
    for key in ["provider.v1", "transformer.v1"] {
        let Some(Value::Object(service)) = discovery.services.get(key) else { continue };
        let Some(endpoint) = json::string(service, "endpoint") else { continue };
        let endpoint = resolve_from_root(&discovery, key, endpoint)?;
        let access = Access { service: Some(endpoint.clone()), ..access(&discovery)? };
        let download_type =
            json::string(service, "downloadAcceptContentType").unwrap_or(OCTET_STREAM).to_owned();
        if services.iter().all(|earlier| earlier.endpoint != endpoint) {
            services.push(Service { endpoint, access, download_type });
        }
    }
    Ok(services)
}

/// Resolves a URL from the discovery document. A bare path such as `v1/plugins` is relative to the
/// parent of `/.well-known/`.
fn resolve_from_root(discovery: &Discovery, key: &str, reference: &str) -> Result<Link> {
    let is_bare = !reference.starts_with(['/', '.']) && !reference.contains("://");
    discovery.resolve(key, &format!("{}{reference}", if is_bare { "../" } else { "" }))
}

/// How to authenticate to upstream, according to the `auth.v1` section of its discovery document.
fn access(discovery: &Discovery) -> Result<Access> {
    let Some(Value::Object(auth)) = discovery.services.get("auth.v1") else {
        return Ok(Access::default());
    };
    let base =
        resolve_from_root(discovery, "auth.v1", json::string(auth, "endpoint").unwrap_or("/"))?;
    let token_url = match json::string(auth, "token") {
        Some(url) if url.contains("://") => Some(discovery.resolve("auth.v1", url)?),
        path => path.map(|path| base.child(path.split('/').filter(|segment| !segment.is_empty()))),
    };
    let is_basic = json::string(auth, "downloadAuth")
        .is_some_and(|scheme| scheme.eq_ignore_ascii_case("basic"));
    Ok(Access {
        api_key_header: json::string(auth, "apiKeyHeader").and_then(|name| name.parse().ok()),
        download_auth: if is_basic { DownloadAuth::Basic } else { DownloadAuth::Bearer },
        token_url,
        ..Access::default()
    })
}

/// Requests `PLUGIN/tail` from each endpoint until one has it. Returns the page, the spelling of
/// the plugin's name that worked, and the endpoint.
async fn fetch_from_any_service(
    documents: &Documents,
    fetch: &Fetch,
    listed: Option<&VersionEntry>,
    tail: &[&str],
) -> Result<(Page, String, Service), Miss> {
    let names = spellings(fetch, listed);
    let mut miss = Miss::absent("its discovery document has no `provider.v1` or `transformer.v1`");
    for service in services(documents, fetch).await? {
        let request = |path: &String| {
            let link = service.endpoint.child(path.split('/').chain(tail.iter().copied()));
            Request::json(link, &service.access)
        };
        match first_found(fetch, &names, request, listed.is_none()).await {
            Ok((page, found)) => return Ok((page, names[found].clone(), service)),
            Err(absent @ Miss::Absent(_)) => miss = absent,
            Err(other) => return Err(other),
        }
    }
    Err(WELL_KNOWN.confirm_absence(documents, fetch, miss).await)
}

async fn load_versions(documents: Documents, fetch: Fetch) -> Result<VersionList, Miss> {
    let (page, name, _) = fetch_from_any_service(&documents, &fetch, None, &["versions"]).await?;
    parse_versions(&fetch, page, &name, &["versions"], version::canonical, |_| {}).await
}

async fn load_offer(
    documents: Documents,
    fetch: Fetch,
    release: Release,
    variant: String,
) -> Result<Offer, Miss> {
    let (os, arch) = platforms::os_and_arch(&variant);
    let tail = [release.entry.spelling(), "package", os, arch];
    let (page, _, service) =
        fetch_from_any_service(&documents, &fetch, Some(&release.entry), &tail).await?;
    let subject = release.artifact(&variant).to_string();
    let public_host = page.header(BASE).and_then(|base| Some(base.split_once("://")?.1.to_owned()));
    let hosts =
        Vec::from_iter(public_host.into_iter().chain([authority(fetch.upstream().url.reveal())]));
    let is_parent = fetch.upstream().role == Role::Parent;
    let offer = page.parse(move |mut response, link| {
        if is_parent {
            dependencies::strip_parent_host(&mut response, &hosts);
        }
        parse_package(response, link, &variant)
    });
    let offer = offer.await?;
    let offer = offer.ok_or_else(|| Miss::absent("upstream has no build for this platform"))?;
    // GitHub's asset API sends a description of a file instead of the file unless it gets this
    // `Accept` header. The archive, the checksum file and the signature all need it.
    let request = |link| Request::file(link, &service.access).with(ACCEPT, &service.download_type);
    offer.verify(&fetch, subject, request).await
}

/// Parses a package response. Returns `None` if `downloadUrl` is empty, which is how one registry
/// implementation reports a platform that was not built.
fn parse_package(
    mut response: Object,
    link: &Link,
    variant: &str,
) -> Result<Option<UnverifiedOffer>> {
    platforms::check_answer(&response, variant)?;
    if response.get("downloadUrl").and_then(Value::as_str) == Some("") {
        return Ok(None);
    }
    let signature = take_link(&mut response, "shasumsSignatureUrl", link)?;
    let keys = response.shift_remove("signingKeys").map(parse_keys).unwrap_or_default();
    let filename = json::string(&response, "filename").ok_or_else(|| invalid_field("filename"))?;
    let digest = |hex| Digest::parse(hex).ok_or_else(|| invalid_field("shasum"));
    Ok(Some(UnverifiedOffer {
        filename: filename.to_owned(),
        sha256: json::string(&response, "shasum").map(digest).transpose()?,
        archive: take_link(&mut response, "downloadUrl", link)?
            .ok_or_else(|| invalid_field("downloadUrl"))?,
        checksums: take_link(&mut response, "shasumsUrl", link)?,
        // The documented dialect lists keys even for a release that has no signature.
        keys: if signature.is_some() { keys } else { Vec::new() },
        signature,
        details: response,
        takes_armored_signature: true,
    }))
}

/// Parses `signingKeys`: `{"gpg": [{"keyId", "publicKey"}]}`, or the CLI's `{"LABEL": "KEY"}`.
fn parse_keys(listed: Value) -> Vec<SigningKey> {
    let Value::Object(listed) = listed else { return Vec::new() };
    let entries = listed.into_iter().flat_map(|(_, value)| match value {
        Value::Array(entries) => entries,
        single => vec![single],
    });
    let key = |entry: Value| match entry {
        Value::String(armor) => Some(SigningKey { armor, fields: Json::default() }),
        Value::Object(fields) => Some(signing_key(fields, "publicKey")),
        _ => None,
    };
    entries.filter_map(key).collect()
}
