//! A replica that is told to stop cuts nothing that it need not.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_util::future::join_all;
use http::Method;
use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::fleet;
use crate::support::origin::Gate;
use crate::support::process::signal;
use crate::support::*;

#[tokio::test]
async fn the_drain_lasts_for_shutdown_timeout_and_what_it_cuts_is_audited() {
    let registry = Registry::start().await;
    let published = registry.publish(Eco::Provider, "demo", "1.0.0", noise(1, 600_000));
    registry.files.edit(&published.path, |script| script.pause = Some((300_000, Gate::new())));
    let mut mirror =
        Mirror::start(&format!("shutdown_timeout: 25s\n{}", registry.config(""))).await;
    let url = mirror.locate(Eco::Provider, "demo", "1.0.0").await.unwrap().url;
    let response = mirror.request(Method::GET, &url).send().await.unwrap();
    let (admin, clock) = (mirror.admin.clone(), mirror.clock.clone());
    let watch = async {
        eventually("it is draining", async || admin.get("/readyz").await.status == 503).await;
        clock.advance(Duration::from_secs(21));
        for path in ["/healthz", "/metrics"] {
            assert_eq!(admin.get(path).await.status, 200);
        }
        assert!(!logs().contains(r#""outcome":"cut""#));
        clock.advance(Duration::from_secs(4));
    };
    tokio::join!(mirror.stop(), watch);
    assert!(response.bytes().await.is_err());
    assert_has(logs(), r#""outcome":"cut""#);
    assert_has(logs(), "raise `shutdown_timeout`");
}

#[tokio::test]
async fn a_download_that_fails_halfway_counts_as_cut() {
    let registry = Registry::start().await;
    let (published, gate) =
        (registry.publish(Eco::Provider, "demo", "1.0.0", noise(1, 600_000)), Gate::new());
    let other = Script::bytes(noise(2, published.archive.len()));
    registry.files.set(&published.path, Script { pause: Some((300_000, gate.clone())), ..other });
    let mirror = Mirror::start(&registry.config("")).await;
    let url = mirror.locate(Eco::Provider, "demo", "1.0.0").await.unwrap().url;
    let response = mirror.request(Method::GET, &url).send().await.unwrap();
    gate.cancel();
    assert!(response.bytes().await.is_err());
    eventually("it is counted", async || mirror.metric("downloads_total", "cut").await == 1.0)
        .await;
}

#[tokio::test]
async fn a_connection_made_just_before_the_stop_is_still_answered() {
    let mut mirror = Mirror::start("contexts: {}").await;
    let mut early =
        tokio::net::TcpStream::connect(mirror.server().http_address().unwrap()).await.unwrap();
    let ask = async {
        time::jitter(Duration::from_millis(50)).await;
        early
            .write_all(b"GET /.well-known/terraform.json HTTP/1.1\r\nhost: a\r\n\r\n")
            .await
            .unwrap();
        let mut answer = String::new();
        early.read_to_string(&mut answer).await.map(|_| answer).unwrap()
    };
    assert_has(tokio::join!(mirror.stop(), ask).1, "200 OK");
}

#[tokio::test]
async fn an_address_without_a_host_is_every_interface() {
    let mirror =
        Mirror::start("contexts: {}\nlisten: {http: ':0'}\nauth: {tokens: [{name: a, token: b}]}")
            .await;
    let port = mirror.server().http_address().unwrap().port();
    let has_ipv6 = std::net::TcpListener::bind("[::1]:0").is_ok();
    for host in ["127.0.0.1", "[::1]"].into_iter().take(if has_ipv6 { 2 } else { 1 }) {
        assert_eq!(Client::new(&format!("http://{host}:{port}")).get("/").await.status, 401);
    }
    assert_has(logs(), r#""client":"127.0.0.1""#);
}

/// As in Kubernetes, a replica is taken out of rotation and then sent SIGTERM, while the requests that
/// it has go on. Each install takes its link from one replica, and its file from another.
#[tokio::test]
async fn a_rolling_restart_under_load_fails_no_install() {
    let (_s3, registry, config) = fleet(Eco::Provider, "", "").await;
    let config = format!("auth: {{tokens: [{{name: ci, token: t}}]}}\n{config}");
    let start = async || {
        let cli = Cli::new(&config);
        (cli.serve().await, cli)
    };
    let mut replicas = join_all([(); 3].map(|()| start())).await;
    let rotation =
        RefCell::new(Vec::from_iter(replicas.iter().map(|(one, _)| one.client.base.clone())));
    let (turn, installs, unanswered, is_over) =
        (Cell::new(0), Cell::new(0), RefCell::new(Vec::new()), Cell::new(false));
    let next = || {
        turn.set(turn.get() + 1);
        let base = rotation.borrow()[turn.get() % 3].clone();
        unanswered.borrow_mut().push(base.clone());
        base
    };
    let answered = |base: &str| {
        let position = unanswered.borrow().iter().position(|own| own == base).unwrap();
        unanswered.borrow_mut().remove(position);
    };
    // Every release is new, and slow enough for some downloads to be under way at each stop.
    let published = RefCell::new(Vec::new());
    let client = async || {
        while !is_over.get() {
            let number = installs.replace(installs.get() + 1) / 3;
            let version = format!("2.{number}.0");
            if published.borrow().len() == number {
                let new = registry.publish(
                    Eco::Provider,
                    &format!("p{number}"),
                    &version,
                    noise(number as u64, 600_000),
                );
                registry.files.edit(&new.path, |script| script.bytes_per_second = Some(1_500_000));
                published.borrow_mut().push(new.archive);
            }
            let giver = next();
            let link = Client::new(&giver)
                .bearer("t")
                .locate(Eco::Provider, &format!("p{number}"), &version)
                .await
                .unwrap()
                .url;
            answered(&giver);
            let opener = next();
            let response = Client::new(&opener)
                .request(Method::GET, &link.replace(&giver, &opener))
                .send()
                .await;
            answered(&opener);
            let body = response.unwrap().error_for_status().unwrap().bytes().await.unwrap();
            assert!(body == published.borrow()[number]);
        }
    };
    let roll = async {
        for (position, replica) in replicas.iter_mut().enumerate() {
            let before = installs.get();
            eventually("there is load", async || installs.get() >= before + 6).await;
            let new = start().await;
            rotation.borrow_mut()[position] = new.0.client.base.clone();
            let (mut old, _disk) = std::mem::replace(replica, new);
            eventually("it is sent nothing new", async || {
                !unanswered.borrow().contains(&old.client.base)
            })
            .await;
            signal(&old.child, Signal::TERM);
            assert!(old.child.wait().await.unwrap().success());
        }
        is_over.set(true);
    };
    tokio::join!(join_all([(); 6].map(|()| client())), roll);
}

#[tokio::test]
async fn a_silent_bucket_does_not_hold_up_the_exit() {
    let (s3, _registry, config) = fleet(Eco::Cozy, "first", "max_size: 1GiB").await;
    let cli = Cli::new(&format!("shutdown_timeout: 0s\n{config}"));
    let serving = cli.serve().await;
    s3.refuse(403, "AccessDenied", |_, uri| uri.contains("/uses/"));
    serving.client.install(Eco::Cozy, "demo", "1.0.0").await.unwrap();
    s3.fail(crate::support::s3::Fault::NeverAnswers);
    let log = serving.stop().await;
    assert!(
        log.contains("too slow to wait for") || log.contains("the bucket is unreachable"),
        "{log}"
    );
}

#[tokio::test]
async fn an_http2_download_that_shutdown_cuts_is_audited_before_the_exit() {
    let registry = Registry::start().await;
    let published = registry.publish(Eco::Provider, "demo", "1.0.0", noise(1, 600_000));
    registry.files.edit(&published.path, |script| script.pause = Some((300_000, Gate::new())));
    let cli = Cli::new(&format!("shutdown_timeout: 0s\n{}", registry.config("")));
    let serving = cli.serve().await;
    let mut client = serving.client.clone();
    client.http = client::http_client().http2_prior_knowledge().build().unwrap();
    let url = client.locate(Eco::Provider, "demo", "1.0.0").await.unwrap().url;
    let _response = client.request(Method::GET, &url).send().await.unwrap();
    assert_has(serving.stop().await, "the mirror shut down");
}
