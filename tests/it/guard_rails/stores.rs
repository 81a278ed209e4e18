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

#[tokio::test]
async fn purge_drops_what_nobody_has_used_after_a_rehearsal() {
    for eco in all_kinds() {
        let registry = Registry::start().await;
        let cli = Cli::new(&registry.config(""));
        for name in ["used", "idle"] {
            registry.publish(eco, name, "1.0.0", name);
            let release = format!("{}@1.0.0", eco.reference(name));
            cli.ok(&["prefetch", &release, "--platform", "linux_amd64"]).await;
        }
        for file in files_under(&cli.store().join("files")) {
            let long_ago = time::now() - DAY * 100;
            std::fs::File::open(file).unwrap().set_modified(long_ago).unwrap();
        }
        let mirror = Mirror::over(cli.clone(), plugmirror::Clock::frozen()).await;
        mirror.install(eco, "used", "1.0.0").await.unwrap();
        cli.ok(&["verify"]).await;

        let rehearsed =
            cli.ok(&["purge", "--unused-for", "90d", "--dry-run", "--json"]).await.json();
        assert_has(cli.ok(&["ls"]).await.out, "idle");
        let done = cli.ok(&["purge", "--unused-for", "90d", "--json"]).await.json();
        assert!(
            done["freed"] != 0
                && done["freed"] == rehearsed["freed"]
                && done["purged"] == rehearsed["purged"]
        );
        let left = cli.ok(&["ls"]).await.out;
        assert!(left.contains("used") && !left.contains("idle"), "{eco:?}: {left}");
    }
}

#[tokio::test]
async fn an_uncapped_bucket_does_not_pretend_to_know_its_uses() {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    registry.publish(Eco::Cozy, "demo", "1.0.0", "one");
    let cli = Cli::new(&(s3.config("") + &registry.config("")));
    cli.ok(&["prefetch", "cozy:demo"]).await;
    assert_has(cli.run(&["purge", "--unused-for", "0s"]).await.expect(1).err, "`store.max_size`");
}

#[tokio::test]
async fn on_a_terminal_purge_asks_before_several_releases_go() {
    use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
    let registry = Registry::start().await;
    let cli = Cli::new(&registry.config(""));
    for name in ["one", "two"] {
        registry.publish(Eco::Cozy, name, "1.0.0", name);
        cli.ok(&["prefetch", &format!("cozy:{name}")]).await;
    }
    for (answer, code, left) in [("\n", 1, "2 files held"), ("Y\n", 0, "Nothing is held")] {
        let keyboard = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
        grantpt(&keyboard).and(unlockpt(&keyboard)).unwrap();
        let flags = rustix::fs::OFlags::RDWR | rustix::fs::OFlags::NOCTTY;
        let terminal = rustix::fs::open(ptsname(&keyboard, []).unwrap(), flags, 0.into()).unwrap();
        rustix::io::write(&keyboard, answer.as_bytes()).unwrap();
        let ran = process::finish(cli.command(&["purge", "cozy:*"]).stdin(terminal)).await;
        assert_has(ran.expect(code).err, "Purge these 2 releases");
        assert_has(cli.ok(&["ls"]).await.out, left);
    }
}
