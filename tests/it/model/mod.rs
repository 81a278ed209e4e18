//! Random histories over three replicas, checked against the promises after every step.
//!
//! A history has three upstreams, one of them a parent, and six contexts with different
//! hierarchies, policies and trusted keys. In its first part the upstreams change and fail, and an
//! oracle says what each client must get. On a bucket a second part follows, in `fleet/`.
//!
//! `PLUGMIRROR_LONG_TESTS` runs 10 seeds for each kind of package and store, and `PLUGMIRROR_CASES`
//! sets the number of histories that have only the second part. A failure prints its seed and the
//! steps that led to it, and `PLUGMIRROR_SEED` runs that one again.

mod checks;
mod copies;
mod fleet;
mod git;
mod oracle;
mod promises;
mod world;

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use checks::{BucketFault, check_bucket_fault, check_corruption, check_install, check_race};
use oracle::{Ask, Context, Upstream};
use world::{REPLICAS, World};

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
    let (upstream, replica) = (random.choice(upstreams).unwrap(), random.usize(..REPLICAS));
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

fn number(variable: &str) -> Option<u64> {
    process::variable(variable).map(|number| number.parse().unwrap())
}

fn seeds(kind: Eco, in_bucket: bool) -> Vec<u64> {
    let count = if process::variable("PLUGMIRROR_LONG_TESTS").is_some() { 10 } else { 1 };
    let seeds = (0..count).map(|number| 100 * number + 2 * kind as u64 + u64::from(in_bucket));
    number("PLUGMIRROR_SEED").map_or_else(|| seeds.collect(), |seed| vec![seed])
}

async fn check_histories(kind: Eco, in_bucket: bool) {
    for seed in seeds(kind, in_bucket) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut world = Box::pin(World::new(kind, in_bucket, &mut random)).await;
        world.history.push(format!("seed {seed}"));
        // With no index at all, an outage would fail every InfluxDB request alike.
        for context in Context::ALL {
            world.replicas[0].context(&context.name()).get("/influxdb/index.json").await;
        }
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
        if in_bucket {
            Box::pin(fleet::run(&mut world, &mut random)).await;
        }
    }
}

fn check_fleet(seed: u64) {
    use Eco::*;
    let kinds = [Provider, Git, Module, Provider, Celerity, Cozy, Provider, Influxdb];
    // The histories of a repository run many processes, so most are of files in their place.
    let kind = match kinds[seed as usize % kinds.len()] {
        Git if seed % 24 != 1 => Provider,
        kind => kind,
    };
    let history = async {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut world = Box::pin(World::new(kind, true, &mut random)).await;
        world.history.push(format!("seed {seed}, with {kind:?}"));
        Box::pin(fleet::run(&mut world, &mut random)).await;
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.unwrap().block_on(Box::pin(history));
}

/// The histories run side by side, because each waits in real time while a bucket's client retries.
#[test]
fn a_fleet_loses_no_pin_and_no_last_copy() {
    let (first, cases) = (number("PLUGMIRROR_SEED"), number("PLUGMIRROR_CASES"));
    let next = AtomicU64::new(first.unwrap_or(0));
    let end = first.unwrap_or(0) + cases.unwrap_or(if first.is_some() { 1 } else { 8 });
    let failures = || -> Vec<u64> {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        // A thread of its own lets each history's logs go when it ends.
        let fails = |&seed: &u64| std::thread::spawn(move || check_fleet(seed)).join().is_err();
        seeds.take_while(|seed| *seed < end).filter(fails).collect()
    };
    let failed: Vec<u64> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..16).map(|_| scope.spawn(failures)).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    assert!(failed.is_empty(), "replay one of {failed:?} with PLUGMIRROR_SEED");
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
