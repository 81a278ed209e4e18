//! Git hosts that treat git in their own way.

use super::*;

/// `x-access-token:secret`
const AS_PASSWORD: &str = "Basic eC1hY2Nlc3MtdG9rZW46c2VjcmV0";

#[tokio::test]
async fn a_host_that_knows_git_by_its_user_agent_is_asked_as_git() {
    let (registry, git) = (Registry::start().await, GitServer::start().await);
    git.commit("acme/demo", "v1.0.0", &[("payload", "one")]);
    git.origin.handle(|asked| {
        (!asked.header("user-agent")?.starts_with("git/")).then(|| Script::html(200))
    });
    registry.publish_module("demo", "1.0.0", &format!("git::{}/acme/demo", git.origin.url));
    let (modules, url) = (registry.upstream(Eco::Module, ""), &git.origin.url);
    let lists = format!("terraform: [{modules}], git: [{{url: '{url}', serves: [{HOST}]}}]");
    let mirror = Mirror::start(&format!("contexts: {{default: {{{lists}}}}}")).await;
    assert_eq!(mirror.install(Eco::Module, "demo", "1.0.0").await.unwrap(), b"one");
    assert_eq!(mirror.clone_payload("demo", "refs/tags/v1.0.0").await.unwrap(), b"one");
}

#[tokio::test]
async fn a_private_repository_tells_of_its_new_name_only_after_authentication() {
    let registry = Registry::start().await;
    for (minor, (status, login)) in
        [(401, ""), (404, ""), (401, "x-access-token:secret@")].into_iter().enumerate()
    {
        let git = GitServer::start().await;
        git.commit("new", "v1", &[("payload", "one")]);
        let moved = format!("{}/info/refs?service=git-upload-pack", git.url("new"));
        git.origin.handle(move |asked| match asked.header("authorization") {
            Some(AS_PASSWORD) => asked.path.starts_with("/old").then(|| Script::redirect(&moved)),
            _ => Some(Script::status(status).header("www-authenticate", "Basic realm=git")),
        });
        let (version, url) =
            (format!("1.{minor}.0"), git.url("old").replace("//", &format!("//{login}")));
        registry.publish_module("demo", &version, &format!("git::{url}"));
        let token = if login.is_empty() { "secret" } else { "other" };
        let keys = format!("auth: {{bearer: {token}}}, auth_hosts: ['{}']", git.origin.address);
        let mirror = Mirror::start(&registry.config(&keys)).await;
        assert_eq!(mirror.install(Eco::Module, "demo", &version).await.unwrap(), b"one");
    }
}
