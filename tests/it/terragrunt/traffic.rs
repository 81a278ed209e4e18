//! The rest of what a command sends, which must arrive as it would without the mirror.

use std::net::SocketAddr;

use tokio::task::JoinHandle;

use super::*;

/// A company whose registry and cloud can be reached only through its proxy.
struct Company {
    registry: Origin,
    cloud: Origin,
    proxy: Proxy,
    ca: String,
    cli: Cli,
}

impl Company {
    async fn start() -> Company {
        let authority = Authority::new("the company");
        let (registry, cloud) =
            (Origin::listen(Some(&authority)).await, Origin::listen(Some(&authority)).await);
        let services = json!({"modules.v1": "/v1/modules/", "tfe.v2": "/api/v2/"});
        registry.set(DISCOVERY, Script::json(&services));
        registry.set("/api/v2/runs", Script::bytes("a run"));
        cloud.set("/api", Script::bytes("hello"));
        let proxy = Proxy::start(&[
            (&format!("{CORP}:443"), registry.address),
            ("cloud.corp.test:443", cloud.address),
        ])
        .await;
        let cli = Cli::new(&format!("contexts: {{default: {{terraform: ['https://{CORP}']}}}}"));
        let cli = cli.with("SSL_CERT_FILE", cli.write("ca.pem", authority.pem()));
        let cli = cli.with("https_proxy", &proxy.url);
        Company { registry, cloud, proxy, ca: authority.pem(), cli }
    }
}

#[tokio::test]
async fn a_served_host_keeps_its_other_services_online_and_loses_them_offline() {
    let Company { registry, proxy: _proxy, ca, cli, .. } = Company::start().await;
    let online = Running::start(&cli, &[]).await;
    let services = online.as_go().json(&format!("https://{CORP}{DISCOVERY}")).await;
    assert!(services["modules.v1"].as_str().unwrap().starts_with(&online.own["PLUGMIRROR_URL"]));
    let runs = format!("{}runs?page=2", services["tfe.v2"].as_str().unwrap());
    let answer = online.as_go().bearer("own").send(Method::POST, &runs, "plan").await;
    assert_eq!(answer.text(), "a run");
    let asked = registry.asked().pop().unwrap();
    assert_eq!((&*asked.method, &*asked.query, &*asked.body), ("POST", "page=2", &b"plan"[..]));
    assert_eq!(
        (asked.header("authorization"), asked.header("host")),
        (Some("Bearer own"), Some(CORP))
    );
    assert_eq!(asked.header("proxy-authorization"), None);
    // Git and curl come by the lower case, with roots that lack the throwaway CA.
    assert_eq!(online.client("https_proxy", &ca).get(&runs).await.text(), "a run");

    registry.forget_requests();
    let offline = Running::start(&cli, &["--offline"]).await;
    offline.as_go().get(&runs).await.assert_error(403, "denied", "offline");
    assert_eq!(offline.client("https_proxy", &ca).get(&runs).await.status, 0);
    assert!(registry.asked().is_empty());
    assert_has(offline.fail().await, format!("is not passed on to {CORP}"));
}

#[tokio::test]
async fn a_served_host_that_the_user_does_not_trust_is_sent_nothing() {
    let Company { registry, proxy: _proxy, cli, .. } = Company::start().await;
    cli.write("ca.pem", Authority::new("another").pem());
    let running = Running::start(&cli, &[]).await;
    let answer = running.as_go().bearer("own").get(&format!("https://{CORP}/api/v2/runs")).await;
    answer.assert_error(502, "upstream_failed", "certificate");
    assert!(registry.asked().is_empty());
}

#[tokio::test]
async fn a_mirror_inside_the_command_gets_the_real_registry() {
    let Company { registry, proxy: _proxy, cli, .. } = Company::start().await;
    let list = json!({"modules": [{"versions": [{"version": "1.2.3"}]}]});
    registry.set(&Eco::Module.list_path("demo"), Script::json(&list));
    cli.write("terragrunt.hcl", "");
    let module = format!("module:{CORP}/acme/demo/aws");
    let inner = ["exec", "--", binary(), "--data-dir", "inner", "explain", &module];
    assert_has(cli.run(&inner).await.out, "1.2.3");
}

#[tokio::test]
async fn other_hosts_are_tunnelled_unread_by_the_users_own_rules() {
    let Company { cloud, proxy, ca, cli, .. } = Company::start().await;
    let by_all = cli.with("https_proxy", "").with("ALL_PROXY", &proxy.url);
    for (cli, flags) in [(&cli, &[][..]), (&by_all, &["--offline"])] {
        let running = Running::start(cli, flags).await;
        // This client would refuse a certificate from the throwaway CA.
        let client = running.client("HTTPS_PROXY", &ca);
        for base in ["https://cloud.corp.test", &cloud.url] {
            assert_eq!(client.get(&format!("{base}/api")).await.text(), "hello");
        }
        let (_, refused) = running.send("CONNECT unknown.corp.test:443 HTTP/1.1\r\n\r\n").await;
        assert_has(&refused, "502 plugmirror: cannot reach unknown.corp.test through your proxy");
        assert_eq!(running.tools["SSL_CERT_FILE"], cli.path("ca.pem").to_str().unwrap());
        assert!(!(refused + &running.fail().await).contains(PASSWORD));
    }
    let tunnels = proxy.seen().into_iter().filter(|seen| seen.contains("cloud"));
    assert_eq!(tunnels.count(), 2);
    assert_eq!(Running::start(&cli, &[]).await.tools["https_proxy"], proxy.url);
}

#[tokio::test]
async fn an_exemption_does_not_let_a_served_host_slip_past() {
    let (registry, site) = (Registry::start().await, Origin::start().await);
    site.handle(|asked| asked.path.ends_with("/page").then(|| Script::bytes("plain")));
    let proxy = Proxy::start(&[("plain.example", site.address)]).await;
    let cli = Cli::new(&registry.config("")).with("HTTP_PROXY", &proxy.url);
    for (own, for_go, for_tools) in [
        (".test, a.example", "a.example,127.0.0.1", ".test, a.example,127.0.0.1"),
        ("*", "127.0.0.1", "*"),
    ] {
        let running = Running::start(&cli.with("no_proxy", own), &["--offline"]).await;
        assert_eq!((&*running.own["NO_PROXY"], &*running.own["no_proxy"]), (for_go, for_tools));
        assert_eq!(
            (&*running.tools["NO_PROXY"], &running.tools["HTTP_PROXY"]),
            (for_tools, &proxy.url)
        );
        assert_eq!(running.own["HTTP_PROXY"], running.own["HTTPS_PROXY"]);
    }
    let running = Running::start(&cli.with("NO_PROXY", HOST), &["--offline"]).await;
    for url in ["http://plain.example", &site.url] {
        let (_, head) = running.send(&format!("GET {url}/page HTTP/1.1\r\nhost: a\r\n\r\n")).await;
        assert_has(head, "200 OK");
    }
    assert_eq!(proxy.seen(), ["GET plain.example"]);
}

#[tokio::test]
async fn any_command_reaches_the_mirror_without_the_users_proxy() {
    let cli = Cli::new("contexts: {}");
    let show = ["exec", "--", "sh", "-c", "echo \"$NO_PROXY $no_proxy\""];
    assert_eq!(cli.ok(&show).await.out, " \n");
    let proxied = cli.with("all_proxy", "127.0.0.1:1").with("NO_PROXY", "a.test");
    assert_eq!(proxied.ok(&show).await.out, "a.test,127.0.0.1 a.test,127.0.0.1\n");
}

#[tokio::test]
async fn the_proxy_is_bounded_and_outlasts_bad_requests() {
    let registry = Registry::start().await;
    let cli = Cli::new(&format!("limits: {{connections: 2}}\n{}", registry.config("")));
    let running = Running::start(&cli, &[]).await;
    let host = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = host.local_addr().unwrap();
    for request in
        ["GET / HTTP/1.1\r\n\r\n", "GET ftp://a/ HTTP/1.1\r\n\r\n", "\u{16}\u{3}\r\n\r\n"]
    {
        eventually("it is refused", async || running.send(request).await.1.contains(" 400 ")).await;
    }

    let mut open = Vec::new();
    let upgrade = "connection: upgrade\r\nupgrade: websocket\r\n\r\n";
    let connect = format!("CONNECT {address} HTTP/1.1\r\n\r\n");
    for request in [connect.clone(), format!("GET http://{address}/ HTTP/1.1\r\n{upgrade}")] {
        let accept = async {
            let mut far = BufReader::new(host.accept().await.unwrap().0);
            if request != connect {
                read_head(&mut far).await;
                far.write_all(format!("HTTP/1.1 101 \r\n{upgrade}").as_bytes()).await.unwrap();
            }
            far
        };
        // The last bad request may still hold its place, and then the proxy hangs up.
        let send = async {
            loop {
                match running.send(&request).await {
                    (near, head) if !head.is_empty() => break near,
                    _ => tokio::task::yield_now().await,
                }
            }
        };
        let (mut near, mut far) = tokio::join!(send, accept);
        near.write_u8(1).await.unwrap();
        far.write_u8(2).await.unwrap();
        assert_eq!((far.read_u8().await.unwrap(), near.read_u8().await.unwrap()), (1, 2));
        open.push((near, far));
    }
    assert_eq!(running.send(&connect).await.1, "");
    // Tunnels that are still open do not delay the end.
    let said = running.fail().await;
    assert!(
        said.contains("`limits.connections` are open") && !said.contains("still busy"),
        "{said}"
    );
}

/// A SOCKS5 proxy for one connection, which leads to `host`. Its task returns what it was told.
async fn socks_proxy(host: SocketAddr) -> (SocketAddr, JoinHandle<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let serve = async move {
        let (mut client, mut told) = (listener.accept().await.unwrap().0, Vec::new());
        // The answers ask for a password, accept it, and report the connection as made.
        for answer in [&[5, 2][..], &[1, 0], &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]] {
            client.read_buf(&mut told).await.unwrap();
            client.write_all(answer).await.unwrap();
        }
        let mut host = TcpStream::connect(host).await.unwrap();
        tokio::io::copy_bidirectional(&mut client, &mut host).await.ok();
        String::from_utf8_lossy(&told).into_owned()
    };
    (address, tokio::spawn(serve))
}

#[tokio::test]
async fn the_users_proxy_may_speak_socks_or_tls() {
    let Company { cloud, proxy, ca, cli, .. } = Company::start().await;
    // The mirror's own requests have a proxy of their own, which the command's never use.
    cli.configure(&format!(
        "egress: {{proxy: 'http://127.0.0.1:1'}}\ncontexts: {{default: {{terraform: ['https://{CORP}']}}}}"
    ));
    let fetch_through = async |proxy: String| {
        let running = Running::start(&cli.with("https_proxy", proxy), &["--offline"]).await;
        running.client("HTTPS_PROXY", &ca).get("https://cloud.corp.test/api").await.text()
    };
    let (socks, told) = socks_proxy(cloud.address).await;
    assert_eq!(fetch_through(format!("socks5://me:p%40ss@{socks}")).await, "hello");
    let told = told.await.unwrap();
    assert!(told.contains("me\u{4}p@ss") && told.contains("cloud.corp.test"), "{told:?}");

    let (authority, listener) =
        (Authority::new("proxies"), TcpListener::bind("127.0.0.1:0").await.unwrap());
    cli.write("ca.pem", authority.pem());
    let url = format!("https://egress:{PASSWORD}@{}", listener.local_addr().unwrap());
    let plain = proxy.url.rsplit('@').next().unwrap().to_owned();
    tokio::spawn(async move {
        let mut client = authority.acceptor().accept(listener.accept().await?.0).await?;
        tokio::io::copy_bidirectional(&mut client, &mut TcpStream::connect(plain).await?).await
    });
    assert_eq!(fetch_through(url).await, "hello");
}
