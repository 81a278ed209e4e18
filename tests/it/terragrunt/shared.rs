//! The set-up that `client-config terragrunt` prints for a shared mirror.

use super::*;

async fn printed(cli: &Cli, url: &str) -> process::Ran {
    cli.ok(&["client-config", "terragrunt", "--offline", "--url", url]).await
}

#[tokio::test]
async fn the_set_up_has_what_terragrunt_reads_and_is_one_valid_file() {
    let registry = Registry::start().await;
    let auth = "auth: {tokens: [{name: ci, token: secret-token}]}";
    let lists = format!(
        "terraform: [{}], git: [{{url: '{}', serves: [git.test]}}]",
        registry.upstream(Eco::Module, ""),
        registry.api.url
    );
    let cli = Cli::new(&format!("{auth}\ncontexts: {{default: {{{lists}}}}}"));
    let ran = printed(&cli, "https://mirror.test:8443").await;
    assert_has(&ran.out, "\nexport TG_TF_DEFAULT_REGISTRY_HOST='mirror.test:8443'\n");
    assert!(ran.err.is_empty() && !ran.out.contains("secret-token"), "{ran:?}");
    let git = cli
        .ok(&["client-config", "git", "--offline", "--url", "https://mirror.test:8443"])
        .await
        .out;
    assert!(git.contains("git.test") && ran.out.contains(&git), "{ran:?}");
    let file = hcl::parse(&ran.out).unwrap();
    let title =
        |block: &hcl::Block| format!("{} {}", block.identifier(), block.labels()[0].as_str());
    assert_eq!(
        file.blocks().map(title).collect::<Vec<_>>(),
        ["host registry.test", "credentials mirror.test"]
    );
}

#[tokio::test]
async fn the_set_up_says_what_it_cannot_cover() {
    let registry = Registry::start().await;
    let cli = Cli::new(&registry.config(""));
    for (url, why) in
        [("http://mirror.test", "its https address"), ("https://mirror.test/a", "no path")]
    {
        let out = printed(&cli, url).await.out;
        assert!(
            out.contains(why) && !out.contains("export") && !out.contains("credentials \""),
            "{out}"
        );
        assert_has(out, "`tfr://HOST/` source that names its registry goes past");
    }
}
