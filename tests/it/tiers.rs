//! What a child mirror must take over from its parent, in every ecosystem.

use crate::support::*;

#[tokio::test]
async fn a_name_that_the_parent_reserves_is_not_taken_from_a_later_upstream() {
    let (private, public) = (Registry::start().await, Registry::start().await);
    for eco in [Eco::Provider, Eco::Module, Eco::Celerity, Eco::Cozy] {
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
        assert_has(
            team.install(eco, "secret", "1.0.0").await.unwrap_err().text(),
            "`owns` the name",
        );
    }
}
