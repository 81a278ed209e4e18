//! The real binary's log: the audit, request ids, and readers that hang or go away.

use std::collections::HashSet;
use std::process::Stdio;

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::support::client::list_path;
use crate::support::process::Serving;
use crate::support::*;

const ID: &str = "x-request-id";
const BEHIND_A_PROXY: &str = "trusted_proxies: [127.0.0.1]\n";

fn parsed(log: &str) -> Vec<Value> {
    log.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Sends `count` requests on one connection. Each is refused with an audit line of about 900 bytes.
async fn flood(serving: &Serving, count: usize) {
    let request = format!("GET /{} HTTP/1.1\r\nhost: a\r\n", "xxxxxxxxx/".repeat(30));
    let requests =
        format!("{request}\r\n").repeat(count - 1) + &request + "connection: close\r\n\r\n";
    let mut stream = TcpStream::connect(&serving.client.base["http://".len()..]).await.unwrap();
    let (mut from, mut to) = stream.split();
    let mut responses = String::new();
    tokio::try_join!(to.write_all(requests.as_bytes()), from.read_to_string(&mut responses))
        .unwrap();
    assert_eq!(responses.matches("HTTP/1.1 404").count(), count);
}

async fn dropped_audit_lines(serving: &Serving) -> usize {
    let metrics = serving.admin.get("/metrics").await.text();
    let series = "plugmirror_log_lines_dropped_total{log=\"audit\"} ";
    metrics.lines().find_map(|line| line.strip_prefix(series)).unwrap().parse().unwrap()
}

async fn serve_into(log: Stdio) -> (Cli, Serving) {
    let cli = Cli::new(&format!("log: {{format: json}}\n{}", Registry::start().await.config("")));
    let serving = cli.launch_logging_to(cli.command(&["serve"]), Some(log)).await;
    (cli, serving)
}

async fn assert_stops(serving: &mut Serving) {
    process::signal(&serving.child, rustix::process::Signal::TERM);
    assert!(serving.child.wait().await.unwrap().success());
}

#[tokio::test]
async fn audit_lines_keep_their_format_at_any_log_level() {
    let registry = Registry::start().await;
    let archive = registry.publish(Eco::Provider, "demo", "1.0.0", "one").archive;
    let lists = registry.lists("name: corp");
    let config =
        format!("{BEHIND_A_PROXY}log: {{level: error}}\ncontexts: {{default: {{{lists}}}}}");
    let cli = Cli::new(&config);
    let mut logs = Vec::new();
    for format in ["text", "json"] {
        let serving = cli.launch(cli.command(&["serve", "--log-format", format])).await;
        let client = serving.client.with(ID, "abc");
        let url = client.locate(Eco::Provider, "demo", "1.0.0").await.unwrap().url;
        client.get(&url).await.ok().unwrap();
        client.send(reqwest::Method::PUT, "/", "").await;
        let path = url[client.base.len()..].to_owned();
        logs.push((serving.stop().await, path));
    }
    let (text, path) = &logs[0];
    let lines: Vec<&str> = text.lines().map(|line| line.split_once("Z ").unwrap().1).collect();
    let start = r#"who="anonymous" client=127.0.0.1 context="default""#;
    let reference = Eco::Provider.reference("demo");
    let (digest, size) = (sha256(&archive), archive.len());
    let digest =
        if text.contains("digest=\"sha256:") { format!("sha256:{digest}") } else { String::new() };
    assert_eq!(
        lines,
        [
            format!(
                r#" INFO download {start} reference="{reference}@1.0.0" digest="{digest}" upstream="corp" outcome="served" bytes={size} cache="miss" path="{path}" request_id=abc"#
            ),
            format!(
                r#" WARN refusal {start} reference="" digest="" upstream="" outcome="method_not_allowed" status=405 path="/" reason=PUT is not allowed here; the mirror answers GET and HEAD request_id=abc"#
            ),
        ]
    );
    let keys =
        |line: &Value| line.as_object().unwrap().keys().cloned().collect::<Vec<_>>().join(" ");
    let start = "timestamp level message who client context reference digest upstream outcome";
    assert_eq!(
        parsed(&logs[1].0).iter().map(keys).collect::<Vec<_>>(),
        [
            format!("{start} bytes cache path request_id target"),
            format!("{start} status path reason request_id target")
        ]
    );
}

#[tokio::test]
async fn a_burst_loses_no_line_while_the_log_is_read() {
    let cli = Cli::new(&Registry::start().await.config(""));
    let serving = cli.serve().await;
    futures_util::future::join_all((0..4).map(|_| flood(&serving, 2500))).await;
    assert_eq!(serving.stop().await.matches(" refusal ").count(), 10_000);
}

#[tokio::test]
async fn a_stuck_reader_stops_nothing_and_is_told_what_it_missed() {
    const COUNT: usize = 22_000;
    let (_cli, mut serving) = serve_into(Stdio::piped()).await;
    flood(&serving, COUNT).await;
    assert_eq!(serving.admin.get("/healthz").await.status, 200);
    let dropped = dropped_audit_lines(&serving).await;
    assert!(dropped > 0);

    let mut lines = BufReader::new(serving.child.stderr.take().unwrap()).lines();
    let mut written = 0;
    let notice = loop {
        let line = lines.next_line().await.unwrap().unwrap();
        if line.contains("log lines were dropped") {
            break parsed(&line).remove(0);
        }
        written += usize::from(line.contains("plugmirror::audit"));
    };
    assert_eq!(notice["audit"], dropped);
    assert_eq!(written + dropped, COUNT);

    // The reader hangs again, which must not keep the process from ending.
    flood(&serving, 500).await;
    assert_stops(&mut serving).await;
}

#[tokio::test]
async fn a_closed_log_is_counted_and_stops_nothing() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let (_cli, mut serving) = serve_into(writer.into()).await;
    flood(&serving, 2000).await;
    assert!(dropped_audit_lines(&serving).await > 0);
    assert_stops(&mut serving).await;
}

#[tokio::test]
async fn every_response_has_its_own_id() {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    let mirror = Mirror::start(&registry.config("")).await;
    // No proxy is trusted, so this id is ignored.
    let client = mirror.with(ID, "0123456789abcdef");
    let list = list_path(Eco::Provider, "demo");
    let cold = client.get(&list).await;
    let file = client.locate(Eco::Provider, "demo", "1.0.0").await.unwrap().url;
    let responses = [
        client.get(&list).await,
        client.with("if-none-match", cold.header("etag")).get(&list).await,
        client.head(&list).await,
        client.get(&file).await,
        client.get("/nothing").await,
        client.get(&list_path(Eco::Git, "absent")).await,
        mirror.admin.get("/healthz").await,
        cold,
    ];
    let ids: HashSet<&str> = responses.iter().map(|response| response.header(ID)).collect();
    assert_eq!(ids.len(), responses.len());
    assert!(ids.iter().all(|id| id.len() == 16 && *id != "0123456789abcdef"), "{ids:?}");
}

#[tokio::test]
async fn a_trusted_proxys_id_is_used_only_if_it_is_plain_and_short() {
    let config = BEHIND_A_PROXY.to_owned() + &Registry::start().await.config("");
    let mirror = Mirror::start(&config).await;
    let uuid = "9b2f6c1e-5d0a-4f3b-8c7d-2e1a0b9c8d7f";
    assert_eq!(mirror.with(ID, uuid).get("/").await.header(ID), uuid);
    for bad in ["", "two words", "a\"quote", "a\ttab", "{braces}", &"x".repeat(129)] {
        assert_eq!(mirror.with(ID, bad).get("/").await.header(ID).len(), 16, "{bad}");
    }
}

#[tokio::test]
async fn the_lines_of_every_fetch_have_the_id_of_the_request_that_started_it() {
    let registry = Registry::start().await;
    let cli = Cli::new(&(BEHIND_A_PROXY.to_owned() + &registry.config("")));
    let serve = ["serve", "--log-format=json", "--log-level=debug"];
    let serving = cli.launch(cli.command(&serve)).await;
    let ecosystems =
        [Eco::Provider, Eco::Module, Eco::Celerity, Eco::Cozy, Eco::Influxdb, Eco::Git];
    for eco in ecosystems {
        registry.publish(eco, "demo", "1.0.0", "one");
        let client = serving.client.with(ID, &format!("{eco:?}"));
        if eco == Eco::Git {
            client.install(eco, "demo", "1.0.0").await.unwrap();
        } else {
            let url = client.locate(eco, "demo", "1.0.0").await.unwrap().url;
            client.get(&url).await.ok().unwrap();
        }
    }
    let lines = parsed(&serving.stop().await);
    let ids_of = |message: &str| -> HashSet<String> {
        let lines =
            lines.iter().filter(|line| line["message"].as_str().unwrap().ends_with(message));
        lines.map(|line| line["request_id"].as_str().unwrap_or("none").to_owned()).collect()
    };
    for message in ["asked upstream", "and stored", "download"] {
        assert_eq!(ids_of(message), ecosystems.map(|eco| format!("{eco:?}")).into(), "{message}");
    }
}

#[tokio::test]
async fn a_failed_fetch_has_its_requests_id_at_a_quiet_level_in_text() {
    let registry = Registry::start().await;
    registry.outage(Some(Script::status(403)));
    let cli = Cli::new(&format!("log: {{level: warn}}\n{}", registry.config("")));
    let serving = cli.serve().await;
    let got = serving.client.get(&list_path(Eco::Provider, "demo")).await;
    let log = serving.stop().await;
    let id = format!("request_id={}", got.header(ID));
    assert!(log.lines().count() > 1 && log.lines().all(|line| line.contains(&id)), "{log}");
}
