//! A file that cannot be fetched again is the last to go, and a damaged one fails no client.

use std::time::Duration;

use super::pins::{ALL_KINDS, Fleet};
use crate::eviction::states;
use crate::support::memory_bucket::Effect;
use crate::support::*;

const SIZE: usize = 100_000;

async fn install_others(registry: &Registry, mirror: &Mirror, eco: Eco, names: &[&str]) {
    for name in names {
        registry.publish(eco, name, "1.0.0", noise(name.len() as u64, SIZE));
        mirror.run_for(PAST_TTL).await;
        mirror.install(eco, name, "1.0.0").await.unwrap();
    }
    mirror.run_for(Duration::from_secs(2)).await;
}

#[tokio::test]
async fn a_repair_sends_the_disks_copy_to_the_bucket() {
    for (eco, damage) in ALL_KINDS
        .into_iter()
        .flat_map(|eco| [(eco, Fleet::remove as fn(&Fleet, &[&str])), (eco, Fleet::garble)])
    {
        let fleet = Fleet::start(eco, "").await;
        fleet.publish("second").await;
        damage(&fleet, &["files/"]);
        let repair = ["verify", "--repair"];
        assert_has(fleet.run(&fleet.replicas[0].cli, &repair).await.unwrap(), "1 repaired");
        assert_eq!(
            [fleet.install(0).await.unwrap(), fleet.install(1).await.unwrap()],
            ["first"; 2]
        );
    }
}

#[tokio::test]
async fn a_repair_puts_back_a_lost_pin_and_deletes_nothing_that_it_cannot_replace() {
    let fleet = Fleet::start(Eco::Cozy, "").await;
    fleet.publish("second").await;
    fleet.remove(&["pins/"]);
    let said = fleet.run(&fleet.replicas[0].cli, &["verify", "--repair"]).await.unwrap();
    assert_has(said, "the bucket has lost or garbled its pin");
    fleet.garble(&["files/"]);
    let said = fleet.run(&fleet.machine(2), &["verify", "--repair"]).await.unwrap_err();
    assert_has(said, "cannot fetch it again");
    assert_eq!(fleet.s3.stored("files").len(), 1);
}

#[tokio::test]
async fn purge_and_gc_spare_the_files_while_any_pin_cannot_be_read() {
    for effect in [Some(Effect::Status(503)), Some(Effect::Empty404), None] {
        let fleet = Fleet::start(Eco::Cozy, "").await;
        fleet.registry.publish(Eco::Cozy, "twin", "1.0.0", "first");
        fleet.replicas[0].install(Eco::Cozy, "twin", "1.0.0").await.unwrap();
        advance_all(&fleet.replicas, DAY).await;
        let twin = fleet.s3.stored("pins")[1].display().to_string();
        match effect {
            Some(effect) => fleet.fail(2, effect, true, "/twin/1.0.0/@"),
            None => fleet.garble(&[&twin[1..]]),
        }
        let said = fleet.run(&fleet.machine(2), &["purge", "cozy:demo"]).await.unwrap();
        assert_has(said, "a pin cannot be read");
        fleet.run(&fleet.machine(2), &["gc"]).await.unwrap();
        assert_eq!([fleet.s3.stored("pins").len(), fleet.s3.stored("files").len()], [1, 1]);
    }
}

#[tokio::test]
async fn a_disk_evicts_what_the_bucket_lacks_last() {
    let (fleet, eco) = (Fleet::start(Eco::Cozy, "local_size: 250KB").await, Eco::Cozy);
    let (registry, replica) = (&fleet.registry, &fleet.replicas[0]);
    install_others(registry, replica, eco, &["a", "bb"]).await;
    fleet.fail(0, Effect::Status(403), false, "");
    install_others(registry, replica, eco, &["unsent"]).await;
    install_others(registry, replica, eco, &["a", "bb"]).await;
    registry.stop();
    fleet.mend().await;
    assert_eq!(fleet.replicas[1].install(eco, "unsent", "1.0.0").await.unwrap(), noise(6, SIZE));
}

#[tokio::test]
async fn what_upstream_has_replaced_or_withdrawn_is_evicted_last() {
    for (eco, change) in ALL_KINDS.into_iter().flat_map(|eco| [0, 1, 2].map(|it| (eco, it))) {
        let registry = Registry::start().await;
        let mirror =
            Mirror::start(&format!("store: {{max_size: 250KB}}\n{}", registry.config(""))).await;
        install_others(&registry, &mirror, eco, &["demo"]).await;
        if change == 0 {
            registry.publish(eco, "demo", "1.0.0", "second");
        } else {
            (change == 1).then(|| registry.publish(eco, "demo", "2.0.0", "other"));
            registry.withdraw(eco, "demo", "1.0.0");
        }
        mirror.run_for(PAST_TTL).await;
        // A withdrawal shows in the list, and other bytes show only to a client that asks for them.
        match change {
            0 => drop(mirror.install(eco, "demo", "1.0.0").await.unwrap()),
            _ => drop(mirror.versions(eco, "demo").await.unwrap()),
        }
        install_others(&registry, &mirror, eco, &["a", "bb", "ccc"]).await;
        assert!(mirror.metric("evictions_total", "").await > 0.0);
        let said = mirror.cli.ok(&["gc", "--unused-for", "0s"]).await.out;
        let installed = mirror.install(eco, "demo", "1.0.0").await;
        assert!(installed.is_ok_and(|it| it == noise(4, SIZE)), "{eco:?} {change}: {said}");
    }
}

#[tokio::test]
async fn a_file_that_upstream_offers_again_is_evicted_in_its_turn() {
    let (registry, eco) = (Registry::start().await, Eco::Provider);
    let mirror =
        Mirror::start(&format!("store: {{max_size: 250KB}}\n{}", registry.config(""))).await;
    install_others(&registry, &mirror, eco, &["demo"]).await;
    registry.withdraw(eco, "demo", "1.0.0");
    mirror.run_for(PAST_TTL).await;
    mirror.install(eco, "demo", "1.0.0").await.unwrap();
    assert_eq!(mirror.stored("irreplaceable").len(), 1);
    install_others(&registry, &mirror, eco, &["demo", "a", "bb"]).await;
    assert_eq!(states(&mirror.cli).await, ["held", "held", "evicted"]);
}

#[tokio::test]
async fn a_garbled_file_fails_no_client_and_is_overwritten() {
    let (fleet, payload) = (Fleet::start(Eco::Cozy, "").await, noise(1, 5 << 20));
    fleet.registry.publish(Eco::Cozy, "large", "1.0.0", &payload);
    fleet.replicas[0].install(Eco::Cozy, "large", "1.0.0").await.unwrap();
    fleet.garble(&["files/"]);
    assert!(fleet.replicas[1].install(Eco::Cozy, "large", "1.0.0").await.unwrap() == payload);
    assert_eq!(fleet.install(1).await.unwrap(), "first");
    assert!(fleet.bucket().objects.values().all(|object| !object.is_garbled));
}

#[tokio::test]
async fn gc_frees_unused_files_and_keeps_their_pins() {
    for eco in ALL_KINDS {
        let registry = Registry::start().await;
        let cli = Cli::new(&registry.config(""));
        for name in ["idle", "used"] {
            registry.publish(eco, name, "1.0.0", name);
            cli.ok(&["prefetch", &(eco.reference(name) + "@1.0.0"), "--platform", "linux_amd64"])
                .await;
        }
        for file in files_under(&cli.store().join("files")) {
            std::fs::File::open(file).unwrap().set_modified(time::now() - DAY * 100).unwrap();
        }
        let mirror = Mirror::over(cli.clone(), plugmirror::Clock::frozen()).await;
        mirror.install(eco, "used", "1.0.0").await.unwrap();

        let gc = ["gc", "--offline", "--unused-for", "90d", "--json", "--dry-run"];
        let rehearsed = cli.ok(&gc).await.json();
        assert_eq!(mirror.stored("files").len(), 2);
        let done = cli.ok(&gc[..5]).await.json();
        assert_eq!([&done["evicted"], &done["size"]], [&rehearsed["evicted"], &rehearsed["size"]]);
        assert_eq!([mirror.stored("files").len(), mirror.stored("pins").len()], [1, 2], "{eco:?}");
        cli.ok(&["verify"]).await;
        registry.publish(eco, "idle", "1.0.0", "re-released");
        mirror.run_for(PAST_TTL).await;
        mirror.install(eco, "idle", "1.0.0").await.unwrap_err();
    }
}

#[tokio::test]
async fn a_file_that_is_removed_while_its_pin_is_on_its_way_is_sent_again() {
    let fleet = Fleet::start(Eco::Cozy, "").await;
    fleet.registry.publish(Eco::Cozy, "twin", "1.0.0", "first");
    let hold = fleet.s3.hold(0, |method, uri| method == "PUT" && uri.contains("/pins/"));
    let purge = async {
        hold.reached().await;
        assert_has(
            fleet.run(&fleet.machine(2), &["purge", "cozy:demo"]).await.unwrap(),
            "Purged 1 file",
        );
        assert!(fleet.s3.stored("files").is_empty());
        hold.release();
    };
    tokio::join!(fleet.replicas[0].install(Eco::Cozy, "twin", "1.0.0"), Box::pin(purge)).0.unwrap();
    assert_eq!(fleet.s3.stored("files").len(), 1);
}

#[tokio::test]
async fn gc_spares_a_listed_pack_whose_pin_is_lost() {
    let fleet = Fleet::start(Eco::Git, "").await;
    advance_all(&fleet.replicas, DAY).await;
    fleet.remove(&["pins/"]);
    fleet.run(&fleet.machine(2), &["gc"]).await.unwrap();
    assert_eq!(fleet.s3.stored("files").len(), 1);
}
