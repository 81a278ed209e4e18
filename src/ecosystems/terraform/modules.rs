//! The module registry protocol: reading it from upstreams, and serving it to clients.

use std::sync::Arc;

use http::{HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::address::MODULE;
use super::any_host;
use super::location::{self, GCS_HOST, NamedLocation, TERRAFORM_GET};
use super::services::{self, Found};
use crate::artifacts::{Artifact, Description, Location, Offer, Signing, SourceCommit};
use crate::base::json::{self, Json, Object};
use crate::base::{Error, Result, Secret, masked_source, version};
use crate::documents::{Documents, Fetch, Miss, Page};
use crate::ecosystems::common::discovery::{
    NO_VERSIONS_LISTED, WithVersions, parse_versions, spellings,
};
use crate::ecosystems::common::{Call, Document, Reply};
use crate::registry::{Bundled, Protocol, VersionList, Versions};
use crate::service::{Freshness, Name, VersionEntry};

/// Tells a child mirror which repositories a module is built from, for the child's `deny` rules.
const COMMITS: HeaderName = HeaderName::from_static("plugmirror-commits");
/// By default, nginx refuses a response whose headers exceed 4 KiB.
const MAX_COMMITS_HEADER_LEN: usize = 2500;

pub static PROTOCOL: Protocol = Protocol {
    kind: MODULE,
    versions: Versions::Listed(|documents, lookup, package| {
        let own = documents.clone();
        Box::pin(documents.read(lookup, package, "versions", |fetch| load_versions(own, fetch)))
    }),
    read_offer: |documents, lookup, release, _| {
        let (own, entry) = (documents.clone(), Arc::clone(&release.entry));
        let name = format!("{}/location", release.version());
        let load = |fetch| load_offer(own, fetch, entry);
        Box::pin(async move { documents.read(lookup, &release.package, &name, load).await })
    },
    is_asked_unlisted: true,
    free_fields: &["deprecation"],
    dating_variant: None,
    signing: |_| Signing::NotSupported,
    has_h1: false,
    bundled: Bundled::Nothing,
};

#[derive(Default, Serialize, Deserialize)]
struct Details {
    /// The folder of the archive that the module is in. Empty for its root.
    subdir: String,
}

/// Whether the response has `modules`, but no list of versions in it. Registries answer an unknown
/// name with `{"modules": []}` or `{"modules": [{}]}`, and Go writes an empty list as null.
fn has_no_module(page: &Page) -> bool {
    let is_empty = |modules: &Value| {
        let first = &modules[0];
        let lists_none = (first.is_null() || first.is_object()) && first["versions"].is_null();
        modules.is_null() || (modules.is_array() && lists_none)
    };
    page.body.len() < 4096
        && json::parse::<Object>(&page.body)
            .is_ok_and(|answer| answer.get("modules").is_some_and(is_empty))
}

async fn load_versions(documents: Documents, fetch: Fetch) -> Result<VersionList, Miss> {
    let names = spellings(&fetch, None);
    let paths: Vec<String> = names.iter().map(|name| format!("{name}/versions")).collect();
    let Found { page, position, .. } =
        services::get(&documents, &fetch, "modules", &paths, true).await?;
    if has_no_module(&page) {
        return Err(Miss::absent(NO_VERSIONS_LISTED));
    }
    let list_at = &["modules", "0", "versions"];
    parse_versions(&fetch, page, &names[position], list_at, version::canonical_loose, |_| {}).await
}

/// Asks the registry where a version is.
async fn ask_location(
    documents: &Documents,
    fetch: &Fetch,
    listed: &VersionEntry,
) -> Result<Found, Miss> {
    let paths = |name: String| {
        [&listed.version, listed.spelling()].map(|version| format!("{name}/{version}/download"))
    };
    let paths: Vec<String> = spellings(fetch, Some(listed)).into_iter().flat_map(paths).collect();
    services::get(documents, fetch, "modules", &paths, false).await
}

async fn load_offer(
    documents: Documents,
    fetch: Fetch,
    listed: Arc<VersionEntry>,
) -> Result<Offer, Miss> {
    let Found { page, access, .. } = ask_location(&documents, &fetch, &listed).await?;
    let parents_commits: Option<Vec<SourceCommit>> =
        page.text_of(COMMITS).and_then(|text| json::parse(text.as_bytes()).ok());
    let named = named_location(page).await?;
    let (mut offer, subdir) = Box::pin(location::resolve(&fetch, &named, access)).await?;
    offer.commits.extend(parents_commits.into_iter().flatten());
    let (_, name_and_system) = fetch.package.name.path.split_once('/').unwrap_or_default();
    Ok(Offer {
        filename: format!("{:.40}-{}.tar.gz", name_and_system.replace('/', "-"), listed.version),
        details: Json::of(&Details { subdir }),
        ..offer
    })
}

/// HashiCorp's registry names a location in a header, and OpenTofu's in a JSON body.
async fn named_location(page: Page) -> Result<NamedLocation> {
    if let Some(text) = page.text_of(TERRAFORM_GET) {
        return Ok(NamedLocation { text, base: page.link.clone(), gets_credential: false });
    }
    let neither = || Error::upstream("it has neither an `X-Terraform-Get` header nor a `location`");
    if page.body.is_empty() {
        return Err(neither().about(format!("bad answer from {}", page.link)));
    }
    page.parse(move |answer: Object, link| {
        let text = json::string(&answer, "location").ok_or_else(neither)?.to_owned();
        let gets_credential = answer.get("use_registry_credentials") == Some(&Value::Bool(true));
        Ok(NamedLocation { text, base: link.clone(), gets_credential })
    })
    .await
}

pub async fn versions(call: &Call<'_>, name: &Name) -> Result<Reply> {
    #[derive(Serialize)]
    struct VersionsDocument {
        modules: [WithVersions; 1],
        #[serde(flatten)]
        rest: Object,
    }
    let list = Box::pin(any_host::module_releases(call, name)).await?;
    Reply::render(move || {
        let mut rest = list.extra.object();
        let modules = rest.shift_remove("modules").unwrap_or_default();
        let module = modules[0].as_object().cloned().unwrap_or_default();
        let entries = list.releases.iter().map(|release| release.entry.fields.clone());
        let modules = [WithVersions(module, entries.collect())];
        Document::json(&VersionsDocument { modules, rest })
    })
    .await
}

/// Serves a module's location. This never waits for the archive, which is built on first download.
pub async fn location(call: &Call<'_>, file: &Artifact) -> Result<Reply> {
    let described = call.describe(file).await;
    if let Some(location) = location_for_the_tool(call, file, &described).await {
        return located_at(file, location.reveal(), Vec::new());
    }
    let described = described?;
    let name = &file.package.name;
    let mut segments = vec!["terraform", "module-files", name.scope()];
    segments.extend(name.spelling.split('/'));
    segments.extend([file.version.as_str(), &described.offer.filename]);
    let mut url = call.urls.file(&segments);
    let subdir = subdir(&described.offer);
    if !subdir.is_empty() {
        url += &format!("//{subdir}");
    }
    if let Some(pin) = &described.pin
        && call.mirror.artifacts.has_file(pin).await?
    {
        url += &format!("?checksum=sha256:{}", pin.sha256);
    }
    located_at(file, &url, commits_for_a_child(call, &described.offer).await)
}

/// The module's source commits as a child mirror can read them. A child knows a repository by the
/// host that this mirror serves it under, and does not know this mirror's upstreams.
async fn commits_for_a_child(call: &Call<'_>, offer: &Offer) -> Vec<SourceCommit> {
    let mut commits = offer.commits.clone();
    commits.retain(|commit| commit.is_accessible_to(&call.lookup.context));
    if !commits.is_empty() {
        let url_map = call.mirror.repositories.url_map(&call.lookup).await;
        for commit in &mut commits {
            commit.upstreams.clear();
            if let Some(name) = url_map.name_of(&commit.repository) {
                commit.repository = url_map.address_of(&name);
            }
        }
    }
    commits
}

fn located_at(file: &Artifact, url: &str, mut commits: Vec<SourceCommit>) -> Result<Reply> {
    while Json::of(&commits).text().len() > MAX_COMMITS_HEADER_LEN {
        commits.pop();
    }
    let listed = HeaderValue::try_from(Json::of(&commits).text()).ok();
    let listed = listed.filter(|_| !commits.is_empty()).map(|value| (COMMITS, value));
    let value = HeaderValue::from_bytes(url.as_bytes())
        .map_err(|_| Error::upstream(format!("{file} has a location that no header can hold")))?;
    let mut document = Document::new("text/plain", "");
    document.headers = [(TERRAFORM_GET, value)].into_iter().chain(listed).collect();
    Ok(Reply::Document(Document { status: StatusCode::NO_CONTENT, ..document }))
}

/// The folder of a module's archive that the module is in.
pub fn subdir(offer: &Offer) -> String {
    offer.details.parse::<Details>().unwrap_or_default().subdir
}

#[derive(Serialize, Deserialize)]
struct CachedLocation {
    /// The location may be a signed URL, so it is kept only in memory.
    #[serde(skip)]
    text: Option<Secret>,
    is_known_kind: bool,
}

/// The registry's own location, if only the tool can fetch it: the mirror does not support that
/// kind of source, or the source is in a bucket for which the mirror has no credentials.
///
/// This applies only to a registry that no upstream lists, which `exec` caches because the user is
/// logged in to it. Caching such a registry must not break a module that works without the mirror.
async fn location_for_the_tool(
    call: &Call<'_>,
    file: &Artifact,
    described: &Result<Description>,
) -> Option<Secret> {
    let mirror = call.mirror;
    let listed = file.source.listed.clone()?;
    let is_unlisted = file.package.upstream.users.is_user_defined && !mirror.config.offline;
    let is_in_bucket = match described.as_ref().map(|found| (&found.pin, &found.offer.location)) {
        Ok((None, Some(Location::Repack(request)))) => match &request.access.s3 {
            Some(s3) => s3.keys.is_none() && !mirror.client.has_s3_keys(),
            None => {
                let url = request.link.reveal();
                url.host_str() == Some(GCS_HOST)
                    && url.query_pairs().all(|(key, _)| key == "generation")
            }
        },
        _ => false,
    };
    if !is_unlisted || !(is_in_bucket || described.is_err()) {
        return None;
    }
    let documents = mirror.documents.clone();
    let load = |fetch: Fetch| async move {
        let page = ask_location(&documents, &fetch, &listed).await?.page;
        let NamedLocation { text, base, .. } = named_location(page).await?;
        let is_known_kind = location::parse(&text, base.reveal()).is_ok();
        Ok(CachedLocation { is_known_kind, text: Some(Secret::new(text)) })
    };
    let lookup = call.lookup.with_freshness(Freshness::WithLinks);
    let name = format!("{}/named", file.version);
    let named = mirror.documents.read(&lookup, &file.package, &name, load).await.ok()?.value?;
    let text = named.text.clone().filter(|_| is_in_bucket || !named.is_known_kind)?;
    let source = masked_source(text.reveal());
    tracing::warn!("{file} is not mirrored, because only the tool can fetch {source}");
    Some(text)
}
