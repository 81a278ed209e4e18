//! Reading an upstream's index. Only what the mirror relies on is checked; the rest is passed on.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use wildmatch::WildMatch;

use super::plugin::{PLUGIN, is_name, is_version};
use crate::artifacts::{Location, Offer, Signing};
use crate::base::json::{self, Entries, Json, Object};
use crate::base::{Error, Link, Result, Time};
use crate::config::{Role, Upstream};
use crate::documents::{Documents, Fetch, Known};
use crate::registry::{Bundled, Protocol, Release, VersionList, Versions};
use crate::service::{Lookup, Package, VersionEntry};
use crate::upstream::{Access, RESERVED, Request, WITHHELD};
use crate::verify::Digest;

pub static PROTOCOL: Protocol = Protocol {
    kind: PLUGIN,
    versions: Versions::Listed(|documents, lookup, package| {
        Box::pin(async {
            let index = read(documents, lookup, &package.upstream).await?;
            let name = &package.name.path;
            let may_withhold =
                |index: &Arc<Index>| index.is_partial && !index.plugins.contains_key(name);
            if index.value.as_ref().is_some_and(may_withhold) {
                let index = link(&package.upstream);
                return Err(Error::upstream(format!(
                    "{index} does not list it, but says that it leaves plugins out; see the parent's log"
                )));
            }
            let is_reserved = index.value.as_ref().is_some_and(|index| index.reserves(name));
            Ok(Known { is_reserved, ..index.part(|index| index.plugins.get(name).cloned()) })
        })
    }),
    read_offer: |documents, lookup, release, _| {
        Box::pin(async {
            let index = read(documents, lookup, &release.package.upstream).await?;
            Ok(index.part(|index| index.offer(release)))
        })
    },
    is_asked_unlisted: false,
    // `hash` follows upstream even when pinned, so that `merged.rs` can compare it with the pin and
    // raise the re-release alarm.
    free_fields: &["yanked", "hash"],
    dating_variant: None,
    signing: |_| Signing::NotSupported,
    has_h1: false,
    bundled: Bundled::Index("index"),
};

#[derive(Serialize, Deserialize)]
pub struct Index {
    pub schema_minor: u64,
    /// The top-level fields that the mirror does not interpret.
    pub extra: Json,
    /// Each plugin's versions, by canonical name. A plugin that a parent withholds has none.
    pub plugins: Arc<BTreeMap<String, Arc<VersionList>>>,
    /// The index is from a parent that withholds plugins without naming them all.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_partial: bool,
    /// For a parent's index: the globs of the names that the parent's upstreams reserve by `owns`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub reserved: Vec<String>,
    /// Upstream's `artifacts_url`. It may be signed, so it is kept only in memory.
    #[serde(skip)]
    artifacts: Option<Link>,
}

impl Index {
    pub fn reserves(&self, name: &str) -> bool {
        self.reserved.iter().any(|glob| WildMatch::new(glob).matches(name))
    }

    fn offer(&self, release: &Release) -> Option<Arc<Offer>> {
        let offer = offer(self.plugins.get(&release.package.name.path)?.find(release.version())?)?;
        let request =
            |base: &Link| Request::file(base.child([&offer.filename]), &Access::default());
        let location = self.artifacts.as_ref().map(request).map(Location::http);
        Some(Arc::new(Offer { location, ..offer }))
    }
}

pub fn offer(listed: &VersionEntry) -> Option<Offer> {
    let entry = listed.fields.object();
    let filename = format!("{}-{}.tar.gz", json::string(&entry, "name")?, listed.version);
    Some(Offer { filename, sha256: Some(digest(&entry)?), ..Offer::default() })
}

fn digest(entry: &Object) -> Option<Digest> {
    Digest::parse(json::string(entry, "hash")?.to_lowercase().strip_prefix("sha256:")?)
}

pub fn link(upstream: &Upstream) -> Link {
    match upstream.role {
        Role::Parent => upstream.url.child(["influxdb", "index.json"]),
        _ => upstream.url.clone(),
    }
}

pub async fn read(
    documents: &Documents,
    lookup: &Lookup,
    upstream: &Arc<Upstream>,
) -> Result<Known<Index>> {
    let load = |fetch: Fetch| async move {
        let request = Request::json(link(fetch.upstream()), &Access::default());
        let is_parent = fetch.upstream().role == Role::Parent;
        let page = if is_parent {
            // What a parent withholds can change while its index and its ETag stay the same.
            fetch.get(request).await
        } else {
            fetch.get_if_changed(request).await
        };
        // The index is a 404 for a moment while publishing replaces it, so a 404 is treated as a
        // failure rather than as an empty registry.
        let page = page.map_err(|miss| miss.never_absent("the index"))?;
        let withheld = page.header(WITHHELD).filter(|_| is_parent).unwrap_or_default().to_owned();
        let globs = page.header(RESERVED).filter(|_| is_parent).into_iter();
        let reserved = globs.flat_map(|globs| globs.split(',')).map(str::to_owned).collect();
        let previous = fetch.previous::<Index>();
        let now = fetch.lookup.now();
        let index = page.parse_list(&["plugins"], move |response, entries, link| {
            parse_index(response, entries, &withheld, link, previous.as_deref(), now)
        });
        Ok(Index { reserved, ..index.await? })
    };
    let whole = Package::whole(PROTOCOL.kind, upstream);
    documents.read(lookup, &whole, "index", load).await?.unless_imported()
}

/// Builds an index from upstream's JSON, dropping invalid entries. `withheld` is a parent's
/// [`WITHHELD`] header: the names that the parent has but leaves out, or `*` if it cannot say.
fn parse_index(
    mut response: Object,
    entries: Entries,
    withheld: &str,
    link: &Link,
    previous: Option<&Index>,
    now: Time,
) -> Result<Index> {
    let schema = json::string(&response, "index_schema_version").unwrap_or_default();
    let Some(schema_minor) = schema.strip_prefix("2.").and_then(|minor| minor.parse().ok()) else {
        let why = format!("its `index_schema_version` is `{schema}`, and only 2.x is supported");
        return Err(Error::upstream(why));
    };
    let artifacts = json::string(&response, "artifacts_url")
        .ok_or_else(|| Error::upstream("it has no `artifacts_url`"))?;
    let artifacts = link.follow(artifacts)?;
    let scheme = artifacts.reveal().scheme();
    if !matches!((scheme, link.reveal().scheme()), ("https" | "http", _) | ("file", "file")) {
        let why =
            format!("its `artifacts_url` has the scheme `{scheme}`, which this index may not name");
        return Err(Error::upstream(why));
    }
    if entries.was_null {
        return Err(Error::upstream("it has no list of `plugins`"));
    }
    let interpreted = ["index_schema_version", "artifacts_url", "plugins"];
    response.retain(|field, _| !interpreted.contains(&field.as_str()));

    let mut plugins = parse_plugins(&entries, previous, now)?;
    for name in withheld.split(',').filter(|name| is_name(name)) {
        // An empty list keeps a withheld name from falling through to a later upstream.
        plugins.entry(PLUGIN.normalise(name)).or_default();
    }
    Ok(Index {
        schema_minor,
        extra: Json::of(&response),
        plugins: Arc::new(plugins),
        is_partial: withheld == "*",
        reserved: Vec::new(),
        artifacts: Some(artifacts),
    })
}

/// Groups the entries by plugin. Only one plugin's entries are parsed at a time, and a plugin that
/// has not changed shares its list with `previous`.
fn parse_plugins(
    entries: &Entries,
    previous: Option<&Index>,
    now: Time,
) -> Result<BTreeMap<String, Arc<VersionList>>> {
    let named =
        |position| Some((PLUGIN.normalise(&entries.string_at(position, "name")?), position));
    let mut names: Vec<(String, usize)> = (0..entries.len()).filter_map(named).collect();
    names.sort_unstable();
    let (mut plugins, unlisted) = (Vec::new(), Arc::<VersionList>::default());
    for group in names.chunk_by_mut(|(a, _), (b, _)| a == b) {
        let Some(name) = group.first_mut().map(|(name, _)| std::mem::take(name)) else { continue };
        let objects =
            group.iter().filter_map(|(_, position)| json::into_object(entries.at(*position)));
        let mut valid = objects.filter_map(parse_entry).peekable();
        let Some(first_spelling) = valid.peek().map(|(name, _)| name.clone()) else { continue };
        // If a name is spelled in several ways, only entries with the first spelling count.
        let versions = valid.map(|(spelling, entry)| (spelling == first_spelling).then_some(entry));
        let earlier = previous.map(|index| index.plugins.get(&name).unwrap_or(&unlisted));
        let list = VersionList::new(Json::default(), versions, earlier.map(Arc::as_ref), now)?;
        let unchanged = earlier.filter(|earlier| ***earlier == list);
        plugins.push((name, unchanged.map_or_else(|| Arc::new(list), Arc::clone)));
    }
    if plugins.is_empty() && entries.len() > 0 {
        let why =
            format!("none of its {} plugins has a valid name, version and hash", entries.len());
        return Err(Error::upstream(why));
    }
    drop(names);
    Ok(plugins.into_iter().collect())
}

fn parse_entry(mut entry: Object) -> Option<(String, VersionEntry)> {
    let name = json::string(&entry, "name").filter(|name| is_name(name))?.to_owned();
    let version = json::string(&entry, "version").filter(|version| is_version(version))?.to_owned();
    // Clients reject the whole index if a `hash` is in upper case or a `yanked` is null.
    entry.insert("hash".to_owned(), format!("sha256:{}", digest(&entry)?).into());
    if matches!(entry.get("yanked"), Some(Value::Null | Value::Bool(false))) {
        entry.shift_remove("yanked");
    }
    let published = json::string(&entry, "published_at").and_then(Time::parse);
    let entry = VersionEntry::new(version.clone(), &version, Json::of(&entry));
    Some((name, VersionEntry { published, ..entry }))
}
