//! `exec -- terraform init` as its user feels it, beside what they would use instead.
//!
//! The work is five providers, cut from the real terraform program, and eight registry modules in git.
//! The origin answers after 80 ms, and sends 25 MB/s on each connection. Everything has both cores.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use crate::support::archives::deflated_zip;
use crate::support::process::{finish, variable};
use crate::support::*;
use crate::{MB, binary, median, move_to, on, timed};

const SIZES: [(&str, usize); 5] =
    [("big", 200), ("mid", 60), ("kube", 30), ("random", 8), ("time", 8)];
const LOCK: &str = ".terraform.lock.hcl";
const ROOTS: usize = 40;
const UNITS: usize = 8;

fn on_path(program: &str) -> Option<PathBuf> {
    let path = variable("PATH")?;
    std::env::split_paths(&path).map(|folder| folder.join(program)).find(|file| file.is_file())
}

fn host_block(providers: String, modules: String) -> String {
    format!(
        "host \"{HOST}\" {{\n services = {{\n \"providers.v1\" = \"{providers}\"\n \"modules.v1\" = \"{modules}\"\n }}\n}}\n"
    )
}

struct Work {
    registry: Registry,
    main: String,
    lock: String,
}

/// A user, who keeps their home folder from one run to the next.
struct Way {
    home: Cli,
    prefix: Vec<&'static str>,
}

struct Run {
    seconds: f64,
    /// Of the first root.
    lock: String,
    megabytes: f64,
}

impl Work {
    async fn new() -> Work {
        let (registry, program) =
            (Registry::start().await, std::fs::read(on_path("terraform").unwrap()).unwrap());
        let mut main = "terraform {\n required_providers {\n".to_owned();
        for (name, size) in SIZES {
            let content: Vec<u8> = program.iter().copied().cycle().take(size * MB).collect();
            let zip = deflated_zip(&format!("terraform-provider-{name}_v1.0.0"), &content);
            let published = registry.publish_archive(Eco::Provider, name, "1.0.0", zip);
            registry
                .files
                .edit(&published.path, |script| script.bytes_per_second = Some(25 * MB as u64));
            main += &format!("  {name} = {{ source = \"{HOST}/acme/{name}\" }}\n");
        }
        main += " }\n}\n";
        for name in (0..8).map(|number| format!("m{number}")) {
            let repository = format!("acme/{name}");
            registry.git.commit(&repository, "v1.0.0", &[("main.tf", &format!("# {name}\n"))]);
            registry.publish_module(
                &name,
                "1.0.0",
                &format!("git::{}?ref=v1.0.0", registry.git.url(&repository)),
            );
            main += &format!(
                "module \"{name}\" {{\n source = \"{HOST}/acme/{name}/aws\"\n version = \"1.0.0\"\n}}\n"
            );
        }
        [&registry.api, &registry.files]
            .iter()
            .for_each(|origin| origin.delay(Duration::from_millis(80)));
        let mut work = Work { registry, main, lock: String::new() };
        work.lock = work.init(&work.direct(), "terraform", "").await.lock;
        work
    }

    fn direct(&self) -> Way {
        let (home, base) = (Cli::new("contexts: {}"), &self.registry.api.url);
        home.write(
            ".terraformrc",
            host_block(format!("{base}/v1/providers/"), format!("{base}/v1/modules/")),
        );
        Way { home, prefix: Vec::new() }
    }

    fn under_exec(&self) -> Way {
        Way { home: Cli::new(&self.registry.config("")), prefix: vec![binary(), "exec", "--"] }
    }

    /// A plugin cache, with a mirror for the rest so that the origin's delays do not count against it.
    fn cached(&self, mirror: &str) -> Way {
        let (way, base) = (self.direct(), format!("{mirror}/terraform"));
        way.home.write(
            ".terraformrc",
            host_block(format!("{base}/providers/{HOST}/"), format!("{base}/modules/{HOST}/")),
        );
        std::fs::create_dir(way.home.path("plugins")).unwrap();
        Way { home: way.home.with("TF_PLUGIN_CACHE_DIR", way.home.path("plugins")), ..way }
    }

    /// Runs a command in a new folder that has these files.
    async fn run(&self, way: &Way, command: &[&str], files: Vec<(String, String)>) -> Run {
        let top = tempfile::tempdir().unwrap();
        for (path, text) in files.iter().filter(|(_, text)| !text.is_empty()) {
            write(top.path().join(path), text);
        }
        finish(&mut way.home.program("sync")).await;
        let words = [&way.prefix[..], command].concat();
        let mut command = on("0,1", &way.home, words[0], &words[1..]);
        let (seconds, ran) = timed(finish(command.current_dir(top.path()))).await;
        ran.expect(0);
        let (all, mut seen) = (files_under(top.path()), HashSet::new());
        let distinct =
            all.iter().flat_map(std::fs::metadata).filter(|file| seen.insert(file.ino()));
        let megabytes = distinct.map(|file| file.len()).sum::<u64>() as f64 / 1e6;
        let lock =
            std::fs::read_to_string(all.iter().find(|path| path.ends_with(LOCK)).unwrap()).unwrap();
        Run { seconds, lock, megabytes }
    }

    async fn init(&self, way: &Way, tool: &str, lock: &str) -> Run {
        let files =
            vec![("main.tf".to_owned(), self.main.clone()), (LOCK.to_owned(), lock.to_owned())];
        self.run(way, &[tool, "init"], files).await
    }

    async fn roots(&self, way: &Way, count: usize) -> Run {
        let root = |number| {
            [("main.tf", &self.main), (LOCK, &self.lock)]
                .map(|(name, text)| (format!("r{number}/{name}"), text.clone()))
        };
        let script = "for root in r*; do terraform -chdir=$root init; done";
        self.run(way, &["sh", "-ec", script], (0..count).flat_map(root).collect()).await
    }

    async fn units(&self, way: &Way, tool: &str, flags: &[&str]) -> Run {
        let source = "terraform {\n source = \"../app\"\n}\n";
        let unit = |number| {
            [("terragrunt.hcl", source), (LOCK, &self.lock)]
                .map(|(name, text)| (format!("u{number}/{name}"), text.to_owned()))
        };
        let files =
            (0..UNITS).flat_map(unit).chain([("app/main.tf".to_owned(), self.main.clone())]);
        let command = [
            &["terragrunt", "run", "--all", "--non-interactive", "--tf-path", tool],
            flags,
            &["--", "init"],
        ];
        self.run(way, &command.concat(), files.collect()).await
    }
}

/// Prints the medians of two contenders that take turns, which must leave the same lock file.
async fn compare(label: &str, rounds: usize, both: impl AsyncFn() -> [Run; 2]) {
    let mut runs = Vec::new();
    for _ in 0..rounds {
        let [ours, theirs] = both().await;
        assert_eq!(ours.lock, theirs.lock, "{label}");
        runs.push([ours.seconds, theirs.seconds, ours.seconds / theirs.seconds]);
    }
    let [ours, theirs, ratio] =
        std::array::from_fn(|column| median(runs.iter().map(|run| run[column]).collect()));
    println!("{label:76} {ours:6.2} s against {theirs:6.2} s, ratio {ratio:.2}");
}

/// `only` narrows the run to the rows of `terraform`, `tofu`, `roots` or `terragrunt`.
pub async fn beside_the_alternatives(only: &str) {
    move_to("0,1");
    let work = Work::new().await;
    let warm = work.under_exec();
    let mirror = warm.home.launch(on("0,1", &warm.home, binary(), &["serve"])).await;
    let is_due = |name: &str, program: &str| {
        let is_there = on_path(program).is_some();
        if name.contains(only) && !is_there {
            println!("left out, because {program} is not on PATH: {name}");
        }
        name.contains(only) && is_there
    };
    let own_h1s = work.lock.split('"').filter(|word| word.starts_with("h1:"));
    let foreign = own_h1s
        .fold(work.lock.clone(), |lock, h1| lock.replace(h1, &format!("h1:{}=", "A".repeat(43))));
    for tool in ["terraform", "tofu"].into_iter().filter(|tool| is_due(tool, tool)) {
        for (what, lock) in [("with a lock file", &*work.lock), ("without one", "")] {
            let both = async || {
                [
                    work.init(&work.under_exec(), tool, lock).await,
                    work.init(&work.direct(), tool, lock).await,
                ]
            };
            compare(&format!("{tool}: cold, {what}, to a direct init"), 3, both).await;
        }
        let cached = work.cached(&mirror.client.base);
        let both =
            async |lock| [work.init(&warm, tool, lock).await, work.init(&cached, tool, lock).await];
        both(&work.lock).await;
        compare(&format!("{tool}: warm, to the plugin cache"), 9, async || both(&work.lock).await)
            .await;
        let label = format!("{tool}: warm, with another platform's lock file, to the plugin cache");
        compare(&label, 3, async || both(&foreign).await).await;
    }
    if is_due("roots", "terraform") {
        let cached = work.cached(&mirror.client.base);
        let [one, four] =
            [work.roots(&warm, 1).await.megabytes, work.roots(&warm, 4).await.megabytes];
        println!(
            "disk for four roots: {four:.0} MB against {one:.0} MB for one, ratio {:.2}",
            four / one
        );
        work.roots(&cached, 1).await;
        let both = async || [work.roots(&warm, ROOTS).await, work.roots(&cached, ROOTS).await];
        compare(&format!("{ROOTS} roots in a script: warm, to the plugin cache"), 1, both).await;
    }
    for tool in ["terraform", "tofu"] {
        if is_due("terragrunt", "terragrunt") && is_due("terragrunt", tool) {
            let (ours, theirs) = (work.under_exec(), work.direct());
            let both = async || {
                [
                    work.units(&ours, tool, &[]).await,
                    work.units(&theirs, tool, &["--provider-cache"]).await,
                ]
            };
            for (state, rounds) in [("cold", 1), ("warm", 3)] {
                compare(
                    &format!(
                        "{UNITS} Terragrunt units with {tool}: {state}, to its provider cache"
                    ),
                    rounds,
                    both,
                )
                .await;
            }
        }
    }
    move_to("1");
}
