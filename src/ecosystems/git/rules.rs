//! The rules that send git to the mirror. Nothing here does any I/O.
//!
//! git replaces the start of a URL by the longest `insteadOf` that fits it letter for letter, and
//! does so only once. So there is a rule for each way to write each served host.

use std::fmt::Write;

use url::Url;

use crate::config::Config;
use crate::git::names::is_at_a_mirror;
use crate::git::url_map::{UrlMap, split_url};
use crate::upstream::git::user::{Rewrite, rewritten};

/// URLs that start with `from` lead to the repositories at `host` whose paths start with `path`.
#[derive(Clone, PartialEq)]
pub struct Redirect {
    pub from: String,
    pub host: String,
    pub path: String,
}

/// The usual ways to write each served host, and each upstream's own URL.
pub fn usual(url_map: &UrlMap) -> Vec<Redirect> {
    let mut starts = Vec::new();
    for (host, folder) in &url_map.served.hosts {
        starts.extend(["https", "http"].map(|scheme| format!("{scheme}://{host}/{folder}")));
        // The port of a host's web server says nothing of its ssh server's.
        if host.ends_with(']') || !host.contains(':') {
            starts.extend([
                format!("https://{host}:443/{folder}"),
                format!("ssh://git@{host}/{folder}"),
                format!("ssh://git@{host}:22/{folder}"),
                format!("git@{host}:{folder}"),
            ]);
        }
    }
    starts.extend(url_map.upstreams.iter().map(|(url, _)| url.clone()));
    redirects_for(url_map, &[], starts)
}

/// The served host and the starts of paths that a `--only` stands for. It may be written as
/// `HOST/PATH`, as a URL or as a reference. A plain owner, such as `acme`, is not `acme-labs` too.
pub fn prefixes(url_map: &UrlMap, text: &str) -> Option<Vec<(String, String)>> {
    let bare = text.strip_prefix("git:").unwrap_or(text).trim_end_matches('*');
    let url = match bare {
        url if url.contains("://") || url.contains('@') => url.to_owned(),
        host if !host.contains('/') => format!("https://{host}/"),
        address => format!("https://{address}"),
    };
    let (host, path) = url_map.locate(&url).filter(|(_, path)| !path.contains(['*', '?']))?;
    let is_whole_name =
        !path.contains('/') && text.ends_with(char::is_alphanumeric) && !path.is_empty();
    let endings: &[&str] = if is_whole_name { &["/", ".git"] } else { &[""] };
    Some(endings.iter().map(|ending| (host.clone(), format!("{path}{ending}"))).collect())
}

/// The served host and path that a URL, or the start of one, stands for. A rule of the user's `own`
/// counts if it leads to a served URL, as a rule that points to a fork does.
pub fn locate(url_map: &UrlMap, own: &[Rewrite], url: &str) -> Option<(String, String)> {
    let place = |url: &str| url_map.locate(url).map(|(host, path)| (host, path.to_owned()));
    rewritten(own, url).and_then(|url| place(&url)).or_else(|| place(url))
}

fn redirects_for(url_map: &UrlMap, own: &[Rewrite], starts: Vec<String>) -> Vec<Redirect> {
    let mut redirects: Vec<Redirect> = Vec::new();
    for from in starts {
        let is_new = !from.is_empty() && redirects.iter().all(|earlier| earlier.from != from);
        if let Some((host, path)) = locate(url_map, own, &from).filter(|_| is_new) {
            redirects.push(Redirect { from, host, path });
        }
    }
    redirects
}

/// The usual redirects, plus redirects for the URLs that would otherwise bypass the mirror: those
/// that the user's `own` rules would rewrite first, and the unusual spellings among `urls`.
pub fn for_user(url_map: &UrlMap, own: &[Rewrite], urls: &[String]) -> Vec<Redirect> {
    let usual: Vec<String> = usual(url_map).into_iter().map(|one| one.from).collect();
    let mut starts = usual.clone();
    for url in urls {
        let path = url_map.locate(url).map_or("", |(_, path)| path);
        starts.push(url.strip_suffix(path).unwrap_or(url).to_owned());
    }
    for rule in own {
        // The rule is for a served host, or else it is a short name for one, such as `gh:`.
        starts.push(rule.from.clone());
        let rests = usual.iter().filter_map(|start| start.strip_prefix(&rule.to));
        starts.extend(rests.map(|rest| format!("{}{rest}", rule.from)));
    }
    redirects_for(url_map, own, starts)
}

/// What the user's git makes of a `url` for `host`. That is the URL itself, unless the user's `own`
/// rules lead to a plugmirror, which is then a parent. This configuration's own `serve` is none.
pub fn users_url(config: &Config, own: &[Rewrite], host: &str, url: &str) -> String {
    let is_other = |url: &String| {
        Url::parse(url)
            .is_ok_and(|url| config.serve_urls.iter().all(|own| own.origin() != url.origin()))
    };
    let at_parent = rewritten(own, url).filter(|url| is_at_a_mirror(url, host)).filter(is_other);
    at_parent.unwrap_or_else(|| url.to_owned())
}

/// The host that the user's `own` rules would send a redirected URL to, if nothing serves it. An
/// ssh host with the same path is most likely an alias, which picks a key.
pub fn overruled(url_map: &UrlMap, own: &[Rewrite], redirect: &Redirect) -> Option<String> {
    let target = rewritten(own, &redirect.from)
        .filter(|url| url_map.locate(url).is_none() && !is_at_a_mirror(url, &redirect.host))?;
    let (host, path) = split_url(&target)?;
    (target.starts_with("http") || path != redirect.path).then_some(host)
}

/// Where a push to a redirected URL would go without the mirror.
pub fn push_target(redirect: &Redirect, own: &[Rewrite], own_for_pushes: &[Rewrite]) -> String {
    let from = &redirect.from;
    rewritten(own_for_pushes, from).or_else(|| rewritten(own, from)).unwrap_or_else(|| from.clone())
}

/// One section of a git configuration file. Every value is quoted, so it stays text.
pub fn section(name: &str, subject: Option<&str>, settings: &[(&str, &str)]) -> String {
    let quoted = |text: &str| {
        format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
    };
    let subject = subject.map(|subject| format!(" {}", quoted(subject))).unwrap_or_default();
    let mut text = format!("[{name}{subject}]\n");
    for (key, value) in settings {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.:/@".contains(c);
        let value = if value.chars().all(is_plain) { (*value).to_owned() } else { quoted(value) };
        writeln!(text, "\t{key} = {value}").ok();
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::git::url_map::Hosts;

    #[test]
    fn no_rule_of_the_users_gets_a_url_past_the_mirror() {
        let hosts = [("github.com".to_owned(), String::new())].into();
        let url_map = UrlMap { served: Hosts { hosts }, upstreams: Vec::new() };
        let own = [
            ("https://github.com/acme/", "https://token@github.com/acme/"),
            ("gh:", "git@github.com:"),
            ("git://", "https://"),
            ("https://other.test/", "ssh://git@other.test/"),
        ];
        let own = own.map(|(from, to)| Rewrite { from: from.to_owned(), to: to.to_owned() });
        let redirects = for_user(&url_map, &own, &["https://me@GitHub.com/a/b".to_owned()]);
        let ours = redirects
            .iter()
            .map(|one| Rewrite { from: one.from.clone(), to: format!("mirror/{}", one.path) });
        let all: Vec<Rewrite> = ours.chain(own.clone()).collect();
        for url in [
            "https://github.com/acme/x",
            "gh:acme/x",
            "git://github.com/acme/x",
            "https://me@GitHub.com/acme/x",
        ] {
            assert_eq!(rewritten(&all, url).unwrap(), "mirror/acme/x");
        }
        assert_eq!(rewritten(&all, "https://other.test/x").unwrap(), "ssh://git@other.test/x");
        let short = redirects.iter().find(|one| one.from == "gh:").unwrap();
        assert_eq!(push_target(short, &own, &[]), "git@github.com:");
    }
}
