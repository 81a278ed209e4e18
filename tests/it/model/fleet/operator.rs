//! The operator's commands in a fleet's history, and what each must achieve.

use jiff::Timestamp;

use super::{Fleet, LAPTOP};
use crate::model::copies::{NAME, Place, Purged, VERSIONS};
use crate::model::promises::{BUCKET, Damage, Sight};
use crate::support::*;

impl Fleet<'_> {
    /// Runs a command on a replica's disk, or on the laptop. Returns whether it succeeded.
    async fn command(&mut self, machine: usize, arguments: &[&str]) -> bool {
        let laptop = || Cli::new(&self.world.config_of(LAPTOP));
        let cli =
            self.world.replicas.get(machine).map_or_else(laptop, |replica| replica.cli.clone());
        let config = plugmirror::Config::from_file(cli.config_file()).unwrap();
        let running = plugmirror::run_command(arguments, config, self.world.clock.clone());
        let (succeeded, output) = soon("the command ends", Box::pin(running)).await;
        self.note(format!(
            "  {arguments:?} {succeeded}: {}",
            output.trim_end().replace('\n', "\n    ")
        ));
        succeeded
    }

    pub(super) async fn purge_without_waiting(&mut self, machine: usize, release: usize) {
        let is_whole = self.random.usize(..4) == 0;
        let version = if is_whole { String::new() } else { format!("@{}", VERSIONS[release]) };
        let reference = format!("{}{version}", self.world.kind.reference(NAME));
        let mut pinned: Vec<usize> = if is_whole { (0..3).collect() } else { vec![release] };
        pinned.retain(|release| self.promises.live(BUCKET, *release).is_some());
        let is_sure = self.fault(machine).is_none() && self.promises.places[BUCKET].has_marker;
        let is_garbled = self.promises.places[BUCKET].releases.iter().any(|held| held.is_garbled);
        let succeeded = self.command(machine, &["purge", "--yes", &reference]).await;
        assert!(succeeded || !is_sure || is_garbled || pinned.is_empty(), "the purge failed");
        let now = Timestamp::try_from(self.world.clock.system_time()).unwrap();
        let bucket = Place::of_bucket(&self.bucket().contents());
        for release in pinned.into_iter().filter(|_| succeeded && (is_sure || !is_whole)) {
            let purged = Purged { release: now, ..Purged::default() };
            self.promises.must_know[BUCKET][release] = purged;
            assert!(
                bucket.releases[release].live(bucket.releases[release].purged).is_none(),
                "it is still pinned"
            );
        }
    }

    pub(super) async fn purge(&mut self, machine: usize, release: usize) {
        self.purge_without_waiting(machine, release).await;
        self.settle_and_check(Damage::default()).await;
    }

    pub(super) async fn gc(&mut self, machine: usize) {
        // Files count as orphans only once they are an hour old.
        advance_all(&self.world.replicas, DAY).await;
        self.check(Damage::default());
        let evicts = machine == LAPTOP && self.random.bool();
        self.command(machine, &["gc", "--unused-for", "1h"][..if evicts { 3 } else { 1 }]).await;
        self.settle_and_check(Damage { evicts, ..Damage::default() }).await;
    }

    /// Afterwards the bucket has the file of each of its pins, if this disk had an intact copy.
    pub(super) async fn repair(&mut self, machine: usize) {
        let is_sure =
            machine != LAPTOP && self.fault(machine).is_none() && self.sight(machine) == Sight::All;
        let on_disk = self.promises.places[machine].files.clone();
        self.command(machine, &["verify", "--repair"]).await;
        self.settle_and_check(Damage::default()).await;
        let pins =
            (0..3).filter(|release| is_sure && self.promises.live(machine, *release).is_some());
        for pin in pins.filter_map(|release| self.promises.live(BUCKET, release)) {
            for file in pin.files.iter().flatten().filter(|file| on_disk.contains(*file)) {
                let is_sent = self.promises.places[BUCKET].files.contains(file);
                let is_evicted =
                    self.bucket().contents().objects.contains_key(&format!("evicted/{file}"));
                assert!(
                    is_sent || is_evicted || self.promises.is_git,
                    "the repair did not send the file of {pin:?}"
                );
            }
        }
    }

    pub(super) async fn export_or_import(&mut self, machine: usize) {
        let folder = self.bundle.clone().unwrap_or_else(|| Cli::new("contexts: {}"));
        let path = folder.path("bundle.tar").display().to_string();
        if self.bundle.is_none() || self.random.usize(..4) == 0 {
            self.command(machine, &["export", "--output", &path]).await;
            self.bundle = folder.path("bundle.tar").exists().then_some(folder);
        } else {
            self.command(machine, &["import", &path]).await;
        }
        self.settle_and_check(Damage { imports: true, ..Damage::default() }).await;
    }
}
