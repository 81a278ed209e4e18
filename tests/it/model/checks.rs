//! The clients of a history. Each compares what it gets with what the oracle says.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;

use super::oracle::{Ask, Context, Pin, Upstream};
use super::world::World;
use crate::support::archives::unpack;
use crate::support::s3::Fault;
use crate::support::*;

/// The payload, or the status of the refusal.
type Outcome = Result<String, u16>;

fn payload(archive: &[u8]) -> String {
    String::from_utf8(unpack(archive).remove("payload").unwrap()).unwrap()
}

/// Installs as the real client does, which insists on the digest that it was told.
async fn install(world: &mut World, replica: &Client, way: Eco, ask: Ask) -> Outcome {
    let got = replica.context(&ask.context.name()).download(way, ask.name, ask.version).await;
    world
        .history
        .push(format!("  {ask:?} by {way:?}: {:?}", got.as_ref().map(|archive| payload(archive))));
    got.map(|archive| payload(&archive)).map_err(|got| got.status)
}

/// Installs, and holds the outcome to the oracle. With `may_lack_store`, the bucket cannot list,
/// so an error of the store is a true reason too.
async fn check_one(world: &mut World, replica: &Client, way: Eco, ask: Ask, may_lack_store: bool) {
    world.oracle.note_causes();
    let mut expected = world.oracle.expect(ask);
    expected.refusals.extend(may_lack_store.then_some(500));
    world.registries.iter().for_each(Registry::forget_requests);
    let outcome = install(world, replica, way, ask).await;
    // Where a 404 would send cozy-stack on to the default context, the same absence is a 410.
    let outcome =
        outcome.map_err(|status| if (way, status) == (Eco::Cozy, 410) { 404 } else { status });
    let is_taken_over = |owner| ask.context.upstreams()[0] == owner && owner != Upstream::Public;
    let earlier = (ask.context, ask.at(Upstream::Public));
    if matches!(outcome, Ok(_) | Err(404))
        && expected.owner.is_some_and(is_taken_over)
        && world.oracle.store.served.contains(&earlier)
    {
        world.oracle.due_alarms.insert(earlier.1);
    }
    match (outcome, expected.delivery) {
        (Ok(payload), Some((release, pin))) => {
            assert_eq!(payload, pin.payload);
            let is_held = world.oracle.store.pins.get(&release).is_some_and(|pin| pin.has_file);
            let downloads = world.registries[release.upstream as usize]
                .files
                .hits(&world.published[&release].path);
            assert!(
                downloads <= usize::from(!is_held),
                "{downloads} downloads, and held: {is_held}"
            );
            world.oracle.note_delivery(ask.context, release, pin);
        }
        (Err(status), _) if expected.refusals.contains(&status) => {}
        (outcome, delivery) => {
            panic!("got {outcome:?}, not {delivery:?} or {:?}", expected.refusals)
        }
    }
    world.oracle.note_causes();
}

/// Like [`check_one`], and then for each version that a new owner of the name could have changed.
async fn check_name(world: &mut World, replica: &Client, way: Eco, ask: Ask, may_lack_store: bool) {
    let earlier = world.oracle.served_by_later_upstreams(ask.context, ask.name);
    let others =
        earlier.iter().map(|release| release.version).filter(|other| *other != ask.version);
    for version in [ask.version].into_iter().chain(others) {
        check_one(world, replica, way, Ask { version, ..ask }, may_lack_store).await;
    }
}

pub async fn check_install(world: &mut World, replica: usize, way: Eco, ask: Ask) {
    let client = world.replicas[replica].client.clone();
    check_name(world, &client, way, ask, false).await;
    check_list(world, &client, way, ask).await;
    check_store(world).await;
}

/// With every upstream up, a list has the owner's versions and the pinned ones. In an outage it
/// may be stale, and under `min_age` it errs as documented, so then the installs alone judge.
async fn check_list(world: &mut World, replica: &Client, way: Eco, ask: Ask) {
    let oracle = &world.oracle;
    if !oracle.down.is_empty() || ask.context == Context::Strict {
        return;
    }
    let listed = replica.context(&ask.context.name()).versions(way, ask.name).await;
    let listed =
        listed.inspect_err(|got| assert_eq!(got.status, 404, "{got:?}")).unwrap_or_default();
    let listed: BTreeSet<&str> = listed.iter().map(String::as_str).collect();
    let mut upstreams = ask.context.upstreams().iter().copied();
    let has = |upstream| &oracle.listed(upstream, ask.name) | &oracle.pinned(upstream, ask.name);
    let Some(owner) = upstreams.find(|upstream| !has(*upstream).is_empty()) else {
        return assert!(listed.is_empty(), "{listed:?}");
    };
    // When a registry drops a whole name, as it does for an expired token, its last list stays.
    match oracle.offered.keys().any(|release| (release.upstream, release.name) == (owner, ask.name))
    {
        true => assert_eq!(listed, has(owner)),
        false => assert!(listed.is_superset(&has(owner)), "{listed:?}"),
    }
}

/// The store has the oracle's pins and no others, and an alarm exactly where one belongs.
async fn check_store(world: &World) {
    let oracle = &world.oracle;
    for replica in &world.replicas {
        replica.settle().await;
    }
    assert_eq!(world.pins_with_records("pins").len(), oracle.store.pins.len());
    for (context, release) in &oracle.store.served {
        let mark = format!("/{}.json", context.name());
        let marks = world.records_of("served", *release);
        assert!(marks.iter().any(|path| path.ends_with(&mark)), "{marks:?} lacks {mark}");
    }
    assert_eq!(world.stored("pins").len(), oracle.store.pins.len());
    let alarms = world.pins_with_records("alarms");
    assert!(
        alarms.is_superset(&oracle.due_alarms),
        "{alarms:?} lacks some of {:?}",
        oracle.due_alarms
    );
    assert!(
        alarms.is_subset(&oracle.fair_alarms),
        "{alarms:?} goes beyond {:?}",
        oracle.fair_alarms
    );
}

/// The public registry sends wrong bytes once. The client that gets them is refused.
pub async fn check_corruption(world: &mut World, replica: usize, way: Eco, ask: Ask) {
    let (ask, client) =
        (Ask { context: Context::Default, ..ask }, world.replicas[replica].client.clone());
    if let Some((release, _)) = world.oracle.expect(ask).delivery
        && world.oracle.store.pins.get(&release).is_none_or(|pin| !pin.has_file)
    {
        let files = &world.registries[release.upstream as usize].files;
        files.once(&world.published[&release].path, Script::bytes("corrupt"));
        assert_eq!(install(world, &client, way, ask).await, Err(502));
    }
    check_install(world, replica, way, ask).await;
}

/// Four clients on both replicas at once, while the public registry replaces the release.
pub async fn check_race(world: &mut World, way: Eco, ask: Ask, delays: [Duration; 5]) {
    let ask = Ask { context: Context::Default, ..ask };
    let release = ask.at(Upstream::Public);
    let before = world.oracle.expect(ask).delivery.map(|(_, pin)| pin);
    let pinned = world.oracle.store.pins.get(&release).cloned();
    let clients = [0, 1].map(|replica| world.replicas[replica].client.clone());
    if pinned.is_some() {
        // The oracle has just read the offer. So must the mirror, before the race can hide it.
        clients[0].locate(way, ask.name, ask.version).await.ok();
        advance_all(&world.replicas, PAST_TTL).await;
    }
    let client = async |number: usize| {
        time::jitter(delays[number]).await;
        let located = clients[number % 2].locate(way, ask.name, ask.version).await.ok()?;
        let archive = clients[number % 2].get(&located.url).await.ok().ok()?.body;
        Some((payload(&archive), located.sha256.is_none_or(|digest| digest == sha256(&archive))))
    };
    let replace = async {
        time::jitter(delays[4]).await;
        world.publish(release, false);
    };
    let (outcomes, ()) = tokio::join!(join_all((0..4).map(client)), replace);
    world.history.push(format!("  {outcomes:?}"));
    advance_all(&world.replicas, PAST_TTL).await;
    if let Some(pin) = pinned.as_ref().filter(|pin| pin.has_file) {
        assert!(outcomes.iter().all(|outcome| *outcome == Some((pin.payload.clone(), true))));
    }
    // With no pin, either build may win. But one does, for every client of both replicas.
    let delivered: BTreeSet<String> =
        outcomes.into_iter().flatten().map(|(payload, _)| payload).collect();
    assert!(delivered.len() <= 1);
    let after = world.oracle.expect(ask).delivery.map(|(_, pin)| pin);
    if let Some(payload) = delivered.first() {
        let known = world.oracle.store.pins.get(&release).cloned();
        let pin = [known, before, after].into_iter().flatten().find(|pin| pin.payload == *payload);
        let pin = Pin { has_file: true, ..pin.expect("bytes that were never published") };
        world.oracle.note_delivery(ask.context, release, pin);
    }
    check_install(world, 0, way, ask).await;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BucketFault {
    OverlongKey,
    ThrottlesWrites,
    ForbidsWrites,
    FailsToList,
    FailsToReadDocuments,
    HangsUp,
    NeverAnswers,
}

impl BucketFault {
    pub const ALL: [BucketFault; 7] = {
        use BucketFault::*;
        [
            OverlongKey,
            ThrottlesWrites,
            ForbidsWrites,
            FailsToList,
            FailsToReadDocuments,
            HangsUp,
            NeverAnswers,
        ]
    };
}

/// A cold replica installs while the bucket fails. Once that is over, all agree again.
pub async fn check_bucket_fault(world: &mut World, fault: BucketFault, way: Eco, ask: Ask) {
    use BucketFault::*;
    let (mut cold, bucket) = (world.cold_replica().await, world.bucket.as_ref().unwrap());
    match fault {
        OverlongKey => drop(
            cold.get(&client::list_path(way, &"a".repeat(255)).replace("acme", &"A".repeat(255)))
                .await,
        ),
        ThrottlesWrites => bucket.refuse(429, "SlowDown", |method, _| method == "PUT"),
        ForbidsWrites => bucket.refuse(403, "AccessDenied", |method, _| method == "PUT"),
        FailsToList => bucket.refuse(403, "AccessDenied", |_, uri| uri.contains("list-type")),
        FailsToReadDocuments => bucket.refuse(400, "InvalidRequest", |method, uri| {
            method == "GET" && uri.contains("/documents/")
        }),
        HangsUp => bucket.fail(Fault::HangsUp),
        NeverAnswers => bucket.fail(Fault::NeverAnswers),
    }
    // Without its bucket a cold replica knows nothing, and without documents no earlier list.
    let (whole, due) = (world.oracle.store.clone(), world.oracle.due_alarms.clone());
    let is_down = matches!(fault, HangsUp | NeverAnswers);
    match fault {
        HangsUp | NeverAnswers => world.oracle.store = Default::default(),
        FailsToReadDocuments => world.oracle.store.lists.clear(),
        _ => {}
    }
    let (bucket, clock) = (world.bucket.clone().unwrap(), world.clock.clone());
    bucket.timing_out(&clock, check_name(world, &cold, way, ask, fault == FailsToList)).await;
    assert_eq!(cold.metric("store_up", "").await, if is_down { 0.0 } else { 1.0 });

    world.bucket.as_ref().unwrap().fail(Fault::None);
    cold.run_for(Duration::from_secs(5)).await;
    let waiting = files_under(&cold.cli.path("data"));
    assert!(!waiting.iter().any(|path| path.iter().any(|part| part == "unsent")), "{waiting:?}");
    assert_eq!(cold.metric("store_up", "").await, 1.0);
    cold.stop().await;
    let learnt = std::mem::replace(&mut world.oracle.store, whole);
    world.oracle.due_alarms = due;
    world.oracle.store.served.extend(learnt.served);
    for (release, pin) in learnt.pins {
        let known = world.oracle.store.pins.entry(release).or_insert_with(|| pin.clone());
        match is_down {
            // The earlier pin wins, though the replica has sent its own file all the same.
            true => known.has_file |= known.payload == pin.payload,
            false => *known = pin,
        }
    }
    advance_all(&world.replicas, PAST_TTL).await;
    check_install(world, 0, way, ask).await;
}
