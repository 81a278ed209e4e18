//! Real file systems that lose power, fill up, or turn read-only. Needs root, to mount them.

use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::future::join_all;

use crate::support::*;
use crate::timed;

const POWER_CUTS: u64 = 100;
const CUTS_PER_DISK: u64 = 10;

fn run(program: &str, arguments: &[&str], paths: &[&Path]) {
    let output = std::process::Command::new(program).args(arguments).args(paths).output().unwrap();
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
}

/// A file system on the mirror's data folder, until this is dropped.
struct Mounted(PathBuf);

impl Mounted {
    fn new(cli: &Cli, options: &[&str], source: &Path) -> Mounted {
        std::fs::create_dir_all(cli.path("data")).unwrap();
        run("mount", options, &[source, &cli.path("data")]);
        Mounted(cli.path("data"))
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        std::process::Command::new("umount").arg("--lazy").arg(&self.0).status().ok();
    }
}

/// With every listener and a token, so that the CA and the link key are on the disk too.
fn config(registry: &Registry) -> String {
    let listen = "listen: {http: '127.0.0.1:0', https: '127.0.0.1:0', admin: '127.0.0.1:0'}";
    format!("{listen}\nauth: {{tokens: [{{name: a, token: t}}]}}\n{}", registry.config(""))
}

/// A copy of a mounted ext4 image has only what was flushed to it, as a disk has after a power cut.
pub async fn power_cuts() {
    let (mut whole, mut delivered_in_all, mut interrupted) = (None, 0, 0);
    for first in (0..POWER_CUTS).step_by(CUTS_PER_DISK as usize) {
        let registry = Registry::start().await;
        let cli = Cli::new(&config(&registry));
        let (image, copy) = (cli.path("disk.img"), cli.path("copy.img"));
        std::fs::File::create(&image).unwrap().set_len(256 << 20).unwrap();
        run("mkfs.ext4", &["-q", "-E", "lazy_itable_init=0,lazy_journal_init=0"], &[&image]);
        // No timed journal commit may run while the image is copied.
        let mount = || Mounted::new(&cli, &["-o", "loop,commit=600"], &image);
        let mut delivered = Vec::new();
        for round in first..first + CUTS_PER_DISK {
            let (name, payload) = (format!("p{round}"), noise(round, 1_200_000));
            Eco::KINDS
                .iter()
                .for_each(|&eco| drop(registry.publish(eco, &name, "1.0.0", &payload)));
            let disk = mount();
            let mut serving = cli.serve().await;
            let client = serving.client.bearer("t");
            let installs =
                timed(join_all(Eco::KINDS.map(|eco| client.install(eco, &name, "1.0.0"))));
            let cut = async {
                if let Some(seconds) = whole {
                    let share = fastrand::Rng::with_seed(round).f64() * 1.2;
                    tokio::time::sleep(Duration::from_secs_f64(seconds * share)).await;
                    serving.child.kill().await.unwrap();
                }
            };
            let ((seconds, outcomes), ()) = tokio::join!(installs, cut);
            whole.get_or_insert(seconds);
            serving.child.kill().await.ok();
            let unflushed = cli.write("data/unflushed", "text");
            run("cp", &["--sparse=always"], &[&image, &copy]);
            drop(disk);
            std::fs::rename(&copy, &image).unwrap();

            let _disk = mount();
            assert!(!unflushed.exists(), "the copy is no likeness of a power cut");
            for (eco, outcome) in Eco::KINDS.into_iter().zip(outcomes) {
                delivered.extend(outcome.is_ok().then(|| (eco, name.clone(), payload.clone())));
                interrupted += u64::from(outcome.is_err());
            }
            cli.ok(&["verify"]).await;
            let offline = cli.with("PLUGMIRROR_OFFLINE", "1").serve().await;
            for (eco, name, payload) in &delivered {
                assert!(
                    offline.client.bearer("t").install(*eco, name, "1.0.0").await.unwrap()
                        == *payload
                );
            }
            offline.stop().await;
        }
        delivered_in_all += delivered.len();
    }
    println!(
        "{POWER_CUTS} power cuts: {interrupted} downloads were cut, and all {delivered_in_all} delivered ones were still held"
    );
}

pub async fn full_and_read_only() {
    let registry = Registry::start().await;
    let cli = Cli::new(&config(&registry));
    let disk = Mounted::new(&cli, &["-t", "tmpfs", "-o", "size=8m"], Path::new("none"));
    let releases: Vec<(Eco, String, Vec<u8>)> = (0..30)
        .map(|number| (Eco::KINDS[number % 5], format!("p{number}"), noise(number as u64, 600_000)))
        .collect();
    for (eco, name, payload) in &releases {
        registry.publish(*eco, name, "1.0.0", payload);
    }
    let install_all = async |state: &str| {
        let (serving, mut served) = (cli.serve().await, 0);
        for (eco, name, payload) in &releases {
            match serving.client.bearer("t").install(*eco, name, "1.0.0").await {
                Ok(got) => {
                    assert!(got == *payload, "a wrong byte in {name}");
                    served += 1;
                }
                Err(got) if got.status == 0 => {}
                Err(got) => got.assert_error(500, "store_failed", "`data_dir`"),
            }
        }
        serving.stop().await;
        let held = cli.ok(&["verify", "--json"]).await.json()["files"].as_u64().unwrap() as usize;
        assert!(held > 0 && served >= held);
        println!("{state:9}: {served} of {} installed, {held} held and intact", releases.len());
        served
    };
    install_all("filling").await;
    std::fs::write(disk.0.join("filler"), vec![0; 8 << 20]).unwrap_err();
    assert!(install_all("full").await < releases.len());
    run("mount", &["-o", "remount,ro"], &[&disk.0]);
    install_all("read-only").await;
    run("mount", &["-o", "remount,rw,size=64m"], &[&disk.0]);
    assert_eq!(install_all("enlarged").await, releases.len());
}
