//! The store as a whole: what it holds, whether that is intact, and forgetting parts of it.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::{Lookup, Mirror, Name, Package, Pin, Protocol};
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::base::reference::{Reference, normal_host};
use crate::base::secret::authority;
use crate::base::{blocking, version};
use crate::config::{Config, Upstream};
use crate::store::{ABANDONED_AFTER, Key, Object, PinName, Store};
use crate::verify::Digest;

pub(super) const READ_AT_ONCE: usize = 32;

/// A pinned file, as `ls` and the status page show it.
#[derive(Serialize)]
pub struct Item {
    pub reference: String,
    pub platform: String,
    pub upstream: String,
    /// `held`, `kept` (spared from eviction), `evicted` or `damaged`.
    pub state: &'static str,
    pub size: Option<u64>,
    pub sha256: Option<Digest>,
    pub signers: Vec<String>,
    pub pinned: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

fn is_upstream_of(upstream: &Upstream, name: &PinName) -> bool {
    upstream.name == name.upstream && upstream.ecosystem == Some(name.kind.ecosystem())
}

/// The hosts or space under which a pinned package goes, the usual one first, and its own name.
fn scopes<'a>(config: &Config, name: &'a PinName) -> (Vec<String>, &'a str) {
    if let Some((scope, path)) = name
        .package
        .split_once('/')
        .filter(|(_, path)| path.split('/').count() == name.kind.depth())
    {
        return (vec![scope.to_owned()], path);
    }
    if !name.kind.has_hosts() {
        return (Vec::new(), &name.package);
    }
    let entries =
        config.contexts.values().flat_map(|context| context.upstreams(name.kind.ecosystem()));
    let entries = entries.filter(|upstream| is_upstream_of(upstream, name));
    let hosts = entries.flat_map(|upstream| {
        upstream.serves.iter().cloned().chain([authority(upstream.url.reveal())])
    });
    let mut hosts: Vec<String> = hosts.filter(|host| host != "*").collect();
    hosts.extend(normal_host(&name.upstream).filter(|_| hosts.is_empty()));
    (hosts, &name.package)
}

/// A pin's name as a reference.
pub fn label(config: &Config, name: &PinName) -> String {
    let (scopes, path) = scopes(config, name);
    let scope = scopes.first().map(|scope| format!("{scope}/")).unwrap_or_default();
    format!("{}:{scope}{path}@{}", name.kind.name(), name.version)
}

/// A pin's name as a reference, and its platform if it has one.
pub fn file_label(config: &Config, name: &PinName) -> String {
    format!("{} {}", label(config, name), name.variant).trim_end().to_owned()
}

/// Whether it came from a parent or a network mirror, rather than straight from a registry.
pub fn came_through_a_mirror(name: &PinName) -> bool {
    name.kind.has_hosts() && name.package.split('/').count() > name.kind.depth()
}

pub fn matches(config: &Config, name: &PinName, reference: &Reference) -> bool {
    let (scopes, path) = scopes(config, name);
    reference.matches_name(name.kind, path)
        && (reference.scope.is_none()
            || scopes
                .iter()
                .map(String::as_str)
                .chain([""])
                .any(|scope| reference.matches_scope(scope)))
        && reference.versions.covers(&name.version)
}

/// The pins for which `keep` holds, given their label; by package, then version.
pub async fn search(
    mirror: &Arc<Mirror>,
    keep: impl Fn(&str, &PinName) -> bool + Send + 'static,
) -> Result<Vec<PinName>> {
    let (keys, config) = (mirror.shared.store.all_keys("pins").await?, Arc::clone(&mirror.config));
    blocking(move || {
        let mut names: Vec<PinName> = keys
            .into_iter()
            .filter_map(|key| key.pin_name())
            .filter(|name| keep(&label(&config, name), name))
            .collect();
        let same_package = |a: &PinName, b: &PinName| {
            (a.kind, &a.package, &a.upstream).cmp(&(b.kind, &b.package, &b.upstream))
        };
        names.sort_unstable_by(same_package);
        for package in names.chunk_by_mut(|a, b| same_package(a, b).is_eq()) {
            package.sort_by_cached_key(|name| {
                (version::sort_key(&name.version), name.variant.clone())
            });
        }
        Ok(names)
    })
    .await
}

/// Reads pins in order, several at a time. One that has vanished meanwhile is passed over.
pub fn read_pins(
    store: &Store,
    names: Vec<PinName>,
) -> impl Stream<Item = (PinName, Result<Arc<Pin>>)> + Send + Unpin {
    let read = move |name: PinName| async move {
        Pin::read(store, &name).await.transpose().map(|pin| (name, pin))
    };
    stream::iter(names).map(read).buffered(READ_AT_ONCE).filter_map(std::future::ready)
}

pub async fn describe(mirror: &Mirror, names: Vec<PinName>) -> Result<Vec<Item>> {
    let store = &mirror.shared.store;
    let kept: &HashSet<Key> = &store.all_keys("kept").await?.into_iter().collect();
    let item = |(name, pin): (PinName, Result<Arc<Pin>>)| async move {
        let (state, problem) = match &pin {
            Err(error) => ("damaged", Some(error.to_string())),
            Ok(pin) => match store.file_size(pin.sha256, pin.size).await? {
                None => ("evicted", None),
                Some(size) if size != pin.size => {
                    let file = file_label(&mirror.config, &name);
                    (
                        "damaged",
                        Some(format!(
                            "the file of {file} has {size} bytes, not {}; run `plugmirror verify --repair`",
                            pin.size
                        )),
                    )
                }
                Some(_) if kept.contains(&Key::kept(pin.sha256, &name.key())) => ("kept", None),
                Some(_) => ("held", None),
            },
        };
        let pin = pin.ok();
        Ok(Item {
            reference: label(&mirror.config, &name),
            platform: name.variant,
            upstream: name.upstream,
            size: pin.as_ref().map(|pin| pin.size),
            sha256: pin.as_ref().map(|pin| pin.sha256),
            signers: pin.as_ref().map(|pin| pin.offer.signers().to_vec()).unwrap_or_default(),
            pinned: pin.as_ref().map(|pin| pin.pinned),
            state,
            problem,
        })
    };
    read_pins(store, names).map(item).buffered(READ_AT_ONCE).try_collect().await
}

/// The pinned package in each context that has its upstream.
pub fn packages(
    mirror: &Arc<Mirror>,
    name: &PinName,
    protocol: &'static Protocol,
) -> Vec<(Lookup, Package)> {
    let (scopes, path) = scopes(&mirror.config, name);
    let mut found = Vec::new();
    for context in mirror.config.contexts.values() {
        for upstream in context
            .upstreams(name.kind.ecosystem())
            .iter()
            .filter(|upstream| is_upstream_of(upstream, name))
        {
            let scope = scopes.iter().find(|scope| upstream.serves(scope)).or(scopes.first());
            let package = Package {
                name: Name::new(protocol, scope.map(String::as_str), path),
                upstream: Arc::clone(upstream),
            };
            // A parent's packages are stored under their hosts, and a registry's are not.
            if package.stored_name() != name.package {
                continue;
            }
            found.extend(
                mirror.lookup(context, Duration::from_secs(60), "").map(|lookup| (lookup, package)),
            );
        }
    }
    found
}

/// The digest that each pin names. `None` for a damaged pin.
async fn pinned_digests(store: &Store) -> Result<HashMap<Key, Option<Digest>>> {
    let names = store.all_keys("pins").await?.iter().filter_map(Key::pin_name).collect();
    Ok(read_pins(store, names)
        .map(|(name, pin)| (name.key(), pin.ok().map(|pin| pin.sha256)))
        .collect()
        .await)
}

/// Removes the files and marks that no pin names, as a crash between the two writes leaves them.
pub async fn remove_orphans(store: &Store, now: Time, dry_run: bool) -> Result<Vec<Object>> {
    let mut orphans = [store.list("files").await?, store.list("kept").await?].concat();
    orphans.retain(|object| {
        now.since(object.modified) > ABANDONED_AFTER && object.key.digest().is_some()
    });
    let unnamed = unnamed(store, orphans.iter().map(|object| object.key.clone()).collect()).await?;
    orphans.retain(|object| unnamed.contains(&object.key));
    for orphan in orphans.iter().filter(|_| !dry_run) {
        store.delete(&orphan.key).await?;
    }
    Ok(orphans)
}

/// Those of these files and marks that no pin names.
pub(super) async fn unnamed(store: &Store, mut keys: HashSet<Key>) -> Result<HashSet<Key>> {
    let pins = if keys.is_empty() { HashMap::new() } else { pinned_digests(store).await? };
    for (pin, digest) in pins {
        // A damaged pin may yet be restored, and could name any of them.
        let Some(digest) = digest else { return Ok(HashSet::new()) };
        keys.remove(&Key::file(digest));
        keys.remove(&Key::kept(digest, &pin));
    }
    Ok(keys)
}

/// Forgets these pins, and their files unless another pin names them. Returns the bytes freed.
pub async fn purge(mirror: &Mirror, names: &[PinName], items: &[Item]) -> Result<u64> {
    let (store, mut folders) = (&mirror.shared.store, BTreeSet::new());
    for name in names {
        let key = name.key();
        let digest = Pin::read(store, name).await.ok().flatten().map(|pin| pin.sha256);
        store.delete(&key).await?;
        if let Some(digest) = digest {
            store.delete(&Key::kept(digest, &key)).await?;
        }
        // What upstream said of it, and any index that lists it, is asked for afresh.
        let space =
            name.package.rsplit_once('/').map_or(String::new(), |(space, _)| format!("{space}/"));
        folders.extend(
            [name.package.as_str(), &space, ""]
                .map(|package| Key::documents(&name.upstream, name.kind, package)),
        );
    }
    for folder in &folders {
        mirror.shared.expire(folder).await?;
    }
    let still_named: HashSet<Digest> =
        pinned_digests(store).await?.into_values().flatten().collect();
    let files = items
        .iter()
        .filter(|item| item.state != "evicted")
        .filter_map(|item| item.sha256.zip(item.size));
    let freed: HashMap<Digest, u64> =
        files.filter(|(digest, _)| !still_named.contains(digest)).collect();
    for digest in freed.keys() {
        store.delete(&Key::file(*digest)).await?;
    }
    Ok(freed.values().sum())
}
