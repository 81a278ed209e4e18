//! InfluxDB 3 plugins: the upstreams' indexes merged into one, and the archives that it names.

mod index;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use serde_json::Value;
use url::Url;

use super::{Call, Document, Packages, Reply, no_route};
use crate::base::error::{Error, Result};
use crate::base::json::{self, Json, Object};
use crate::base::reference::{Ecosystem, Kind, Reference};
use crate::base::version;
use crate::mirror::{Catalogue, Lookup, Name, Need, Package, Release};
use index::{Index, PROTOCOL};

pub static PACKAGES: Packages = Packages {
    protocol: &PROTOCOL,
    name: |_, text| name(text),
    has_platforms: false,
    is_yanked: |listed| listed.entry.object().get("yanked") == Some(&Value::Bool(true)),
    release: |lookup, name, version| Box::pin(release(lookup, name, version)),
    companions: |lookup, release, _| Box::pin(async { dependencies(lookup, release) }),
};

fn name(text: &str) -> Result<Name> {
    match index::is_name(text) {
        true => Ok(Name::new(&PROTOCOL, None, text)),
        false => Err(Error::malformed(format!(
            "`{text}` is not a plugin name: a letter, then up to 63 letters, digits, `-` or `_`"
        ))),
    }
}

pub async fn answer(call: &Call<'_>, path: &[&str]) -> Result<Reply> {
    match *path {
        [_, "index.json"] => merged_index(call).await,
        [_, "artifacts", filename] => {
            let misshapen = || Error::malformed(format!("`{filename}` is not NAME-VERSION.tar.gz"));
            let (plugin, version) = name_and_version(filename).ok_or_else(misshapen)?;
            let release = release(&call.lookup, &name(plugin)?, version).await?;
            call.lookup.open(&release.file(""), None).await.map(Reply::archive)
        }
        _ => Err(no_route(path, "the index is /influxdb/index.json")),
    }
}

/// Both may hold hyphens, but a name holds no dot: the version starts at the last hyphen before one.
fn name_and_version(filename: &str) -> Option<(&str, &str)> {
    let stem = filename.strip_suffix(".tar.gz")?;
    let (plugin, _) = stem.split_once('.')?.0.rsplit_once('-')?;
    Some((plugin, stem.get(plugin.len() + 1..).filter(|version| index::is_version(version))?))
}

async fn release(lookup: &Lookup, name: &Name, version: &str) -> Result<Release> {
    match lookup.release(name, version).await {
        // Another replica's index may already have the name.
        Err(error) if error.code.is_absence() && !lookup.is_offline() => {
            lookup.needing(Need::Recheck).release(name, version).await
        }
        outcome => outcome,
    }
}

async fn merged_index(call: &Call<'_>) -> Result<Reply> {
    let (lookup, everything) = (&call.lookup, Name::new(&PROTOCOL, None, ""));
    let read = |lookup: Lookup, source: Package| async move {
        Ok(index::read(&lookup, &source.upstream)
            .await?
            .part(|index| Some(Arc::clone(&index.plugins))))
    };
    let mut plugins = Vec::new();
    for (package, listing) in lookup.merge(&everything, read).await?.into_values() {
        plugins
            .push(entries(lookup, &lookup.catalogue_of(package, listing.as_deref()).await?).await?);
        tokio::task::consume_budget().await;
    }
    let mut indexes: Vec<Arc<Index>> = Vec::new();
    for source in lookup.candidates(&everything) {
        indexes
            .extend(index::read(lookup, &source.upstream).await.ok().and_then(|known| known.value));
    }
    let (upstream_urls, own_url) = (index_urls(lookup), call.urls.api(&["influxdb", "index.json"]));
    let artifacts_url = call.urls.folder(&["influxdb", "artifacts"]);
    Reply::render(move || {
        let mut plugins: Vec<Object> =
            plugins.iter().flat_map(|versions| under_one_spelling(versions)).collect();
        plugins.iter_mut().for_each(|entry| rewrite_dependencies(entry, &upstream_urls, &own_url));
        let field = |entry: &Object, name| json::string(entry, name).unwrap_or_default().to_owned();
        plugins.sort_by_cached_key(|entry| {
            (field(entry, "name"), version::sort_key(&field(entry, "version")))
        });

        // The mirror adds nothing of its own, so the newest upstream's schema describes it all.
        let minor = indexes.iter().map(|index| index.schema_minor).max().unwrap_or(1);
        let mut answer = Object::from_iter([
            ("index_schema_version".to_owned(), format!("2.{minor}").into()),
            ("artifacts_url".to_owned(), artifacts_url.into()),
            ("plugins".to_owned(), plugins.into()),
        ]);
        for (key, value) in indexes.iter().flat_map(|index| index.extra.object()) {
            answer.entry(key).or_insert(value);
        }
        Ok(Document::new("application/json", format!("{:#}\n", Value::Object(answer))))
    })
    .await
}

/// Upstream's entries, but the pinned one where it has changed a hash. A yank is always followed.
async fn entries(lookup: &Lookup, catalogue: &Catalogue) -> Result<Vec<Json>> {
    let mut entries = Vec::new();
    for version in &catalogue.versions {
        let (file, current) = (catalogue.release(version).file(""), &version.listed.entry);
        let pin = match lookup.pin(&file.package, &file.listed.version, "").await {
            Ok(pin) => pin,
            Err(error) => {
                lookup.go_without(&file, &error);
                continue;
            }
        };
        let overruled = pin.filter(|pin| {
            index::offer(&version.listed).is_some_and(|offer| lookup.overrules(&file, pin, &offer))
        });
        entries.push(overruled.map_or_else(
            || current.clone(),
            |pin| {
                pin.listed.entry.edit(|entry| {
                    entry.shift_remove("yanked");
                    entry.extend(current.object().into_iter().filter(|(key, _)| key == "yanked"));
                })
            },
        ));
    }
    Ok(entries)
}

/// Clients refuse an index with two spellings of one name, which a rename upstream could cause.
fn under_one_spelling(versions: &[Json]) -> Vec<Object> {
    let mut entries: Vec<Object> = versions.iter().map(Json::object).collect();
    let spelling = entries.first().and_then(|entry| entry.get("name")).cloned().unwrap_or_default();
    entries.iter_mut().for_each(|entry| drop(entry.insert("name".to_owned(), spelling.clone())));
    entries
}

fn bare(url: &Url) -> String {
    format!("{}://{}{}", url.scheme(), crate::base::secret::authority(url), url.path())
}

fn index_urls(lookup: &Lookup) -> HashSet<String> {
    lookup
        .context
        .upstreams(Ecosystem::Influxdb)
        .iter()
        .map(|upstream| bare(index::link(upstream).reveal()))
        .collect()
}

fn names_upstream(dependency: &Value, upstream_urls: &HashSet<String>) -> bool {
    let url =
        dependency.get("index_url").and_then(Value::as_str).and_then(|url| Url::parse(url).ok());
    url.is_some_and(|url| upstream_urls.contains(&bare(&url)))
}

fn rewrite_dependencies(entry: &mut Object, upstream_urls: &HashSet<String>, own_url: &str) {
    let listed =
        entry.get_mut("dependencies").and_then(|dependencies| dependencies.get_mut("plugins"));
    let Some(Value::Array(dependencies)) = listed else { return };
    // Two upstreams' plugins of one name are now one, and a repeat would fail the whole index.
    let mut seen = HashSet::new();
    dependencies.retain_mut(|dependency| {
        if !names_upstream(dependency, upstream_urls) {
            return true;
        }
        dependency["index_url"] = own_url.into();
        seen.insert(Kind::Influxdb.normalise(dependency["name"].as_str().unwrap_or_default()))
    });
}

fn dependencies(lookup: &Lookup, release: &Release) -> Result<Vec<Reference>> {
    let (entry, upstream_urls) = (Value::Object(release.listed.entry.object()), index_urls(lookup));
    let reference = |dependency: &Value| {
        let fields: BTreeMap<&str, &str> = ["name", "version"]
            .map(|field| (field, dependency[field].as_str().unwrap_or("*")))
            .into();
        if !names_upstream(dependency, &upstream_urls) {
            return Err(Error::not_found(format!(
                "it depends on {} from an index that is no upstream of this context",
                fields["name"]
            )));
        }
        Reference::of_kind(
            Kind::Influxdb,
            &format!("{}@{}", fields["name"], cargo_range(fields["version"])),
        )
        .map_err(Error::upstream)
    };
    entry["dependencies"]["plugins"].as_array().into_iter().flatten().map(reference).collect()
}

/// Cargo's ranges in the mirror's terms: a bare version is a caret, and `^0.2` stops before 0.3.
fn cargo_range(range: &str) -> String {
    let term = |term: &str| {
        let bound = term.trim().trim_start_matches('^').trim();
        let numbers = bound.split(['-', '+']).next().unwrap_or_default().split('.').count();
        match version::parse(bound) {
            Some(parsed) if parsed.major > 0 || numbers == 1 => format!("^{bound}"),
            Some(parsed) if parsed.minor > 0 || numbers == 2 => format!("~{bound}"),
            _ => bound.to_owned(),
        }
    };
    range.split(',').map(term).collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn file_names_split_where_the_version_starts() {
        assert_eq!(name_and_version("a-1-2.0.0-rc-1.2+b.tar.gz"), Some(("a-1", "2.0.0-rc-1.2+b")));
        for bad in ["a.tar.gz", "a-1.0.tar.gz", "a-1.0.0.zip", "1.0.0.tar.gz"] {
            assert_eq!(name_and_version(bad), None, "{bad}");
        }
    }

    #[test]
    fn cargo_ranges_keep_their_meaning() {
        assert_eq!(cargo_range("1.2"), "^1.2");
        assert_eq!(cargo_range("^0.2.1"), "~0.2.1");
        assert_eq!(cargo_range("0.0.3"), "0.0.3");
        assert_eq!(cargo_range(">=1.0.0, <2.0.0"), ">=1.0.0,<2.0.0");
    }
}
