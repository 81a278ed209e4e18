//! One `data_dir` that several accounts use. These tests need root, to act as other users.

use std::fs::Permissions;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use tokio::process::Command;

use super::tool;
use crate::linking::World;
use crate::support::process::{Ran, binary, finish};
use crate::support::s3::S3;
use crate::support::*;

const GROUP: u32 = 5000;
const ROOT: u32 = 0;
const ALICE: u32 = 1001;
const BOB: u32 = 1002;

/// A provider in the projects `a` to `d`, a repository, and a `data_dir` with this owner and mode.
async fn world(config: &str, owner: u32, mode: u32) -> World {
    let world = World::new(config).await;
    world.registry.publish(Eco::Git, "net", "1.0.0", "net");
    let cli = &world.cli;
    tool(cli, "chmod", &["-R", "a+rwX", "."]).await.expect(0);
    // Other users may have no way into the folder that the binary was built in.
    tool(cli, "install", &[binary(), "plugmirror"]).await.expect(0);
    std::fs::create_dir(cli.path("data")).unwrap();
    chown(cli.path("data"), Some(owner), Some(GROUP)).unwrap();
    std::fs::set_permissions(cli.path("data"), Permissions::from_mode(mode)).unwrap();
    world
}

/// The binary as `user`, with a umask that shares nothing.
fn command(cli: &Cli, user: u32, arguments: &[&str]) -> Command {
    let mut command = cli.program("sh");
    command.args(["-c", "umask 077; exec ./plugmirror \"$@\"", "sh"]).args(arguments);
    command.uid(user).gid(if user == ROOT { 0 } else { GROUP });
    command
}

async fn run(cli: &Cli, user: u32, arguments: &[&str]) -> Ran {
    finish(&mut command(cli, user, arguments)).await
}

async fn init(world: &World, user: u32, root: &str) {
    run(&world.cli, user, &["exec", "--", "terraform", &format!("-chdir={root}"), "init"])
        .await
        .expect(0);
    assert!(world.has(root));
}

#[tokio::test]
#[ignore = "needs root"]
async fn root_leaves_all_of_a_store_to_its_owner() {
    let s3 = S3::start().await;
    for store in [String::new(), s3.config("")] {
        let world = world(&store, ALICE, 0o750).await;
        let (cli, registry) = (&world.cli, &world.registry);
        for eco in Eco::KINDS.into_iter().chain([Eco::Git]) {
            registry.publish(eco, "first", "1.0.0", "one");
            let release = format!("{}@1.0.0", eco.reference("first"));
            run(cli, ROOT, &["prefetch", &release, "--platform", "linux_amd64"]).await.expect(0);
        }
        init(&world, ROOT, "a").await;
        run(cli, ROOT, &["export", "--output", "all.tar"]).await.expect(0);
        run(cli, ROOT, &["purge", "cozy:first"]).await.expect(0);
        for arguments in [&["import", "all.tar"][..], &["verify", "--repair"], &["gc"]] {
            run(cli, ROOT, arguments).await.expect(0);
        }
        cli.launch(command(cli, ROOT, &["serve", "--https", "127.0.0.1:0"])).await.stop().await;
        assert_eq!(run(cli, ROOT, &["exec", "--", "id", "-u"]).await.out, "0\n");
        let others = ["data", "!", "-uid", "1001", "-o", "!", "-gid", "5000"];
        assert_eq!(tool(cli, "find", &others).await.expect(0).out, "");
        assert_eq!(cli.path("data/tls/ca.key").metadata().unwrap().mode() & 0o777, 0o600);

        registry.publish(Eco::Cozy, "first", "2.0.0", "two");
        run(cli, ALICE, &["purge", "cozy:first"]).await.expect(0);
        run(cli, ALICE, &["prefetch", "cozy:first@2.0.0"]).await.expect(0);
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn each_member_of_a_group_can_add_and_remove_what_another_has_begun() {
    for mode in [0o2770, 0o770] {
        let world = world("", ROOT, mode).await;
        let cli = &world.cli;
        init(&world, ALICE, "a").await;
        for (user, version) in [(ALICE, "1.0.0"), (BOB, "2.0.0")] {
            world.registry.publish(Eco::Cozy, "app", version, version);
            let app = format!("cozy:app@{version}");
            run(cli, user, &["prefetch", &app, &Eco::Git.reference("net")]).await.expect(0);
        }
        run(cli, BOB, &["purge", "--unused-for", "0s"]).await.expect(0);
        assert!(files_under(&cli.store().join("files")).is_empty() && !world.copy().exists());
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn root_leaves_the_temporary_folders_of_other_users_alone() {
    let cli = Cli::new("contexts: {}");
    let lock = cli.write("tmp/plugmirror-others/.plugmirror-lock", "");
    chown(lock.parent().unwrap(), Some(ALICE), None).unwrap();
    cli.with("TMPDIR", cli.path("tmp")).ok(&["gc"]).await;
    assert!(lock.exists());
}

#[tokio::test]
#[ignore = "needs root"]
async fn any_members_pull_counts_as_a_use() {
    let world = world("", ROOT, 0o2770).await;
    let (cli, repository) = (&world.cli, Eco::Git.reference("net"));
    run(cli, ALICE, &["prefetch", &repository]).await.expect(0);
    init(&world, ALICE, "a").await;
    let unused = async || {
        let rehearsal = ["purge", "--unused-for", "90d", "--dry-run", "--json"];
        run(cli, ALICE, &rehearsal).await.expect(0).json()["freed"] != 0
    };
    // The third user has to replace the markers of the second.
    for (user, root) in [(BOB, "b"), (1003, "c")] {
        for file in ["files", "used"].iter().flat_map(|area| files_under(&cli.store().join(area))) {
            std::fs::File::open(file).unwrap().set_modified(time::now() - DAY * 100).unwrap();
        }
        assert!(unused().await);
        run(cli, user, &["exec", "--", "terraform", &format!("-chdir={root}"), "init"])
            .await
            .expect(0);
        let serving = cli.launch(command(cli, user, &["serve"])).await;
        serving.client.install(Eco::Git, "net", "1.0.0").await.unwrap();
        serving.stop().await;
        assert!(!unused().await);
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn gc_reports_only_the_space_that_it_frees() {
    let world = world("", ROOT, 0o2770).await;
    let cli = &world.cli;
    init(&world, ALICE, "a").await;
    // There is room for the zip, and none for its unpacked copy.
    cli.configure(&format!("store: {{max_size: 500kB}}\n{}", world.registry.config("")));
    let tree = world.copy().parent().unwrap().to_owned();
    for (mode, freed) in [(0o755, 0), (0o775, 400_000)] {
        std::fs::set_permissions(&tree, Permissions::from_mode(mode)).unwrap();
        for gc in [&["gc", "--json", "--dry-run"][..], &["gc", "--json"]] {
            let report = run(cli, BOB, gc).await.expect(0).json();
            let leftovers = report["leftovers"].as_array().unwrap().iter();
            assert_eq!(leftovers.map(|it| it["size"].as_u64().unwrap()).sum::<u64>(), freed);
            assert_eq!(report["size"].as_u64().unwrap() > 500_000, freed == 0);
        }
        assert_eq!(tree.with_file_name("contents.json").exists(), freed == 0);
        assert_eq!(world.copy().exists(), freed == 0);
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_user_who_may_only_read_gets_all_that_is_held() {
    let s3 = S3::start().await;
    for store in [String::new(), s3.config("")] {
        let world = world(&store, ROOT, 0o755).await;
        let cli = &world.cli;
        cli.ok(&["prefetch", &Eco::Git.reference("net")]).await;
        // This user cannot create a tier either.
        std::fs::remove_dir_all(cli.path("data/tier")).ok();
        let script = format!(
            "git clone -q --no-checkout https://{HOST}/acme/net.git a/net; git -C a/net show v1.0.0:payload"
        );
        let ran = run(cli, BOB, &["exec", "--offline", "--", "sh", "-ec", &script]).await.expect(0);
        assert_eq!((ran.out.as_str(), ran.err.as_str()), ("net", ""));
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn one_folder_of_roots_makes_the_service_unready() {
    let world = world("", ALICE, 0o755).await;
    let cli = &world.cli;
    init(&world, ALICE, "a").await;
    let pin = files_under(&cli.store().join("pins")).remove(0);
    for folder in pin.ancestors().skip(1).take_while(|folder| *folder != cli.store()) {
        chown(folder, Some(ROOT), None).unwrap();
        let serving = cli.launch(command(cli, ALICE, &["serve"])).await;
        let named = format!("cannot write in {}:", folder.display());
        serving.admin.get("/readyz").await.assert_error(503, "store_unavailable", &named);
        assert_has(serving.stop().await, &named);
        for user in [ALICE, ROOT] {
            assert_has(run(cli, user, &["check-config", "--probe"]).await.expect(1).out, &named);
        }
        chown(folder, Some(ALICE), None).unwrap();
    }
    run(cli, ROOT, &["check-config", "--probe"]).await.expect(0);
}
