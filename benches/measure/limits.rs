//! Peak memory for the largest lists and repositories that the limits allow, with git's processes.

use std::fmt::Write;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;

use crate::support::client::list_path;
use crate::support::git::GitServer;
use crate::support::process::Serving;
use crate::support::*;
use crate::{MB, binary, move_to, on, resident};

const CLIENTS: usize = 4;
const TTL: Duration = Duration::from_secs(5);

/// The anonymous memory of a process's descendants, in MB. The kernel can reclaim the rest.
fn of_children(pid: &str) -> f64 {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let children: String = threads.map(|thread| read(thread.path().join("children"))).collect();
    let with_children = |child: &str| {
        let status = read(format!("/proc/{child}/status").into());
        // Until it has started its program, a new process shows the memory of its parent.
        let own = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
        let own = own.filter(|_| status.starts_with("Name:\tgit")).unwrap_or("0");
        own.trim_end_matches("kB").trim().parse::<f64>().unwrap() * 1024.0 / 1e6
            + of_children(child)
    };
    children.split_whitespace().map(with_children).sum()
}

/// Runs `work` against a new mirror that has both cores, and prints its peaks.
async fn peaks(label: &str, config: &str, work: impl AsyncFnOnce(&Serving)) {
    let cli = Cli::new(&format!("cache: {{ttl: {TTL:?}}}\n{config}"));
    let mirror = cli.launch(on("0,1", &cli, binary(), &["serve"])).await;
    let (idle, pid) = (resident(&mirror, "VmRSS"), mirror.child.id().unwrap().to_string());
    let (mut git, mut both) = (0.0_f64, 0.0_f64);
    let sample = async {
        loop {
            let children = of_children(&pid);
            (git, both) = (git.max(children), both.max(children + resident(&mirror, "VmRSS")));
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::select! {
        () = work(&mirror) => {}
        () = sample => {}
    }
    let own = resident(&mirror, "VmHWM");
    let (own, both) = (own - idle, both.max(own) - idle);
    println!(
        "{label:32} over idle: {own:4.0} MB the mirror, {git:4.0} MB git, {both:4.0} MB at once"
    );
}

fn joined(count: usize, entry: impl Fn(usize) -> String) -> String {
    (0..count).map(entry).collect::<Vec<_>>().join(",")
}

/// As many entries as a list may have, each as long as `limits.document` then allows. `newest`
/// starts the version or the name of the first.
fn longest_list(eco: Eco, newest: &str) -> String {
    let start = |number: usize| if number == 0 { newest } else { "1" };
    let version = |number| format!("{}.{number}.0", start(number));
    let pad = "x".repeat(94);
    let versions = || joined(262_144, |n| format!(r#"{{"version":"{}","x":"{pad}"}}"#, version(n)));
    match eco {
        Eco::Module => format!(r#"{{"modules":[{{"versions":[{}]}}]}}"#, versions()),
        Eco::Influxdb => {
            let hash = sha256("");
            let plugin = |n| {
                format!(r#"{{"name":"p{n}","version":"{}.0.0","hash":"sha256:{hash}"}}"#, start(n))
            };
            let plugins = joined(262_144, plugin);
            format!(r#"{{"index_schema_version":"2.1","artifacts_url":"/","plugins":[{plugins}]}}"#)
        }
        Eco::Cozy => {
            let versions = joined(262_000, |number| format!(r#""{}""#, version(number)));
            format!(r#"{{"slug":"demo","versions":{{"dev":[{versions}]}}}}"#)
        }
        _ => format!(r#"{{"versions":[{}]}}"#, versions()),
    }
}

async fn list(label: &str, eco: Eco) {
    let registry = Registry::start().await;
    peaks(label, &registry.config(""), async |mirror| {
        for newest in ["777", "888"] {
            registry.api.set(&eco.list_path("demo"), Script::bytes(longest_list(eco, newest)));
            let has_newest = async |_| {
                let request = mirror.client.request(http::Method::GET, &list_path(eco, "demo"));
                let answer = request.timeout(Duration::from_secs(600)).send().await.unwrap();
                assert!(matches!(answer.status().as_u16(), 200 | 503 | 504), "{answer:?}");
                answer.text().await.unwrap().contains(&format!("\"{newest}.0.0\""))
            };
            while !join_all((0..CLIENTS).map(has_newest)).await.contains(&true) {
                tokio::time::sleep(TTL).await;
            }
        }
    })
    .await;
}

/// Clones each repository from several clients at once, before and after each push of a tag.
async fn clones(label: &str, host: &GitServer, names: &[String], pushes: usize) {
    let upstream = format!("{{url: '{}', serves: [{HOST}]}}", host.origin.url);
    peaks(label, &format!("contexts: {{default: {{git: [{upstream}]}}}}"), async |mirror| {
        let clone = async |name: &String| {
            let (folder, url) = (tempfile::tempdir().unwrap(), mirror.client.repository(name));
            mirror.client.git(folder.path(), &["clone", "--bare", "--quiet", &url]).await.expect(0);
        };
        for push in 0..=pushes {
            for name in names.iter().filter(|_| push > 0) {
                let (name, tag) = (format!("acme/{name}"), format!("refs/tags/v2.{push}.0"));
                host.run(&name, &["update-ref", &tag, "main"]);
            }
            tokio::time::sleep(if push > 0 { TTL } else { Duration::ZERO }).await;
            join_all(names.iter().cycle().take(names.len().max(CLIENTS)).map(clone)).await;
        }
    })
    .await;
}

async fn tags(label: &str, repositories: usize, count: usize, is_annotated: bool) {
    let host = GitServer::start().await;
    let names: Vec<String> = (0..repositories).map(|number| format!("r{number}")).collect();
    for name in names.iter().map(|name| format!("acme/{name}")) {
        host.publish(&name, "refs/heads/main", name.as_bytes(), SystemTime::now());
        let commit = host.run(&name, &["rev-parse", "main"]);
        let mut ids = vec![commit.clone(); count];
        if is_annotated {
            ids = annotate(&host, &name, &commit, count);
        }
        let mut refs = String::new();
        for (number, id) in ids.iter().enumerate() {
            writeln!(refs, "{id} refs/tags/v1.{number}.0").unwrap();
        }
        std::fs::write(host.folder(&name).join("packed-refs"), refs).unwrap();
    }
    clones(label, &host, &names, 2).await;
}

/// Makes tag objects, and returns their ids. They all go under one ref, since a file for each of
/// 100,000 refs would take minutes.
fn annotate(host: &GitServer, name: &str, commit: &str, count: usize) -> Vec<String> {
    let marks = host.folder(name).join("marks");
    let mut stream = format!("feature export-marks={}\n", marks.display());
    for number in 1..=count {
        let tagger = format!("tagger test <test@example.test> {number} +0000");
        writeln!(
            stream,
            "reset refs/tags/t\nfrom {0}\ntag t\nmark :{number}\nfrom {commit}\n{tagger}\ndata 0",
            "0".repeat(40)
        )
        .unwrap();
    }
    let input = write(host.folder(name).join("stream"), stream);
    let mut import = std::process::Command::new("git");
    import
        .args(["fast-import", "--quiet", "--allow-unsafe-features"])
        .current_dir(host.folder(name));
    assert!(import.stdin(std::fs::File::open(input).unwrap()).status().unwrap().success());
    let marks = std::fs::read_to_string(marks).unwrap();
    marks.lines().map(|line| line.split_once(' ').unwrap().1.to_owned()).collect()
}

/// Repositories whose history is 40 changes to each of 8 files of 1 MB, all stored as deltas.
async fn histories(label: &str, repositories: usize) {
    let host = GitServer::start().await;
    let names: Vec<String> = (0..repositories).map(|number| format!("r{number}")).collect();
    let mut stream = Vec::new();
    for file in 0..8 {
        let mut content = noise(file, MB);
        for change in 0..40 {
            content[change * 20_000..][..20_000]
                .copy_from_slice(&noise(100 * file + change as u64, 20_000));
            let commit =
                "commit refs/heads/main\ncommitter test <test@example.test> 1 +0000\ndata 0";
            stream.extend(format!("blob\nmark :1\ndata {MB}\n").bytes());
            stream.extend(&content);
            stream.extend(format!("\n{commit}\nM 644 :1 {file}\n").bytes());
        }
    }
    std::fs::create_dir_all(host.folder("acme/r0")).unwrap();
    host.run("acme/r0", &["init", "--quiet", "--bare", "--initial-branch=main"]);
    host.import("acme/r0", &stream);
    for name in &names[1..] {
        host.run("acme/r0", &["clone", "--quiet", "--bare", ".", &format!("../{name}.git")]);
    }
    clones(label, &host, &names, 0).await;
}

/// Runs the cases whose label contains `only`.
pub async fn memory(only: &str) {
    move_to("0,1");
    for (label, eco) in [
        ("262,144 provider versions", Eco::Provider),
        ("262,144 in a network mirror", Eco::NetworkMirror),
        ("262,144 module versions", Eco::Module),
        ("262,144 Celerity versions", Eco::Celerity),
        ("262,000 Cozy versions", Eco::Cozy),
        ("262,144 InfluxDB plugins", Eco::Influxdb),
    ] {
        if label.contains(only) {
            list(label, eco).await;
        }
    }
    for (label, repositories, count, is_annotated) in [
        ("99,990 lightweight tags", 1, 99_990, false),
        ("99,990 annotated tags", 1, 99_990, true),
        ("16 repositories of 10,000 tags", 16, 10_000, false),
    ] {
        if label.contains(only) {
            tags(label, repositories, count, is_annotated).await;
        }
    }
    for (label, repositories) in [("1 history of 320 MB", 1), ("4 histories of 320 MB", 4)] {
        if label.contains(only) {
            histories(label, repositories).await;
        }
    }
    move_to("1");
}
