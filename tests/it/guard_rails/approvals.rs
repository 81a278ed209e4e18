//! `policy.approve`.

use super::*;

#[tokio::test]
async fn one_young_version_is_let_through_unless_it_is_denied() {
    for eco in all_kinds() {
        let mut registry = Registry::start().await;
        registry.publish(eco, "demo", "1.0.0", "old");
        let urgent = format!("{}@1.0.1", eco.reference("demo"));
        let policy = format!("min_age: 7d, approve: ['{urgent}']");
        let mirror = Mirror::start(&with_policy(&registry, &policy)).await;
        mirror.versions(eco, "demo").await.unwrap();
        registry.date = time::now();
        registry.publish(eco, "demo", "1.0.1", "urgent");
        registry.publish(eco, "demo", "1.1.0", "young");
        mirror.advance(PAST_TTL);

        let listed = mirror.versions(eco, "demo").await.unwrap();
        let has = |version: &str| listed.iter().any(|one| one == version);
        assert!(has("1.0.1") && !has("1.1.0"), "{eco:?}: {listed:?}");
        assert_eq!(mirror.install(eco, "demo", "1.0.1").await.unwrap(), b"urgent", "{eco:?}");
        assert!(mirror.install(eco, "demo", "1.1.0").await.is_err(), "{eco:?}");

        mirror.reload_with(&with_policy(&registry, &format!("{policy}, deny: ['{urgent}']"))).await;
        assert!(mirror.install(eco, "demo", "1.0.1").await.is_err(), "{eco:?}");
    }
}
