//! The mirror's token in a URL's path, as the printed `host` blocks have it.

use crate::support::client::list_path;
use crate::support::*;

const TOKEN: &str = "/s3cret//token+=";

async fn mirror() -> (Registry, Mirror) {
    let registry = Registry::start().await;
    for eco in [Eco::Provider, Eco::Module, Eco::Cozy] {
        registry.publish(eco, "demo", "1.0.0", "one");
    }
    let auth = format!("auth: {{tokens: [{{name: ci, token: '{TOKEN}'}}]}}");
    let contexts = format!("contexts: {{team: {{}}, default: {{{}}}}}", registry.lists(""));
    let mirror = Mirror::start(&format!("{auth}\n{contexts}")).await;
    (registry, mirror)
}

/// What `client-config` prints before `/terraform/providers/`.
async fn printed_base(mirror: &Mirror, flags: &[&str]) -> String {
    let command = [&["client-config", "terraform", "--url", &mirror.base], flags].concat();
    let printed = mirror.cli.ok(&command).await.out;
    assert!(!printed.contains("credentials") && !printed.contains("s3cret"), "{printed}");
    let before = printed.split_once("/terraform/providers/").unwrap().0;
    before.rsplit('"').next().unwrap().to_owned()
}

#[tokio::test]
async fn the_printed_urls_open_terraforms_routes_beside_the_users_own_token() {
    let (registry, mirror) = mirror().await;
    let base = printed_base(&mirror, &[]).await.replace("YOUR_MIRROR_TOKEN", TOKEN);
    let client = Client::new(&base).bearer("for-the-runs-platform");
    for eco in [Eco::Provider, Eco::Module] {
        assert!(!client.locate(eco, "demo", "1.0.0").await.unwrap().url.contains("s3cret"));
        assert_eq!(client.install(eco, "demo", "1.0.0").await.unwrap(), b"one");
    }
    let (provider, app) = (list_path(Eco::Provider, "demo"), list_path(Eco::Cozy, "demo"));
    for other in [&app, "/"] {
        client.get(other).await.assert_error(401, "unauthenticated", "no token in its path");
    }
    let team = Client::new(&base.replace("/~token/", "/c/team/~token/"));
    team.get(&provider).await.assert_error(403, "wrong_context", "`ci`");
    let wrong = Client::new(&base.replace("token+=", "other")).bearer(TOKEN);
    assert_eq!(wrong.get(&provider).await.status, 401);
    let unended = mirror.bearer(TOKEN).get(&format!("/~token/{TOKEN}{provider}")).await;
    unended.assert_error(404, "not_found", "/~token/…");

    let said = logs() + &mirror.admin.get("/metrics").await.text();
    assert!(said.contains("/~token/…/~/terraform/") && !said.contains("s3cret"), "{said}");
    assert!(registry.api.asked().iter().all(|asked| asked.header("authorization").is_none()));
}

#[tokio::test]
async fn a_narrowed_token_works_only_in_the_path_and_ends_with_its_token() {
    let (registry, mirror) = mirror().await;
    let base = printed_base(&mirror, &["--token-name", "ci"]).await;
    let (client, list) = (Client::new(&base), list_path(Eco::Provider, "demo"));
    assert_eq!(client.install(Eco::Provider, "demo", "1.0.0").await.unwrap(), b"one");
    let narrowed = base.rsplit('/').nth(1).unwrap();
    assert_eq!(mirror.bearer(narrowed).get(&list).await.status, 401);
    for flags in [["nobody", "--context=default"], ["ci", "--context=team"]] {
        let command = [&["client-config", "terraform", "--token-name"][..], &flags].concat();
        assert_has(mirror.cli.run(&command).await.expect(2).err, "has no token");
    }

    let others = "auth: {tokens: [{name: ci, token: another}]}";
    mirror.reload_with(&format!("{others}\n{}", registry.config(""))).await;
    assert_eq!(client.get(&list).await.status, 401);
}
