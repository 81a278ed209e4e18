//! The logins that a command's user has for a git host, for the requests that their git cannot make.
//!
//! git sends most logins only after a 401. But a host may also refuse a stranger with an error
//! packet in a 200, and Git LFS is no part of git. There the mirror sends the login itself.

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use url::Url;

use super::{Git, Repository};
use crate::base::{Link, Result, authority, blocking};
use crate::config::Environment;
use crate::upstream::credentials::TOKEN_USER;
use crate::upstream::request::basic;
use crate::upstream::{Access, netrc};

const GITHUB: &str = "https://github.com";

impl Git {
    /// The URL of `origin`, after the user's rules have rewritten it.
    pub async fn origin_url(&self) -> Result<String> {
        let output = self.run(&["ls-remote", "--get-url", "origin"]).await?;
        Ok(String::from_utf8_lossy(&output).trim_end().to_owned())
    }

    /// The header that the user has configured for `url`.
    async fn configured_header(&self, url: &Url) -> Option<(HeaderName, String)> {
        let output =
            self.run(&["config", "--get-urlmatch", "http.extraHeader", url.as_str()]).await;
        let line = String::from_utf8(output.ok()?).ok()?;
        let (name, value) = line.split_once(':')?;
        Some((name.trim().parse().ok()?, value.trim().to_owned()))
    }

    /// The user name and password that git would answer a 401 from `url` with.
    async fn saved_login(&self, url: &Url) -> Option<(String, String)> {
        let question = format!("url={url}\n\n");
        let answer = self.run_on(&["credential", "fill"], question.as_bytes()).await;
        let answer = String::from_utf8(answer.unwrap_or_default()).ok()?;
        let field = |start: &str| answer.lines().find_map(|line| line.strip_prefix(start));
        let pair = field("username=").zip(field("password="));
        // A URL may have a token as its user name, and no password.
        let user = percent_decode_str(url.username()).decode_utf8().ok()?;
        let pair = pair.or((!user.is_empty()).then_some((&user, "")))?;
        Some((pair.0.to_owned(), pair.1.to_owned()))
    }
}

/// The repository of each of `remotes` with each login that the user has for it, in the order in
/// which to try them. Last comes the environment's `GITHUB_TOKEN`, for github.com alone.
///
/// With `git_has_tried`, git itself has been asked for a login, so only that token is left.
pub async fn logins(
    remotes: &[Git],
    environment: &Environment,
    git_has_tried: bool,
) -> Result<Vec<Repository>> {
    let own_environment = environment.clone();
    let netrc = blocking(move || Ok(netrc::read(&own_environment))).await?;
    let (mut saved, mut with_token) = (Vec::new(), Vec::new());
    for git in remotes {
        let url = Url::parse(&git.origin_url().await?).ok();
        let Some(url) = url.filter(|url| matches!(url.scheme(), "https" | "http")) else {
            continue;
        };
        let as_header = |user: &str, password: &str| (AUTHORIZATION, basic(user, password));
        let token = environment.get("GITHUB_TOKEN").filter(|_| is_github(&url));
        with_token.extend(token.map(|token| (url.clone(), as_header(TOKEN_USER, token.trim()))));
        if git_has_tried {
            continue;
        }
        let in_netrc =
            netrc.get(&authority(&url)).or(url.host_str().and_then(|host| netrc.get(host)));
        let headers = [
            git.configured_header(&url).await,
            git.saved_login(&url).await.map(|(user, password)| as_header(&user, &password)),
            in_netrc.map(|login| as_header(login.username.reveal(), login.password.reveal())),
        ];
        saved.extend(headers.into_iter().flatten().map(|header| (url.clone(), header)));
    }
    let mut found: Vec<Repository> = Vec::new();
    for (mut url, (name, value)) in saved.into_iter().chain(with_token) {
        let Ok(mut value) = HeaderValue::from_str(&value) else { continue };
        value.set_sensitive(true);
        url.set_password(None).and(url.set_username("")).ok();
        let link = Link::api(url);
        let headers = Some((link.clone(), HeaderMap::from_iter([(name, value)])));
        if found.iter().all(|earlier| earlier.access.headers != headers) {
            found.push(Repository::at(link, Access { headers, ..Access::default() }));
        }
    }
    Ok(found)
}

fn is_github(url: &Url) -> bool {
    url.origin().ascii_serialization() == GITHUB
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_github_itself_over_tls_is_github() {
        let judge = |url: &str| is_github(&url.parse().unwrap());
        assert!(judge("https://github.com/a/b") && judge("https://me@GitHub.com:443/a"));
        for url in [
            "http://github.com/a",
            "https://github.com:8443/a",
            "https://github.com.example.test/a",
            "https://github.com@example.test/a",
            "https://gist.github.com/a",
        ] {
            assert!(!judge(url), "{url}");
        }
    }
}
