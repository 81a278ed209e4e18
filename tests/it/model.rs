//! Random histories over two replicas and every ecosystem, checked against a model of the promises.
//!
//! `PLUGMIRROR_LONG_TESTS` runs 100 seeds on each kind of store. A failure prints its seed and the steps that led to it.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use plugmirror::Clock;

use crate::support::archives::unpack;
use crate::support::s3::S3;
use crate::support::*;

const WAYS: [Eco; 7] = [
    Eco::Provider,
    Eco::NetworkMirror,
    Eco::Module,
    Eco::Celerity,
    Eco::Bluelink,
    Eco::Cozy,
    Eco::Influxdb,
];

#[derive(Default)]
struct Release {
    /// Every payload that upstream has validly published.
    published: Vec<String>,
    is_offered: bool,
    /// What a client got first.
    first: Option<Vec<u8>>,
    is_held: bool,
}

struct World {
    random: fastrand::Rng,
    registry: Registry,
    /// Without one, the replicas share a folder.
    bucket: Option<S3>,
    replicas: Vec<Mirror>,
    releases: BTreeMap<(Eco, &'static str, &'static str), Release>,
    is_down: bool,
    /// Nothing has changed upstream since the caches last expired.
    is_calm: bool,
    history: Vec<String>,
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.history.join("\n"));
        }
    }
}

impl World {
    async fn step(&mut self) {
        let eco = WAYS[self.random.usize(..WAYS.len())];
        let (name, version) = (
            ["alpha", "beta"][self.random.usize(..4) / 3],
            ["1.0.0", "1.1.0"][self.random.usize(..2)],
        );
        let (replica, action) = (self.random.usize(..2), self.random.u32(..100));
        self.history
            .push(format!("action {action}: {eco:?} {name} {version} on replica {replica}"));
        let release = self.releases.entry((eco.kind(), name, version)).or_default();
        match action {
            0..45 => self.install(replica, eco, name, version).await,
            45..55 => self.race(eco, name, version, action >= 50).await,
            55..73 => {
                let payload = format!("{name} {version} build {}", release.published.len());
                let published = self.registry.publish(eco, name, version, &payload);
                if action >= 70 {
                    self.registry.files.once(&published.path, Script::bytes("corrupt"));
                }
                release.published.push(payload);
                (release.is_offered, self.is_calm) = (true, false);
            }
            73..77 => {
                self.registry.withdraw(eco, name, version);
                (release.is_offered, self.is_calm) = (false, false);
            }
            77..84 => {
                let outages = [
                    Script::status(401),
                    Script::html(200),
                    Script::status(404).header("x-amzn-waf-reason", "geo"),
                    Script::status(429).header("retry-after", "60"),
                ];
                (self.is_down, self.is_calm) = (!self.is_down && action < 81, false);
                self.registry.outage(self.is_down.then(|| outages[self.random.usize(..4)].clone()));
            }
            84..93 => {
                self.is_calm |= action >= 87;
                self.replicas[0].advance(if action >= 87 {
                    PAST_TTL
                } else {
                    Duration::from_secs(31)
                });
            }
            93..95 => {
                self.evict_all();
                self.releases.values_mut().for_each(|release| release.is_held = false);
            }
            _ => {
                let restarted = self.replicas.remove(replica).restart().await;
                self.replicas.insert(replica, restarted);
            }
        }
    }

    fn evict_all(&self) {
        let mut files =
            self.bucket.as_ref().map(|bucket| bucket.stored("files")).unwrap_or_default();
        files.extend(
            self.replicas.iter().flat_map(|replica| files_under(&replica.cli.path("data"))),
        );
        for file in files.iter().filter(|path| path.iter().any(|folder| folder == "files")) {
            std::fs::remove_file(file).ok();
        }
    }

    /// Four clients on both replicas at once, perhaps while upstream replaces the release.
    async fn race(
        &mut self,
        eco: Eco,
        name: &'static str,
        version: &'static str,
        is_replaced: bool,
    ) {
        let key = (eco.kind(), name, version);
        let release = self.releases.get_mut(&key).unwrap();
        let payload = format!("{name} {version} build {}", release.published.len());
        if is_replaced {
            release.published.push(payload.clone());
            (release.is_offered, self.is_calm) = (true, false);
        }
        let delays = [0; 5].map(|_| Duration::from_millis(self.random.u64(..30)));
        let client = async |number: usize| {
            tokio::time::sleep(delays[number]).await;
            self.fetch(number % 2, eco, name, version).await
        };
        let replace = async {
            tokio::time::sleep(delays[4]).await;
            is_replaced.then(|| self.registry.publish(eco, name, version, &payload))
        };
        let (outcomes, _) = tokio::join!(join_all((0..4).map(client)), replace);
        let sizes: Vec<_> = outcomes.iter().map(|outcome| outcome.as_ref().map(Vec::len)).collect();
        self.history.push(format!("  -> {sizes:?}"));
        let release = self.releases.get_mut(&key).unwrap();
        assert!(
            !release.is_held || outcomes.iter().all(Result::is_ok),
            "promise 2: what is held is served"
        );
        for archive in outcomes.into_iter().flatten() {
            assert!(
                *release.first.get_or_insert(archive.clone()) == archive,
                "promise 2: replicas agree"
            );
            release.is_held = true;
        }
    }

    /// The archive, if the client would accept it.
    async fn fetch(
        &self,
        replica: usize,
        eco: Eco,
        name: &str,
        version: &str,
    ) -> Result<Vec<u8>, u16> {
        let mirror = &self.replicas[replica];
        let located = mirror.locate(eco, name, version).await.map_err(|got| got.status)?;
        assert!(located.url.starts_with(&mirror.base), "promise 3: only the mirror's URLs");
        let archive = mirror.get(&located.url).await.ok().map_err(|got| got.status)?.body.to_vec();
        let release = &self.releases[&(eco.kind(), name, version)];
        let payload = String::from_utf8(unpack(&archive).remove("payload").unwrap()).unwrap();
        assert!(release.published.contains(&payload), "promise 1: only verified bytes");
        assert!(
            release.first.as_ref().is_none_or(|first| *first == archive),
            "promise 2: the first bytes stay"
        );
        // A replica can have cached another build's digest just before its peer pinned this one.
        let may_disagree = release.published.len() > 1;
        assert!(may_disagree || located.sha256.is_none_or(|digest| digest == sha256(&archive)));
        Ok(archive)
    }

    async fn install(
        &mut self,
        replica: usize,
        eco: Eco,
        name: &'static str,
        version: &'static str,
    ) {
        self.registry.forget_requests();
        let mut outcome = self.fetch(replica, eco, name, version).await;
        let downloads = self
            .registry
            .files
            .asked()
            .iter()
            .filter(|asked| !asked.path.contains("SHA256SUMS"))
            .count();
        let release = &self.releases[&(eco.kind(), name, version)];
        self.history.push(format!("  -> {:?}", outcome.as_ref().map(Vec::len)));
        if release.is_held {
            assert!(
                outcome.is_ok() && downloads == 0,
                "promises 2 and 4: what is held is served, from the store"
            );
            let listed = self.replicas[replica].versions(eco, name).await.unwrap();
            assert!(listed.contains(&version.to_owned()), "promise 2: what is held stays listed");
        } else if self.is_calm
            && !self.is_down
            && release.is_offered
            && (release.first.is_none() || release.published.len() == 1)
        {
            // Each corrupt download costs one request.
            for _ in 0..release.published.len() {
                outcome = if outcome.is_ok() {
                    outcome
                } else {
                    self.fetch(replica, eco, name, version).await
                };
            }
            assert!(outcome.is_ok(), "a healthy upstream's release cannot be installed");
        } else if self.is_calm && self.is_down && release.is_offered {
            assert_ne!(outcome, Err(404), "promise 7: a failure is no 404");
        }
        if let (Ok(archive), Some(release)) =
            (outcome, self.releases.get_mut(&(eco.kind(), name, version)))
        {
            (release.first, release.is_held) = (Some(archive), true);
        }
    }
}

async fn check_histories(in_bucket: bool) {
    let seeds = if process::variable("PLUGMIRROR_LONG_TESTS").is_some() { 100 } else { 2 };
    for seed in (0..seeds).map(|number| 2 * number + u64::from(in_bucket)) {
        let (registry, clock) = (Registry::start().await, Clock::default());
        let bucket = if in_bucket { Some(S3::start().await) } else { None };
        let config =
            bucket.as_ref().map(|s3| s3.config("")).unwrap_or_default() + &registry.config("");
        let first = Cli::new(&config);
        let second = if in_bucket { Cli::new(&config) } else { first.clone() };
        let mut world = World {
            random: fastrand::Rng::with_seed(seed),
            replicas: vec![
                Mirror::over(first, clock.clone()).await,
                Mirror::over(second, clock).await,
            ],
            releases: BTreeMap::new(),
            is_down: false,
            is_calm: true,
            history: vec![format!("seed {seed}")],
            registry,
            bucket,
        };
        for _ in 0..250 {
            world.step().await;
        }
        let installed = world.releases.values().filter(|release| release.first.is_some()).count();
        assert!(installed > 0, "nothing was ever installed");
        println!("seed {seed}: {installed} releases were installed");
    }
}

#[tokio::test]
async fn the_promises_hold_on_a_shared_folder() {
    check_histories(false).await;
}

#[tokio::test]
async fn the_promises_hold_on_a_bucket() {
    check_histories(true).await;
}
