//! Projects that call modules.

use super::*;

/// Module `outer` is in git, in a subfolder, and calls `inner`, which needs the provider.
pub async fn nested_modules() -> (Registry, GitServer, String) {
    let (registry, git) = (demo().await, GitServer::start().await);
    let call = |name: &str| {
        format!(
            "module \"{name}\" {{\n  source  = \"{HOST}/acme/{name}/aws\"\n  version = \"~> 1.0\"\n}}\n"
        )
    };
    git.commit(
        "outer",
        "v1",
        &[
            ("main.tf", "the root is not the module"),
            ("modules/a/main.tf", "module \"b\" {\n  source = \"../b\"\n}\n"),
            ("modules/b/main.tf", &call("inner")),
        ],
    );
    registry.publish_module(
        "outer",
        "1.0.0",
        &format!("git::{}//modules/a?ref=v1", git.url("outer")),
    );
    registry.files.set(
        "/inner",
        Script::bytes(tar_gz(&[("wrapper/main.tf", requires(">= 1.0").as_bytes())])),
    );
    registry.publish_module("inner", "1.0.0", "unused");
    registry.api.set(
        &Eco::Module.offer_path("inner", "1.0.0"),
        Script::json(
            &json!({"location": format!("{}/inner//*?archive=tar.gz", registry.files.url)}),
        ),
    );
    (registry, git, call("outer"))
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn nested_modules_initialise_with_origin_and_git_stopped() {
    let (registry, git, main) = nested_modules().await;
    let mut mirror = Mirror::start(&registry.config("")).await;
    for _ in ["cold", "with both stopped"] {
        let said = User::of(&mirror, "terraform", &main).await.init().await.expect(0).out;
        assert!(
            said.contains("outer/modules/a")
                && said.contains("outer.b.inner")
                && said.contains("acme/demo v1.0.0"),
            "{said}"
        );
        registry.stop();
        git.origin.stop();
        mirror.advance(PAST_TTL);
        mirror = mirror.restart().await;
    }
}

#[tokio::test]
#[ignore = "run by tests/interop.sh"]
async fn a_project_crosses_an_air_gap() {
    let (registry, git, main) = nested_modules().await;
    let (outside, inside) = (Cli::new(&registry.config("")), Cli::new(&registry.config("")));
    outside.write("main.tf", &main);
    outside.ok(&["prefetch", "."]).await;
    outside.ok(&["export", "--output", "bundle.tar", "."]).await;
    registry.publish(Eco::Provider, "demo", "1.1.0", "newer");
    inside.ok(&["import", outside.path("bundle.tar").to_str().unwrap()]).await;
    registry.forget_requests();
    git.origin.forget_requests();
    assert_has(
        User::new("", &main).exec(&inside, &["--offline"]).await.expect(0).out,
        "acme/demo v1.0.0",
    );
    assert_has(
        User::new("", &requires("1.1.0")).exec(&inside, &["--offline"]).await.expect(1).err,
        format!("does not hold:\n  terraform:{HOST}/acme/demo@1.1.0"),
    );
    assert_eq!(
        registry.api.connections() + registry.files.connections() + git.origin.connections(),
        0
    );
    assert_has(User::new("", &main).exec(&inside, &[]).await.expect(0).out, "acme/demo v1.1.0");
}
