//! The way out: proxies, private CAs, credentials and concurrency.
//!
//! The address guard is tested as pure functions, beside its code.

use futures_util::future::join_all;

use crate::support::git::GitServer;
use crate::support::origin::Gate;
use crate::support::pki::Authority;
use crate::support::proxy::{PASSWORD, Proxy};
use crate::support::*;

/// An HTTPS origin under a name that only the proxy can resolve.
async fn behind_proxy(authority: &Authority, name: &str) -> Origin {
    let mut origin = Origin::listen(Some(authority)).await;
    origin.url = format!("https://{name}.corp.test");
    origin
}

#[tokio::test]
async fn private_and_system_cas_are_both_trusted_through_the_proxy() {
    let (private, system) = (Authority::new("private"), Authority::new("system"));
    let registry = Registry::on(
        behind_proxy(&private, "registry").await,
        behind_proxy(&system, "files").await,
    );
    let git = GitServer::on(behind_proxy(&private, "git").await);
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    git.commit("demo", "v1", &[("payload", "two")]);
    registry.publish_module("demo", "1.0.0", &format!("git::{}?ref=v1", git.url("demo")));
    let routes = [
        ("registry.corp.test:443", registry.api.address),
        ("files.corp.test:443", registry.files.address),
        ("git.corp.test:443", git.origin.address),
    ];
    let proxy = Proxy::start(&routes).await;

    let cli = Cli::new(&registry.config(""));
    let cli = cli
        .with("SSL_CERT_FILE", cli.write("system.pem", system.pem()))
        .with("https_proxy", &proxy.url);
    let serving = cli.serve().await;
    let refusal = serving.client.versions(Eco::Provider, "demo").await.unwrap_err();
    refusal.assert_error(502, "upstream_failed", "TLS to https://registry.corp.test/.well-known/terraform.json through the proxy failed: invalid peer certificate: UnknownIssuer");
    assert!(!(serving.stop().await + &refusal.text()).contains(PASSWORD));

    cli.write("private.pem", &untidy(&private.pem())[3]);
    cli.configure(&format!("egress: {{ca_files: [private.pem]}}\n{}", registry.config("")));
    let serving = cli.serve().await;
    assert_eq!(serving.client.install(Eco::Provider, "demo", "1.0.0").await.unwrap(), b"one");
    assert_eq!(serving.client.install(Eco::Module, "demo", "1.0.0").await.unwrap(), b"two");
    assert!(routes.iter().all(|(host, _)| proxy.seen().contains(&format!("CONNECT {host}"))));
}

#[tokio::test]
async fn the_configured_proxy_is_used_except_for_no_proxy() {
    let mut registry = Registry::start().await;
    registry.files.url = registry.files.url.replace("127.0.0.1", "localhost");
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    let api = registry.api.address.to_string();
    let proxy = Proxy::start(&[(&api, registry.api.address)]).await;
    let through = |url: &str| {
        format!("egress: {{proxy: '{url}', no_proxy: [localhost]}}\n{}", registry.config(""))
    };
    let mirror = Mirror::start(&through(&proxy.url.replace(PASSWORD, "wrong"))).await;
    mirror.versions(Eco::Cozy, "demo").await.unwrap_err().assert_error(
        502,
        "upstream_failed",
        "credentials in the proxy's URL",
    );

    mirror.reload_with(&through(&proxy.url)).await;
    assert_eq!(mirror.install(Eco::Cozy, "demo", "1.0.0").await.unwrap(), b"one");
    assert_eq!(proxy.seen(), [format!("GET {api}")]);
}

#[tokio::test]
async fn no_proxy_is_read_as_go_reads_it() {
    let (registry, proxy) = (Registry::start().await, Proxy::start(&[]).await);
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    let by_port = format!("{}, {}", registry.api.address, registry.files.address);
    for (list, code) in [("*", 0), (&by_port, 0), ("a.test,127.0.0.0/8", 0), ("127.0.0.1:1", 1)] {
        let cli =
            Cli::new(&registry.config("")).with("HTTP_PROXY", &proxy.url).with("NO_PROXY", list);
        cli.run(&["prefetch", "cozy:demo"]).await.expect(code);
    }
}

#[tokio::test]
async fn a_proxys_refusal_is_named_with_its_status() {
    let proxy = Proxy::start(&[]).await;
    let through = |url: &str, rest: &str| Cli::new(&format!("egress: {{proxy: '{url}'}}\n{rest}"));
    let upstream = "contexts: {default: {cozy: ['https://registry.corp.test']}}";
    for (url, status) in
        [(proxy.url.clone(), "403 Forbidden"), (proxy.url.replace(PASSWORD, "wrong"), "407 Proxy")]
    {
        let said = through(&url, upstream).run(&["prefetch", "cozy:demo"]).await.expect(1).all();
        assert_has(&said, format!("the proxy refused with {status}"));
        assert!(!said.contains(PASSWORD));
    }
    let options =
        "endpoint: 'https://s3.corp.test', region: a, access_key_id: a, secret_access_key: b";
    let bucket = through(
        &proxy.url,
        &format!("{upstream}\nstore: {{url: 's3://a', options: {{{options}}}}}"),
    );
    assert_has(bucket.run(&["serve"]).await.expect(1).err, "the proxy refused with 403");
}

#[tokio::test]
async fn a_public_upstream_cannot_lead_to_a_private_address_or_down_to_http() {
    let authority = Authority::new("private");
    let registry = Registry::on(
        behind_proxy(&authority, "registry").await,
        Origin::listen(Some(&authority)).await,
    );
    let (git, plain) =
        (GitServer::on(Origin::listen(Some(&authority)).await), Origin::start().await);
    registry.publish(Eco::Cozy, "literal", "1.0.0", "one");
    registry.publish_module("demo", "1.0.0", &format!("git::{}", git.url("demo")));
    registry.api.set("/registry/downgrade/1.0.0", Script::redirect(&plain.url));
    let proxy = Proxy::start(&[("registry.corp.test:443", registry.api.address)]).await;
    let ca = Cli::new("contexts: {}");
    let egress = format!(
        "egress: {{proxy: '{}', no_proxy: [127.0.0.1], ca_files: ['{}']}}\n",
        proxy.url,
        ca.write("ca.pem", authority.pem()).display()
    );

    let mirror = Mirror::start(&(egress.clone() + &registry.config(""))).await;
    mirror.install(Eco::Cozy, "literal", "1.0.0").await.unwrap_err().assert_error(
        502,
        "egress_refused",
        "127.0.0.1 is a private address",
    );
    mirror.install(Eco::Module, "demo", "1.0.0").await.unwrap_err().assert_error(
        502,
        "egress_refused",
        "127.0.0.1 is a private address",
    );
    mirror.install(Eco::Cozy, "downgrade", "1.0.0").await.unwrap_err().assert_error(
        502,
        "egress_refused",
        "from https to http",
    );
    assert_eq!(registry.files.connections() + git.origin.connections() + plain.connections(), 0);

    mirror.reload_with(&(egress + &registry.config("download_hosts: [127.0.0.1]"))).await;
    assert_eq!(mirror.install(Eco::Cozy, "literal", "1.0.0").await.unwrap(), b"one");
}

#[tokio::test]
async fn each_kind_of_credential_is_sent_and_a_secret_file_is_read_again() {
    let registry = Registry::start().await;
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    for (auth, header, values) in [
        ("{bearer: {file: secret}}", "authorization", ["Bearer first", "Bearer second"]),
        (
            "{basic: {username: u, password: {file: secret}}}",
            "authorization",
            ["Basic dTpmaXJzdA==", "Basic dTpzZWNvbmQ="],
        ),
        (
            "{header: {name: Private-Token, value: {file: secret}}}",
            "private-token",
            ["first", "second"],
        ),
    ] {
        let cli = Cli::new(&registry.config(&format!("auth: {auth}")));
        cli.write("secret", &untidy("first\n")[1]);
        let mirror = Mirror::over(cli, plugmirror::Clock::frozen()).await;
        for expected in values {
            mirror.versions(Eco::Cozy, "demo").await.unwrap();
            assert_eq!(registry.api.asked().pop().unwrap().header(header), Some(expected));
            mirror.cli.write("secret", "second");
            mirror.advance(PAST_TTL);
        }
    }
}

#[tokio::test]
async fn requests_to_an_upstream_are_bounded_and_downloads_do_not_starve_documents() {
    let (registry, gate) = (Registry::start().await, Gate::new());
    let names: Vec<String> = (0..6).map(|number| format!("app-{number}")).collect();
    for name in &names {
        registry.files.edit(&registry.publish(Eco::Cozy, name, "1.0.0", name).path, |script| {
            script.hold = Some(gate.clone())
        });
    }
    let mirror = Mirror::start(&registry.config("concurrency: 2")).await;
    let meanwhile = async {
        eventually("all six are waiting", async || {
            mirror.metric("fills_active", "").await == 6.0 && registry.files.asked().len() >= 2
        })
        .await;
        assert_eq!(mirror.versions(Eco::Cozy, "app-0").await.unwrap(), ["1.0.0"]);
        assert_eq!(registry.files.asked().len(), 2);
        gate.cancel();
    };
    let (installed, ()) = tokio::join!(
        join_all(names.iter().map(|name| mirror.install(Eco::Cozy, name, "1.0.0"))),
        meanwhile
    );
    assert!(installed.iter().all(Result::is_ok));
}

fn trusting(files: &Cli, authority: &Authority) -> String {
    format!("egress: {{ca_files: ['{}']}}\n", files.write("ca.pem", authority.pem()).display())
}

#[tokio::test]
async fn a_self_signed_certificate_in_ca_files_is_trusted_for_its_name_and_dates() {
    let (files, own) = (Cli::new("contexts: {}"), Authority::self_signed("127.0.0.1", 4000));
    let start = async |shown: &Authority, trusted: &Authority| {
        let registry =
            Registry::on(Origin::listen(Some(shown)).await, Origin::listen(Some(shown)).await);
        registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
        let git = GitServer::on(Origin::listen(Some(shown)).await);
        git.commit("demo", "v1", &[("payload", "two")]);
        registry.publish_module("demo", "1.0.0", &format!("git::{}", git.url("demo")));
        (Mirror::start(&(trusting(&files, trusted) + &registry.config(""))).await, registry, git)
    };
    let (mirror, _registry, _git) = start(&own, &own).await;
    assert_eq!(mirror.install(Eco::Cozy, "demo", "1.0.0").await.unwrap(), b"one");
    assert_eq!(mirror.install(Eco::Module, "demo", "1.0.0").await.unwrap(), b"two");

    let [expired, misnamed, twin] = [("127.0.0.1", 2020), ("a.test", 4000), ("127.0.0.1", 4000)]
        .map(|(host, year)| Authority::self_signed(host, year));
    for (shown, trusted, reason) in [
        (&expired, &expired, "expired"),
        (&misnamed, &misnamed, "not valid for name"),
        (&twin, &own, "ca_files"),
    ] {
        let (mirror, _registry, _git) = start(shown, trusted).await;
        mirror.versions(Eco::Cozy, "demo").await.unwrap_err().assert_error(
            502,
            "upstream_failed",
            reason,
        );
    }
}

#[tokio::test]
async fn a_bucket_may_have_a_self_signed_certificate() {
    let (s3, registry) = (s3::S3::start().await, Registry::start().await);
    let (files, own) = (Cli::new("contexts: {}"), Authority::self_signed("127.0.0.1", 4000));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let front = format!("https://{}", listener.local_addr().unwrap());
    let (acceptor, plain) = (own.acceptor(), s3.endpoint.replace("http://", ""));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (acceptor, plain) = (acceptor.clone(), plain.clone());
            tokio::spawn(async move {
                let mut bucket = tokio::net::TcpStream::connect(plain).await?;
                tokio::io::copy_bidirectional(&mut acceptor.accept(stream).await?, &mut bucket)
                    .await
            });
        }
    });
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    let store = s3.config("").replace(&s3.endpoint, &front);
    let cli = Cli::new(&(trusting(&files, &own) + &store + &registry.config("")));
    cli.ok(&["prefetch", &Eco::Cozy.reference("demo")]).await;
    assert_eq!(s3.stored("files").len(), 1);
}

#[tokio::test]
async fn a_socks_proxy_carries_documents_files_and_git_and_resolves_their_names() {
    let (authority, mut files) = (Authority::new("private"), Origin::start().await);
    files.url = "http://files.corp.test".to_owned();
    let mut api = Origin::start().await;
    api.url = "http://registry.corp.test".to_owned();
    let (registry, git) =
        (Registry::on(api, files), GitServer::on(behind_proxy(&authority, "git").await));
    registry.publish(Eco::Provider, "demo", "1.0.0", "one");
    git.commit("demo", "v1", &[("payload", "two")]);
    registry.publish_module("demo", "1.0.0", &format!("git::{}?ref=v1", git.url("demo")));
    let routes = [
        ("registry.corp.test:80", registry.api.address),
        ("files.corp.test:80", registry.files.address),
        ("git.corp.test:443", git.origin.address),
    ];
    let (proxy, ca) = (Proxy::start(&routes).await, Cli::new("contexts: {}"));
    for scheme in ["socks5:", "socks5h:"] {
        let cli = Cli::new(&(trusting(&ca, &authority) + &registry.config("")));
        let serving = cli.with("ALL_PROXY", proxy.url.replace("http:", scheme)).serve().await;
        assert_eq!(serving.client.install(Eco::Provider, "demo", "1.0.0").await.unwrap(), b"one");
        assert_eq!(serving.client.install(Eco::Module, "demo", "1.0.0").await.unwrap(), b"two");
    }
}

#[tokio::test]
async fn a_setting_that_cannot_be_read_stops_only_what_needs_it() {
    let registry = Registry::start().await;
    registry.publish(Eco::Cozy, "held", "1.0.0", "one");
    registry.publish(Eco::Cozy, "new", "1.0.0", "two");
    let [held, new] = ["held", "new"].map(|name| Eco::Cozy.reference(name));
    let (plain, unset) = (registry.config(""), "{env: UNSET}");
    let cases = [
        (format!("auth: {{tokens: [{{name: ci, token: {unset}}}]}}\n{plain}"), "", None),
        (format!("tls: {{cert: no.crt, key: no.key}}\n{plain}"), "", None),
        (format!("egress: {{ca_files: [no.pem]}}\n{plain}"), "", None),
        (registry.config(&format!("auth: {{bearer: {unset}}}")), "", Some("UNSET is not set")),
        (format!("egress: {{proxy: {unset}}}\n{plain}"), "", Some("UNSET is not set")),
        (plain.clone(), "socks4://127.0.0.1:1", Some("ALL_PROXY: the scheme `socks4`")),
    ];
    for (config, proxy, failure) in cases {
        let cli = Cli::new(&plain);
        cli.ok(&["prefetch", &held]).await;
        cli.configure(&config);
        let cli = cli.with("ALL_PROXY", proxy);
        cli.run(&["check-config"]).await.expect(2);
        cli.run(&["serve"]).await.expect(2);
        cli.ok(&["exec", "--offline", "--", "true"]).await;
        cli.ok(&["export", "--offline", "--output", "bundle.tar", &held]).await;
        assert_has(cli.ok(&["ls"]).await.out, "held");

        registry.forget_requests();
        let fetched = cli.run(&["prefetch", &new]).await.expect(failure.is_some().into());
        assert_has(fetched.out + &fetched.err, failure.unwrap_or("new"));
        assert_eq!(registry.requests() == 0, failure.is_some());
    }
}
