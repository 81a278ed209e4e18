//! Pins hold, and mistakes are named, however the bucket fails.

use std::time::Duration;

use futures_util::future::join_all;

use super::{fleet, pin};
use crate::support::proxy::Proxy;
use crate::support::s3::{ACCESS_KEY, Fault, S3, SECRET_KEY};
use crate::support::*;

const AUTH: &str = "auth: {tokens: [{name: ci, token: t}]}\n";

#[tokio::test]
async fn the_store_suite_passes_on_gcs() {
    let gcs = S3::as_gcs().await;
    crate::stores::suite(async |more| {
        gcs.config(more).replace("/mirror'", &format!("/{}/mirror'", fastrand::u64(..)))
    })
    .await;
}

#[tokio::test]
async fn a_new_pin_does_not_have_the_pins_of_a_whole_index_listed_again() {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    let names = ["one", "two", "three"];
    for name in names {
        registry.publish(Eco::Influxdb, name, "1.0.0", name);
    }
    let mirror = Mirror::start(&(s3.config("") + &registry.config(""))).await;
    mirror.install(Eco::Influxdb, "one", "1.0.0").await.unwrap();
    s3.take_requests();
    for name in names {
        assert_eq!(mirror.install(Eco::Influxdb, name, "1.0.0").await.unwrap(), name.as_bytes());
    }
    let mut listings = s3.take_requests();
    let is_of_all_pins =
        |uri: &str| uri.contains("pins") && names.iter().all(|name| !uri.contains(name));
    listings.retain(|uri| uri.contains("list-type") && is_of_all_pins(uri));
    assert_eq!(listings, [""; 0]);
}

#[tokio::test]
async fn pins_hold_under_the_write_limit_of_gcs() {
    let (gcs, registry) = (S3::as_gcs().await, Registry::start().await);
    let config = format!("cache: {{ttl: 0s}}\n{}{}", gcs.config(""), registry.config(""));
    for eco in Eco::KINDS {
        registry.publish(eco, "demo", "1.0.0", "first");
        pin(&config, eco).await;
        registry.publish(eco, "demo", "1.0.0", "second");
    }
    // On clocks of their own, one replica's documents would stay fresh for another that is behind.
    let clock = plugmirror::Clock::frozen();
    let replicas = join_all([(); 3].map(|()| Mirror::over(Cli::new(&config), clock.clone()))).await;
    for eco in Eco::KINDS {
        let got =
            join_all(replicas.iter().map(|replica| replica.install(eco, "demo", "1.0.0"))).await;
        assert!(got.into_iter().all(|payload| payload.unwrap() == b"first"), "{eco:?}");
    }
    // A write that was throttled is made again, but an unchanged document is not written for ever.
    let refresh = async || {
        advance_all(&replicas, Duration::from_millis(1)).await;
        replicas[0].versions(Eco::Provider, "demo").await.unwrap();
    };
    gcs.end_write_limits();
    refresh().await;
    replicas[0].settle().await;
    gcs.take_requests();
    for _ in 0..5 {
        refresh().await;
    }
    let requests = gcs.take_requests();
    assert!(
        !requests.iter().any(|line| line.starts_with("PUT") && line.contains("documents")),
        "{requests:?}"
    );
}

#[tokio::test]
async fn a_fault_that_will_not_pass_stops_the_start() {
    let (s3, _registry, config) = fleet(Eco::Cozy, "one", "").await;
    for (status, code, remedy) in [
        (404, "NoSuchBucket", "does not exist"),
        (404, "ContainerNotFound", "does not exist"),
        (301, "PermanentRedirect", "another region"),
        (400, "AuthorizationHeaderMalformed", "another region"),
        (400, "ExpiredToken", "have expired"),
        (403, "InvalidAccessKeyId", "credentials"),
    ] {
        s3.refuse(status, code, |_, _| true);
        assert_has(Cli::new(&config).run(&["serve"]).await.expect(1).err, remedy);
    }
    s3.refuse(503, "ServiceUnavailable", |_, _| true);
    assert_eq!(Mirror::start(&config).await.admin.get("/readyz").await.status, 200);
}

#[tokio::test]
async fn neither_a_strangers_404_nor_a_fault_of_the_marker_switches_a_pin_off() {
    let (s3, registry, config) = fleet(Eco::Cozy, "first", "").await;
    pin(&config, Eco::Cozy).await;
    registry.publish(Eco::Cozy, "demo", "1.0.0", "second");
    s3.refuse(404, "", |_, uri| uri.contains("/pins/") && uri.contains("demo"));
    let refused = Mirror::start(&config).await.install(Eco::Cozy, "demo", "1.0.0").await;
    refused.unwrap_err().assert_error(500, "store_failed", "cannot read the pin");

    s3.refuse(503, "SlowDown", |_, uri| uri.contains("format.json") || uri.contains("/documents/"));
    assert_eq!(
        Mirror::start(&config).await.install(Eco::Cozy, "demo", "1.0.0").await.unwrap(),
        b"first"
    );
}

#[tokio::test]
async fn on_outage_refuse_answers_503_for_what_it_cannot_know() {
    for eco in [&Eco::KINDS[..], &[Eco::Git, Eco::NetworkMirror]].concat() {
        let (s3, registry, config) = fleet(eco, "first", "on_outage: refuse").await;
        let (warm, cold) = (Mirror::start(&config).await, Mirror::start(&config).await);
        warm.install(eco, "demo", "1.0.0").await.unwrap();
        registry.publish(eco, "demo", "1.0.0", "second");
        warm.run_for(PAST_TTL).await;
        s3.fail(Fault::HangsUp);
        assert_eq!(cold.install(eco, "demo", "1.0.0").await.unwrap_err().status, 503, "{eco:?}");
        assert_eq!(warm.install(eco, "demo", "1.0.0").await.unwrap(), b"first", "{eco:?}");
        s3.fail(Fault::None);
        comes_back(&cold).await;
        assert_eq!(cold.install(eco, "demo", "1.0.0").await.unwrap(), b"first", "{eco:?}");
    }
}

async fn comes_back(replica: &Mirror) {
    replica.run_for(Duration::from_secs(2)).await;
    assert_eq!(replica.metric("store_up", "").await, 1.0);
}

#[tokio::test]
async fn the_first_bytes_return_with_the_bucket_even_if_it_takes_no_writes() {
    for eco in Eco::KINDS {
        let (s3, registry, config) = fleet(eco, "first", "").await;
        pin(&config, eco).await;
        registry.publish(eco, "demo", "1.0.0", "second");
        s3.fail(Fault::HangsUp);
        let replica = Mirror::start(&config).await;
        assert_eq!(replica.install(eco, "demo", "1.0.0").await.unwrap(), b"second");
        s3.fail(Fault::None);
        s3.refuse(403, "AccessDenied", |method, _| method == "PUT");
        comes_back(&replica).await;
        assert_eq!(replica.install(eco, "demo", "1.0.0").await.unwrap(), b"first", "{eco:?}");
    }
}

#[tokio::test]
async fn shutdown_looks_for_the_bucket_once_more() {
    let (s3, _registry, config) = fleet(Eco::Provider, "one", "").await;
    s3.fail(Fault::HangsUp);
    let mut replica = Mirror::start(&config).await;
    replica.install(Eco::Provider, "demo", "1.0.0").await.unwrap();
    s3.fail(Fault::None);
    replica.stop().await;
    assert_eq!((s3.stored("pins").len(), s3.stored("files").len()), (1, 1));
}

#[tokio::test]
async fn a_replica_is_ready_only_with_the_fleets_link_key() {
    let (s3, _registry, config) = fleet(Eco::Provider, "one", "").await;
    let opens_link_of = async |opener: &Mirror, giver: &Mirror| {
        let link = giver.bearer("t").locate(Eco::Provider, "demo", "1.0.0").await.unwrap().url;
        opener.get(&link.replace(&giver.base, &opener.base)).await.status == 200
    };
    let (shared, fixed) =
        (format!("{AUTH}{config}"), AUTH.replace("]}", "], link_key: 0123456789abcdef}") + &config);
    let (first, idle) = (Mirror::start(&shared).await, Mirror::start(&shared).await);
    s3.fail(Fault::HangsUp);
    assert!(opens_link_of(&idle, &first).await);

    let (one, other) = (Mirror::start(&fixed).await, Mirror::start(&fixed).await);
    assert!(opens_link_of(&one, &other).await && one.admin.get("/readyz").await.status == 200);

    let late = Mirror::start(&shared).await;
    late.admin.get("/readyz").await.assert_error(503, "store_unavailable", "auth.link_key");
    s3.fail(Fault::None);
    late.run_for(Duration::from_secs(2)).await;
    assert_eq!(late.admin.get("/readyz").await.status, 200);
    assert!(opens_link_of(&late, &first).await);
}

#[tokio::test]
async fn a_reload_gives_the_bucket_new_credentials_and_a_new_proxy() {
    let (s3, registry, config) = fleet(Eco::Provider, "one", "").await;
    let (replica, host) = (Mirror::start(&config).await, s3.endpoint.trim_start_matches("http://"));
    // Half of a new pair does not replace the pair that works.
    let half = config.replace(ACCESS_KEY, "new-id");
    s3.add_key("new-id", "new-secret");
    replica.cli.configure(&half);
    assert_has(replica.server().reload().await.unwrap_err().to_string(), "credentials");

    let proxy = Proxy::start(&[(host, host.parse().unwrap())]).await;
    let egress = format!(
        "egress: {{proxy: '{}', no_proxy: ['{}', '{}']}}\n",
        proxy.url, registry.api.address, registry.files.address
    );
    replica.reload_with(&(egress + &half.replace(SECRET_KEY, "new-secret"))).await;
    s3.remove_key(ACCESS_KEY);
    replica.install(Eco::Provider, "demo", "1.0.0").await.unwrap();
    assert!(
        s3.stored("pins").len() == 1 && proxy.seen().iter().any(|line| line.starts_with("PUT"))
    );
    assert!(!logs().contains("only after a restart"));
}

#[tokio::test]
async fn the_identity_service_is_not_reached_through_the_proxy() {
    let (s3, registry, identity) =
        (S3::start().await, Registry::start().await, Origin::start().await);
    let keys = serde_json::json!({"AccessKeyId": ACCESS_KEY, "SecretAccessKey": SECRET_KEY, "Token": "t", "Expiration": "2100-01-01T00:00:00Z"});
    identity.set("/latest/api/token", Script::bytes("token"));
    identity.set("/latest/meta-data/iam/security-credentials/", Script::bytes("role"));
    identity.set("/latest/meta-data/iam/security-credentials/role", Script::json(&keys));
    let host = s3.endpoint.trim_start_matches("http://");
    let proxy = Proxy::start(&[(host, host.parse().unwrap())]).await;
    let options =
        format!("endpoint: '{}', region: test, metadata_endpoint: '{}'", s3.endpoint, identity.url);
    let cli = Cli::new(&format!(
        "store: {{url: 's3://bucket/mirror', options: {{{options}}}}}\n{}",
        registry.config("")
    ));
    cli.with("HTTP_PROXY", &proxy.url).ok(&["gc"]).await;
    assert!(identity.asked().len() >= 3 && !proxy.seen().is_empty());
}

#[tokio::test]
async fn missing_permissions_show_at_the_start() {
    let (s3, _registry, config) = fleet(Eco::Cozy, "one", "").await;
    pin(&config, Eco::Cozy).await;
    s3.refuse(403, "AccessDenied", |method, _| method == "PUT");
    assert_has(Cli::new(&config).serve().await.stop().await, "cannot keep new pins safely");
    s3.refuse(403, "AccessDenied", |_, uri| uri.contains("/pins/"));
    assert_has(Cli::new(&config).run(&["serve"]).await.expect(1).err, "AccessDenied");
}

#[tokio::test]
async fn a_reload_that_turns_auth_on_leaves_a_replica_ready() {
    let (s3, _registry, config) = fleet(Eco::Cozy, "one", "").await;
    let replica = Mirror::start(&config).await;
    s3.refuse(403, "AccessDenied", |method, _| method == "PUT");
    replica.reload_with(&format!("{AUTH}{config}")).await;
    assert_eq!(replica.admin.get("/readyz").await.status, 200);
}

#[tokio::test]
async fn the_stores_own_options_beat_a_jobs_variables() {
    let (bucket, other) = (Origin::start().await, Origin::start().await);
    let options = format!("endpoint: '{}', access_key_id: own, secret_access_key: b", bucket.url);
    let cli =
        Cli::new(&format!("store: {{url: 's3://cache', options: {{{options}}}}}\ncontexts: {{}}"));
    let variables = [
        ("AWS_ACCESS_KEY_ID", "job"),
        ("AWS_SECRET_ACCESS_KEY", "job"),
        ("AWS_SESSION_TOKEN", "job"),
        ("AWS_ENDPOINT_URL_S3", &other.url),
        ("AWS_BUCKET", "state"),
    ];
    variables.iter().fold(cli, |cli, (name, value)| cli.with(name, value)).run(&["ls"]).await;
    assert!(other.asked().is_empty() && !bucket.asked().is_empty());
    for asked in bucket.asked() {
        assert!(asked.path.starts_with("/cache"), "{asked:?}");
        assert_has(asked.header("authorization").unwrap(), "Credential=own/");
        assert_eq!(asked.header("x-amz-security-token"), None);
    }
}
