//! The part of a history in which the bucket fails, replicas crash and an operator is at work.
//!
//! Every step is followed by a look at the bucket and at each disk, which `promises.rs` judges.

mod operator;

use std::collections::HashMap;

use bytes::Bytes;
use fastrand::Rng;

use super::copies::{Held, NAME, PinCopy, Place, VERSIONS};
use super::oracle::Upstream;
use super::promises::{BUCKET, Damage, Promises, Sight};
use super::world::{REFUSES_IN_OUTAGE, REPLICAS, SMALL_DISK, TTL, World, access_key};
use crate::support::archives::{tar_gz, unpack, zip};
use crate::support::keys::SigningKey;
use crate::support::memory_bucket::{Effect, Fault, MemoryBucket};
use crate::support::registry::Published;
use crate::support::*;

const STEPS: usize = 30;
/// The operator's own machine, which has an empty disk each time.
const LAPTOP: usize = REPLICAS;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Install,
    Race,
    Publish,
    PublishSameFile,
    Withdraw,
    RotateKey,
    ToggleUpstream,
    BreakBucket,
    MendBucket,
    LandWrites,
    LoseObject,
    GarbleObject,
    EmptyBucket,
    Crash,
    Purge,
    Gc,
    Repair,
    Bundle,
}

/// How often each action comes, before a history leaves some out and stresses others.
const WEIGHTS: [(Action, usize); 17] = {
    use Action::*;
    [
        (Race, 3),
        (Publish, 8),
        (PublishSameFile, 2),
        (Withdraw, 2),
        (RotateKey, 5),
        (ToggleUpstream, 2),
        (BreakBucket, 9),
        (MendBucket, 7),
        (LandWrites, 3),
        (LoseObject, 2),
        (GarbleObject, 2),
        (EmptyBucket, 1),
        (Crash, 4),
        (Purge, 5),
        (Gc, 2),
        (Repair, 2),
        (Bundle, 3),
    ]
};

struct Fleet<'a> {
    world: &'a mut World,
    random: &'a mut Rng,
    promises: Promises,
    published: [Option<Published>; 3],
    /// The content that each payload or commit stands for.
    contents: HashMap<Vec<u8>, String>,
    /// The replicas that have seen the bucket since they last lost their disk.
    knows_bucket: [bool; REPLICAS],
    bundle: Option<Cli>,
    /// All clients and faults go to the replica that has to evict.
    fills_small_disk: bool,
}

pub async fn run(world: &mut World, random: &mut Rng) {
    use Action::*;
    let mut actions = vec![Install; 50];
    for (action, weight) in WEIGHTS {
        let factor = if action == MendBucket { 1 } else { random.choice([0, 1, 1, 3]).unwrap() };
        actions.extend(vec![action; weight * factor]);
    }
    // Large files are slow, and of interest only when they are damaged.
    actions.extend(vec![GarbleObject; if world.file_size > 1 << 20 { 20 } else { 0 }]);
    world.mend_upstreams();
    let mut fleet = Fleet {
        promises: Promises::default(),
        published: Default::default(),
        contents: HashMap::new(),
        knows_bucket: [true; REPLICAS],
        bundle: None,
        fills_small_disk: random.get_seed().is_multiple_of(7),
        world,
        random,
    };
    fleet.promises.is_git = fleet.world.kind == Eco::Git;
    // A lease that is left behind ends only as time passes, and time stands still within a step.
    fleet.bucket().contents().refuses_leases = true;
    (0..3).for_each(|release| fleet.publish(release, None));
    if fleet.random.usize(..3) == 0 {
        fleet.publish(1, fleet.published[0].as_ref().map(|first| first.archive.clone()));
    }
    fleet.pass_time().await;
    for _ in 0..STEPS {
        let action = fleet.random.choice(actions.iter().copied()).unwrap();
        Box::pin(fleet.step(action)).await;
        fleet.pass_time().await;
    }
    Box::pin(fleet.converge()).await;
}

impl Fleet<'_> {
    fn bucket(&self) -> &MemoryBucket {
        self.world.bucket.as_ref().unwrap().memory()
    }

    fn registry(&mut self) -> &mut Registry {
        &mut self.world.registries[Upstream::Public as usize]
    }

    fn note(&mut self, line: String) {
        self.world.history.push(line);
    }

    fn check(&mut self, damage: Damage) {
        let place = |place: usize| match self.world.replicas.get(place) {
            Some(replica) => Place::of_disk(&replica.cli.path("data")),
            None => Place::of_bucket(&self.bucket().contents()),
        };
        let places = std::array::from_fn(place);
        self.promises.check(places, damage, |place| self.world.has_small_disk(place));
    }

    async fn settle_and_check(&mut self, damage: Damage) {
        for replica in &self.world.replicas {
            replica.settle().await;
        }
        self.check(damage);
    }

    /// Lets every cache expire, and each replica do its background work.
    async fn pass_time(&mut self) {
        advance_all(&self.world.replicas, 2 * TTL).await;
        self.check(Damage::default());
    }

    async fn step(&mut self, action: Action) {
        let (replica, machine) = (self.random.usize(..REPLICAS), self.random.usize(..=LAPTOP));
        let release = self.random.choice([0, 0, 0, 0, 1, 1, 2]).unwrap();
        let (replica, machine, release) = match action {
            Action::Install | Action::BreakBucket if self.fills_small_disk => {
                (SMALL_DISK, SMALL_DISK, replica)
            }
            _ => (replica, machine, release),
        };
        self.note(format!("{action:?}: release {release}, replica {replica}, machine {machine}"));
        let of_bucket = Damage { place: Some(BUCKET), ..Damage::default() };
        match action {
            Action::Install => self.install(replica, release).await,
            Action::Race => self.race(replica, release).await,
            Action::Publish => self.publish(release, None),
            Action::PublishSameFile => {
                let other = &self.published[usize::from(release == 0)];
                self.publish(release, other.as_ref().map(|other| other.archive.clone()));
            }
            Action::Withdraw => self.withdraw(release),
            Action::RotateKey => self.rotate_key(),
            Action::ToggleUpstream => self.set_upstream(!self.promises.is_upstream_down),
            Action::BreakBucket => self.break_bucket(machine),
            Action::MendBucket => {
                let (all, mut contents) = (self.random.bool(), self.bucket().contents());
                contents.faults.retain(|who, _| !all && *who != access_key(machine));
            }
            Action::LandWrites => self.land_writes(),
            Action::LoseObject | Action::GarbleObject => {
                self.damage_object(action == Action::GarbleObject);
                self.check(of_bucket);
            }
            Action::EmptyBucket => {
                self.bucket().contents().objects.clear();
                self.promises.must_know[BUCKET] = Default::default();
                self.check(of_bucket);
            }
            Action::Crash => self.crash(replica).await,
            Action::Purge => self.purge(machine, release).await,
            Action::Gc => self.gc(machine).await,
            Action::Repair => self.repair(machine).await,
            Action::Bundle => self.export_or_import(machine).await,
        }
    }

    /// Publishes new bytes, or the given archive, as a release.
    fn publish(&mut self, release: usize, archive: Option<Bytes>) {
        let (kind, version) = (self.world.kind, VERSIONS[release]);
        let mut payload = vec![0; self.world.file_size];
        self.random.fill(&mut payload);
        let content = if kind == Eco::Git {
            let (registry, repository) = (self.registry(), format!("acme/{NAME}"));
            registry.publish(kind, NAME, version, &payload);
            let tag = format!("v{version}");
            let ids = registry.git.run(&repository, &["rev-parse", &tag, &format!("{tag}^{{}}")]);
            let (tag, commit) = ids.split_once('\n').unwrap();
            self.contents.insert(commit.into(), tag.to_owned());
            tag.to_owned()
        } else {
            let pack = if matches!(kind, Eco::Provider | Eco::Celerity) { zip } else { tar_gz };
            let archive = archive.unwrap_or_else(|| {
                let archive = pack(&[("main.tf", b""), ("payload", &payload)]);
                self.contents.insert(payload, sha256(&archive));
                archive
            });
            let content = sha256(&archive);
            self.published[release] =
                Some(self.registry().publish_archive(kind, NAME, version, archive));
            content
        };
        self.note(format!("  release {release} is now {content:.8}"));
        self.promises.offered[release] = Some(content);
        // Upstream may have gone back to bytes that it had replaced.
        if self
            .promises
            .offered
            .iter()
            .filter(|other| **other == self.promises.offered[release])
            .count()
            > 1
        {
            self.promises.seen_irreplaceable = Default::default();
        }
    }

    fn withdraw(&mut self, release: usize) {
        if self.promises.offered[release].take().is_some() {
            let kind = self.world.kind;
            self.registry().withdraw(kind, NAME, VERSIONS[release]);
            self.published[release] = None;
        }
    }

    /// Upstream signs its releases again, with a new key.
    fn rotate_key(&mut self) {
        if self.world.oracle.is_signed() {
            self.registry().key = SigningKey::generate();
            let registry = &self.world.registries[Upstream::Public as usize];
            for (published, version) in self.published.iter().zip(VERSIONS) {
                published
                    .iter()
                    .for_each(|it| registry.sign_again(self.world.kind, NAME, version, it));
            }
        }
    }

    fn set_upstream(&mut self, is_down: bool) {
        self.promises.is_upstream_down = is_down;
        self.registry().outage(is_down.then(|| Script::html(403)));
    }

    fn break_bucket(&mut self, machine: usize) {
        use Effect::*;
        let (effect, hits_reads, hits_writes) = *self
            .random
            .choice(&[
                (HangsUp, true, true),
                (Status(503), true, true),
                (Status(503), true, false),
                (Empty404, true, true),
                (Empty404, true, false),
                (Status(503), false, true),
                (Status(412), false, true),
                (Status(403), false, true),
                (LosesReply, false, true),
                (Delays, false, true),
            ])
            .unwrap();
        let records = if self.promises.is_git { "refs/" } else { "pins/" };
        let keys = ["", "", "", "", "", records, "/1.1.0/", "/1.1.0/", "purges/", "files/"];
        let fault =
            Fault { effect, hits_reads, hits_writes, keys: self.random.choice(keys).unwrap() };
        let machines = if self.random.usize(..5) == 0 { 0..=LAPTOP } else { machine..=machine };
        self.note(format!("  {fault:?} for {machines:?}"));
        self.bucket()
            .contents()
            .faults
            .extend(machines.map(|machine| (access_key(machine), fault)));
    }

    fn fault(&self, machine: usize) -> Option<Fault> {
        self.bucket().contents().faults.get(&access_key(machine)).copied()
    }

    /// Applies the delayed writes, in any order.
    fn land_writes(&mut self) {
        let mut writes = std::mem::take(&mut self.bucket().contents().delayed);
        // The order in which concurrent requests arrived must not change the history.
        writes.sort_by(|a, b| a.key.cmp(&b.key));
        self.random.fork().shuffle(&mut writes);
        for write in writes {
            let area = write.key.split('/').next().unwrap();
            let is_judged = ["pins", "refs", "purges", "files"].contains(&area);
            // No bucket can refuse a late delete, so that is a lost object.
            let place = write.bytes.is_none().then_some(BUCKET);
            let line =
                format!("  {} {}", if place.is_some() { "delete" } else { "put" }, write.key);
            self.bucket().contents().apply(write);
            if is_judged {
                self.note(line);
                self.check(Damage { place, ..Damage::default() });
            }
        }
    }

    fn damage_object(&mut self, garbles: bool) {
        let area = self.random.choice(["files/", "files/", "pins/", "refs/", "purges/"]).unwrap();
        let (pick, mut contents) = (self.random.usize(..), self.bucket().contents());
        let is_ours =
            |key: &&String| key.starts_with(area) && (area == "files/" || key.contains(NAME));
        let keys: Vec<String> = contents.objects.keys().filter(is_ours).cloned().collect();
        let Some(key) = keys.get(pick % keys.len().max(1)) else { return };
        match (garbles, area) {
            (true, _) => contents.garble(key),
            (false, "refs/") => contents.objects.retain(|other, _| !keys.contains(other)),
            (false, _) => drop(contents.objects.remove(key)),
        }
        drop(contents);
        self.note(format!("  {key}"));
        if area == "purges/" {
            self.promises.must_know[BUCKET] = Default::default();
        }
    }

    async fn crash(&mut self, replica: usize) {
        let loses_disk = self.random.bool();
        // A fault that looks like a mistake in the settings stops a start, as it should.
        if self.fault(replica).is_some_and(|fault| {
            fault.hits_reads && fault.effect == Effect::Empty404
                || fault.hits_writes && fault.effect == Effect::Status(403)
        }) {
            self.bucket().contents().faults.remove(&access_key(replica));
        }
        self.note(format!("  loses its disk: {loses_disk}"));
        self.world.crash(replica, loses_disk).await;
        if loses_disk {
            self.knows_bucket[replica] = self.fault(replica).is_none();
            self.promises.must_know[replica] = Default::default();
            self.promises.seen_irreplaceable[replica].clear();
        }
        self.settle_and_check(Damage { place: loses_disk.then_some(replica), ..Damage::default() })
            .await;
    }

    fn sight(&self, replica: usize) -> Sight {
        let bucket = &self.promises.places[BUCKET];
        let has_pins = bucket.releases.iter().any(|held| !held.pins.is_empty());
        match self.fault(replica).filter(|fault| fault.hits_reads) {
            Some(Fault { keys: "", .. }) => Sight::Nothing,
            _ if !bucket.has_marker && self.knows_bucket[replica] && !has_pins => Sight::Nothing,
            _ if !bucket.has_marker => Sight::Unsure,
            Some(_) => Sight::SomeKeys,
            None => Sight::All,
        }
    }

    /// What a client gets, or `None` for a refusal.
    async fn ask(&self, replica: usize, release: usize) -> (Option<String>, String) {
        let (client, version) = (&self.world.replicas[replica], VERSIONS[release]);
        let got = if self.promises.is_git {
            let refs = client.refs(NAME).await;
            refs.map(|mut refs| {
                refs.remove(&format!("refs/tags/v{version}")).map(String::into_bytes)
            })
        } else {
            let archive = client.download(self.world.kind, NAME, version).await;
            archive.map(|archive| unpack(&archive).remove("payload"))
        };
        let content = got.as_ref().ok().and_then(|got| Some(self.contents[got.as_ref()?].clone()));
        let line = format!("  got {:.8} {:?}", content.as_deref().unwrap_or("nothing"), got.err());
        (content, line)
    }

    async fn install(&mut self, replica: usize, release: usize) {
        let sight = self.sight(replica);
        let outcomes =
            self.promises.outcomes(replica, release, sight, replica == REFUSES_IN_OUTAGE);
        let had_pin = !self.promises.places[replica].releases[release].pins.is_empty();
        let (got, line) = self.ask(replica, release).await;
        self.note(line);
        assert!(
            outcomes.contains(&got),
            "with {sight:?}, expected one of {outcomes:?}\n{:#?}",
            self.held(release)
        );
        self.world.replicas[replica].settle().await;
        let promises = &mut self.promises;
        if sight == Sight::All && had_pin {
            promises.must_know[replica][release] =
                promises.purged(replica, release).or_later(promises.purged(BUCKET, release));
        }
        self.check(Damage::default());
        let promises = &mut self.promises;
        let Some(content) = got else { return };
        let pins = &promises.places[replica].releases[release].pins;
        let pin =
            pins.iter().find(|pin| pin.content == content).expect("what was served is not pinned");
        let is_offered = promises.offered.iter().flatten().any(|offered| *offered == content);
        if !is_offered && !promises.is_upstream_down && !promises.is_git && sight == Sight::All {
            promises.seen_irreplaceable[replica].extend(pin.files.iter().flatten().cloned());
        }
    }

    fn held(&self, release: usize) -> Vec<&Held> {
        self.promises.places.iter().map(|place| &place.releases[release]).collect()
    }

    /// Another replica's install, or a purge, comes between one replica's read and its write.
    async fn race(&mut self, replica: usize, release: usize) {
        let bucket = self.world.bucket.clone().unwrap();
        let hold = bucket.hold(0, |method, uri| {
            method == "PUT"
                && (uri.contains("/refs/") || uri.contains("/pins/") && !uri.contains("/pack-"))
        });
        let (client, kind) = (self.world.replicas[replica].client.clone(), self.world.kind);
        let mut install = tokio::spawn(async move {
            if kind == Eco::Git {
                drop(client.refs(NAME).await)
            } else {
                drop(client.download(kind, NAME, VERSIONS[release]).await)
            }
        });
        let is_held = tokio::select! {
            () = hold.reached() => true,
            () = async {
                (&mut install).await.unwrap();
                self.world.replicas[replica].settle().await
            } => false,
        };
        bucket.fail(s3::Fault::None);
        if self.random.bool() {
            self.note(format!("  held: {is_held}; a purge overtakes it"));
            self.purge_without_waiting(LAPTOP, release).await;
        } else {
            self.note(format!("  held: {is_held}; the next replica overtakes it"));
            let next = (replica + 1) % REPLICAS;
            let (_, line) = self.ask(next, release).await;
            self.note(line);
            self.world.replicas[next].settle().await;
        }
        hold.release();
        if !install.is_finished() {
            install.await.unwrap();
        }
        self.settle_and_check(Damage::default()).await;
    }

    /// Whether the bucket has all that the replica knows of the release.
    fn agrees(&self, replica: usize, release: usize) -> bool {
        let Some(own) = self.promises.live(replica, release) else { return true };
        let has_it = |shared: &PinCopy| {
            own.content == shared.content && shared.signers.is_superset(&own.signers)
        };
        // A pin that the bucket never had cannot take the place of a garbled one.
        let is_stuck = self.promises.places[BUCKET].releases[release].is_garbled
            && (own.is_unsent || self.promises.is_git);
        self.promises.live(BUCKET, release).is_some_and(has_it) || is_stuck
    }

    /// Ends every fault. Then all replicas agree, and the bucket has all that any of them knew.
    async fn converge(&mut self) {
        self.note("Every fault ends".to_owned());
        self.set_upstream(false);
        self.bucket().contents().faults.clear();
        self.land_writes();
        if !self.promises.places[BUCKET].has_marker {
            self.bucket().contents().put("format.json", r#"{"format":1}"#.into());
        }
        // The first round brings each disk's knowledge to the bucket, and the second to the others.
        for round in 0..2 {
            self.pass_time().await;
            for (replica, release) in (0..REPLICAS).flat_map(|it| [(it, 0), (it, 1), (it, 2)]) {
                if self.promises.live(replica, release).is_some()
                    && (round == 0 || !self.agrees(replica, release))
                {
                    self.note(format!("Round {round}: release {release}, replica {replica}"));
                    self.install(replica, release).await;
                }
            }
        }
        advance_all(&self.world.replicas, 2 * PAST_TTL).await;
        self.pass_time().await;
        for replica in 0..REPLICAS {
            for release in 0..3 {
                assert!(self.agrees(replica, release), "{:#?}", self.held(release));
            }
            let is_garbled =
                self.promises.places[BUCKET].releases.iter().any(|held| held.is_garbled);
            let unsent = &self.promises.places[replica].unsent;
            assert!(unsent.is_empty() || is_garbled, "replica {replica} has not sent {unsent:?}");
            assert_eq!(self.world.replicas[replica].metric("store_up", "").await, 1.0);
        }
    }
}
