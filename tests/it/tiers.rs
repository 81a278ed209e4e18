//! What a child mirror must take over from its parent, in every ecosystem.

use crate::support::*;

#[tokio::test]
async fn a_name_that_the_parent_reserves_is_not_taken_from_a_later_upstream() {
    let (private, public) = (Registry::start().await, Registry::start().await);
    for eco in [Eco::Provider, Eco::Module, Eco::Celerity, Eco::Cozy, Eco::Influxdb] {
        private.publish(eco, "other", "1.0.0", "private");
        for name in ["secret", "open"] {
            public.publish(eco, name, "1.0.0", "public");
        }
        let owning = private.upstream(eco, &format!("owns: ['{}']", eco.reference("secret")));
        let parent =
            Mirror::start(&format!("contexts: {{default: {{{}: [{owning}]}}}}", eco.key())).await;
        let contexts =
            format!("team: {{parent: '{}'}}, default: {{{}}}", parent.base, public.lists(""));
        let child = Mirror::start(&format!("contexts: {{{contexts}}}")).await;
        let team = child.context("team");
        assert_eq!(team.install(eco, "open", "1.0.0").await.unwrap(), b"public");
        let path = match eco {
            Eco::Influxdb => "/influxdb/artifacts/secret-1.0.0.tar.gz".to_owned(),
            _ => client::offer_path(eco, "secret", "1.0.0"),
        };
        assert_has(team.get(&path).await.text(), "`owns` the name");
        assert!(team.versions(eco, "secret").await.unwrap_or_default().is_empty());
    }
}

#[tokio::test]
async fn a_child_downloads_from_the_address_at_which_it_reaches_its_parent() {
    let (registry, public) = (Registry::start().await, Origin::start().await);
    for eco in Eco::KINDS {
        registry.publish(eco, "demo", "1.0.0", "one");
    }
    for (auth, login, prefix) in
        [("", "", ""), ("auth: {tokens: [{name: a, token: t}]}", ":t@", "/terraform")]
    {
        let config = format!("public_url: {}{prefix}\n{auth}\n{}", public.url, registry.config(""));
        let parent = Mirror::start(&config).await;
        let address = parent.base.replace("://", &format!("://{login}"));
        let child = Mirror::start(&format!("parent: {address}")).await;
        for eco in Eco::KINDS {
            assert_eq!(child.install(eco, "demo", "1.0.0").await.unwrap(), b"one", "{eco:?}");
        }
    }
    assert_eq!(public.connections(), 0);
}

#[tokio::test]
async fn a_reservation_that_came_later_holds_through_a_restart_in_the_parents_outage() {
    let (private, public, eco) = (Registry::start().await, Registry::start().await, Eco::Celerity);
    private.publish(eco, "other", "1.0.0", "private");
    public.publish(eco, "secret", "1.0.0", "public");
    let mut parent = Mirror::start(&private.config("")).await;
    let contexts =
        format!("team: {{parent: '{}'}}, default: {{{}}}", parent.base, public.lists(""));
    let child = Mirror::start(&format!("contexts: {{{contexts}}}")).await;
    child.context("team").versions(eco, "secret").await.unwrap();
    let owning = private.upstream(eco, "owns: [acme/secret]");
    parent.reload_with(&format!("contexts: {{default: {{celerity: [{owning}]}}}}")).await;
    child.advance(PAST_TTL);
    assert_eq!(child.context("team").versions(eco, "secret").await.unwrap_err().status, 404);
    parent.stop().await;
    child.restart().await.context("team").versions(eco, "secret").await.unwrap_err();
}
