//! The one index that the mirror serves for all of a context's upstreams.

use std::collections::HashSet;
use std::sync::Arc;

use http::HeaderValue;
use serde::{Deserialize, Serialize, Serializer};

use super::dependencies;
use super::index::{self, Index, PROTOCOL};
use crate::base::json::{Json, Object};
use crate::base::{Error, Result, version};
use crate::ecosystems::common::{Call, Document, Reply};
use crate::mirror::Mirror;
use crate::registry::{Dating, ReleaseList, candidates};
use crate::service::{Lookup, Name, Package};
use crate::upstream::{RESERVED, WITHHELD};

/// Up to this size the index is indented like upstream's. A larger one is sent compact, because
/// indentation can multiply its size.
const MAX_INDENTED_SIZE: usize = 512 << 10;
/// The limit on the list of withheld names. Proxies refuse a response with over 4 KiB of headers.
const MAX_HEADER_LEN: usize = 2048;

#[derive(Serialize)]
struct MergedIndex {
    index_schema_version: String,
    artifacts_url: String,
    plugins: Plugins,
    #[serde(flatten)]
    extra: Object,
}

/// The `plugins` array. Entries are parsed one at a time while it is serialised, to bound memory.
struct Plugins {
    /// Each plugin's name and entries, sorted by name and then by version.
    sorted: Vec<(String, Vec<Json>)>,
    upstream_urls: HashSet<String>,
    own_url: String,
}

impl Serialize for Plugins {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.sorted.iter().flat_map(|(name, entries)| {
            entries.iter().map(|entry| {
                let mut entry = entry.object();
                // Clients refuse two spellings of one name, which a rename upstream could cause.
                entry.insert("name".to_owned(), name.as_str().into());
                dependencies::rewrite(&mut entry, &self.upstream_urls, &self.own_url);
                entry
            })
        }))
    }
}

pub async fn answer(call: &Call<'_>) -> Result<Reply> {
    let Call { mirror, lookup, .. } = call;
    let all_plugins = Name::new(PROTOCOL.kind, None, "");
    let read = |lookup: Lookup, source: Package| async move {
        let index = index::read(&mirror.documents, &lookup, &source.upstream).await?;
        Ok(index.part(|index| Some(Arc::clone(&index.plugins))))
    };
    let (merged, _turn) = mirror.registry.hierarchy.merge(lookup, &all_plugins, read).await?;
    let mut read_indexes = Vec::new();
    let mut reserved = Vec::new();
    let mut any_failed = false;
    for source in candidates(&lookup.context, &all_plugins) {
        let known = index::read(&mirror.documents, lookup, &source.upstream).await;
        any_failed |= known.is_err();
        let index = known.ok().and_then(|known| known.value);
        let owned = source.upstream.owns.iter().filter(|glob| glob.kind == PROTOCOL.kind);
        reserved.extend(owned.map(|glob| PROTOCOL.kind.normalise(&glob.name)));
        reserved.extend(index.iter().flat_map(|index| index.reserved.clone()));
        read_indexes.push((source.upstream.index, index));
    }
    let mut plugins = Vec::new();
    let mut listed = Vec::new();
    for plugin in merged {
        let (package, name, listing) = (plugin.package(), plugin.name, plugin.entry);
        // Skip a plugin whose name an earlier upstream, a parent, has reserved.
        let earlier =
            read_indexes.iter().take_while(|(position, _)| *position != package.upstream.index);
        if earlier.filter_map(|(_, index)| index.as_ref()).any(|index| index.reserves(&name)) {
            continue;
        }
        let listing = listing.as_deref();
        let list =
            mirror.registry.releases_of(lookup, package, listing, Dating::AskUpstream).await?;
        let entries = entries(mirror, lookup, &list).await;
        listed.extend((!entries.is_empty()).then_some(name));
        plugins.push(entries);
        tokio::task::consume_budget().await;
    }
    let indexes: Vec<Arc<Index>> =
        read_indexes.into_iter().filter_map(|(_, index)| index).collect();
    let upstream_urls = dependencies::index_urls(lookup);
    let own_url = call.urls.api(&["influxdb", "index.json"]);
    let artifacts_url = call.urls.folder(&["influxdb", "artifacts"]);
    Reply::render(move || {
        let withheld = withheld(&indexes, listed, any_failed);
        let extras = indexes.iter().map(|index| &index.extra);
        let size: usize =
            plugins.iter().flatten().chain(extras.clone()).map(|json| json.text().len()).sum();
        let mut extra = Object::new();
        for (key, value) in extras.flat_map(Json::object) {
            extra.entry(key).or_insert(value);
        }
        // The mirror adds nothing of its own, so the newest upstream's schema describes it all.
        let minor = indexes.iter().map(|index| index.schema_minor).max().unwrap_or(1);
        let answer = MergedIndex {
            index_schema_version: format!("2.{minor}"),
            artifacts_url,
            plugins: Plugins { sorted: sorted(plugins), upstream_urls, own_url },
            extra,
        };
        let mut document = if size > MAX_INDENTED_SIZE {
            Document::json(&answer)?
        } else {
            let indented = serde_json::to_string_pretty(&answer)
                .map_err(|cause| Error::internal(format!("cannot encode the index: {cause}")))?;
            Document::new("application/json", indented + "\n")
        };
        document.headers.extend(withheld.map(|names| (WITHHELD, names)));
        // A child mirror usually learns of `owns` from a 404, but an index has no 404 for a name.
        // So the globs go in a header, or `*` if they are too long.
        let reserved = Some(reserved.join(",")).filter(|globs| globs.len() <= MAX_HEADER_LEN / 2);
        let reserved = reserved.unwrap_or_else(|| "*".to_owned());
        let globs = reserved.parse().ok().filter(|_| !reserved.is_empty());
        document.headers.extend(globs.map(|globs| (RESERVED, globs)));
        Ok(document)
    })
    .await
}

/// The [`WITHHELD`] header, which names the plugins that upstreams have and the index omits, so
/// that a child does not take them from a later upstream. `*` means that not all can be named.
/// `listed` has the names in the index, sorted.
fn withheld(indexes: &[Arc<Index>], listed: Vec<String>, any_failed: bool) -> Option<HeaderValue> {
    let all = indexes.iter().flat_map(|index| index.plugins.keys());
    let names: Vec<&str> =
        all.filter(|name| listed.binary_search(name).is_err()).map(String::as_str).collect();
    let names = names.join(",");
    if any_failed || indexes.iter().any(|index| index.is_partial) || names.len() > MAX_HEADER_LEN {
        return Some(HeaderValue::from_static("*"));
    }
    names.parse().ok().filter(|_| !names.is_empty())
}

fn sorted(plugins: Vec<Vec<Json>>) -> Vec<(String, Vec<Json>)> {
    #[derive(Default, Deserialize)]
    struct NameAndVersion {
        name: String,
        version: String,
    }
    let identify = |entry: &Json| entry.parse::<NameAndVersion>().unwrap_or_default();
    let named = plugins.into_iter().filter_map(|mut entries| {
        let name = identify(entries.first()?).name;
        entries.sort_by_cached_key(|entry| version::sort_key(&identify(entry).version));
        Some((name, entries))
    });
    let mut named: Vec<_> = named.collect();
    named.sort_by(|(a, _), (b, _)| a.cmp(b));
    named
}

/// The index entries of a plugin's releases. If upstream has changed a pinned release's hash, the
/// pinned entry is served instead, with only `yanked` taken from upstream.
async fn entries(mirror: &Mirror, lookup: &Lookup, list: &ReleaseList) -> Vec<Json> {
    let mut entries = Vec::with_capacity(list.releases.len());
    for release in &list.releases {
        let artifact = release.artifact("");
        let current = &release.entry.fields;
        let pin = mirror.artifacts.pins().of(lookup, &artifact).await;
        let Ok(pin) = pin.inspect_err(|error| lookup.warn_serving_stale(&artifact, error)) else {
            continue;
        };
        // A release that upstream does not list has its pin's entry already.
        if let Some(pin) = pin.filter(|_| !list.is_only_held(release))
            && let Some((pinned, offer)) = pin.listed.as_ref().zip(index::offer(&release.entry))
            && mirror.artifacts.pin_prevails(lookup, &artifact, &pin, &offer).await
        {
            entries.push(pinned.fields.edit(|entry| {
                entry.insert("hash".to_owned(), format!("sha256:{}", pin.sha256).into());
                entry.shift_remove("yanked");
                entry.extend(current.object().into_iter().filter(|(key, _)| key == "yanked"));
            }));
        } else {
            entries.push(current.clone());
        }
    }
    entries
}
