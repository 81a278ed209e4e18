//! `client-config --url`, on a machine that lacks the mirror's configuration.

use super::*;

fn laptop() -> Cli {
    Cli::new(
        "contexts: {default: {terraform: [{url: 'http://127.0.0.1:1', serves: [registry.terraform.io]}]}}",
    )
}

async fn central(registry: &Registry, auth: &str) -> Mirror {
    let team = format!("{{terraform: [{{url: '{}', serves: [team.test]}}]}}", registry.api.url);
    Mirror::start(&format!(
        "{auth}\ncontexts: {{default: {{{}}}, team: {team}, other: {{}}}}",
        registry.lists("")
    ))
    .await
}

#[tokio::test]
async fn it_prints_what_the_mirrors_own_configuration_would() {
    let registry = Registry::start().await;
    let (mirror, laptop) = (central(&registry, "").await, laptop());
    for kind in ["terraform", "terragrunt", "cozy", "influxdb", "bluelink"] {
        for context in ["default", "team"] {
            let command = ["client-config", kind, "--url", &mirror.base, "--context", context];
            let own = mirror.cli.with("PLUGMIRROR_OFFLINE", "1").ok(&command).await.out;
            let asked = laptop.ok(&command).await.out;
            // Only the mirror's own configuration has the URLs of its git upstreams.
            let start = |text: &str| text.split("For git sources").next().unwrap().to_owned();
            assert_eq!(start(&asked), start(&own), "{kind} {context}");
        }
    }
    assert_has(laptop.ok(&["client-config", "git", "--url", &mirror.base]).await.out, HOST);
    let unknown = ["client-config", "git", "--url", &mirror.base, "--context", "tean"];
    assert_has(laptop.run(&unknown).await.expect(1).err, "tean");
    assert!(!laptop.path("data").exists());
}

#[tokio::test]
async fn it_learns_that_a_token_is_needed_and_asks_with_one() {
    let registry = Registry::start().await;
    let auth = "auth: {tokens: [{name: ci, token: s3cret, contexts: [default, team]}]}";
    let (mirror, laptop) = (central(&registry, auth).await, laptop());
    let blind = laptop.ok(&["client-config", "terraform", "--url", &mirror.base]).await;
    assert!(
        blind.out.contains("YOUR_MIRROR_TOKEN") && blind.err.contains("needs a token"),
        "{blind:?}"
    );

    let url = |token: &str| mirror.base.replace("://", &format!("://:{token}@"));
    let known = laptop.ok(&["client-config", "terraform", "--url", &url("s3cret")]).await;
    assert!(
        known.out.contains(HOST)
            && known.out.contains("/~token/")
            && !known.all().contains("s3cret"),
        "{known:?}"
    );
    let stack = laptop.ok(&["client-config", "cozy", "--url", &url("s3cret")]).await.out;
    assert!(stack.contains("/c/team/") && !stack.contains("/c/other/"), "{stack}");
    let refused = laptop.run(&["client-config", "git", "--url", &url("wr0ng")]).await.expect(1);
    assert!(refused.err.contains("401") && !refused.err.contains("wr0ng"), "{refused:?}");
}

#[tokio::test]
async fn it_says_when_it_cannot_ask() {
    let not_a_mirror = Origin::start().await;
    for url in ["http://127.0.0.1:1", &not_a_mirror.url] {
        let ran = laptop().ok(&["client-config", "terraform", "--url", url]).await;
        assert!(
            ran.err.contains("cannot ask") && ran.out.contains("registry.terraform.io"),
            "{ran:?}"
        );
    }
}

#[tokio::test]
async fn a_token_for_one_context_leads_to_it_and_nothing_is_refused_on_the_way() {
    let registry = Registry::start().await;
    let auth = "auth: {tokens: [{name: one, token: for-one, contexts: [team]}, {name: two, token: for-two, contexts: [other, team]}]}";
    let (mirror, laptop) = (central(&registry, auth).await, laptop());
    laptop.write("plugmirror.yaml", "contexts: {}");
    let url = |token: &str| mirror.base.replace("://", &format!("://:{token}@"));
    for (cli, flags) in
        [(&laptop, ["--url", &url("for-one")]), (&mirror.cli, ["--token-name", "one"])]
    {
        let ran = cli.ok(&[&["client-config", "terraform"], &flags[..]].concat()).await;
        assert!(ran.out.contains("/c/team/") && ran.out.contains("team.test"), "{ran:?}");
        assert_eq!(ran.err, "");
    }
    assert!(!mirror.logs().contains("refusal"), "{}", mirror.logs());
    let ambiguous = laptop.run(&["client-config", "terraform", "--url", &url("for-two")]).await;
    assert_has(ambiguous.expect(1).err, "it opens `other`");
    let named = ["client-config", "git", "--url", &url("for-one"), "--context", "other"];
    assert_has(laptop.run(&named).await.expect(1).err, "it opens `team`");
}
