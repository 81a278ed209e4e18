//! Where a repository's LFS server is, and the logins to try there.

use url::Url;

use super::batch::Action;
use crate::base::{Error, Link, Result, json};
use crate::config::{Credential, Environment, Upstream};
use crate::upstream::Access;
use crate::upstream::git::{Git, Repository, logins, parse_url, public_address};

/// Runs the ssh that git would run, with the alias's arguments.
const SSH_ALIAS: &str = r#"!sh -c "${GIT_SSH_COMMAND:-$(git config core.sshCommand || echo "${GIT_SSH:-ssh}")} \"\$@\"" ssh"#;

pub enum Endpoint {
    /// The base URL of the LFS API.
    Http(Box<Repository>),
    /// A remote and its ssh URL. The host names its LFS server, and a token for it, when asked.
    Ssh(Git, String),
}

impl Endpoint {
    /// The LFS server at the repository's own host.
    fn beside(source: Repository) -> Endpoint {
        let mut url = source.link.reveal().clone();
        if url.scheme() == "git" {
            url = public_address(&source.link).parse().unwrap_or(url);
        }
        let path = url.path().trim_end_matches('/');
        url.set_path(&format!("{}.git/info/lfs", path.strip_suffix(".git").unwrap_or(path)));
        Endpoint::Http(Box::new(Repository { link: Link::api(url), ..source }))
    }

    pub async fn resolve(self) -> Result<Repository> {
        let (mut git, address) = match self {
            Endpoint::Http(endpoint) => return Ok(*endpoint),
            Endpoint::Ssh(git, address) => (git, address),
        };
        let url = parse_url(&address).map_err(Error::upstream)?;
        let path = percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy();
        // The path in `user@host:path` is relative.
        let path = if address.contains("://") { &path } else { path.trim_start_matches('/') };
        let command = shlex::try_join(["git-lfs-authenticate", path, "download"]);
        let command = command.map_err(|cause| Error::upstream(cause.to_string()))?;
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let port = url.port().map(|port| port.to_string());
        let mut arguments = vec!["run-ssh"];
        arguments.extend(port.iter().flat_map(|port| ["-p", port]));
        arguments.extend(["-l", url.username()].into_iter().filter(|_| !url.username().is_empty()));
        git.set("alias.run-ssh", SSH_ALIAS);
        let output = git.run(&[&arguments[..], &[host, &command]].concat()).await;
        let output = output.map_err(|error| error.about("the host gives no LFS login over ssh"))?;
        let action: Action = json::parse(&output)?;
        let link = Link::api(url).follow(&action.href)?;
        Ok(Repository::at(link.clone(), action.access(&link, Access::default())))
    }
}

/// The endpoints for a repository that the mirror reaches over HTTP. An LFS server may want a token
/// in the other form than the git server beside it.
pub fn over_http(upstream: &Upstream, source: Repository) -> Vec<Endpoint> {
    let mut other = source.clone();
    other.access.token_as_password ^= true;
    let other = matches!(upstream.credential, Some(Credential::Bearer(_))).then_some(other);
    [source].into_iter().chain(other).map(Endpoint::beside).collect()
}

/// The endpoints of `remotes`, which go over ssh or are the user's own, in the order to try them.
pub async fn of_remotes(remotes: &[Git], environment: &Environment) -> Result<Vec<Endpoint>> {
    let with_logins = logins(remotes, environment, false).await?;
    let mut endpoints: Vec<_> = with_logins.into_iter().map(Endpoint::beside).collect();
    for git in remotes {
        let address = git.origin_url().await?;
        endpoints.push(
            match Url::parse(&address).ok().filter(|url| url.scheme().starts_with("http")) {
                Some(url) => Endpoint::beside(Repository::at(Link::api(url), Access::default())),
                None => Endpoint::Ssh(git.clone(), address),
            },
        );
    }
    Ok(endpoints)
}
