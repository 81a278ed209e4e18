//! HTTP itself: representations, public URLs, TLS, and starting and stopping.

use http::{Method, Version};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::archives::{gunzip, gzip};
use crate::support::client::{http_client, list_path};
use crate::support::origin::Gate;
use crate::support::pki::Authority;
use crate::support::*;

const WITH_HTTPS: &str =
    "listen: {http: '127.0.0.1:0', https: '127.0.0.1:0', admin: '127.0.0.1:0'}\n";

async fn demo(settings: &str) -> (Registry, Mirror) {
    let registry = Registry::start().await;
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    let mirror = Mirror::start(&format!("{settings}\n{}", registry.config(""))).await;
    (registry, mirror)
}

/// Sends bytes that a well-behaved client would tidy.
pub async fn raw(mirror: &Mirror, request: &str) -> String {
    let (mut stream, mut answer) =
        (tokio::net::TcpStream::connect(&mirror.base[7..]).await.unwrap(), Vec::new());
    stream.write_all(request.as_bytes()).await.ok();
    stream.read_to_end(&mut answer).await.ok();
    String::from_utf8_lossy(&answer).into_owned()
}

#[tokio::test]
async fn documents_have_etags_gzip_and_a_head_that_agrees() {
    let (registry, mirror) = demo("").await;
    let path = Eco::Provider.list_path("demo");
    registry.api.set(
        &path,
        Script::bytes(gzip(&registry.api.script(&path).body)).header("content-encoding", "gzip"),
    );
    let path = list_path(Eco::Provider, "demo");
    let (plain, zipped) = (
        mirror.get(&path).await,
        mirror.with("accept-encoding", "br, GZip;q=0.5").get(&path).await,
    );
    assert_eq!(
        (plain.header("content-type"), plain.header("vary"), zipped.header("content-encoding")),
        ("application/json", "Accept-Encoding", "gzip")
    );
    assert!(gunzip(&zipped.body) == plain.body && zipped.header("etag") != plain.header("etag"));
    assert_eq!(mirror.with("accept-encoding", "gzip;q=0, *").get(&path).await.body, plain.body);

    let unchanged = mirror.with("if-none-match", plain.header("etag"));
    let not_modified = unchanged.get(&path).await;
    assert_eq!(
        (not_modified.status, not_modified.header("etag"), not_modified.body.len()),
        (304, plain.header("etag"), 0)
    );
    for target in
        [path.as_str(), "/", "/nothing", "/terraform/mirror/registry.test/a%20b/c/index.json"]
    {
        let (get, head) = (mirror.get(target).await, mirror.head(target).await);
        assert_eq!(
            (head.status, head.header("content-length"), head.body.len()),
            (get.status, &*get.body.len().to_string(), 0)
        );
        assert!(head.header("cache-status").starts_with("plugmirror"));
    }
    registry.publish(Eco::Provider, "demo", "1.1.0", "two");
    mirror.advance(PAST_TTL);
    assert_eq!(unchanged.get(&path).await.status, 200);
    assert_eq!(mirror.send(Method::DELETE, &path, "").await.header("allow"), "GET, HEAD");
}

#[tokio::test]
async fn a_hot_answer_touches_neither_store_nor_upstream() {
    let (registry, mirror) = demo("").await;
    mirror.install(Eco::NetworkMirror, "demo", "1.0.0").await.unwrap();
    let before = mirror.locate(Eco::NetworkMirror, "demo", "1.0.0").await.unwrap().answer;
    registry.stop();
    std::fs::remove_dir_all(mirror.cli.store()).unwrap();
    let after = mirror.locate(Eco::NetworkMirror, "demo", "1.0.0").await.unwrap().answer;
    assert_eq!((after.header("cache-status"), &after.body), ("plugmirror; hit", &before.body));
}

#[tokio::test]
async fn public_url_may_have_a_path_that_a_proxy_keeps_or_strips() {
    let (_registry, mirror) = demo("public_url: https://mirror.test/tools/plug/").await;
    for prefix in ["", "/tools/plug"] {
        let client = Client::new(&format!("{}{prefix}", mirror.base));
        let url = client
            .with("x-forwarded-host", "evil.test")
            .locate(Eco::Provider, "demo", "1.0.0")
            .await
            .unwrap()
            .url;
        assert_eq!(
            client.get(url.strip_prefix("https://mirror.test/tools/plug").unwrap()).await.status,
            200
        );
    }
    // Under one public URL, a context that was chosen by host is kept by its prefix.
    mirror
        .reload_with("public_url: https://mirror.test\ncontexts: {team: {hosts: [team.test]}}")
        .await;
    let services = mirror.with("host", "team.test").json("/.well-known/terraform.json").await;
    assert_eq!(services["providers.v1"], "https://mirror.test/c/team/terraform/providers/-/");
}

#[tokio::test]
async fn only_trusted_proxies_say_where_the_mirror_is() {
    let mirror = Mirror::start("contexts: {}\ntrusted_proxies: [10.0.0.0/8]").await;
    let modern =
        mirror.with("forwarded", "for=192.0.2.7;proto=https;host=\"outer.test\", for=10.0.0.1");
    let classic = mirror
        .with("x-forwarded-proto", "https")
        .with("x-forwarded-host", "outer.test:8443")
        .with("x-forwarded-prefix", "/p/")
        .with("forwarded", "host=forged.test");
    let base = async |client: &Client| {
        client.json("/.well-known/terraform.json").await["modules.v1"]
            .as_str()
            .unwrap()
            .replace("/terraform/modules/-/", "")
    };
    assert_eq!(
        [base(&modern).await, base(&classic).await],
        [mirror.base.clone(), mirror.base.clone()]
    );

    mirror.reload_with("contexts: {}\ntrusted_proxies: [10.0.0.0/8, 127.0.0.1]").await;
    assert_eq!(
        [base(&modern).await, base(&classic).await],
        ["https://outer.test", "https://outer.test:8443/p"]
    );
    mirror.with("x-forwarded-for", "203.0.113.9, 192.0.2.7, 10.0.0.1").get("/nothing").await;
    assert_has(logs(), r#""client":"192.0.2.7""#);
}

#[tokio::test]
async fn odd_requests_are_refused_or_understood() {
    let (_registry, mirror) = demo("").await;
    let get = async |target: &str, host: &str| {
        raw(&mirror, &format!("GET {target} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n"))
            .await
    };
    assert_has(get("/terraform/mirror/../../etc/passwd", "a").await, "400 Bad Request");
    assert_has(get("/", "a\"><script>").await, "not a host name");
    assert_has(get(&"/a".repeat(40), "a").await, "more than 32 segments");
    assert_has(
        raw(&mirror, "GET /.well-known/terraform.json HTTP/1.0\r\n\r\n").await,
        &mirror.base,
    );
}

#[tokio::test]
async fn https_serves_both_http_versions_under_a_constrained_local_ca() {
    let (registry, mirror) = demo(WITH_HTTPS).await;
    let first_ca = String::from_utf8(mirror.cli.read("data/tls/ca.pem")).unwrap();
    let der = pem::parse(&first_ca).unwrap().into_contents();
    let constraints = x509_parser::parse_x509_certificate(&der)
        .unwrap()
        .1
        .name_constraints()
        .unwrap()
        .unwrap()
        .value
        .permitted_subtrees
        .clone()
        .unwrap()
        .len();
    assert_eq!(constraints, 3, "localhost and the two loopback addresses");

    // A new name widens the CA, and the old copy still does for the old names.
    let mirror = mirror
        .restart_with(&format!(
            "{WITH_HTTPS}contexts: {{default: {{hosts: [mirror.test], {}}}}}",
            registry.lists("")
        ))
        .await;
    let (address, second_ca) = (
        mirror.server().https_address().unwrap(),
        String::from_utf8(mirror.cli.read("data/tls/ca.pem")).unwrap(),
    );
    for (ca, host, version, works) in [
        (&first_ca, "localhost", Version::HTTP_2, true),
        (&first_ca, "127.0.0.1", Version::HTTP_11, true),
        (&first_ca, "mirror.test", Version::HTTP_2, false),
        (&second_ca, "mirror.test", Version::HTTP_2, true),
    ] {
        let builder = http_client()
            .resolve(host, address)
            .tls_certs_only([reqwest::Certificate::from_pem(ca.as_bytes()).unwrap()]);
        let mut client = Client::new(&format!("https://{host}:{}", address.port()));
        client.http = if version == Version::HTTP_11 { builder.http1_only() } else { builder }
            .build()
            .unwrap();
        assert_eq!(
            client.request(Method::GET, "/").send().await.ok().map(|response| response.version()),
            works.then_some(version)
        );
        assert_eq!(client.install(Eco::NetworkMirror, "demo", "1.0.0").await.is_ok(), works);
    }
}

#[tokio::test]
async fn a_bad_download_resets_its_http2_stream() {
    let (registry, mirror) = demo("").await;
    let published = registry.publish(Eco::Provider, "demo", "2.0.0", noise(1, 500_000));
    let gate = Gate::new();
    registry.files.set(
        &published.path,
        Script {
            is_chunked: true,
            pause: Some((400_000, gate.clone())),
            ..Script::bytes(noise(2, 500_000))
        },
    );
    let url = mirror.locate(Eco::Provider, "demo", "2.0.0").await.unwrap().url;
    let response =
        http_client().http2_prior_knowledge().build().unwrap().get(&url).send().await.unwrap();
    gate.cancel();
    assert!(response.version() == Version::HTTP_2 && response.bytes().await.is_err());
    // HTTP/1.0 could not tell a cut from the end, so it gets nothing until the file has verified.
    assert_has(
        raw(&mirror, &format!("GET {} HTTP/1.0\r\n\r\n", url.replace(&mirror.base, ""))).await,
        "502 Bad Gateway",
    );
}

#[tokio::test]
async fn the_operators_certificate_is_used() {
    let (authority, cli) = (
        Authority::new("corporate"),
        Cli::new(&format!("{WITH_HTTPS}tls: {{cert: tls.crt, key: tls.key}}\ncontexts: {{}}")),
    );
    let (certificate, key) = authority.issue();
    cli.write("tls.crt", &untidy(&certificate)[1]);
    cli.write("tls.key", authority.issue().1);
    assert_has(cli.run(&["serve"]).await.expect(2).err, "line 2: ");

    cli.write("tls.key", &untidy(&key)[3]);
    let serving = cli.serve().await;
    assert_eq!(Client::trusting(&serving.https, &authority.pem()).get("/").await.status, 200);
    assert!(!cli.path("data/tls").exists());
}

#[tokio::test]
async fn serve_needs_no_configuration() {
    let cli = Cli::new("contexts: {}");
    let mut command = cli.command(&[
        "serve",
        "--offline",
        "--http",
        "127.0.0.1:0",
        "--https",
        "localhost:0",
        "--admin",
        "127.0.0.1:0",
        "--log-format",
        "json",
    ]);
    command.env_remove("PLUGMIRROR_CONFIG");
    let serving = cli.launch(command).await;
    assert_has(
        &serving.banner,
        format!("plugmirror client-config terraform --url {}", serving.client.base),
    );
    for probe in ["/healthz", "/readyz", "/metrics"] {
        assert_eq!(
            (serving.admin.get(probe).await.status, serving.client.get(probe).await.status),
            (200, 404)
        );
    }
    serving
        .client
        .get("/terraform/mirror/registry.opentofu.org/hashicorp/null/index.json")
        .await
        .assert_error(404, "not_held", "offline");

    let taken = cli.run(&["serve", "--http", &serving.client.base[7..]]).await.expect(1);
    assert_has(taken.err, "choose another address with --http");
    let log = serving.stop().await;
    assert!(
        log.lines().count() >= 3
            && log.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()),
        "{log}"
    );
    assert!(
        files_under(&cli.path(""))
            .iter()
            .any(|path| path.ends_with("plugmirror/store/format.json"))
    );
}

#[tokio::test]
async fn shutdown_lets_a_download_finish() {
    let (registry, mut mirror) = demo("").await;
    let (published, gate) =
        (registry.publish(Eco::Provider, "demo", "2.0.0", noise(1, 500_000)), Gate::new());
    registry.files.edit(&published.path, |script| script.pause = Some((300_000, gate.clone())));
    let client = mirror.client.clone();
    let response = client
        .request(Method::GET, &client.locate(Eco::Provider, "demo", "2.0.0").await.unwrap().url)
        .send()
        .await
        .unwrap();
    let _idle = tokio::net::TcpStream::connect(&client.base[7..]).await.unwrap();
    let finish = async {
        eventually("new connections are refused", async || client.get("/").await.status == 0).await;
        gate.cancel();
        response.bytes().await.unwrap()
    };
    assert_eq!(tokio::join!(mirror.stop(), finish).1, published.archive);
    assert_eq!(mirror.stored("pins").len(), 1);
}
