//! The top-level settings and their defaults.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use serde_saphyr::Spanned;
use url::Url;

use super::upstream::Upstreams;
use super::values::{self, Checked, Reader, choice, each, optional};
use super::{
    CacheSettings, Config, ConfigError, Deferred, Egress, Inputs, Limits, Listen, Log, WatchedFile,
    auth, certificates, contexts, store, warnings, yaml,
};
use crate::base::{Secret, proxy};

/// Below the 30 s that Kubernetes allows by default between SIGTERM and SIGKILL.
const DEFAULT_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(20);
const COMMAND_REFS_TTL: Duration = Duration::from_secs(5);

pub fn validate(
    document: yaml::Document,
    inputs: Inputs,
    folder: &Path,
    file: Option<WatchedFile>,
) -> Checked<Config> {
    let offline = inputs.offline || document.offline.unwrap_or(false);
    let reader = &mut Reader {
        ecosystems: &inputs.ecosystems,
        environment: &inputs.environment,
        folder,
        files: file.into_iter().collect(),
        warnings: Vec::new(),
        may_defer: inputs.is_for_command || offline,
    };
    let data_dir = data_dir(&document, &inputs, reader)?;
    let mut upstreams = Upstreams::default();
    let contexts = contexts::validate(&document, inputs.parent.as_ref(), &mut upstreams, reader)?;
    let auth =
        document.auth.as_ref().map(|auth| auth::validate(auth, &contexts, &mut upstreams, reader));
    let tls = document.tls.as_ref().map(|tls| certificates::server_identity(tls, reader));
    // A command uses neither `auth` nor `tls`, so it ignores their errors, such as missing secrets.
    let is_command = inputs.is_for_command;
    let auth = if is_command { auth.map(Result::unwrap_or_default) } else { auth.transpose()? };
    let tls = if is_command { tls.and_then(Result::ok) } else { tls.transpose()? };
    let listen = listen(&document.listen, &inputs.listen)?;
    let public_url = optional(&document.public_url, public_url)?;
    reader.warnings.extend(warnings::of_contexts(&document, &contexts, &reader.kinds(), &inputs));
    // These warnings depend on the server's flags and variables, which a command does not have.
    if !is_command {
        reader.warnings.extend(warnings::of_settings(&document, &listen, reader.environment));
    }
    Ok(Config {
        serve_urls: serve_urls(&listen, public_url.as_ref()),
        listen,
        has_own_certificate: document.tls.is_some(),
        public_url,
        trusted_proxies: each(&document.trusted_proxies, network)?,
        shutdown_timeout: inputs
            .shutdown_timeout
            .or(optional(&document.shutdown_timeout, values::duration)?)
            .unwrap_or(DEFAULT_SHUTDOWN_TIMEOUT),
        store: store::validate(document.store.unwrap_or_default(), &data_dir, reader)?,
        cache: cache(&document.cache.unwrap_or_default(), is_command)?,
        egress: egress(&document.egress.unwrap_or_default(), reader)?,
        limits: limits(&document.limits.unwrap_or_default())?,
        log: log(&document.log.unwrap_or_default())?,
        upstreams: upstreams.into_distinct(),
        files: std::mem::take(&mut reader.files),
        warnings: std::mem::take(&mut reader.warnings),
        kinds: reader.kinds(),
        is_blank: false,
        client_platforms: Vec::new(),
        named_context: None,
        offline,
        auth,
        tls,
        contexts,
        data_dir,
        inputs,
    })
}

fn data_dir(document: &yaml::Document, inputs: &Inputs, reader: &Reader) -> Checked<PathBuf> {
    let from_flag = inputs.data_dir.as_ref().and_then(|path| std::path::absolute(path).ok());
    from_flag
        .or_else(|| document.data_dir.as_ref().map(|text| reader.path(&text.value)))
        .or_else(|| dirs::cache_dir().map(|cache| cache.join("plugmirror")))
        .ok_or_else(|| ConfigError::general("this user has no cache folder; pass --data-dir"))
}

/// Flags override the file. The default addresses apply only if neither names a listener.
fn listen(written: &Option<Spanned<yaml::Listen>>, flags: &Listen) -> Checked<Listen> {
    let loopback = |port| Some(SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    let Some(written) = written else {
        let defaults =
            Listen { http: loopback(8080), https: loopback(8443), admin: loopback(9090) };
        return Ok(if *flags == Listen::default() { defaults } else { flags.clone() });
    };
    let listen = Listen {
        http: flags.http.or(optional(&written.value.http, values::parse_address)?),
        https: flags.https.or(optional(&written.value.https, values::parse_address)?),
        admin: flags.admin.or(optional(&written.value.admin, values::parse_address)?),
    };
    if listen.http.is_none() && listen.https.is_none() {
        let message = "`listen` needs `http` or `https`, or nothing can be served";
        return Err(ConfigError::at(written, message));
    }
    let addresses = [listen.http, listen.https, listen.admin].into_iter().flatten();
    let fixed: Vec<SocketAddr> = addresses.filter(|address| address.port() != 0).collect();
    match fixed.iter().find(|address| fixed.iter().filter(|other| other == address).count() > 1) {
        Some(twice) => Err(ConfigError::at(written, format!("two listeners use {twice}"))),
        None => Ok(listen),
    }
}

fn serve_urls(listen: &Listen, public_url: Option<&Url>) -> Vec<Url> {
    let url = |(scheme, address): (&str, Option<SocketAddr>)| {
        Url::parse(&format!("{scheme}://{}", address?)).ok()
    };
    let listeners = [("http", listen.http), ("https", listen.https)].into_iter().filter_map(url);
    listeners.chain(public_url.cloned()).collect()
}

fn public_url(text: &str) -> Result<Url, String> {
    let url = values::web_url(text)?;
    let has_login = !url.username().is_empty() || url.password().is_some();
    if has_login || url.query().is_some() || url.fragment().is_some() {
        return Err("`public_url` may have a path, but no user, query or fragment".to_owned());
    }
    Ok(url)
}

fn network(text: &str) -> Result<IpNet, String> {
    (text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)))
        .map_err(|_| format!("`{text}` is not an address or a network like 10.0.0.0/8"))
}

fn cache(cache: &yaml::Cache, is_command: bool) -> Checked<CacheSettings> {
    let ttl = optional(&cache.ttl, values::duration)?.unwrap_or(Duration::from_secs(300));
    let refs_ttl = optional(&cache.refs_ttl, values::duration)?.unwrap_or_default();
    let reused_for = if is_command { ttl.min(COMMAND_REFS_TTL) } else { Duration::ZERO };
    Ok(CacheSettings {
        ttl,
        refs_ttl,
        own_refs_ttl: refs_ttl.max(reused_for),
        not_found_ttl: optional(&cache.not_found_ttl, values::duration)?
            .unwrap_or(Duration::from_secs(30)),
        memory: optional(&cache.memory, values::size)?.unwrap_or(64 << 20),
    })
}

fn limits(limits: &yaml::Limits) -> Checked<Limits> {
    Ok(Limits {
        document: optional(&limits.document, values::size)?.unwrap_or(32 << 20),
        file: optional(&limits.file, values::size)?.unwrap_or(4 << 30),
        connections: optional(&limits.connections, values::count)?.unwrap_or(10_000),
        fills: optional(&limits.fills, values::count)?.unwrap_or(64),
    })
}

fn log(log: &yaml::Log) -> Checked<Log> {
    let levels = ["error", "warn", "info", "debug", "trace"].map(|level| (level, level));
    Ok(Log {
        json: values::switch(&log.format, "text", "json")?,
        level: choice(&log.level, &levels)?.map(str::to_owned),
    })
}

/// With `egress.proxy` set, the proxy variables are ignored, and `NO_PROXY` with them.
fn egress(egress: &yaml::Egress, reader: &mut Reader) -> Checked<Egress> {
    let configured = egress.proxy.as_ref().map(|written| {
        let url = reader.secret(written).and_then(|secret| {
            proxy_url(secret.reveal()).map_err(|message| ConfigError::at(written, message))
        });
        reader.defer(url)
    });
    let configured = configured.transpose()?;
    let environment = reader.environment;
    let proxy_for = |variable: &str| -> Checked<Option<Deferred<Secret>>> {
        let mut names = [variable, "ALL_PROXY"].into_iter();
        match names.find_map(|name| Some((name, environment.get_either_case(name)?))) {
            Some((name, value)) if configured.is_none() => {
                let about = |message| {
                    ConfigError::general(format!("the environment variable {name}: {message}"))
                };
                reader.defer(proxy_url(value).map_err(about)).map(Some)
            }
            _ => Ok(configured.clone()),
        }
    };
    let http_proxy = proxy_for("HTTP_PROXY")?;
    let https_proxy = proxy_for("HTTPS_PROXY")?;
    let list = match &egress.no_proxy {
        Some(_) => each(&egress.no_proxy, |entry| Ok(entry.to_owned()))?.join(","),
        None if configured.is_some() => String::new(),
        None => environment.get_either_case("NO_PROXY").unwrap_or_default().to_owned(),
    };
    // In `egress.no_proxy`, unlike in `NO_PROXY`, `.corp.example` also covers `corp.example`.
    let normalise = |entry: &str| match entry.strip_prefix("*.").or(entry.strip_prefix('.')) {
        Some(name) if egress.no_proxy.is_some() => name.to_owned(),
        _ => entry.to_owned(),
    };
    let files = yaml::items(&egress.ca_files).iter().map(|file| certificates::read(file, reader));
    let roots = files.collect::<Checked<Vec<_>>>();
    let roots = reader.defer(roots)?;
    Ok(Egress {
        http_proxy,
        https_proxy,
        no_proxy: proxy::entries(&list).map(normalise).collect(),
        has_root_variable: ["SSL_CERT_FILE", "SSL_CERT_DIR"]
            .iter()
            .any(|name| environment.iter().any(|(set, _)| set == *name)),
        roots_problem: roots.as_ref().err().cloned(),
        extra_roots: roots.unwrap_or_default().concat(),
    })
}

fn proxy_url(text: &str) -> Result<Secret, String> {
    let with_scheme = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
    let mut url = values::url(&with_scheme, &["https", "http", "socks5", "socks5h"])?;
    // Terraform lets a SOCKS proxy resolve host names under either scheme. curl and reqwest do so
    // only under `socks5h`, so that scheme is always used.
    if url.scheme().starts_with("socks") {
        let port = url.port().unwrap_or(1080);
        let changed = url.set_scheme("socks5h").and(url.set_port(Some(port)));
        changed.map_err(|()| "this URL has no host")?;
    }
    Ok(Secret::new(url))
}
