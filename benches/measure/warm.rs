//! Warm answers beside nginx's `proxy_cache`. nginx fills its cache from the mirror, so both
//! send the same bodies; the two take turns, and the median of the rounds' ratios counts.

use std::os::unix::fs::PermissionsExt;

use crate::support::client::list_path;
use crate::support::pki::Authority;
use crate::support::process::{finish, signal};
use crate::support::*;
use crate::{MB, aws_versions, cpu_seconds, median, on, serve};

const ROUNDS: usize = 11;
const SECONDS: &str = "1";

const NGINX: &str = "
daemon off;
worker_processes 1;
pid nginx.pid;
events { worker_connections 1024; }
http {
  access_log off;
  sendfile on;
  tcp_nopush on;
  keepalive_requests 1000000000;
  open_file_cache max=100;
  output_buffers 2 256k;
  ssl_buffer_size 64k;
  ssl_protocols TLSv1.3;
  ssl_certificate tls.crt;
  ssl_certificate_key tls.key;
  client_body_temp_path temp;
  proxy_temp_path temp;
  proxy_cache_path cache keys_zone=cache:1m use_temp_path=off;
  proxy_cache cache;
  proxy_cache_valid 1d;
  proxy_ignore_headers Cache-Control Vary;
  server {
    listen 127.0.0.1:PLAIN;
    listen 127.0.0.1:SECURE ssl http2;
    location /cold/ {
      proxy_pass ORIGIN/;
    }
    location ~ /aws/ {
      # Corking helps the other bodies, but stalls the end of this one.
      tcp_nopush off;
      proxy_pass MIRROR;
    }
    location / {
      proxy_pass MIRROR;
    }
  }
}";

fn field<'a>(output: &'a str, label: &str) -> &'a str {
    let rest = output.split_once(label).unwrap_or_else(|| panic!("no {label} in {output}")).1;
    rest.split_whitespace().next().unwrap()
}

/// Reads `12.3MB`, `1.2GB/s`, `450us` and the like, as bytes or milliseconds.
fn quantity(text: &str) -> f64 {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let units = [
        ("KB", 1024.0),
        ("MB", 1_048_576.0),
        ("GB", 1_073_741_824.0),
        ("us", 0.001),
        ("s", 1000.0),
    ];
    number.parse::<f64>().unwrap()
        * units.iter().find(|(name, _)| unit.starts_with(name)).map_or(1.0, |(_, factor)| *factor)
}

async fn wrk(cli: &Cli, connections: &str, url: &str, more: &[&str]) -> String {
    let arguments =
        [&["-t1", "-c", connections, "-d", SECONDS, "--timeout=20", "--latency", url], more]
            .concat();
    let output = finish(&mut on("1", cli, "wrk", &arguments)).await.expect(0).out;
    assert!(!output.contains("Non-2xx") && !output.contains("Socket errors"), "{output}");
    output
}

/// A figure, and how many bytes were sent for it, if that is known.
type Measured = (f64, Option<f64>);

fn with_bytes(figure: f64, output: &str) -> Measured {
    let totals = output.lines().find(|line| line.ends_with(" read")).unwrap();
    (figure, Some(quantity(field(totals, ", "))))
}

async fn requests_per_second(cli: &Cli, url: &str, more: &[&str]) -> Measured {
    let output = wrk(cli, "64", url, more).await;
    with_bytes(quantity(field(&output, "Requests/sec:")), &output)
}

async fn megabytes_per_second(cli: &Cli, url: &str) -> Measured {
    let output = wrk(cli, "8", url, &[]).await;
    with_bytes(quantity(field(&output, "Transfer/sec:")) / 1e6, &output)
}

/// The processes of two servers that take turns, and the part of a label that picks the rows to run.
struct Contest<'a>([u32; 2], &'a str);

/// Prints the medians of each server's figure, and of its CPU for each byte.
async fn compare(
    label: &str,
    &Contest(servers, only): &Contest<'_>,
    unit: &str,
    measure: impl AsyncFn(usize) -> Measured,
) {
    if !label.contains(only) {
        return;
    }
    let (mut figures, mut costs) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
    for round in 0..ROUNDS {
        for who in [round % 2, 1 - round % 2] {
            let before = cpu_seconds(servers[who]);
            let (figure, bytes) = measure(who).await;
            figures[who].push(figure);
            costs[who]
                .extend(bytes.map(|bytes| (cpu_seconds(servers[who]) - before) / bytes * 1e9));
        }
    }
    // A shared machine's speed drifts, so only neighbouring turns are compared.
    let mut ratios: Vec<f64> = figures[0].iter().zip(&figures[1]).map(|(a, b)| a / b).collect();
    ratios.sort_by(f64::total_cmp);
    let [low, ratio, high] = [1, 2, 3].map(|quarter| ratios[ROUNDS * quarter / 4]);
    let [ours, theirs] = figures.map(median);
    print!(
        "{label:42} {ours:6.0} against {theirs:6.0} {unit:10} ratio {ratio:.2} (quartiles {low:.2} to {high:.2})"
    );
    if !costs[0].is_empty() {
        let [ours, theirs] = costs.map(median);
        print!("; CPU {ours:.2} against {theirs:.2} ns a byte");
    }
    println!();
}

/// `only` narrows the run to the rows whose label holds it.
pub async fn beside_nginx(only: &str) {
    let (registry, aws) = (Registry::start().await, aws_versions());
    for (name, versions) in [("small", &aws[..4]), ("aws", &aws[..])] {
        registry.edit_entries(Eco::Provider, name, |entries| {
            entries.extend(versions.iter().map(|entry| (String::new(), entry.clone())))
        });
    }
    let large = registry.publish(Eco::Provider, "large", "1.0.0", noise(1, 150 * MB));
    let listen =
        "listen: {http: '127.0.0.1:0', https: '127.0.0.1:0'}\ntls: {cert: tls.crt, key: tls.key}\n";
    let guards = "auth: {tokens: [{name: ci, token: secret}]}\n";
    let policy = "policy: {allow: ['terraform:*/acme/*'], deny: ['terraform:acme/template', 'terraform:acme/large@0.1.0'], min_age: 7d}";
    let cli = Cli::new(&format!("{listen}{}", registry.config("")));
    let guarded_cli = Cli::new(&format!(
        "{listen}{guards}contexts: {{default: {{{policy}, {}}}}}",
        registry.lists("")
    ));
    let (certificate, key) = Authority::new("benchmark").issue();
    for cli in [&cli, &guarded_cli] {
        let _files = (cli.write("tls.crt", &certificate), cli.write("tls.key", &key));
    }
    let (mirror, guarded) = (serve(&cli).await, serve(&guarded_cli).await);
    let path_of = |url: String| format!("/{}", url.splitn(4, '/').last().unwrap());
    let archive = path_of(mirror.client.locate(Eco::Provider, "large", "1.0.0").await.unwrap().url);
    let link = path_of(
        guarded.client.bearer("secret").locate(Eco::Provider, "large", "1.0.0").await.unwrap().url,
    );
    let [small, list] = ["small", "aws"].map(|name| list_path(Eco::Provider, name));
    let package = client::offer_path(Eco::Provider, "large", "1.0.0");

    let ports = [0; 2]
        .map(|_| std::net::TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|listener| listener.local_addr().unwrap().port().to_string());
    cli.write(
        "nginx.conf",
        NGINX
            .replace("PLAIN", &ports[0])
            .replace("SECURE", &ports[1])
            .replace("MIRROR", &mirror.client.base)
            .replace("ORIGIN", &registry.files.url),
    );
    std::fs::set_permissions(cli.path(""), std::fs::Permissions::from_mode(0o755)).unwrap();
    let mut nginx = on(
        "0",
        &cli,
        "/usr/sbin/nginx",
        &["-p", cli.path("").to_str().unwrap(), "-c", "nginx.conf", "-e", "stderr"],
    )
    .spawn()
    .unwrap();
    let plain = [mirror.client.base.clone(), format!("http://127.0.0.1:{}", ports[0])];
    let secure = [mirror.https.clone(), format!("https://127.0.0.1:{}", ports[1])];
    for path in [&small, &list, &archive] {
        eventually("nginx has the same body", async || {
            mirror.client.get(path).await.body == Client::new(&plain[1]).get(path).await.body
        })
        .await;
        println!("{path}: {} bytes", mirror.client.get(path).await.body.len());
    }
    crate::drain(&guarded.client, &link).await;
    finish(&mut cli.program("sync")).await;

    let [own, nginxs, guardeds] =
        [&mirror.child, &nginx, &guarded.child].map(|child| child.id().unwrap());
    let worker =
        finish(cli.program("pgrep").args(["-P", &nginxs.to_string(), "-f", "worker"])).await;
    let nginxs = worker.out.trim().parse().unwrap();
    let (with_nginx, with_guards) =
        (&Contest([own, nginxs], only), &Contest([guardeds, own], only));
    for (scheme, bases) in [("TLS", &secure), ("plain", &plain)] {
        for (what, path) in [("small document", &small), ("aws version list", &list)] {
            compare(&format!("{what}, {scheme}"), with_nginx, "requests/s", async |who| {
                requests_per_second(&cli, &format!("{}{path}", bases[who]), &[]).await
            })
            .await;
        }
        compare(&format!("150 MB archive, {scheme}"), with_nginx, "MB/s", async |who| {
            megabytes_per_second(&cli, &format!("{}{archive}", bases[who])).await
        })
        .await;
    }
    compare("150 MB archive, HTTP/2", with_nginx, "MB/s", async |who| {
        let output = finish(&mut on(
            "1",
            &cli,
            "h2load",
            &["-n8", "-c8", &format!("{}{archive}", secure[who])],
        ))
        .await
        .expect(0)
        .out;
        assert!(output.contains("8 succeeded") && output.contains("protocol: h2"), "{output}");
        (quantity(field(&output, "req/s,")) / 1e6, Some((8 * 150 * MB) as f64))
    })
    .await;

    let both = [&guarded.https, &mirror.https];
    for (what, path) in [("list", &small), ("package with links", &package)] {
        let rate = async |who: usize| {
            requests_per_second(
                &cli,
                &format!("{}{path}", both[who]),
                &["-H", "Authorization: Bearer secret"],
            )
            .await
        };
        compare(&format!("guarded against open: {what}"), with_guards, "requests/s", rate).await;
    }
    compare("guarded against open: archive", with_guards, "MB/s", async |who| {
        megabytes_per_second(&cli, &format!("{}{}", both[who], [&link, &archive][who])).await
    })
    .await;

    // Each turn asks for a release that neither has, so that one is filling throughout.
    registry.files.edit(&large.path, |script| script.bytes_per_second = Some(100 * MB as u64));
    let offer = registry.api.script(&Eco::Provider.offer_path("large", "1.0.0"));
    let cold_versions =
        std::cell::RefCell::new((1..=ROUNDS * 2).map(|minor| format!("1.{minor}.0")));
    for version in cold_versions.borrow().clone() {
        registry.api.set(&Eco::Provider.offer_path("cold", &version), offer.clone());
        registry.add_entry(
            Eco::Provider,
            "cold",
            &version,
            serde_json::json!({ "version": version }),
        );
    }
    compare("small document p99 under load, TLS", with_nginx, "ms", async |who| {
        let version = cold_versions.borrow_mut().next().unwrap();
        let cold = archive.replace("/large/1.0.0/", &format!("/cold/{version}/"));
        // nginx gets its cold file straight from the origin's side, as the mirror does.
        let cold_url = if who == 0 {
            format!("{}{cold}", plain[0])
        } else {
            format!("{}/cold{}?{version}", plain[1], large.path)
        };
        let (streams, documents) =
            (format!("{}{archive}", secure[who]), format!("{}{small}", secure[who]));
        let (_, _, output) = tokio::join!(
            crate::drain(&mirror.client, &cold_url),
            wrk(&cli, "8", &streams, &[]),
            wrk(&cli, "16", &documents, &[])
        );
        (quantity(field(&output, " 99%")), None)
    })
    .await;
    signal(&nginx, rustix::process::Signal::TERM);
    nginx.wait().await.unwrap();
}
