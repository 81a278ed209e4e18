//! Clones of a repository with 2,000 commits and 300 tags, beside git's own HTTP backend.

use std::fmt::Write;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::support::git::GitServer;
use crate::support::process::{Serving, finish};
use crate::support::*;
use crate::{MB, median, on, resident, serve, timed};

const REPOSITORY: &str = "acme/net";
const ROUNDS: usize = 7;

/// Each commit changes three lines in each of three of 200 files, as work on a module does.
fn history() -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    let line = |random: &mut fastrand::Rng| {
        format!("  value_{:x} = \"{:032x}\"\n", random.u32(..), random.u128(..))
    };
    let mut files: Vec<Vec<String>> =
        (0..200).map(|_| (0..120).map(|_| line(&mut random)).collect()).collect();
    let mut stream = String::new();
    for number in 1..=2000 {
        let who = format!("test <test@example.test> {} +0000", 1_500_000_000 + number * 3600);
        writeln!(
            stream,
            "commit refs/heads/main\nmark :{number}\ncommitter {who}\ndata 7\nchange\n"
        )
        .unwrap();
        let changed: Vec<usize> = if number == 1 {
            (0..200).collect()
        } else {
            (0..3).map(|_| random.usize(..200)).collect()
        };
        for file in changed {
            (0..3).for_each(|_| files[file][random.usize(..120)] = line(&mut random));
            let text = files[file].concat();
            stream.truncate(stream.trim_end().len() + 1);
            write!(
                stream,
                "M 644 inline modules/{}/{file}.tf\ndata {}\n{text}",
                file % 20,
                text.len()
            )
            .unwrap();
        }
        if number * 300 % 2000 < 300 {
            writeln!(stream, "tag v1.{number}.0\nfrom :{number}\ntagger {who}\ndata 0").unwrap();
        }
    }
    stream.into_bytes()
}

/// The least that a web server can do for `git http-backend`: one process for each request, on the
/// first core, with its output passed on as it comes.
#[derive(Clone)]
struct Backend {
    url: String,
    /// Bytes a second, or 0 for no limit.
    rate: Arc<AtomicU64>,
}

impl Backend {
    async fn start(host: &GitServer) -> Backend {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let backend = Backend {
            url: format!("http://{}", listener.local_addr().unwrap()),
            rate: Arc::default(),
        };
        let cli = Cli::new("contexts: {}")
            .with("GIT_PROJECT_ROOT", host.folder("x").parent().unwrap())
            .with("GIT_HTTP_EXPORT_ALL", "1");
        let rate = Arc::clone(&backend.rate);
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                tokio::spawn(answer(cli.clone(), stream, rate.load(Ordering::Relaxed)));
            }
        });
        backend
    }
}

async fn answer(cli: Cli, stream: TcpStream, rate: u64) -> std::io::Result<()> {
    let (mut stream, mut head) = (BufReader::new(stream), String::new());
    while stream.read_line(&mut head).await? > 2 {}
    let header = |name: &str| {
        let fields = head.lines().filter_map(|line| line.split_once(": "));
        fields
            .filter(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
            .collect::<String>()
    };
    let (method, target) =
        (head.split(' ').next().unwrap(), head.split(' ').nth(1).unwrap_or_default());
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let mut body = vec![0; header("content-length").parse().unwrap_or(0)];
    stream.read_exact(&mut body).await?;
    // The shell's `times` adds up the CPU of all that the backend has run.
    let mut git = on("0", &cli, "bash", &["-c", "git http-backend; times >&2"]);
    git.envs([("REQUEST_METHOD", method), ("PATH_INFO", path), ("QUERY_STRING", query)]);
    git.envs([("CONTENT_TYPE", header("content-type")), ("GIT_PROTOCOL", header("git-protocol"))]);
    git.env("HTTP_CONTENT_ENCODING", header("content-encoding"));
    let mut git =
        git.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    git.stdin.take().unwrap().write_all(&body).await?;
    stream.write_all(b"HTTP/1.1 200 OK\r\nconnection: close\r\n").await?;
    let (mut output, mut buffer, mut due) =
        (git.stdout.take().unwrap(), vec![0; 64 << 10], Instant::now());
    while let read @ 1.. = output.read(&mut buffer).await? {
        if rate > 0 {
            due = due.max(Instant::now() - Duration::from_millis(5))
                + Duration::from_secs_f64(read as f64 / rate as f64);
            tokio::time::sleep_until(due.into()).await;
        }
        stream.write_all(&buffer[..read]).await?;
    }
    let times = String::from_utf8(git.wait_with_output().await?.stderr).unwrap();
    let seconds = |time: &str| {
        let (minutes, seconds) = time.trim_end_matches('s').split_once('m').unwrap();
        minutes.parse::<f64>().unwrap() * 60.0 + seconds.parse::<f64>().unwrap()
    };
    let used: f64 = times.lines().last().unwrap().split(' ').map(seconds).sum();
    BACKENDS_MICROSECONDS.fetch_add((used * 1e6) as u64, Ordering::Relaxed);
    Ok(())
}

static BACKENDS_MICROSECONDS: AtomicU64 = AtomicU64::new(0);

/// The CPU seconds of the mirror and of the processes that it has run.
fn cpu(mirror: &Serving) -> f64 {
    let stat =
        std::fs::read_to_string(format!("/proc/{}/stat", mirror.child.id().unwrap())).unwrap();
    stat.split(' ').skip(13).take(4).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

async fn clone(url: &str, options: &[&str]) -> f64 {
    let user = Cli::new("contexts: {}").with("GIT_CONFIG_NOSYSTEM", "1");
    let (seconds, ran) = timed(finish(
        user.program("git").args(["clone", "--quiet"]).args(options).args([url, "clone"]),
    ))
    .await;
    ran.expect(0);
    seconds
}

pub async fn clones() {
    let host = GitServer::start().await;
    std::fs::create_dir_all(host.folder(REPOSITORY)).unwrap();
    host.run(REPOSITORY, &["init", "--quiet", "--bare", "--initial-branch=main"]);
    host.import(REPOSITORY, &history());
    // As a hosting site keeps it: in one pack, with a bitmap.
    host.run(REPOSITORY, &["gc", "--quiet", "--aggressive"]);
    let size: u64 = files_under(&host.folder(REPOSITORY).join("objects/pack"))
        .iter()
        .filter(|path| path.extension().unwrap() == "pack")
        .map(|path| path.metadata().unwrap().len())
        .sum();
    let (commits, tags) = (
        host.run(REPOSITORY, &["rev-list", "--count", "main"]),
        host.run(REPOSITORY, &["tag"]).lines().count(),
    );
    println!("{commits} commits, {tags} tags, {:.1} MB packed", size as f64 / 1e6);
    let backend = Backend::start(&host).await;
    let (direct, config) = (
        format!("{}/{REPOSITORY}.git", backend.url),
        format!("contexts: {{default: {{git: [{{url: '{}', serves: [{HOST}]}}]}}}}", backend.url),
    );

    let cli = Cli::new(&config);
    let mirror = serve(&cli).await;
    let through = mirror.client.repository("net");
    for options in [&[][..], &["--depth=1", "--branch=v1.2000.0"]] {
        clone(&through, options).await;
        let mut runs = Vec::new();
        for _ in 0..ROUNDS {
            runs.push([clone(&direct, options).await, clone(&through, options).await]);
        }
        report(&format!("warm {options:?}"), &runs);
    }
    mirror.stop().await;

    // After a restart the mirror has to make the pack again, so that is counted too.
    let mirror = serve(&cli).await;
    let through = mirror.client.repository("net");
    BACKENDS_MICROSECONDS.store(0, Ordering::Relaxed);
    join_all((0..50).map(|_| clone(&direct, &[]))).await;
    let (theirs, before) =
        (BACKENDS_MICROSECONDS.load(Ordering::Relaxed) as f64 / 1e6, cpu(&mirror));
    join_all((0..50).map(|_| clone(&through, &[]))).await;
    let ours = cpu(&mirror) - before;
    println!("50 at once: {ours:.2} s of CPU against {theirs:.2} s, ratio {:.2}", ours / theirs);
    mirror.stop().await;

    for rate in [MB / 2, MB, 5 * MB] {
        backend.rate.store(rate as u64, Ordering::Relaxed);
        let mut runs = Vec::new();
        for _ in 0..ROUNDS {
            let cli = Cli::new(&config);
            let mirror = serve(&cli).await;
            runs.push([
                clone(&direct, &[]).await,
                clone(&mirror.client.repository("net"), &[]).await,
            ]);
            mirror.stop().await;
        }
        report(&format!("cold, origin at {} MB/s", rate as f64 / 1e6), &runs);
    }

    backend.rate.store(0, Ordering::Relaxed);
    for megabytes in [5, 500] {
        let name = format!("large{megabytes}");
        for part in 0..megabytes / 5 {
            host.publish(
                &format!("acme/{name}"),
                &format!("refs/tags/v1.{part}.0"),
                &noise(part as u64, 5 * MB),
                std::time::SystemTime::now(),
            );
        }
        // The origin would spend minutes in search of deltas between files of noise.
        host.run(&format!("acme/{name}"), &["config", "pack.window", "0"]);
        let cli = Cli::new(&config);
        let mirror = serve(&cli).await;
        let url = mirror.client.repository(&name);
        join_all((0..4).map(|_| clone(&url, &["--bare"]))).await;
        println!(
            "peak with 4 clients on a cold repository of {megabytes} MB: {:.1} MB",
            resident(&mirror, "VmHWM")
        );
        mirror.stop().await;
    }
}

fn report(label: &str, runs: &[[f64; 2]]) {
    let [direct, through] =
        std::array::from_fn(|column| median(runs.iter().map(|run| run[column]).collect()));
    let ratio = median(runs.iter().map(|[direct, through]| through / direct).collect());
    println!("{label}: {through:.3} s against {direct:.3} s, ratio {ratio:.2}");
}
