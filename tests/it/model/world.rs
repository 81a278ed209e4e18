//! The registries, the parent and the replicas of one history, and the ways in which they change.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use plugmirror::Clock;
use serde_json::json;

use super::oracle::{Build, Context, DENIED, OWNED, Oracle, Release, Upstream};
use crate::support::keys::SigningKey;
use crate::support::registry::Published;
use crate::support::s3::{ACCESS_KEY, S3};
use crate::support::*;

pub const REPLICAS: usize = 3;
pub const SMALL_DISK: usize = 1;
/// The replica that has `on_outage: refuse`.
pub const REFUSES_IN_OUTAGE: usize = 2;
pub const TTL: Duration = Duration::from_secs(20);
const SMALL_FILE_SIZE: usize = 4000;
/// A replica sends such a file to its clients while it is still reading it from the bucket.
const LARGE_FILE_SIZE: usize = 2_200_000;

pub fn access_key(machine: usize) -> String {
    format!("machine{machine}")
}

pub struct World {
    pub kind: Eco,
    pub oracle: Oracle,
    pub clock: Clock,
    /// In the order of [`Upstream`].
    pub registries: [Registry; 3],
    pub published: BTreeMap<Release, Published>,
    /// Without one, the replicas share a folder.
    pub bucket: Option<S3>,
    pub replicas: Vec<Mirror>,
    /// The size of the files that are published while the bucket fails.
    pub file_size: usize,
    /// The steps so far, which are printed if one fails.
    pub history: Vec<String>,
    config: String,
    /// What stands in front of the parent.
    ingress: Origin,
    _parent: Mirror,
    keys: [SigningKey; 2],
    public_key: usize,
    builds: usize,
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.history.join("\n"));
        }
    }
}

fn config(
    kind: Eco,
    [private, public, _]: &[Registry; 3],
    parent: &str,
    keys: &[SigningKey; 2],
) -> String {
    let list = |registry: &Registry, more: &str| {
        format!("{}: [{}]", kind.key(), registry.upstream(kind, more))
    };
    let trusting = |key: &SigningKey| match kind {
        Eco::Provider | Eco::Celerity => {
            list(public, &format!("name: public, trusted_keys: ['{}']", key.fingerprint()))
        }
        _ => String::new(),
    };
    let denied = format!("{}@{}", kind.reference(DENIED.0), DENIED.1);
    let owning = list(private, &format!("name: private, owns: ['{}']", kind.reference(OWNED)));
    let contexts = Context::ALL.map(|context| {
        let settings = match context {
            Context::Default => list(public, "name: public"),
            Context::Team => list(private, "name: private"),
            Context::Strict => format!("policy: {{min_age: 7d, deny: ['{denied}']}}, {owning}"),
            Context::Child => format!("parent: {{url: '{parent}', name: parent}}"),
            Context::OldKey => trusting(&keys[0]),
            Context::NewKey => trusting(&keys[1]),
        };
        format!("  {}: {{{settings}}}\n", context.name())
    });
    format!("cache: {{ttl: {TTL:?}, not_found_ttl: {TTL:?}}}\ncontexts:\n{}", contexts.concat())
}

impl World {
    pub async fn new(kind: Eco, in_bucket: bool, random: &mut fastrand::Rng) -> World {
        let registries =
            [Registry::start().await, Registry::start().await, Registry::start().await];
        let (clock, ingress) = (Clock::frozen(), Origin::start().await);
        let parents_config = format!("public_url: {}\n{}", ingress.url, registries[2].config(""));
        let parent = Mirror::over(Cli::new(&parents_config), clock.clone()).await;
        let behind = parent.base.clone();
        ingress.handle(move |asked| {
            Some(Script::redirect(&format!("{behind}{}?{}", asked.path, asked.query)))
        });

        let keys = [registries[1].key.clone(), SigningKey::generate()];
        let bucket = if in_bucket { Some(S3::in_memory(&clock).await) } else { None };
        if let Some(bucket) = &bucket {
            bucket.memory().contents().has_empty_404s = random.usize(..4) == 0;
        }
        let config = config(kind, &registries, &ingress.url, &keys);
        let has_large_files = kind != Eco::Git && random.usize(..32) == 0;
        let mut world = World {
            kind,
            oracle: Oracle::new(kind),
            clock,
            registries,
            published: BTreeMap::new(),
            bucket,
            replicas: Vec::new(),
            file_size: if has_large_files { LARGE_FILE_SIZE } else { SMALL_FILE_SIZE },
            history: Vec::new(),
            config,
            ingress,
            _parent: parent,
            keys,
            public_key: 0,
            builds: 0,
        };
        for replica in 0..REPLICAS {
            let cli = match world.replicas.first() {
                Some(first) if !in_bucket => first.cli.clone(),
                _ => Cli::new(&world.config_of(replica)),
            };
            world.replicas.push(Mirror::over(cli, world.clock.clone()).await);
        }
        world
    }

    /// Whether the replica's disk has room for only two of the small files.
    pub fn has_small_disk(&self, replica: usize) -> bool {
        replica == SMALL_DISK && self.kind != Eco::Git
    }

    /// The configuration of a replica, or of a further machine.
    pub fn config_of(&self, machine: usize) -> String {
        let settings = match machine {
            REFUSES_IN_OUTAGE => "on_outage: refuse".to_owned(),
            REPLICAS => "max_size: 1GiB".to_owned(),
            _ if self.has_small_disk(machine) => format!("local_size: {}", self.file_size * 5 / 2),
            _ => String::new(),
        };
        let store = self.bucket.as_ref().map(|s3| s3.config(&settings)).unwrap_or_default();
        store.replace(ACCESS_KEY, &access_key(machine)) + &self.config
    }

    pub async fn crash(&mut self, replica: usize, loses_disk: bool) {
        self.replicas[replica].crash();
        let cli = match loses_disk {
            true => Cli::new(&self.config_of(replica)),
            false => self.replicas[replica].cli.clone(),
        };
        self.replicas[replica] = Mirror::over(cli, self.clock.clone()).await;
    }

    /// A replica that has seen nothing yet, apart from what is in the bucket.
    pub async fn cold_replica(&self) -> Mirror {
        Mirror::over(Cli::new(&self.config_of(REPLICAS + 1)), self.clock.clone()).await
    }

    /// Publishes a release, or replaces it with other bytes.
    pub fn publish(&mut self, release: Release, is_young: bool) {
        self.builds += 1;
        let payload = format!("build {} of {release:?}", self.builds);
        let key = if release.upstream == Upstream::Public { self.public_key } else { 0 };
        let registry = &mut self.registries[release.upstream as usize];
        registry.date = self.clock.system_time() - if is_young { DAY } else { 30 * DAY };
        let published = registry.publish(self.kind, release.name, release.version, &payload);
        self.published.insert(release, published);
        self.oracle.offered.insert(release, Build { payload, is_young, key });
    }

    pub fn withdraw(&mut self, release: Release) {
        self.registries[release.upstream as usize].withdraw(
            self.kind,
            release.name,
            release.version,
        );
        self.oracle.offered.remove(&release);
    }

    /// The public registry signs all its releases again, with its other key.
    pub fn rotate_key(&mut self) {
        self.public_key = 1 - self.public_key;
        let (registry, is_signed) =
            (&mut self.registries[Upstream::Public as usize], self.oracle.is_signed());
        registry.key = self.keys[self.public_key].clone();
        for (release, build) in &mut self.oracle.offered {
            if is_signed && release.upstream == Upstream::Public {
                registry.date =
                    self.clock.system_time() - if build.is_young { DAY } else { 30 * DAY };
                registry.sign_again(
                    self.kind,
                    release.name,
                    release.version,
                    &self.published[release],
                );
                build.key = self.public_key;
            }
        }
    }

    /// Takes an upstream down in the way that `choice` picks.
    pub fn break_upstream(&mut self, upstream: Upstream, choice: usize) {
        let denial = Script::json(&json!({"error": "denied", "message": "withdrawn"}));
        let mut outages = vec![
            Script::status(401),
            Script::html(200),
            Script::status(404).header("x-amzn-waf-reason", "geo"),
            Script::status(429).header("retry-after", "60"),
            // From the parent, its own marks would make this a true denial.
            match upstream {
                Upstream::Parent => Script { status: 403, ..denial },
                _ => Script { status: 403, ..denial }.header("cache-status", "plugmirror"),
            },
        ];
        outages.extend(Script::ingress_404s());
        self.set_outage(upstream, Some(outages[choice % outages.len()].clone()));
        self.oracle.down.insert(upstream);
    }

    pub fn mend_upstreams(&mut self) {
        for upstream in std::mem::take(&mut self.oracle.down) {
            self.set_outage(upstream, None);
        }
    }

    fn set_outage(&self, upstream: Upstream, outage: Option<Script>) {
        match upstream {
            Upstream::Parent => self.ingress.outage(outage),
            _ => self.registries[upstream as usize].outage(outage),
        }
    }

    pub fn evict_all(&mut self) {
        if let Some(bucket) = &self.bucket {
            bucket.memory().contents().objects.retain(|key, _| !key.starts_with("files/"));
        }
        let files = self.replicas.iter().flat_map(|replica| files_under(&replica.cli.path("data")));
        for file in files.filter(|path| path.iter().any(|folder| folder == "files")) {
            std::fs::remove_file(file).ok();
        }
        self.oracle.store.pins.values_mut().for_each(|pin| pin.has_file = false);
    }

    pub async fn restart(&mut self, replica: usize) {
        let restarted = self.replicas.remove(replica).restart().await;
        self.replicas.insert(replica, restarted);
    }

    pub fn stored(&self, area: &str) -> Vec<PathBuf> {
        self.bucket.as_ref().map_or_else(|| self.replicas[0].stored(area), |s3| s3.stored(area))
    }

    /// The records about `release` in one of the store's folders.
    pub fn records_of(&self, area: &str, release: Release) -> Vec<String> {
        let upstream = format!("/{area}/{:?}/", release.upstream).to_lowercase();
        let parts = [upstream.as_str(), release.name, &format!("/{}/", release.version)];
        let paths = self.stored(area).into_iter().map(|path| path.display().to_string());
        paths
            .filter(|path| path.ends_with(".json") && parts.iter().all(|part| path.contains(part)))
            .collect()
    }

    /// Those of the oracle's pins that have a record in one of the store's folders.
    pub fn pins_with_records(&self, area: &str) -> BTreeSet<Release> {
        let pins = self.oracle.store.pins.keys().copied();
        pins.filter(|release| !self.records_of(area, *release).is_empty()).collect()
    }
}
