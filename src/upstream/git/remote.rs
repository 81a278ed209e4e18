//! Points git at a remote under the same egress rules and credentials as any other request.

use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use http::header::{self, AUTHORIZATION};
use url::Url;

use super::process::Git;
use super::wire::PROTOCOL;
use super::{CloneJob, Repository, USER_AGENT};
use crate::base::{Error, Link, Result, authority, blocking, read_text_file};
use crate::config::Upstream;
use crate::upstream::client::refusal;
use crate::upstream::guard::{self, Reach};
use crate::upstream::{Access, CDN_LOOP, Client, Request, Response, misconfigured};

/// ssh refuses to run under a user id that has no name, as is usual in a container. These shell
/// commands give such a user a name by means of nss_wrapper.
const NAME_THE_USER: &str = "id -un >/dev/null 2>&1 || { \
    echo \"plugmirror:x:$(id -u):$(id -g)::/:/bin/sh\" >passwd; : >group; \
    export LD_PRELOAD=libnss_wrapper.so NSS_WRAPPER_PASSWD=passwd NSS_WRAPPER_GROUP=group; }";

/// Builds git's ref discovery request (`info/refs`), which is the first request of a clone. The
/// host answers with its capabilities or its refs.
pub fn ref_discovery_request(repository: &Link, access: &Access) -> Request {
    let link = repository.child(["info", "refs"]).with_query("service", "git-upload-pack");
    let request = Request { access: access.clone(), ..Request::get(link) };
    request.with(PROTOCOL, "version=2").with(header::USER_AGENT, USER_AGENT)
}

/// Sends a [`ref_discovery_request`]. A git host may take a bearer token only as a Basic password. So
/// after a status in `retry_statuses`, `request` is changed to that form and sent again.
pub async fn discover_refs(
    client: &Client,
    upstream: &Upstream,
    request: &mut Request,
    retry_statuses: &[u16],
) -> Result<Response> {
    let response = client.send(upstream, request).await?;
    if !retry_statuses.contains(&response.status.as_u16()) {
        return Ok(response);
    }
    let url = response.link.reveal();
    let sent = client.credential_for(upstream, url, &request.access, request.is_file).await?;
    if !sent.get(AUTHORIZATION).is_some_and(|value| value.as_bytes().starts_with(b"Bearer ")) {
        return Ok(response);
    }
    drop(response);
    request.access.token_as_password = true;
    client.send(upstream, request).await
}

impl CloneJob<'_> {
    /// Applies the egress guard to a URL that the user's own git will be given. The guard cannot
    /// see where the user's `insteadOf` rules then lead.
    pub async fn check_egress(&self, link: &Link) -> Result<()> {
        self.client.check_egress(self.upstream, link, None, false).await.map(drop)
    }
}

impl Git {
    /// Returns a copy of this `Git` that is configured to fetch from `source` as `origin`.
    pub async fn with_remote(&self, job: &CloneJob<'_>, source: &Repository) -> Result<Git> {
        let mut git = self.clone();
        let url = match source.link.reveal().scheme() {
            "ssh" => git.use_ssh(job, source).await?,
            "git" => git.use_daemon(job, &source.link).await?,
            _ => git.use_http(job, source).await?,
        };
        git.set_variable("GIT_ALLOW_PROTOCOL", url.scheme());
        // Over HTTP the user name is often the token itself.
        let user = Some(url.username()).filter(|_| url.scheme() != "ssh");
        let parts = [url.password(), user, url.query(), Some(url.path().trim_matches('/'))];
        for part in parts.into_iter().flatten().filter(|part| !part.is_empty()) {
            let decoded = percent_encoding::percent_decode_str(part).decode_utf8_lossy();
            git.secrets.extend([part.to_owned(), decoded.into_owned()]);
        }
        git.set("remote.origin.url", url.as_str());
        Ok(git)
    }

    /// Sets git up for an HTTP remote, and returns its final URL. git would follow redirects
    /// without the egress guard, so the mirror follows them here and forbids git to follow any.
    async fn use_http(&mut self, job: &CloneJob<'_>, source: &Repository) -> Result<Url> {
        let CloneJob { client, upstream, .. } = job;
        let probe = ref_discovery_request(&source.link, &source.access);
        let mut probe = Request { is_file: true, ..probe }.with(CDN_LOOP, job.passed_mirrors);
        self.set("http.extraHeader", &format!("{CDN_LOOP}: {}", job.passed_mirrors));
        // Until it gets the token in the right form, a host may hide that the repository exists.
        let answer = discover_refs(client, upstream, &mut probe, &[400, 401, 403, 404]).await?;
        if !answer.status.is_success() {
            let error = answer.into_error(client.clock.now()).await;
            return Err(error.about("cannot read the git repository"));
        }
        let mut url = answer.link.reveal().clone();
        drop(answer);
        let credential = client.credential_for(upstream, &url, &probe.access, true).await?;
        let Some(path) = url.path().strip_suffix("/info/refs").map(str::to_owned) else {
            let problem = "redirects to something that is not a git repository";
            return Err(Error::upstream(format!("{} {problem}", source.link)));
        };
        url.set_path(&path);
        url.set_query(None);

        let link = Link::redacted(url.clone());
        let reach =
            client.check_egress(upstream, &link, None, source.access.is_service(&url)).await?;
        match client.transport.proxy_for(&url) {
            Some(proxy) => {
                let proxy = proxy.as_ref().map_err(misconfigured)?;
                let proxy = crate::base::proxy::with_port(proxy.reveal());
                self.secrets.push(proxy.clone());
                self.set("http.proxy", &proxy);
                self.set("http.proxyAuthMethod", "basic");
            }
            None if url.domain().is_some() => {
                let bracketed = |address: &IpAddr| match address {
                    IpAddr::V4(v4) => v4.to_string(),
                    IpAddr::V6(v6) => format!("[{v6}]"),
                };
                let addresses: Vec<_> =
                    resolve(&link, reach).await?.iter().map(bracketed).collect();
                let host = url.host_str().unwrap_or_default();
                let port = url.port_or_known_default().unwrap_or(443);
                self.set("http.curloptResolve", &format!("{host}:{port}:{}", addresses.join(",")));
            }
            None => {}
        }
        for (name, value) in &credential {
            let value = String::from_utf8_lossy(value.as_bytes());
            self.redact_header(&value);
            self.set("http.extraHeader", &format!("{name}: {value}"));
        }
        if url.scheme() == "https" || client.transport.proxy_for(&url).is_some() {
            let (roots, path) = (client.roots_as_pem().await?, self.scratch.join("roots.pem"));
            tokio::fs::write(&path, roots).await.map_err(|cause| cannot_write(&path, &cause))?;
            self.set("http.sslCAInfo", &path.to_string_lossy());
            self.set("http.proxySSLCAInfo", &path.to_string_lossy());
        }
        self.set("http.followRedirects", "false");
        self.set("http.lowSpeedLimit", "1");
        self.set("http.lowSpeedTime", "60");
        Ok(url)
    }

    /// Sets git up for a `git://` remote. The returned URL has the IP address that the egress guard
    /// permitted, so the host name for the server goes in `GIT_OVERRIDE_VIRTUAL_HOST`.
    async fn use_daemon(&mut self, job: &CloneJob<'_>, link: &Link) -> Result<Url> {
        let (mut url, address) = (link.reveal().clone(), direct_address(job, link).await?);
        self.set_variable("GIT_OVERRIDE_VIRTUAL_HOST", authority(&url));
        url.set_ip_host(address).map(|()| url).map_err(|()| refusal(link, "it has no host"))
    }

    async fn use_ssh(&mut self, job: &CloneJob<'_>, source: &Repository) -> Result<Url> {
        let (upstream, link) = (job.upstream, &source.link);
        let url = link.reveal();
        let Some(ssh) = &upstream.ssh else {
            let remedy =
                format!("give the upstream {} an `ssh` key and known_hosts", upstream.name);
            let mut error = Error::upstream(format!("{link} needs ssh; {remedy}"));
            error.needs_credential = true;
            return Err(error);
        };
        let ssh = ssh.as_ref().map_err(misconfigured)?;
        let address = direct_address(job, link).await?;
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let port = url.port().filter(|&port| port != 22);
        let alias = port.map_or_else(|| host.to_owned(), |port| format!("[{host}]:{port}"));
        // ssh refuses a key that others can read, such as a mounted secret, so it gets a copy.
        for (from, key_from_url, name) in
            [(&ssh.key, &source.ssh_key, "key"), (&ssh.known_hosts, &None, "known_hosts")]
        {
            let (from, key_from_url, to) =
                (from.clone(), key_from_url.clone(), self.scratch.join(name));
            let copy = move || match key_from_url {
                Some(key) => write_privately(key.reveal(), &to),
                None => write_privately(&read_text_file(&from).map_err(Error::upstream)?, &to),
            };
            blocking(copy).await?;
        }
        // git hands this to a shell, so every value comes in through a quoted variable.
        let command = "ssh -F /dev/null -i key -o UserKnownHostsFile=known_hosts -o GlobalKnownHostsFile=/dev/null \
            -o StrictHostKeyChecking=yes -o BatchMode=yes -o IdentitiesOnly=yes -o ConnectTimeout=10 \
            -o \"HostName=$SSH_ADDRESS\" -o \"HostKeyAlias=$SSH_ALIAS\"";
        self.set_variable("GIT_SSH_COMMAND", format!("{NAME_THE_USER}; {command}"));
        self.set_variable("GIT_SSH_VARIANT", "ssh");
        self.set_variable("SSH_ADDRESS", address.to_string());
        self.set_variable("SSH_ALIAS", alias);
        Ok(url.clone())
    }
}

/// Returns the address to connect to for `ssh://` or `git://`, which cannot go through the proxy.
/// git gets only one address, and IPv4 is preferred.
async fn direct_address(job: &CloneJob<'_>, link: &Link) -> Result<IpAddr> {
    let url = link.reveal();
    let reach = job.client.check_egress(job.upstream, link, None, false).await?;
    if job.client.transport.proxy_for(url).is_some() {
        let why = "cannot go through the proxy; add its host to `egress.no_proxy`";
        return Err(refusal(link, &format!("{} {why}", url.scheme())));
    }
    if let Some(address) = guard::literal_address(url) {
        return Ok(address);
    }
    let addresses = resolve(link, reach).await?.into_iter();
    addresses.min_by_key(IpAddr::is_ipv6).ok_or_else(|| refusal(link, "the name has no address"))
}

fn write_privately(text: &str, to: &Path) -> Result<()> {
    let mut options = std::fs::File::options();
    let file = options.write(true).create(true).truncate(true).mode(0o600).open(to);
    let written = file.and_then(|mut file| writeln!(file, "{}", text.trim_end()));
    written.map_err(|cause| cannot_write(to, &cause))
}

fn cannot_write(path: &Path, cause: &std::io::Error) -> Error {
    Error::store(format!("cannot write {}: {cause}", path.display()))
}

/// Resolves the host to the addresses that the egress guard permits. git is given these, so that it
/// does not resolve the name again and get others.
async fn resolve(link: &Link, reach: Reach) -> Result<Vec<IpAddr>> {
    let host = link.reveal().host_str().unwrap_or_default();
    let addresses = tokio::net::lookup_host((host, 0)).await;
    let addresses = addresses
        .map_err(|cause| Error::upstream(format!("cannot resolve {host}: {cause}")).transient())?;
    let permitted = guard::permitted(addresses, reach).map_err(|why| refusal(link, &why.0))?;
    Ok(permitted.iter().map(|address| address.ip()).collect())
}
