//! A `data_dir` on a small file system that fills up. These tests need root, to mount it.

use std::path::PathBuf;

use super::tool;
use crate::linking::World;
use crate::support::s3::S3;
use crate::support::*;

/// A file system of 8 MiB on the data folder, until this is dropped.
struct SmallDisk(PathBuf);

impl SmallDisk {
    async fn mount(cli: &Cli) -> SmallDisk {
        std::fs::create_dir(cli.path("data")).unwrap();
        tool(cli, "mount", &["-t", "tmpfs", "-o", "size=8m", "none", "data"]).await.expect(0);
        SmallDisk(cli.path("data"))
    }

    /// Takes all the free space, but for `spare` bytes.
    fn fill(&self, spare: u64) {
        let path = self.0.join("filler");
        std::fs::write(&path, vec![1; 8 << 20]).unwrap_err();
        let filler = std::fs::File::options().write(true).open(path).unwrap();
        filler.set_len(filler.metadata().unwrap().len() - spare).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        std::process::Command::new("umount").arg("--lazy").arg(&self.0).status().ok();
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn unpacked_copies_give_way_to_a_download() {
    // Without a temporary folder, all the work has to be done on the full disk.
    for (spare, temporary) in [(0, "."), (50_000, "."), (0, "missing")] {
        for eco in [Eco::Provider, Eco::Module, Eco::Git] {
            let world = World::new("").await;
            let disk = SmallDisk::mount(&world.cli).await;
            world.cli.ok(&["exec", "--", "terraform", "-chdir=a", "init"]).await;
            assert!(world.copy().exists());
            disk.fill(spare);
            world.registry.publish(eco, "new", "1.0.0", noise(2, 70_000));
            let release = format!("{}@1.0.0", eco.reference("new"));
            let cli = world.cli.with("TMPDIR", world.cli.path(temporary));
            cli.ok(&["prefetch", &release, "--platform", "linux_amd64"]).await;
            assert!(!world.copy().exists() && world.has("a"), "{eco:?}");
            cli.ok(&["verify"]).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_tier_that_is_larger_than_its_disk_gives_way_too() {
    let (s3, registry) = (S3::start().await, Registry::start().await);
    let cli = Cli::new(&(s3.config("") + &registry.config("")));
    let _disk = SmallDisk::mount(&cli).await;
    for number in 0..4 {
        registry.publish(Eco::Cozy, &format!("app{number}"), "1.0.0", noise(number, 3 << 20));
        cli.ok(&["prefetch", &format!("cozy:app{number}")]).await;
    }
    assert_eq!(s3.stored("files").len(), 4);
}

#[tokio::test]
#[ignore = "needs root"]
async fn all_that_is_held_is_served_from_a_full_or_read_only_disk() {
    let s3 = S3::start().await;
    for store in [String::new(), s3.config("")] {
        let registry = Registry::start().await;
        let cli = Cli::new(&(store + &registry.config("")));
        let disk = SmallDisk::mount(&cli).await;
        let (mut held, payload) = (Vec::new(), noise(1, 100_000));
        for eco in Eco::KINDS.into_iter().chain([Eco::Git]) {
            registry.publish(eco, "demo", "1.0.0", &payload);
            held.push((eco, "demo"));
        }
        let location = format!("git::{}?ref=v1.0.0", registry.git.url("acme/demo"));
        registry.publish_module("from-git", "1.0.0", &location);
        held.push((Eco::Module, "from-git"));
        for &(eco, name) in &held {
            let release = format!("{}@1.0.0", eco.reference(name));
            cli.ok(&["prefetch", &release, "--platform", "linux_amd64"]).await;
        }
        // A new commit that cannot be stored must not cost the repository its held ones.
        registry.publish(Eco::Git, "demo", "2.0.0", noise(2, 100_000));
        // With a bucket, the files are then held only there.
        tool(&cli, "sh", &["-c", "rm -rf data/tier/*/files"]).await.expect(0);
        for (spare, options) in [(50_000, "remount,rw"), (0, "remount,rw"), (0, "remount,ro")] {
            disk.fill(spare);
            tool(&cli, "mount", &["-o", options, "data"]).await.expect(0);
            for offline in ["0", "1"] {
                let serving = cli.with("PLUGMIRROR_OFFLINE", offline).serve().await;
                for &(eco, name) in &held {
                    let got = serving.client.install(eco, name, "1.0.0").await;
                    assert!(got.is_ok_and(|got| got == payload), "{eco:?}: {}", serving.log());
                }
                let ready = serving.admin.get("/readyz").await;
                let is_online = offline == "0";
                assert_eq!(ready.status == 503, is_online && options == "remount,ro");
                assert_eq!(ready.text() == "ok\n", !is_online || spare > 0);
                serving.stop().await;
            }
            cli.ok(&["export", "--output", "all.tar", &Eco::Git.reference("demo")]).await;
        }
        cli.run(&["check-config", "--probe"]).await.expect(1);
        cli.ok(&["check-config", "--probe", "--offline"]).await;
    }
}
