//! A pin goes by `purge` and in no other way, and then it stays gone.

use std::time::Duration;

use plugmirror::Clock;

use crate::support::keys::SigningKey;
use crate::support::memory_bucket::{Contents, Effect, Fault};
use crate::support::s3::{ACCESS_KEY, S3};
use crate::support::*;

pub const ALL_KINDS: [Eco; 6] =
    [Eco::Provider, Eco::Module, Eco::Celerity, Eco::Cozy, Eco::Influxdb, Eco::Git];
const OPERATOR: usize = 9;

/// Two replicas on a bucket in memory. The first has installed `demo`, whose payload is `first`.
pub struct Fleet {
    pub s3: S3,
    pub registry: Registry,
    pub replicas: Vec<Mirror>,
    eco: Eco,
    config: String,
}

impl Fleet {
    /// `more` is further keys of each replica's `store`.
    pub async fn start(eco: Eco, more: &str) -> Fleet {
        let (clock, registry) = (Clock::frozen(), Registry::start().await);
        let s3 = S3::in_memory(&clock).await;
        let config = s3.config(more) + &registry.config("");
        let mut fleet = Fleet { s3, registry, replicas: Vec::new(), eco, config };
        for replica in 0..2 {
            fleet.replicas.push(Mirror::over(fleet.machine(replica), clock.clone()).await);
        }
        fleet.publish("first").await;
        assert_eq!(fleet.install(0).await.unwrap(), "first");
        fleet
    }

    /// A machine with an empty disk, and an access key of its own.
    pub fn machine(&self, number: usize) -> Cli {
        Cli::new(&self.config.replace(ACCESS_KEY, &number.to_string()))
    }

    pub fn bucket(&self) -> parking_lot::MutexGuard<'_, Contents> {
        self.s3.memory().contents()
    }

    pub fn fail(&self, machine: usize, effect: Effect, hits_reads: bool, keys: &'static str) {
        let fault = Fault { effect, hits_reads, hits_writes: true, keys };
        self.bucket().faults.insert(machine.to_string(), fault);
    }

    pub async fn mend(&self) {
        self.bucket().faults.clear();
        self.pass_time().await;
    }

    pub async fn pass_time(&self) {
        advance_all(&self.replicas, PAST_TTL).await;
    }

    pub async fn publish(&self, payload: &str) {
        self.registry.publish(self.eco, "demo", "1.0.0", payload);
        self.pass_time().await;
    }

    /// The payload, or the status of the refusal.
    pub async fn install(&self, replica: usize) -> Result<String, u16> {
        let installed = self.replicas[replica].install(self.eco, "demo", "1.0.0").await;
        self.replicas[replica].settle().await;
        installed.map(|payload| String::from_utf8(payload).unwrap()).map_err(|got| got.status)
    }

    /// Runs a command on the replicas' clock. Returns what it printed, as an error if it failed.
    pub async fn run(&self, cli: &Cli, arguments: &[&str]) -> Result<String, String> {
        let config = plugmirror::Config::from_file(cli.config_file()).unwrap();
        let running = plugmirror::run_command(arguments, config, self.replicas[0].clock.clone());
        let (succeeded, output) = Box::pin(running).await;
        if succeeded { Ok(output) } else { Err(output) }
    }

    async fn purge(&self, version: &str) {
        let reference = self.eco.reference("demo") + version;
        self.run(&self.machine(OPERATOR), &["purge", "--yes", &reference]).await.unwrap();
        self.pass_time().await;
    }

    pub fn remove(&self, areas: &[&str]) {
        self.bucket().objects.retain(|key, _| !areas.iter().any(|area| key.starts_with(area)));
    }

    pub fn garble(&self, areas: &[&str]) {
        let mut bucket = self.bucket();
        let keys: Vec<String> = bucket.objects.keys().cloned().collect();
        for key in keys.iter().filter(|key| areas.iter().any(|area| key.starts_with(area))) {
            bucket.garble(key);
        }
    }

    async fn signers(&self) -> usize {
        let listed = self.run(&self.machine(OPERATOR), &["ls", "--json"]).await.unwrap();
        let listed: serde_json::Value = serde_json::from_str(&listed).unwrap();
        listed[0]["signers"].as_array().unwrap().len()
    }

    /// Upstream signs the same archive with a new key.
    async fn sign_again(&mut self, payload: &str) {
        self.registry.key = SigningKey::generate();
        self.publish(payload).await;
    }
}

#[tokio::test]
async fn a_load_balancers_empty_404_is_an_outage() {
    for eco in ALL_KINDS {
        let fleet = Fleet::start(eco, "on_outage: refuse").await;
        (0..2).for_each(|replica| fleet.fail(replica, Effect::Empty404, true, ""));
        fleet.publish("second").await;
        assert_eq!(
            [fleet.install(0).await, fleet.install(1).await],
            [Ok("first".into()), Err(503)]
        );
        assert_eq!(fleet.replicas[0].metric("store_up", "").await, 0.0, "{eco:?}");
    }
}

#[tokio::test]
async fn an_emptied_bucket_is_an_outage_and_is_filled_again_from_the_disks() {
    for eco in ALL_KINDS {
        let mut fleet = Fleet::start(eco, "on_outage: refuse").await;
        fleet.remove(&[""]);
        fleet.publish("second").await;
        let restarted = fleet.replicas.remove(0).restart().await;
        fleet.replicas.insert(0, restarted);
        assert_eq!(
            [fleet.install(0).await, fleet.install(1).await],
            [Ok("first".into()), Err(503)]
        );
        assert_eq!(fleet.replicas[0].metric("store_up", "").await, 0.0, "{eco:?}");
        let refusal =
            fleet.run(&fleet.replicas[0].cli, &["prefetch", &eco.reference("demo")]).await;
        assert_has(refusal.unwrap_err(), "has lost its format.json");

        fleet.bucket().put("format.json", r#"{"format":1}"#.into());
        fleet.pass_time().await;
        assert_eq!(fleet.install(1).await.unwrap(), "first", "{eco:?}");
    }
}

#[tokio::test]
async fn a_lost_or_garbled_pin_is_put_back() {
    for (eco, damage) in ALL_KINDS
        .into_iter()
        .flat_map(|eco| [(eco, Fleet::remove as fn(&Fleet, &[&str])), (eco, Fleet::garble)])
    {
        let fleet = Fleet::start(eco, "").await;
        damage(&fleet, &["pins/", "refs/"]);
        fleet.publish("second").await;
        assert_eq!(fleet.install(0).await.unwrap(), "first", "{eco:?}");
        fleet.pass_time().await;
        assert_eq!(fleet.install(1).await.unwrap(), "first", "{eco:?}");
    }
}

#[tokio::test]
async fn the_first_bytes_come_back_with_an_alarm_if_a_lost_pin_was_made_anew() {
    let fleet = Fleet::start(Eco::Cozy, "").await;
    fleet.remove(&["pins/"]);
    fleet.publish("second").await;
    assert_eq!(
        [fleet.install(1).await.unwrap(), fleet.install(0).await.unwrap()],
        ["second", "first"]
    );
    fleet.pass_time().await;
    assert_has(fleet.replicas[0].logs(), "a replica that could not read the pin has served");
    assert_eq!(fleet.install(1).await.unwrap(), "first");
}

#[tokio::test]
async fn a_purge_holds_through_an_outage_even_where_an_absence_is_an_empty_404() {
    for (eco, version) in ALL_KINDS.map(|eco| (eco, "@1.0.0")).into_iter().chain([(Eco::Git, "")]) {
        let fleet = Fleet::start(eco, "").await;
        fleet.bucket().has_empty_404s = true;
        fleet.publish("second").await;
        fleet.purge(version).await;
        // No client asks in between, so the replica learns of the purge by itself.
        advance_all(&fleet.replicas, Duration::from_secs(600)).await;
        fleet.fail(0, Effect::Empty404, true, "");
        assert_eq!(fleet.install(0).await.unwrap(), "second", "{eco:?}");
        fleet.mend().await;
        fleet.publish("third").await;
        assert_eq!(fleet.install(1).await.unwrap(), "second", "{eco:?}");
    }
}

#[tokio::test]
async fn no_late_write_undoes_a_purge() {
    for (effect, hits_reads) in [(Effect::HangsUp, true), (Effect::Delays, false)] {
        let mut fleet = Fleet::start(Eco::Provider, "").await;
        fleet.fail(0, effect, hits_reads, "");
        fleet.sign_again("first").await;
        assert_eq!(fleet.install(0).await.unwrap(), "first");
        fleet.publish("second").await;
        fleet.purge("@1.0.0").await;
        assert_eq!(fleet.install(1).await.unwrap(), "second");
        let delayed = std::mem::take(&mut fleet.bucket().delayed);
        delayed.into_iter().for_each(|write| drop(fleet.bucket().apply(write)));
        fleet.mend().await;
        for replica in [0, 1] {
            assert_eq!(fleet.install(replica).await.unwrap(), "second", "{effect:?}");
        }
    }
}

#[tokio::test]
async fn a_tag_that_was_pinned_out_of_sight_of_the_bucket_does_not_outlive_a_purge() {
    let fleet = Fleet::start(Eco::Git, "").await;
    fleet.fail(0, Effect::Status(403), false, "");
    fleet.publish("second").await;
    assert_eq!(fleet.install(0).await.unwrap(), "first");
    fleet.purge("@1.0.0").await;
    assert_eq!(fleet.install(1).await.unwrap(), "second");
    fleet.mend().await;
    assert_eq!([fleet.install(0).await.unwrap(), fleet.install(1).await.unwrap()], ["second"; 2]);
}

#[tokio::test]
async fn replicas_keep_each_others_signatures() {
    let mut fleet = Fleet::start(Eco::Provider, "").await;
    fleet.fail(0, Effect::Status(403), false, "");
    for replica in [0, 1] {
        fleet.sign_again("first").await;
        fleet.install(replica).await.unwrap();
    }
    assert_eq!(fleet.signers().await, 2);
    fleet.mend().await;
    assert_eq!(fleet.signers().await, 3);
}

#[tokio::test]
async fn pins_that_a_restored_backup_lacks_are_put_back_with_their_files() {
    for eco in ALL_KINDS {
        let fleet = Fleet::start(eco, "").await;
        fleet.remove(&["pins/", "refs/", "files/"]);
        fleet.publish("second").await;
        assert_eq!(fleet.install(0).await.unwrap(), "first", "{eco:?}");
        fleet.pass_time().await;
        assert_eq!(fleet.install(1).await.unwrap(), "first", "{eco:?}");
    }
}

/// Release 0.2.0 writes no id and no record of a purge. It deletes the pin, and then its file.
#[tokio::test]
async fn a_bucket_of_the_first_release_gets_an_id_and_its_purges_count_during_the_rollout() {
    for (eco, days, payload) in
        ALL_KINDS.map(|eco| (eco, 29, "second")).into_iter().chain([(Eco::Cozy, 31, "first")])
    {
        let mut fleet = Fleet::start(eco, "").await;
        fleet.replicas[0].stop().await;
        fleet.replicas[1].stop().await;
        fleet.bucket().put("format.json", "{\"format\":1}\n".into());
        let (cli, clock) = (fleet.machine(0), fleet.replicas[0].clock.clone());
        fleet.registry.publish(eco, "demo", "1.0.0", "second");
        fleet.run(&cli, &["gc"]).await.unwrap();
        fleet.replicas = vec![Mirror::over(cli, clock).await];
        assert_eq!(fleet.install(0).await.unwrap(), "first");
        let marker = fleet.bucket().objects["format.json"].bytes.clone();
        assert_has(String::from_utf8_lossy(&marker), r#"{"format":1,"id":""#);

        fleet.remove(&["pins/", "refs/", "files/"]);
        advance_all(&fleet.replicas, days * DAY).await;
        assert_eq!(fleet.install(0).await.unwrap(), payload, "{eco:?}");
    }
}

#[tokio::test]
async fn the_probe_fails_where_purges_cannot_be_read_or_the_store_is_lost() {
    let fleet = Fleet::start(Eco::Cozy, "").await;
    let probe = ["check-config", "--probe"];
    fleet.fail(0, Effect::Status(403), true, "purges/");
    assert_has(fleet.run(&fleet.replicas[0].cli, &probe).await.unwrap_err(), "cannot read purges/");
    fleet.remove(&[""]);
    for command in [&probe[..], &["verify", "--repair"]] {
        assert_has(
            fleet.run(&fleet.replicas[1].cli, command).await.unwrap_err(),
            "has lost its format.json",
        );
    }
}

#[tokio::test]
async fn a_garbled_key_for_links_is_put_back_or_made_anew() {
    let fleet = Fleet::start(Eco::Cozy, "").await;
    let config = format!("auth: {{tokens: [{{name: a, token: t}}]}}\n{}", fleet.config);
    let warm = Mirror::over(Cli::new(&config), fleet.replicas[0].clock.clone()).await;
    let key = || fleet.bucket().objects.get("keys/links.json").map(|object| object.bytes.clone());
    let intact = key().unwrap();
    fleet.garble(&["keys/"]);
    warm.run_for(DAY).await;
    assert_eq!(key(), Some(intact));
    fleet.garble(&["keys/"]);
    assert_has(fleet.run(&fleet.machine(2), &["verify", "--repair"]).await.unwrap(), "1 repaired");
    assert_eq!(key(), None);
}

#[tokio::test]
async fn an_import_after_a_purge_pins_the_release_again() {
    for eco in ALL_KINDS {
        let fleet = Fleet::start(eco, "").await;
        let operator = fleet.machine(OPERATOR);
        let bundle = operator.path("bundle.tar").display().to_string();
        fleet.run(&operator, &["export", "--output", &bundle]).await.unwrap();
        fleet.publish("second").await;
        fleet.purge("").await;
        fleet.run(&operator, &["import", &bundle]).await.unwrap();
        assert_eq!(
            [fleet.install(0).await.unwrap(), fleet.install(1).await.unwrap()],
            ["first"; 2]
        );
    }
}
