//! Clients that are too many, too slow, or ask for too much.

use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

#[tokio::test]
async fn oversized_requests_are_refused() {
    let registry = Registry::start().await;
    let cli = Cli::new(&registry.config(""));
    let Serving { client, .. } = &capped(&cli).await;
    assert_eq!(client.with("x-padding", &"a".repeat(70_000)).get("/").await.status, 431);
    let publication = client.send(http::Method::POST, "/cozy/registry", &" ".repeat(103_000)).await;
    publication.assert_error(413, "too_large", "100 KiB");
    assert_still_serves(client, &registry).await;
}

#[tokio::test]
async fn a_flood_of_unknown_names_stores_nothing() {
    let registry = Registry::start().await;
    let cli = Cli::new(&format!("cache: {{memory: 64KiB}}\n{}", registry.config("")));
    let Serving { client, .. } = &capped(&cli).await;
    assert_still_serves(client, &registry).await;
    let before = files_under(&cli.store());
    let ask = async |number| {
        client.versions(Eco::Provider, &format!("unknown-{number}")).await.unwrap_err().status
    };
    assert!(stream::iter(0..300).map(ask).buffered(30).all(async |status| status == 404).await);
    assert_eq!(files_under(&cli.store()), before);
    assert_still_serves(client, &registry).await;
}

/// Asks `count` times at once, until one is refused. Checks that what is held is served afterwards.
async fn first_refusal_in_a_flood(
    registry: &Registry,
    silent: &Origin,
    count: usize,
    path: fn(usize) -> String,
) -> Got {
    let cli = Cli::new(&format!("log: {{level: error}}\n{}", registry.config("")));
    // The cap counts the whole stack of each thread, and a flood starts hundreds.
    let cli = cli.with("TOKIO_WORKER_THREADS", "2").with("RUST_MIN_STACK", "1048576");
    let Serving { client, .. } = &limited(&cli, "-d 786432").await;
    assert_still_serves(client, registry).await;
    silent.outage(Some(Script::silence()));
    // Each connection carries 100 requests, so the test needs few descriptors.
    let multiplexed = |_| {
        let mut multiplexed = client.clone();
        let builder = client::http_client().http2_prior_knowledge().pool_max_idle_per_host(1);
        multiplexed.http = builder.build().unwrap();
        multiplexed
    };
    let clients: Vec<Client> = (0..count / 100).map(multiplexed).collect();
    join_all(clients.iter().map(|client| client.get("/"))).await;
    let ask = async |number: usize| clients[number / 100].get(&path(number)).await;
    let mut answers: FuturesUnordered<_> = (0..count).map(ask).collect();
    let refusal = loop {
        let got = answers.next().await.expect("none was refused");
        if got.status != 504 {
            break got;
        }
    };
    drop(answers);
    eventually("what is held is served", async || {
        client.install(Eco::Provider, "afterwards", "1.0.0").await.is_ok()
    })
    .await;
    refusal
}

#[tokio::test]
async fn a_flood_of_names_at_a_silent_upstream_gets_a_503() {
    let registry = Registry::start().await;
    let path = |number| format!("/cozy/registry/unknown-{number}");
    let refusal = first_refusal_in_a_flood(&registry, &registry.api, 4300, path).await;
    refusal.assert_error(503, "overloaded", "4096 lookups");
}

#[tokio::test]
async fn a_flood_of_requests_for_one_file_gets_a_503() {
    let registry = Registry::start().await;
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    let path = |_| "/cozy/registry/demo/1.0.0/tarball/demo-1.0.0.tar.gz".to_owned();
    let refusal = first_refusal_in_a_flood(&registry, &registry.files, 10_100, path).await;
    refusal.assert_error(503, "overloaded", "too many requests are waiting");
}

#[tokio::test]
async fn stalled_connections_fill_their_limit_and_no_more() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "large", "1.0.0", noise(1, 15 << 20));
    let cli = Cli::new(&format!(
        "listen: {{http: '127.0.0.1:0', https: '127.0.0.1:0', admin: '127.0.0.1:0'}}\nlimits: {{connections: 120}}\n{}",
        registry.config("")
    ));
    let Serving { client, admin, https, .. } = &capped(&cli).await;
    let url = client.locate(Eco::Provider, "large", "1.0.0").await.unwrap().url;
    client.get(&url).await.ok().unwrap();
    let are_open = async |count: usize| {
        // The scrape itself is a connection.
        let line = format!("\nplugmirror_connections {}\n", count + 1);
        eventually(&line, async || admin.get("/metrics").await.text().contains(&line)).await;
    };
    are_open(0).await;

    let (http, https) = (&client.base["http://".len()..], &https["https://".len()..]);
    let openings = [
        (http, format!("GET {} HTTP/1.1\r\nHost: a\r\n\r\n", url.replace(&client.base, ""))),
        (http, format!("GET / HTTP/1.1\r\nX-Padding: {}", "a".repeat(60_000))),
        (https, "\x16\x03\x01".to_owned()),
    ];
    let mut stalled = Vec::new();
    for (address, bytes) in openings.iter().cycle().take(120) {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(bytes.as_bytes()).await.unwrap();
        stalled.push(stream);
    }
    are_open(120).await;
    client.get("/").await.assert_error(503, "overloaded", "limits.connections");
    assert_eq!(admin.get("/healthz").await.status, 200);
    drop(stalled);
    are_open(0).await;
    assert_still_serves(client, &registry).await;
}

#[tokio::test]
async fn fills_beyond_their_queue_get_a_503() {
    let (registry, gate) = (Registry::start().await, Gate::new());
    let versions: Vec<String> = (0..18).map(|patch| format!("1.0.{patch}")).collect();
    for version in &versions {
        let published = registry.publish(Eco::Cozy, "demo", version, version);
        registry.files.edit(&published.path, |script| script.hold = Some(gate.clone()));
    }
    let cli = Cli::new(&format!("limits: {{fills: 1}}\n{}", registry.config("")));
    let Serving { client, .. } = &capped(&cli).await;
    let mut installs: FuturesUnordered<_> =
        versions.iter().map(|version| client.install(Eco::Cozy, "demo", version)).collect();
    installs.next().await.unwrap().unwrap_err().assert_error(503, "overloaded", "limits.fills");
    gate.cancel();
    assert!(installs.all(async |outcome| outcome.is_ok()).await, "one runs and sixteen wait");
}

#[tokio::test]
async fn slow_idle_and_stalled_clients_are_dropped_but_waiting_ones_are_not() {
    let (registry, gate) = (Registry::start().await, Gate::new());
    registry.publish(Eco::Provider, "large", "1.0.0", noise(1, 15 << 20));
    let slow = registry.publish(Eco::Provider, "slow", "1.0.0", noise(2, 3000));
    let mirror = Mirror::start(&format!(
        "listen: {{http: '127.0.0.1:0', https: '127.0.0.1:0', admin: '127.0.0.1:0'}}\n{}",
        registry.config("")
    ))
    .await;
    mirror.download(Eco::Provider, "large", "1.0.0").await.unwrap();
    let large =
        mirror.locate(Eco::Provider, "large", "1.0.0").await.unwrap().url.replace(&mirror.base, "");
    let (http, https) =
        (mirror.server().http_address().unwrap(), mirror.server().https_address().unwrap());
    let openings = [
        (http, String::new()),
        (http, "GET / HTTP/1.1\r\nHo".into()),
        (http, "GET / HTTP/1.1\r\nHost: a\r\n\r\n".into()),
        (http, format!("GET {large} HTTP/1.1\r\nHost: a\r\n\r\n")),
        (http, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0".into()),
        (https, "\x16\x03\x01".into()),
    ];
    let mut streams = Vec::new();
    for (address, bytes) in &openings {
        streams.push(TcpStream::connect(address).await.unwrap());
        streams.last_mut().unwrap().write_all(bytes.as_bytes()).await.unwrap();
    }
    // The scrape itself is a connection.
    eventually("all are open", async || mirror.metric("connections", "").await == 7.0).await;
    eventually("all are dropped", async || {
        mirror.advance(Duration::from_secs(80));
        mirror.metric("connections", "").await == 1.0
    })
    .await;

    let url = mirror.locate(Eco::Provider, "slow", "1.0.0").await.unwrap().url;
    registry.files.edit(&slow.path, |script| script.hold = Some(gate.clone()));
    let upstream_is_slow = async {
        registry.files.wait_for_hit(&slow.path).await;
        mirror.advance(Duration::from_secs(25));
        // A round trip lets the server act on the new time before upstream answers.
        assert_eq!(mirror.get("/").await.status, 200);
        gate.cancel();
    };
    assert_eq!(tokio::join!(mirror.get(&url), upstream_is_slow).0.body, slow.archive);
}

#[tokio::test]
async fn running_out_of_descriptors_does_not_end_the_accept_loop() {
    let cli = Cli::new("contexts: {}");
    let serving = limited(&cli, "-n 40").await;
    let mut flood = join_all([0; 60].map(|_| TcpStream::connect(&serving.client.base[7..]))).await;
    eventually("descriptors run out", async || {
        serving.log().contains("cannot accept a connection")
    })
    .await;
    let mut last = flood.pop().unwrap().unwrap();
    drop(flood);
    last.write_all(b"GET / HTTP/1.0\r\n\r\n").await.unwrap();
    let mut answer = String::new();
    last.read_to_string(&mut answer).await.unwrap();
    assert_has(answer, "200 OK");
}
