//! What the store holds, and the names under which the configuration serves it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use serde::Serialize;

use crate::artifacts::Pin;
use crate::base::revision::{BRANCHES, TAGS};
use crate::base::{
    Code, Error, Reference, Result, Time, authority, blocking, normal_host, version,
};
use crate::config::{Config, PERSONAL_SUFFIX, Upstream};
use crate::git::HeldRefs;
use crate::git::ref_list::RefList;
use crate::mirror::Mirror;
use crate::registry::{admit, admit_ref, any_admits};
use crate::service::{Lookup, Name, Package};
use crate::store::{Key, PinName, Store};
use crate::verify::Digest;

pub(super) const MAX_CONCURRENT_READS: usize = 32;

/// A pinned file, as `ls` and the status page show it.
#[derive(Default, Serialize)]
pub struct Item {
    pub reference: String,
    pub platform: String,
    pub upstream: String,
    /// `held`, `kept` (spared from eviction), `evicted` or `damaged`.
    pub state: &'static str,
    pub size: Option<u64>,
    pub sha256: Option<Digest>,
    /// The commit of a repository's ref, which has no file of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub commit: Option<String>,
    pub signers: Vec<String>,
    /// Upstream lists no hash for the file, so the first bytes were pinned as they came.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unverified_by_upstream: bool,
    pub pinned: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// Why policy refuses the file, if it does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub denied: Option<String>,
}

impl Item {
    /// The first signer's key ID (the end of its fingerprint), as Terraform prints it.
    pub fn key_id(&self) -> Option<&str> {
        let signer = self.signers.first()?;
        Some(signer.get(signer.len().saturating_sub(16)..).unwrap_or(signer))
    }

    /// What a table says of a file that nobody has signed.
    pub fn unsigned_label(&self) -> &'static str {
        if self.unverified_by_upstream { "unverified by upstream" } else { "unsigned" }
    }
}

/// Whether `name` is an entry in a list of refs or, if it has no version, the list itself.
pub fn is_ref(name: &PinName) -> bool {
    name.kind.is_repository() && name.variant.is_empty()
}

/// The full name of a tag, branch or commit in the list, and the object that it stands for.
pub(super) fn find_ref<'a>(list: &'a RefList, revision: &'a str) -> Option<(String, &'a str)> {
    if let Some(pin) = list.pins.get(revision) {
        return Some((format!("{TAGS}{revision}"), &pin.id));
    }
    let mut names = [TAGS, BRANCHES].into_iter().map(|start| format!("{start}{revision}"));
    let listed =
        names.find_map(|name| list.upstream.refs.ids.get(&name).map(|id| (name, id.as_str())));
    let other = list.other_refs.get(revision).map(|id| (revision.to_owned(), id.as_str()));
    listed
        .or(other)
        .or(list.commits.contains_key(revision).then(|| (revision.to_owned(), revision)))
}

fn is_upstream_of(upstream: &Upstream, name: &PinName) -> bool {
    upstream.has_supplied(&name.upstream) && upstream.ecosystem == Some(name.kind.ecosystem())
}

/// Splits a pinned package's name into the scopes (hosts or spaces) under which clients ask for it,
/// the usual one first, and the name without its scope.
///
/// A registry's packages are stored without a host, so their hosts come from the configuration.
fn scopes<'a>(config: &Config, name: &'a PinName) -> (Vec<String>, &'a str) {
    if let (Some(scope), path) = name.kind.split_scope(&name.package) {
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
    if hosts.is_empty() {
        hosts.extend(normal_host(name.upstream.trim_end_matches(PERSONAL_SUFFIX)));
    }
    (hosts, &name.package)
}

/// A pin's name as a reference.
pub fn label(config: &Config, name: &PinName) -> String {
    let (scopes, path) = scopes(config, name);
    let scope = scopes.first().map(|scope| format!("{scope}/")).unwrap_or_default();
    let at = if name.version.is_empty() { "" } else { "@" };
    format!("{}:{scope}{path}{at}{}", name.kind.name(), name.version)
}

/// A pin's name as a reference, and its platform if it has one.
pub fn file_label(config: &Config, name: &PinName) -> String {
    format!("{} {}", label(config, name), name.variant).trim_end().to_owned()
}

/// Whether the pin came from a parent or a network mirror, rather than straight from a registry.
pub fn came_through_a_mirror(name: &PinName) -> bool {
    name.kind.has_hosts() && name.kind.split_scope(&name.package).0.is_some()
}

pub fn matches(config: &Config, name: &PinName, reference: &Reference) -> bool {
    // A pack belongs to its whole repository, not to any one of its refs.
    names_package(config, name, reference)
        && reference.versions.covers(&name.version)
        && reference.revisions.is_none()
}

/// Whether `reference` names the pin's package, whichever of its versions or refs it means.
pub fn names_package(config: &Config, name: &PinName, reference: &Reference) -> bool {
    let (scopes, path) = scopes(config, name);
    let mut scopes = scopes.iter().map(String::as_str).chain([""]);
    reference.matches_name(name.kind, path)
        && (reference.scope.is_none() || scopes.any(|scope| reference.matches_scope(scope)))
}

/// Finds the pins that `keep` accepts, given a pin's label. Sorts them by package, then version.
pub async fn search(
    mirror: &Mirror,
    keep: impl Fn(&str, &PinName) -> bool + Send + 'static,
) -> Result<Vec<PinName>> {
    let keys = mirror.store.all_keys("pins").await?;
    let config = Arc::clone(&mirror.config);
    blocking(move || {
        let all = keys.into_iter().filter_map(|key| key.pin_name(&config.kinds));
        let mut names: Vec<PinName> =
            all.filter(|name| keep(&label(&config, name), name)).collect();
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

/// Reads pins in order, several at a time. A pin that has been deleted meanwhile is skipped.
pub fn read_pins(
    store: &Store,
    names: Vec<PinName>,
) -> impl Stream<Item = (PinName, Result<Arc<Pin>>)> + Send + Unpin {
    let read = move |name: PinName| async move {
        Pin::read(store, &name).await.transpose().map(|pin| (name, pin))
    };
    stream::iter(names).map(read).buffered(MAX_CONCURRENT_READS).filter_map(std::future::ready)
}

pub async fn describe(mirror: &Mirror, names: Vec<PinName>) -> Result<Vec<Item>> {
    let store = &mirror.store;
    let kept: &HashSet<Key> = &store.all_keys("kept").await?.into_iter().collect();
    let item = |(name, pin): (PinName, Result<Arc<Pin>>)| async move {
        let (state, problem) = match &pin {
            Err(error) => ("damaged", Some(error.to_string())),
            Ok(pin) => match store.file_size(pin.sha256, pin.size).await? {
                None => ("evicted", None),
                Some(size) if size != pin.size => {
                    let file = file_label(&mirror.config, &name);
                    let problem = format!("the file of {file} has {size} bytes, not {}", pin.size);
                    ("damaged", Some(format!("{problem}; run `plugmirror verify --repair`")))
                }
                Some(_) if kept.contains(&Key::kept(pin.sha256, &name.key())) => ("kept", None),
                Some(_) => ("held", None),
            },
        };
        let pin = pin.ok();
        Ok(Item {
            reference: label(&mirror.config, &name),
            denied: denial(mirror, &name, None),
            platform: name.variant,
            upstream: name.upstream,
            size: pin.as_ref().map(|pin| pin.size),
            sha256: pin.as_ref().map(|pin| pin.sha256),
            commit: None,
            signers: pin.as_ref().map(|pin| pin.signers()).unwrap_or_default(),
            unverified_by_upstream: pin.as_ref().is_some_and(|pin| pin.newest_offer().unhashed),
            pinned: pin.as_ref().map(|pin| pin.pinned),
            state,
            problem,
        })
    };
    let mut items = Vec::new();
    let is_ref_of = |name: &PinName| is_ref(name).then(|| name.beside("", ""));
    for run in names.chunk_by(|a, b| is_ref_of(a) == is_ref_of(b)) {
        items.extend(if run.iter().any(is_ref) {
            describe_refs(mirror, run, kept).await?
        } else {
            let described = read_pins(store, run.to_vec()).map(item);
            described.buffered(MAX_CONCURRENT_READS).try_collect().await?
        });
    }
    Ok(items)
}

/// Describes refs of one repository. Every ref gets the state of the repository's packs.
async fn describe_refs(
    mirror: &Mirror,
    names: &[PinName],
    kept: &HashSet<Key>,
) -> Result<Vec<Item>> {
    let Some(first) = names.first() else { return Ok(Vec::new()) };
    let held = HeldRefs::read(&mirror.store, first).await;
    let mut state = if held.is_ok() { "kept" } else { "damaged" };
    for pack in held.iter().flat_map(|held| held.list.held_packs()) {
        let is_kept = kept.contains(&Key::kept(pack.sha256, &pack.pin_name(first).key()));
        if !mirror.store.has_file(pack.sha256, pack.size).await? {
            state = "evicted";
        } else if !is_kept && state == "kept" {
            state = "held";
        }
    }
    let list = held.as_ref().ok().map(|held| &held.list);
    let commit = |name: &PinName| {
        list.and_then(|list| Some(list.commit_of(find_ref(list, &name.version)?.1).to_owned()))
    };
    let item = |name: &PinName| Item {
        denied: denial(mirror, name, commit(name).as_deref()),
        reference: label(&mirror.config, name),
        upstream: name.upstream.clone(),
        state,
        commit: commit(name),
        pinned: list.and_then(|list| list.pins.get(&name.version)).map(|pin| pin.pinned),
        problem: held.as_ref().err().map(ToString::to_string),
        ..Item::default()
    };
    Ok(names.iter().map(item).collect())
}

/// Why `allow` or `deny` refuses a pin or a ref. With `--context`, only that context counts;
/// otherwise every context with the pin's upstream must refuse. `commit` is a ref's commit.
pub fn denial(mirror: &Mirror, name: &PinName, commit: Option<&str>) -> Option<String> {
    let Config { contexts, named_context, .. } = &*mirror.config;
    if contexts.values().all(|one| one.policy.deny.is_empty() && one.policy.allow.is_none()) {
        return None;
    }
    let mut packages = packages(mirror, name);
    packages.retain(|(lookup, _)| {
        named_context.as_ref().is_none_or(|named| *named == lookup.context.name)
    });
    let version = name.version.as_str();
    let tag = format!("{TAGS}{}", name.version);
    let ids = [commit.unwrap_or(version)];
    let verdict = |(lookup, package): &(Lookup, Package)| {
        if name.kind.is_repository() {
            admit_ref(&lookup.context, package, &[], (!version.is_empty()).then_some((&tag, &ids)))
        } else {
            admit(&lookup.context, package, Some(version))
        }
    };
    any_admits(packages.iter().map(verdict)).err().map(|refusal| refusal.to_string())
}

/// The denial of a pinned release that this store has seen from its parent, if any.
pub async fn parents_denial(mirror: &Mirror, name: &PinName) -> Option<Error> {
    // The lookup below cannot tell a parent's rule from one of this mirror's own.
    if name.kind.is_repository() || denial(mirror, name, None).is_some() {
        return None;
    }
    let mut refusal = None;
    for (lookup, package) in packages(mirror, name) {
        package.upstream.parent_url()?;
        let described = async {
            let release = mirror.registry.release(&lookup, &package.name, &name.version).await?;
            mirror.artifacts.describe(&lookup, &release.artifact(&name.variant)).await
        };
        refusal = Some(Box::pin(described).await.err().filter(|error| error.code == Code::Denied)?);
    }
    refusal
}

/// The pinned package in each context that has its upstream.
pub fn packages(mirror: &Mirror, name: &PinName) -> Vec<(Lookup, Package)> {
    let (scopes, path) = scopes(&mirror.config, name);
    let mut found = Vec::new();
    for context in mirror.config.contexts.values() {
        let upstreams = context.upstreams(name.kind.ecosystem());
        for upstream in upstreams.iter().filter(|upstream| is_upstream_of(upstream, name)) {
            let scope = scopes.iter().find(|scope| upstream.serves(scope)).or(scopes.first());
            let package = Package {
                name: Name::new(name.kind, scope.map(String::as_str), path),
                upstream: Arc::clone(upstream),
            };
            // A parent's packages are stored under their hosts, and a registry's are not.
            if package.stored_name() != name.package {
                continue;
            }
            let lookup = mirror.lookup(context, Duration::from_secs(60), "");
            found.extend(lookup.map(|lookup| (lookup, package)));
        }
    }
    found
}
