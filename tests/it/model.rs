//! Random histories over two replicas and every ecosystem, checked against a model of the promises.
//!
//! `PLUGMIRROR_LONG_TESTS` runs 200 seeds. A failure prints its seed and the steps that led to it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::support::archives::unpack;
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
            0..55 => self.install(replica, eco, name, version).await,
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
                self.replicas[0].evict_all();
                self.releases.values_mut().for_each(|release| release.is_held = false);
            }
            _ => {
                let restarted = self.replicas.remove(replica).restart().await;
                self.replicas.insert(replica, restarted);
            }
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

#[tokio::test]
async fn the_promises_hold_in_random_histories() {
    for seed in 0..if process::variable("PLUGMIRROR_LONG_TESTS").is_some() { 200 } else { 3 } {
        let registry = Registry::start().await;
        let first = Mirror::start(&registry.config("")).await;
        let replicas = vec![Mirror::over(first.cli.clone(), first.clock.clone()).await, first];
        let (random, history) = (fastrand::Rng::with_seed(seed), vec![format!("seed {seed}")]);
        let mut world = World {
            random,
            registry,
            replicas,
            releases: BTreeMap::new(),
            is_down: false,
            is_calm: true,
            history,
        };
        for _ in 0..250 {
            world.step().await;
        }
        assert!(
            world.releases.values().any(|release| release.first.is_some()),
            "nothing was ever installed"
        );
    }
}
