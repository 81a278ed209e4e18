//! Reading providers from an upstream, by the registry protocol or the network mirror protocol.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Value, json};

use super::{WELL_KNOWN, address, network_mirror, service};
use crate::base::error::{Error, Result};
use crate::base::json::{self, Json, Object};
use crate::base::reference::Kind;
use crate::base::secret::Link;
use crate::base::version;
use crate::config::Role;
use crate::ecosystems::discovery::{first_found, parse_versions};
use crate::ecosystems::signed::{Claims, signing_key, take_link};
use crate::ecosystems::{Packages, platforms};
use crate::mirror::{
    Fetch, File, Known, Listed, Listing, Location, Lookup, Miss, Name, Offer, Package, Protocol,
};
use crate::upstream::{Access, Request};
use crate::verify::Digest;

pub const PLATFORMS: &str = "platforms";

pub static PROTOCOL: Protocol = Protocol {
    kind: Kind::Provider,
    list: |lookup, package| Box::pin(lookup.document(package, "versions", load_versions)),
    offer: |lookup, file| Box::pin(offer(lookup, file)),
    dating_variant: Some(|listed| platforms::first_listed(listed, PLATFORMS)),
    // OpenTofu takes unsigned providers from its own registry, where they are the norm. A parent
    // has applied its own rule, and a network mirror has no signatures.
    client_needs_signature: Some(|package| {
        package.upstream.role == Role::Registry && package.name.scope() != "registry.opentofu.org"
    }),
    has_h1: true,
    has_index: false,
    bundles_documents: false,
};

pub static PACKAGES: Packages = Packages {
    protocol: &PROTOCOL,
    name,
    has_platforms: true,
    is_yanked: |_| false,
    release: |lookup, name, version| Box::pin(lookup.release(name, version)),
    companions: |lookup, release, _| {
        Box::pin(async { network_mirror::hashes(lookup, release).await.map(|_| Vec::new()) })
    },
};

/// Clients send provider addresses in lower case, so upstreams expect that.
pub fn name(host: Option<&str>, path: &str) -> Result<Name> {
    address(&PROTOCOL, host, &path.to_ascii_lowercase())
}

async fn load_versions(fetch: Fetch) -> Result<Listing, Miss> {
    if fetch.upstream().role == Role::NetworkMirror {
        return load_mirror_index(fetch).await;
    }
    let (base, access) = service(&fetch, "providers").await?;
    let link = base.child(fetch.package.name.path.split('/').chain(["versions"]));
    let page = match fetch.get_if_changed(Request::json(link, &access)).await {
        Err(miss) => return Err(WELL_KNOWN.doubt_absence(&fetch, miss).await),
        Ok(page) => page,
    };
    // One entry with a leading `v` makes clients refuse the whole list.
    let strip_v = |entry: &mut Object| {
        if let Some(Value::String(version)) = entry.get_mut("version") {
            *version = version.trim_start_matches(['v', 'V']).to_owned();
        }
    };
    Ok(parse_versions(&fetch, page, &fetch.package.name.path, &["versions"], strip_v).await?)
}

async fn offer(lookup: &Lookup, file: &File) -> Result<Known<Offer>> {
    if file.package.upstream.role == Role::NetworkMirror {
        let archives = mirror_archives(lookup, &file.package, &file.listed).await?;
        return Ok(archives.part(|archives| archives.get(&file.variant).cloned()));
    }
    let name = format!("{}/{}", file.listed.version, file.variant);
    let file = file.clone();
    lookup.document(&file.package.clone(), &name, |fetch| load_offer(fetch, file)).await
}

async fn load_offer(fetch: Fetch, file: File) -> Result<Offer, Miss> {
    let (base, access) = service(&fetch, "providers").await?;
    let (os, arch) = platforms::os_and_arch(&file.variant);
    let request = |&version: &&str| {
        let link =
            base.child(file.package.name.path.split('/').chain([version, "download", os, arch]));
        Request::json(link, &access)
    };
    let (page, _) =
        match first_found(&fetch, &[file.listed.spelling(), &file.listed.version], request, false)
            .await
        {
            Err(miss) => return Err(WELL_KNOWN.doubt_absence(&fetch, miss).await),
            Ok(page) => page,
        };
    let variant = file.variant.clone();
    let claims = page.parse(move |answer, link| claims(answer, link, &variant)).await?;
    claims.verify(&fetch, file.to_string(), |link| Request::file(link, &access)).await
}

fn claims(mut answer: Object, link: &Link, variant: &str) -> Result<Claims> {
    platforms::check_answer(&answer, variant)?;
    let missing = |field: &str| Error::upstream(format!("it has no valid `{field}`"));
    let listed_keys = answer
        .get_mut("signing_keys")
        .and_then(|keys| keys.get_mut("gpg_public_keys"))
        .map(Value::take);
    let key =
        |entry: &Value| signing_key(entry.as_object().cloned().unwrap_or_default(), "ascii_armor");
    Ok(Claims {
        filename: json::string(&answer, "filename").ok_or_else(|| missing("filename"))?.to_owned(),
        sha256: Some(
            json::string(&answer, "shasum")
                .and_then(Digest::parse)
                .ok_or_else(|| missing("shasum"))?,
        ),
        archive: take_link(&mut answer, "download_url", link)?
            .ok_or_else(|| missing("download_url"))?,
        checksums: take_link(&mut answer, "shasums_url", link)?,
        signature: take_link(&mut answer, "shasums_signature_url", link)?,
        keys: listed_keys.iter().filter_map(Value::as_array).flatten().map(key).collect(),
        details: answer,
        takes_armored_signature: false,
    })
}

/// A request by the network mirror protocol, which a parent speaks too.
fn mirror_request(package: &Package, document: &str) -> Request {
    let upstream = &package.upstream;
    let prefix: &[&str] =
        if upstream.role == Role::Parent { &["terraform", "mirror"] } else { &[] };
    let address = [package.name.scope()].into_iter().chain(package.name.path.split('/'));
    Request::json(
        upstream.url.child(prefix.iter().copied().chain(address).chain([document])),
        &Access::default(),
    )
}

async fn load_mirror_index(fetch: Fetch) -> Result<Listing, Miss> {
    let page = fetch.get_if_changed(mirror_request(&fetch.package, "index.json")).await?;
    let (previous, now) = (fetch.previous::<Listing>(), fetch.lookup.now());
    let listing = page.parse(move |answer: Object, _| {
        let versions = answer
            .get("versions")
            .and_then(Value::as_object)
            .ok_or_else(|| Error::upstream("it has no `versions`"))?;
        let listed = versions.keys().map(|spelling| bare_entry(spelling));
        Listing::new(Json::default(), listed, previous.as_deref(), now)
    });
    Ok(listing.await?)
}

/// A version of which nothing else is known, as the registry protocol would list it.
pub fn bare_entry(spelling: &str) -> Option<Listed> {
    let version = version::canonical(spelling)?;
    let entry = Json::of(&json!({"version": version, "protocols": [], PLATFORMS: []}));
    Some(Listed::new(version, spelling, entry))
}

type Archives = BTreeMap<String, Arc<Offer>>;

pub async fn mirror_archives(
    lookup: &Lookup,
    package: &Package,
    listed: &Listed,
) -> Result<Known<Archives>> {
    let (version, spelling) = (listed.version.clone(), listed.spelling().to_owned());
    let load = move |fetch: Fetch| async move {
        let request = |version: &String| mirror_request(&fetch.package, &format!("{version}.json"));
        let (page, _) = first_found(&fetch, &[spelling, version.clone()], request, true).await?;
        let kind = fetch.package.name.path.rsplit('/').next().unwrap_or_default().to_owned();
        let archives = page.parse(move |answer: Object, link| {
            let listed = answer
                .get("archives")
                .and_then(Value::as_object)
                .ok_or_else(|| Error::upstream("it has no `archives`"))?;
            let archive = |(platform, entry): (&String, &Value)| {
                let variant = platforms::parse_platform(platform).ok()?;
                let filename = format!("terraform-provider-{kind}_{version}_{variant}.zip");
                let location = Location::as_it_is(Request::file(
                    link.follow(entry.get("url")?.as_str()?).ok()?,
                    &Access::default(),
                ));
                Some((variant, Arc::new(Offer { location, ..mirror_offer(filename, entry)? })))
            };
            let archives: Archives = listed.iter().filter_map(archive).collect();
            if archives.is_empty() && !listed.is_empty() {
                return Err(Error::verification(
                    "none of its archives has a URL and a `zh:` or `h1:` hash to verify it by",
                ));
            }
            Ok(archives)
        });
        Ok(archives.await?)
    };
    lookup.document(package, &format!("{}/archives", listed.version), load).await
}

/// An archive's entry in a `{version}.json`. Without a hash it could not be verified.
pub fn mirror_offer(filename: String, entry: &Value) -> Option<Offer> {
    let hashes = || {
        entry
            .get("hashes")
            .and_then(Value::as_array)
            .into_iter()
            .flatten()
            .filter_map(Value::as_str)
    };
    let sha256 = hashes().find_map(|hash| Digest::parse(hash.strip_prefix("zh:")?));
    let h1: Vec<String> = hashes()
        .filter(|hash| sha256.is_none() && hash.starts_with("h1:"))
        .map(str::to_owned)
        .collect();
    (sha256.is_some() || !h1.is_empty()).then(|| Offer { filename, sha256, h1, ..Offer::default() })
}
