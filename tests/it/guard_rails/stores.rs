//! Commands that look at a store, and those that shrink it.

use super::*;
use crate::support::s3::S3;

#[tokio::test]
async fn commands_that_add_nothing_create_no_store() {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    for store in [String::new(), s3.config("")] {
        let cli = Cli::new(&(store + &registry.config("")));
        for (command, code) in [
            (&["verify"][..], 1),
            (&["ls"], 0),
            (&["gc"], 0),
            (&["explain", "cozy:demo"], 0),
            (&["purge", "cozy:*"], 1),
            (&["export", "--output", "all.tar"], 1),
        ] {
            assert_has(cli.run(command).await.expect(code).err, "there is no store at");
            assert!(!cli.path("data").exists(), "{command:?}");
        }
    }
    assert!(s3.take_requests().iter().all(|request| !request.starts_with("PUT")));
}

#[tokio::test]
async fn ls_export_and_import_say_what_is_denied() {
    for eco in all_kinds() {
        let registry = Registry::start().await;
        registry.publish(eco, "demo", "1.0.0", "one");
        let release = format!("{}@1.0.0", eco.reference("demo"));
        let cli = Cli::new(&registry.config(""));
        cli.ok(&["prefetch", &release, "--platform", "linux_amd64"]).await;
        assert!(!cli.ok(&["ls"]).await.all().contains("denied"), "{eco:?}");

        let denying = with_policy(&registry, &format!("deny: ['{release}']"));
        cli.configure(&denying);
        assert_has(cli.ok(&["ls"]).await.out, "kept, denied");
        assert_has(cli.ok(&["ls", "--json"]).await.out, "is denied by the rule");
        assert_has(cli.ok(&["export", "--output", "all.tar"]).await.err, "is denied by the rule");
        let imported =
            Cli::new(&denying).ok(&["import", cli.path("all.tar").to_str().unwrap()]).await;
        assert_has(imported.err, "is denied by the rule");
    }
}
