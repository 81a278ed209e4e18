//! Which upstream a name comes from.

use http::Method;

use crate::support::*;

for_every_ecosystem!(
    the_first_upstream_with_a_name_owns_it,
    a_failure_does_not_fall_through,
    on_error_next_takes_an_equal_source,
    owns_stops_the_walk,
    a_stored_404_keeps_the_walk_the_same_in_an_outage,
    a_pinned_name_never_falls_through,
    a_context_sees_only_its_own_upstreams,
    a_loop_of_parents_is_detected,
);
for_every_registry!(a_sidecar_fills_through_its_parent,);

/// A private registry in front of a public one, which has `demo` 1.0.0 and 9.0.0.
pub async fn two(eco: Eco, private_keys: &str) -> (Registry, Registry, Mirror) {
    let (private, public) = (Registry::start().await, Registry::start().await);
    public.publish(eco, "demo", "1.0.0", "public");
    public.publish(eco, "demo", "9.0.0", "public");
    let config = format!(
        "contexts: {{default: {{{}: [{}, {}]}}}}",
        eco.key(),
        private.upstream(eco, private_keys),
        public.upstream(eco, "")
    );
    (private, public, Mirror::start(&config).await)
}

async fn the_first_upstream_with_a_name_owns_it(eco: Eco) {
    let (private, public, mirror) = two(eco, "").await;
    private.publish(eco, "demo", "1.0.0", "private");
    public.publish(eco, "other", "1.0.0", "public");
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"private");
    assert_eq!(mirror.install(eco, "other", "1.0.0").await.unwrap(), b"public");
    // cozy-stack itself takes a missing version from the next registry.
    let higher = mirror.install(eco, "demo", "9.0.0").await.map_err(|got| got.status);
    assert_eq!(higher, if eco == Eco::Cozy { Ok(b"public".to_vec()) } else { Err(404) });
}

async fn a_failure_does_not_fall_through(eco: Eco) {
    let (private, public, mirror) = two(eco, "").await;
    let mut outages = vec![
        Script::status(500),
        Script::status(403),
        Script::status(404).header("x-amzn-waf-reason", "geo"),
    ];
    outages.extend(Script::ingress_404s());
    for outage in outages {
        private.outage(Some(outage));
        mirror.advance(PAST_TTL);
        assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap_err().status, 502);
    }
    assert!(public.files.asked().is_empty());
}

async fn on_error_next_takes_an_equal_source(eco: Eco) {
    let (private, _public, mirror) = two(eco, "on_error: next").await;
    private.outage(Some(Script::status(500)));
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"public");
    // The one that failed may have it, so this is no 404.
    assert_eq!(mirror.install(eco, "other", "1.0.0").await.unwrap_err().status, 502);
}

async fn owns_stops_the_walk(eco: Eco) {
    let glob = eco.reference("de*").rsplit_once(':').unwrap().1.replace(&format!("{HOST}/"), "");
    let (private, public, mirror) = two(eco, &format!("on_error: next, owns: ['{glob}']")).await;
    mirror.install(eco, "demo", "1.0.0").await.unwrap_err().assert_error(404, "not_found", "owns");
    assert!(mirror.versions(eco, "demo").await.unwrap_or_default().is_empty());
    private.outage(Some(Script::status(500)));
    mirror.advance(PAST_TTL);
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap_err().status, 502);
    assert!(public.files.asked().is_empty());
}

async fn a_stored_404_keeps_the_walk_the_same_in_an_outage(eco: Eco) {
    let (private, public, mirror) = two(eco, "").await;
    mirror.versions(eco, "demo").await.unwrap();
    mirror.install(eco, "demo", "1.0.0").await.unwrap();
    private.stop();
    public.stop();
    mirror.advance(DAY);
    let mirror = mirror.restart().await;
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0", "9.0.0"]);
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"public");
}

async fn a_pinned_name_never_falls_through(eco: Eco) {
    let (private, public, mirror) = two(eco, "").await;
    private.publish(eco, "demo", "1.0.0", "private");
    mirror.install(eco, "demo", "1.0.0").await.unwrap();
    // As a private registry answers an expired token.
    private.withdraw(eco, "demo", "1.0.0");
    mirror.advance(PAST_TTL);
    assert_eq!(mirror.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
    assert_eq!(mirror.install(eco, "demo", "1.0.0").await.unwrap(), b"private");
    assert!(public.files.asked().is_empty());
}

async fn a_context_sees_only_its_own_upstreams(eco: Eco) {
    let (team, common) = (Registry::start().await, Registry::start().await);
    team.publish(eco, "secret", "1.0.0", "the team's");
    common.publish(eco, "demo", "1.0.0", "common");
    let (own, default) = (team.lists(""), common.lists(""));
    let config = format!(
        "contexts: {{default: {{{default}}}, a: {{hosts: [A.mirror.test], {own}}}, alone: {{inherit: false, {own}}}, b: }}"
    );
    let mirror = Mirror::start(&config).await;
    for (context, name, status) in [
        ("a", "secret", 200),
        ("a", "demo", 200),
        ("alone", "secret", 200),
        // At a 404, cozy-stack would ask the default context.
        ("alone", "demo", if eco == Eco::Cozy { 410 } else { 404 }),
        ("b", "secret", 404),
        ("b", "demo", 200),
        ("default", "secret", 404),
    ] {
        assert_eq!(
            mirror
                .context(context)
                .install(eco, name, "1.0.0")
                .await
                .map_or_else(|got| got.status, |_| 200),
            status,
            "{name} in {context}"
        );
    }
    let by_host = mirror.with("host", "a.mirror.test:8080");
    let path = match eco {
        Eco::Git => client::list_path(eco, "secret"),
        _ => {
            let url = by_host.locate(eco, "secret", "1.0.0").await.unwrap().url;
            url.strip_prefix("http://a.mirror.test:8080").unwrap().to_owned()
        }
    };
    assert_eq!((by_host.get(&path).await.status, mirror.get(&path).await.status), (200, 404));
    mirror.context("nobody").versions(eco, "demo").await.unwrap_err().assert_error(
        404,
        "not_found",
        "no context `nobody`",
    );
}

async fn a_sidecar_fills_through_its_parent(eco: Eco) {
    let registry = Registry::start().await;
    let published = registry.publish(eco, "demo", "1.0.0", noise(1, 300_000));
    let config = format!(
        "contexts: {{team: {{{}}}}}\nauth: {{tokens: [{{name: sidecar, token: s3cret, contexts: [team]}}]}}",
        registry.lists("")
    );
    let mut parent = Mirror::start(&config).await;
    let sidecar = Mirror::start(&format!(
        "parent: {{url: '{}/c/team', auth: {{bearer: s3cret}}}}",
        parent.base
    ))
    .await;

    assert_eq!(sidecar.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
    let url = sidecar.locate(eco, "demo", "1.0.0").await.unwrap().url;
    assert!(url.starts_with(&sidecar.base));
    assert_eq!(sidecar.send(Method::HEAD, &url, "").await.status, 200);
    let archive = sidecar.download(eco, "demo", "1.0.0").await.unwrap();
    assert_eq!(
        parent.context("team").bearer("s3cret").download(eco, "demo", "1.0.0").await.unwrap(),
        archive
    );
    assert_eq!(
        (
            registry.files.hits(&published.path),
            parent.stored("pins").len(),
            sidecar.stored("pins").len()
        ),
        (1, 1, 1)
    );
    if matches!(eco.kind(), Eco::Provider | Eco::Celerity) {
        assert_eq!(
            sidecar.cli.ok(&["ls", "--json"]).await.json()[0]["signers"][0],
            registry.key.fingerprint()
        );
    }

    // Both tiers have the list cached, and both recheck it.
    registry.publish(eco, "demo", "1.1.0", "two");
    assert_eq!(sidecar.install(eco, "demo", "1.1.0").await.unwrap(), b"two");
    assert_eq!(sidecar.install(eco, "other", "1.0.0").await.unwrap_err().status, 404);

    parent.stop().await;
    assert_eq!(sidecar.download(eco, "demo", "1.0.0").await.unwrap(), archive);
}

async fn a_loop_of_parents_is_detected(eco: Eco) {
    let first = Mirror::start("contexts: {}").await;
    let second = Mirror::start(&format!("parent: {}", first.base)).await;
    first.reload_with(&format!("parent: {}", second.base)).await;
    first.versions(eco, "demo").await.unwrap_err().assert_error(502, "loop_detected", "come back");
}
