//! Random histories over two replicas, checked against an oracle of the promises.
//!
//! A history has three upstreams, one of them a parent, and six contexts with different
//! hierarchies, policies and trusted keys. `PLUGMIRROR_LONG_TESTS` runs 10 seeds for each kind of
//! package and store. A failure prints its seed and the steps that led to it, and `PLUGMIRROR_SEED`
//! runs that one again.

mod checks;
mod git;
mod oracle;
mod world;

use std::time::Duration;

use checks::{BucketFault, check_bucket_fault, check_corruption, check_install, check_race};
use oracle::{Ask, Context, Upstream};
use world::World;

use crate::support::*;

const STEPS: usize = 150;

async fn step(
    world: &mut World,
    random: &mut fastrand::Rng,
    faults: &mut impl Iterator<Item = BucketFault>,
) {
    let way = match world.kind {
        Eco::Provider if random.bool() => Eco::NetworkMirror,
        Eco::Celerity if random.bool() => Eco::Bluelink,
        kind => kind,
    };
    let ask = Ask {
        context: random.choice(Context::ALL).unwrap(),
        name: random.choice(["alpha", "alpha", "beta"]).unwrap(),
        version: random.choice(["1.0.0", "1.1.0"]).unwrap(),
    };
    let upstreams = [Upstream::Private, Upstream::Public, Upstream::Public, Upstream::Parent];
    let (upstream, replica) = (random.choice(upstreams).unwrap(), random.usize(..2));
    let (release, is_calm) = (ask.at(upstream), world.oracle.down.is_empty());
    let action = random.u32(..100);
    world.history.push(format!("action {action} on replica {replica}, with {release:?}"));
    match action {
        0..50 => return check_install(world, replica, way, ask).await,
        50..53 => return check_corruption(world, replica, way, ask).await,
        53..56 if is_calm => {
            let delays = [0; 5].map(|_| Duration::from_millis(random.u64(..30)));
            return check_race(world, way, ask, delays).await;
        }
        56..63 if is_calm && world.bucket.is_some() => {
            let fault = faults.next().unwrap();
            world.history.push(format!("  {fault:?}"));
            return check_bucket_fault(world, fault, way, ask).await;
        }
        53..63 => world.mend_upstreams(),
        63..76 => world.publish(release, random.bool()),
        76..84 => world.withdraw(release),
        84..90 => world.break_upstream(upstream, random.usize(..)),
        90..93 => world.rotate_key(),
        93..95 => world.evict_all(),
        95..97 => {
            advance_all(&world.replicas, 8 * DAY).await;
            world.oracle.pass_the_minimum_age();
        }
        _ => return world.restart(replica).await,
    }
    advance_all(&world.replicas, PAST_TTL).await;
}

fn seeds(kind: Eco, in_bucket: bool) -> Vec<u64> {
    let count = if process::variable("PLUGMIRROR_LONG_TESTS").is_some() { 10 } else { 1 };
    let seeds = (0..count).map(|number| 100 * number + 2 * kind as u64 + u64::from(in_bucket));
    let chosen = process::variable("PLUGMIRROR_SEED").map(|seed| seed.parse().unwrap());
    chosen.map_or_else(|| seeds.collect(), |seed| vec![seed])
}

async fn check_histories(kind: Eco, in_bucket: bool) {
    for seed in seeds(kind, in_bucket) {
        let (mut world, mut random) =
            (Box::pin(World::new(kind, in_bucket)).await, fastrand::Rng::with_seed(seed));
        world.history.push(format!("seed {seed}"));
        let mut faults = BucketFault::ALL.into_iter().cycle().skip(random.usize(..7));
        for version in ["1.0.0", "1.1.0"] {
            world.publish(
                oracle::Release { upstream: Upstream::Public, name: "alpha", version },
                false,
            );
        }
        advance_all(&world.replicas, PAST_TTL).await;
        for _ in 0..STEPS {
            step(&mut world, &mut random, &mut faults).await;
        }
        assert!(world.oracle.store.served.len() > 2, "hardly anything was installed");
    }
}

macro_rules! for_each_store {
    ($($name:ident: $kind:ident),*) => {$(
        mod $name {
            use crate::support::Eco;
            #[tokio::test] async fn on_a_shared_folder() { super::check_histories(Eco::$kind, false).await }
            #[tokio::test] async fn on_a_bucket() { super::check_histories(Eco::$kind, true).await }
        }
    )*};
}

for_each_store!(providers: Provider, modules: Module, celerity: Celerity, cozy: Cozy, influxdb: Influxdb);
