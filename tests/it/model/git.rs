//! Random histories of one repository at three upstreams, over two replicas.
//!
//! A clone brings every ref at once, so repositories have an oracle of their own. It gives the
//! payload of each ref that a context is shown, and it assumes that the refs are due for a recheck
//! whenever upstream has changed, which the histories see to.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use plugmirror::Clock;

use crate::support::s3::{Fault, S3};
use crate::support::*;

const STEPS: usize = 70;
const REPOSITORY: &str = "acme/demo";
const DENIED: &str = "refs/tags/v1.1.0";
const NAMES: [&str; 6] = [
    "refs/heads/main",
    "refs/heads/next",
    "refs/tags/v1",
    "refs/tags/v1.0.0",
    DENIED,
    "refs/tags/sub/v1.0.0",
];

/// The upstreams, by their positions in [`World::hosts`]. The parent has the last behind it.
const PRIVATE: usize = 0;
const PUBLIC: usize = 1;
const PARENT: usize = 2;
const CONTEXTS: [(&str, &[usize]); 4] = [
    ("default", &[PUBLIC]),
    ("team", &[PRIVATE, PUBLIC]),
    ("strict", &[PUBLIC]),
    ("child", &[PARENT, PUBLIC]),
];

/// Payloads by full name.
type Refs = BTreeMap<&'static str, String>;

fn is_version(name: &str) -> bool {
    name.ends_with(".0")
}

/// What a store has of the repository from one upstream.
#[derive(Clone, Default)]
struct Held {
    refs: Refs,
    pins: Refs,
    young: BTreeSet<&'static str>,
    /// The pinned tags whose commits were evicted and could not be fetched again.
    lost: BTreeSet<&'static str>,
    is_evicted: bool,
}

impl Held {
    fn update(&mut self, offered: &Refs) {
        let is_first = self.refs.is_empty();
        for (name, payload) in offered.iter().filter(|(name, _)| is_version(name)) {
            if !self.pins.contains_key(name) {
                self.pins.insert(name, payload.clone());
                self.young.extend((!is_first).then_some(name));
            }
        }
        if std::mem::take(&mut self.is_evicted) {
            let gone = self.pins.iter().filter(|(name, pin)| offered.get(*name) != Some(pin));
            self.lost = gone.map(|(name, _)| *name).collect();
        }
        self.refs = offered.clone();
    }

    fn shown(&self) -> Refs {
        let mut shown: Refs = self.refs.clone().into_iter().chain(self.pins.clone()).collect();
        shown.retain(|name, _| !self.lost.contains(name));
        shown
    }
}

struct World {
    hosts: [Registry; 3],
    offered: [Refs; 3],
    is_down: [bool; 3],
    held: [Option<Held>; 3],
    parents: Held,
    /// The upstreams that are known not to have the repository, since a later one has served it.
    absent: BTreeSet<usize>,
    /// The payload of each commit that has been published.
    payloads: BTreeMap<String, String>,
    /// The tags that a replica has seen upstream move.
    moved: BTreeSet<(usize, &'static str)>,
    clock: Clock,
    bucket: Option<S3>,
    config: String,
    replicas: Vec<Mirror>,
    ingress: Origin,
    _parent: Mirror,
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
    async fn new(in_bucket: bool) -> World {
        let hosts = [Registry::start().await, Registry::start().await, Registry::start().await];
        let (clock, ingress) = (Clock::frozen(), Origin::start().await);
        let parent = Mirror::over(Cli::new(&hosts[PARENT].config("")), clock.clone()).await;
        let behind = parent.base.clone();
        ingress.handle(move |asked| {
            Some(Script::redirect(&format!("{behind}{}?{}", asked.path, asked.query)))
        });
        let bucket = if in_bucket { Some(S3::start().await) } else { None };
        let config = format!(
            "{}contexts:\n  default: {{git: [{}]}}\n  team: {{git: [{}]}}\n  strict: {{policy: {{min_age: 7d, deny: ['{}@1.1.0']}}}}\n  child: {{parent: {{url: '{}', name: upstream2}}}}\n",
            bucket.as_ref().map(|s3| s3.config("")).unwrap_or_default(),
            hosts[PUBLIC].upstream(Eco::Git, "name: upstream1"),
            hosts[PRIVATE].upstream(Eco::Git, "name: upstream0"),
            Eco::Git.reference("demo"),
            ingress.url,
        );
        let first = Cli::new(&config);
        let clis = [first.clone(), if in_bucket { Cli::new(&config) } else { first }];
        World {
            replicas: join_all(clis.map(|cli| Mirror::over(cli, clock.clone()))).await,
            offered: Default::default(),
            is_down: [false; 3],
            held: Default::default(),
            parents: Held::default(),
            absent: BTreeSet::new(),
            payloads: BTreeMap::new(),
            moved: BTreeSet::new(),
            history: Vec::new(),
            _parent: parent,
            hosts,
            clock,
            bucket,
            config,
            ingress,
        }
    }

    fn publish(&mut self, upstream: usize, name: &'static str) {
        if self.offered[upstream].is_empty() && name != NAMES[0] {
            self.publish(upstream, NAMES[0]);
        }
        let (host, payload) = (&self.hosts[upstream], format!("build {}", self.payloads.len()));
        host.git.publish(REPOSITORY, name, payload.as_bytes(), host.date);
        self.payloads.insert(
            host.git.run(REPOSITORY, &["rev-parse", &format!("{name}^{{}}")]),
            payload.clone(),
        );
        self.offered[upstream].insert(name, payload);
    }

    fn set_outage(&mut self, upstream: usize, outage: Option<Script>) {
        self.is_down[upstream] = outage.is_some();
        if upstream == PARENT {
            self.ingress.outage(outage)
        } else {
            self.hosts[upstream].outage(outage)
        }
    }

    fn stored(&self, area: &str) -> Vec<std::path::PathBuf> {
        self.bucket.as_ref().map_or_else(|| self.replicas[0].stored(area), |s3| s3.stored(area))
    }

    fn evict_all(&mut self) {
        let local = self.replicas.iter().flat_map(|replica| files_under(&replica.cli.path("data")));
        for file in
            local.chain(self.stored("files")).filter(|path| path.iter().any(|part| part == "files"))
        {
            std::fs::remove_file(file).ok();
        }
        self.held.iter_mut().flatten().for_each(|held| held.is_evicted = true);
    }

    /// What a context is shown, or the status of its refusal. It also notes what the store learns.
    fn expect(&mut self, (context, upstreams): (&str, &[usize])) -> Result<Refs, u16> {
        for (position, &upstream) in upstreams.iter().enumerate() {
            let (mut offered, is_up) = (self.offered[upstream].clone(), !self.is_down[upstream]);
            if is_up && !offered.is_empty() {
                if upstream == PARENT {
                    self.parents.update(&offered);
                    offered = self.parents.shown();
                }
                self.held[upstream].get_or_insert_default().update(&offered);
            }
            let Some(held) = &self.held[upstream] else {
                if is_up || self.absent.contains(&upstream) {
                    continue;
                }
                return Err(502);
            };
            self.absent.extend(&upstreams[..position]);
            if held.is_evicted {
                return Err(502);
            }
            let moved = held
                .pins
                .iter()
                .filter(|(name, pin)| held.refs.get(*name).is_some_and(|now| now != *pin));
            self.moved.extend(moved.map(|(name, _)| (upstream, *name)));
            let mut shown = held.shown();
            shown.retain(|name, _| {
                context != "strict" || !(*name == DENIED || held.young.contains(name))
            });
            return Ok(shown);
        }
        Err(404)
    }

    async fn shown_by(
        &self,
        replica: &Client,
        context: &str,
    ) -> Result<BTreeMap<String, String>, u16> {
        let refs = replica.context(context).refs("demo").await.map_err(|got| got.status)?;
        Ok(refs.into_iter().map(|(name, commit)| (name, self.payloads[&commit].clone())).collect())
    }

    /// Compares the refs with the oracle's, and then has the real git fetch and check them all.
    async fn check(&mut self, replica: &Client, context: (&str, &[usize])) {
        let expected = self.expect(context);
        let expected = expected.map(|refs| {
            refs.into_iter().map(|(name, payload)| (name.to_owned(), payload)).collect()
        });
        assert_eq!(self.shown_by(replica, context.0).await, expected, "in {}", context.0);
        if expected.is_ok() {
            let (folder, client) = (tempfile::tempdir().unwrap(), replica.context(context.0));
            client
                .git(
                    folder.path(),
                    &["clone", "--quiet", "--mirror", &client.repository("demo"), "."],
                )
                .await
                .expect(0);
        }
    }

    /// Every tag that was seen to move has its alarm. Any other alarm is for a change of owner.
    fn check_alarms(&self) {
        let alarms: Vec<String> =
            self.stored("alarms").iter().map(|path| path.display().to_string()).collect();
        let place = |(upstream, name): &(usize, &str)| {
            let tag = name.trim_start_matches("refs/tags/").replace('/', ",");
            let mut own =
                alarms.iter().filter(|path| path.contains(&format!("/upstream{upstream}/")));
            own.find(|path| path.contains(&format!("/{tag}/")))
                .unwrap_or_else(|| panic!("{name} at {upstream} has no alarm"))
        };
        let due: Vec<&String> = self.moved.iter().map(place).collect();
        let has_rival = self.held[PRIVATE].is_some() || self.held[PARENT].is_some();
        assert!(
            alarms
                .iter()
                .all(|path| due.contains(&path) || (has_rival && path.contains("/upstream1/"))),
            "{alarms:?}"
        );
    }

    /// Both replicas are asked at once while a tag moves. Either commit may win, but one does.
    async fn race(&mut self, name: &'static str, delay: Duration) {
        let (before, is_pinned) = (
            self.offered[PUBLIC].clone(),
            self.held[PUBLIC].as_ref().is_some_and(|held| held.pins.contains_key(name)),
        );
        if is_pinned
            || !before.contains_key(name)
            || self.held[PUBLIC].as_ref().is_some_and(|held| held.is_evicted)
        {
            return;
        }
        let (host, payload) = (&self.hosts[PUBLIC], format!("build {}", self.payloads.len()));
        // A branch keeps the first commit, so that a replica which has listed it can still fetch it.
        host.git.run(REPOSITORY, &["update-ref", "refs/racing", name]);
        let ask = async |replica: usize, delay: Duration| {
            time::jitter(delay).await;
            self.replicas[replica].refs("demo").await.unwrap().remove(name).unwrap()
        };
        let retag = async {
            time::jitter(delay / 2).await;
            host.git.publish(REPOSITORY, name, payload.as_bytes(), host.date);
        };
        let (first, second, ()) = tokio::join!(ask(0, Duration::ZERO), ask(1, delay), retag);
        assert_eq!(first, second);
        host.git.delete(REPOSITORY, "refs/racing");
        self.payloads.insert(
            host.git.run(REPOSITORY, &["rev-parse", &format!("{name}^{{}}")]),
            payload.clone(),
        );
        let mut seen = before;
        seen.insert(name, self.payloads[&first].clone());
        self.held[PUBLIC].get_or_insert_default().update(&seen);
        self.offered[PUBLIC].insert(name, payload);
        advance_all(&self.replicas, PAST_TTL).await;
        let client = self.replicas[0].client.clone();
        self.check(&client, CONTEXTS[0]).await;
    }

    /// A cold replica serves while the bucket fails. Afterwards the earlier pins are in force again,
    /// and those that only it has made are not lost.
    async fn ride_out(&mut self, fault: usize) {
        let client = self.replicas[0].client.clone();
        self.check(&client, CONTEXTS[0]).await;
        let mut cold = Mirror::over(Cli::new(&self.config), self.clock.clone()).await;
        self.publish(PUBLIC, NAMES[0]);
        advance_all(&self.replicas, PAST_TTL).await;
        let bucket = self.bucket.as_ref().unwrap();
        match fault % 3 {
            0 => bucket.refuse(429, "SlowDown", |method, _| method == "PUT"),
            1 => {
                bucket.refuse(403, "AccessDenied", |method, _| method != "GET" && method != "HEAD")
            }
            _ => bucket.fail(Fault::HangsUp),
        }
        match fault % 3 {
            2 => {
                let offered = self.offered[PUBLIC]
                    .iter()
                    .map(|(name, payload)| ((*name).to_owned(), payload.clone()));
                assert_eq!(self.shown_by(&cold, "default").await, Ok(offered.collect()));
            }
            _ => self.check(&cold, CONTEXTS[0]).await,
        }
        self.bucket.as_ref().unwrap().fail(Fault::None);
        cold.run_for(Duration::from_secs(5)).await;
        let waiting = files_under(&cold.cli.path("data"));
        assert!(
            !waiting.iter().any(|path| path.iter().any(|part| part == "unsent")),
            "{waiting:?}"
        );
        assert_eq!(cold.metric("store_up", "").await, 1.0);
        cold.stop().await;
        advance_all(&self.replicas, PAST_TTL).await;
        self.check(&client, CONTEXTS[0]).await;
    }

    async fn step(&mut self, random: &mut fastrand::Rng) {
        let (context, name) = (random.choice(CONTEXTS).unwrap(), random.choice(NAMES).unwrap());
        let upstream = random.choice([PRIVATE, PUBLIC, PUBLIC, PUBLIC, PUBLIC, PARENT]).unwrap();
        let (action, replica, is_calm) =
            (random.u32(..100), random.usize(..2), self.is_down == [false; 3]);
        self.history.push(format!(
            "action {action} on replica {replica} in {}, with {name} at {upstream}",
            context.0
        ));
        match action {
            0..40 => {
                let client = self.replicas[replica].client.clone();
                self.check(&client, context).await;
                self.check_alarms();
            }
            40..45 if is_calm && is_version(name) => {
                self.race(name, Duration::from_millis(random.u64(..80))).await
            }
            45..51 if is_calm && self.bucket.is_some() => self.ride_out(random.usize(..)).await,
            40..55 => (0..3).for_each(|upstream| self.set_outage(upstream, None)),
            55..80 => self.publish(upstream, name),
            80..86 if name != NAMES[0] && self.offered[upstream].remove(name).is_some() => {
                self.hosts[upstream].git.delete(REPOSITORY, name);
            }
            86..91 => {
                let mut outages = vec![
                    Script::status(401),
                    Script::html(200),
                    Script::status(429).header("retry-after", "60"),
                ];
                outages.extend(Script::ingress_404s());
                self.set_outage(upstream, Some(outages.swap_remove(random.usize(..outages.len()))));
            }
            91..94 => self.evict_all(),
            94..97 => {
                advance_all(&self.replicas, 8 * DAY).await;
                self.held.iter_mut().flatten().for_each(|held| held.young.clear());
            }
            _ => {
                let restarted = self.replicas.remove(replica).restart().await;
                self.replicas.insert(replica, restarted);
            }
        }
        advance_all(&self.replicas, PAST_TTL).await;
    }
}

async fn check_histories(in_bucket: bool) {
    for seed in super::seeds(Eco::Git, in_bucket) {
        let (mut world, mut random) =
            (Box::pin(World::new(in_bucket)).await, fastrand::Rng::with_seed(seed));
        world.history.push(format!("seed {seed}"));
        world.publish(PUBLIC, NAMES[3]);
        for _ in 0..STEPS {
            Box::pin(world.step(&mut random)).await;
        }
        assert!(world.held[PUBLIC].is_some(), "nothing was cloned");
    }
}

#[tokio::test]
async fn on_a_shared_folder() {
    check_histories(false).await
}

#[tokio::test]
async fn on_a_bucket() {
    check_histories(true).await
}
