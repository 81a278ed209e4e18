//! Sources that go past the mirror are named and counted.

use crate::support::*;

async fn project_with_an_archive() -> (Registry, Cli) {
    let registry = Registry::start().await;
    registry.publish(Eco::Module, "vpc", "1.0.0", "one");
    let cli = Cli::new(&registry.config(""));
    cli.write("infra/main.tf", format!("module \"a\" {{ source = \"{HOST}/acme/vpc/aws\" }}"));
    cli.write(
        "infra/archive.tf",
        "module \"b\" { source = \"https://me:SECRET@files.test/m.zip?Signature=SECRET\" }",
    );
    (registry, cli)
}

#[tokio::test]
async fn both_commands_name_and_count_it_without_its_secrets() {
    let (_registry, cli) = project_with_an_archive().await;
    for command in [&["prefetch", "infra"][..], &["export", "--output", "b.tar", "infra"]] {
        let ran = cli.ok(command).await;
        assert!(ran.out.ends_with(" 1 not mirrored.\n"), "{ran:?}");
        assert_has(
            &ran.err,
            "infra/archive.tf: `https://***@files.test/m.zip?***` is not mirrored",
        );

        let as_json = cli.ok(&[command, &["--json"]].concat()).await;
        assert!(!format!("{ran:?}{as_json:?}").contains("SECRET"), "{ran:?}{as_json:?}");
        let report = as_json.json();
        assert_eq!(report["not_mirrored"][0]["file"], "infra/archive.tf");
        assert_has(
            report["warnings"][0].as_str().unwrap(),
            report["not_mirrored"][0]["remedy"].as_str().unwrap(),
        );
    }
}

#[tokio::test]
async fn strict_makes_it_a_failure() {
    let (_registry, cli) = project_with_an_archive().await;
    let prefetch = ["prefetch", "--strict", "infra"];
    let export = ["export", "--strict", "--output", "b.tar", "infra"];
    assert_has(cli.run(&prefetch).await.expect(1).out, "Downloaded 1 file");
    assert_has(cli.run(&export).await.expect(1).out, "incomplete; 1 not mirrored.");
    assert!(!cli.path("b.tar").exists());

    cli.write("infra/archive.tf", "");
    cli.ok(&prefetch).await;
    cli.ok(&export).await;
}
