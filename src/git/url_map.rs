//! Maps git URLs to the repositories that a context serves.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Repositories;
use super::dependencies::Dependencies;
use super::names::{ECOSYSTEM_NAME, PUBLIC_HOSTS, REPOSITORY, name_in_url};
use crate::base::{Result, authority, is_path_segment, normal_host};
use crate::config::{Role, Upstream};
use crate::documents::{Fetch, Miss};
use crate::service::{Lookup, Name, Package};
use crate::store::{Key, PinName};
use crate::upstream::{Access, Request};

/// The hosts that a context serves, each with the path prefix of its repositories' URLs. The
/// prefix is empty unless an upstream at that very host has a path.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Hosts {
    pub hosts: BTreeMap<String, String>,
}

#[derive(Default)]
pub struct UrlMap {
    pub served: Hosts,
    /// Each upstream's own URL, with a final slash, and the host that it is served as.
    pub upstreams: Vec<(String, String)>,
}

/// The host and the path in a git URL, or in the start of one. The host is in its normal form, and
/// has a port only if that is not the scheme's own.
pub fn split_url(url: &str) -> Option<(String, &str)> {
    let (scheme, (authority, path)) = match url.split_once("://") {
        Some((scheme, rest)) => (scheme, rest.split_once('/')?),
        None => ("ssh", url.split_once(':')?),
    };
    let own_port = match scheme.to_ascii_lowercase().as_str() {
        "https" => ":443",
        "http" => ":80",
        "ssh" | "git+ssh" => ":22",
        _ => return None,
    };
    let host = authority.rsplit('@').next()?;
    Some((normal_host(host.strip_suffix(own_port).unwrap_or(host))?, path.trim_start_matches('/')))
}

impl Repositories {
    pub async fn url_map(&self, lookup: &Lookup) -> UrlMap {
        let mut url_map = UrlMap::default();
        for upstream in lookup.context.upstreams(ECOSYSTEM_NAME) {
            let mut hosts = Hosts::default();
            if upstream.role == Role::Parent {
                hosts = parents_hosts(&self.deps, lookup, upstream).await;
                hosts.hosts.retain(|host, _| upstream.serves(host));
            } else if upstream.serves("*") {
                hosts = public_hosts();
            }
            for host in upstream.serves.iter().filter(|host| *host != "*") {
                hosts.hosts.entry(host.clone()).or_default();
            }
            if upstream.role != Role::Parent {
                let (url, base) = (upstream.url.reveal(), upstream.url.child([""]));
                let own = [authority(url), url.host_str().unwrap_or_default().to_owned()];
                let own = own.into_iter().find(|own| upstream.serves(own));
                if url.scheme() != "ssh" && own == Some(authority(url)) {
                    let folder = base.reveal().path().trim_start_matches('/');
                    hosts.hosts.insert(authority(url), folder.to_owned());
                }
                let host = own.or(upstream.serves.first().cloned());
                url_map.upstreams.extend(host.map(|host| (base.reveal().to_string(), host)));
            }
            for (host, folder) in hosts.hosts {
                // An upstream for the whole host overrides one for a part of it.
                if folder.is_empty() || !url_map.served.hosts.contains_key(&host) {
                    url_map.served.hosts.insert(host, folder);
                }
            }
        }
        url_map
    }
}

impl UrlMap {
    /// The served repository that a URL stands for.
    pub fn name_of(&self, url: &str) -> Option<Name> {
        self.locate(url).and_then(|(host, path)| name_in_url(&host, path).ok())
    }

    /// Whether `server`, from a `.lfsconfig`, is where git-lfs would go for `repository` anyway.
    pub fn is_own_lfs_server(&self, server: &str, repository: &str) -> bool {
        let place = |url| {
            let (host, path) = self.locate(url).or_else(|| split_url(url))?;
            Some(name_in_url(&host, path).ok()?.to_string())
        };
        let named = server.trim_end_matches('/').strip_suffix("/info/lfs").and_then(place);
        named.is_some() && named == place(repository)
    }

    /// A URL that stands for the served repository `name`.
    pub fn address_of(&self, name: &Name) -> String {
        let folder = self.served.hosts.get(name.scope()).map_or("", String::as_str);
        format!("https://{}/{folder}{}", name.scope(), name.path)
    }

    /// The served host and the repository's path that a URL, or the start of one, stands for.
    pub fn locate<'a>(&self, url: &'a str) -> Option<(String, &'a str)> {
        let (host, path) = split_url(url)?;
        let at_upstream = self.upstreams.iter().filter_map(|(base, served)| {
            let (own_host, folder) = split_url(base)?;
            Some((served.clone(), path.strip_prefix(folder).filter(|_| own_host == host)?))
        });
        let at_host = self.served.hosts.get(&host).and_then(|folder| path.strip_prefix(folder));
        let at_host = at_host.map(|path| (host.clone(), path));
        at_host.into_iter().chain(at_upstream).min_by_key(|(_, path)| path.len())
    }
}

fn public_hosts() -> Hosts {
    Hosts { hosts: PUBLIC_HOSTS.iter().map(|host| ((*host).to_owned(), String::new())).collect() }
}

/// The hosts that a parent serves. If it cannot be asked, the public hosts and the hosts of held
/// repositories are assumed, so that its outage does not send clients past it.
async fn parents_hosts(deps: &Dependencies, lookup: &Lookup, parent: &Arc<Upstream>) -> Hosts {
    let (asking, whole) = (lookup.with_short_deadline(), Package::whole(REPOSITORY, parent));
    let known = deps.documents.read(&asking, &whole, "hosts", load_hosts).await;
    let known =
        known.inspect_err(|error| lookup.warn_serving_stale("the parent's git hosts", error));
    let said = known.ok().and_then(|known| known.value).map(Arc::unwrap_or_clone);
    let needs_held_hosts = said.is_none() || deps.config.offline;
    let mut all = said.unwrap_or_else(public_hosts);
    if needs_held_hosts {
        let warn = |error: &_| lookup.warn_serving_stale("the hosts of what is held", error);
        for host in held_hosts(deps, parent).await.inspect_err(warn).unwrap_or_default() {
            all.hosts.entry(host).or_default();
        }
    }
    all
}

async fn load_hosts(fetch: Fetch) -> Result<Hosts, Miss> {
    let url = &fetch.upstream().url;
    let request = Request::json(url.child([ECOSYSTEM_NAME, "hosts.json"]), &Access::default());
    let has_front_page = async || {
        fetch.get(Request::get(url.child([""]))).await.is_ok_and(|page| page.is_from_a_mirror)
    };
    let page = match fetch.get(request).await {
        // A parent that has its front page but not this route predates git support.
        Err(Miss::Failed(error)) if !error.transient && has_front_page().await => {
            tracing::warn!(%error, "the parent serves no git hosts, so git goes past it; upgrade the parent");
            return Ok(Hosts::default());
        }
        page => page?,
    };
    let valid = |Hosts { hosts }, _: &_| {
        let is_folder = |folder: &str| folder.split_terminator('/').all(is_path_segment);
        let hosts = hosts.into_iter().take(1000).filter(|(_, folder)| is_folder(folder));
        let hosts = hosts.filter_map(|(host, folder)| Some((normal_host(&host)?, folder)));
        Ok(Hosts { hosts: hosts.collect() })
    };
    Ok(page.parse(valid).await?)
}

async fn held_hosts(deps: &Dependencies, parent: &Upstream) -> Result<Vec<String>> {
    let mut hosts = Vec::new();
    for upstream in [&parent.name, &parent.personal().name] {
        let keys = deps.store.keys(&Key::pins(upstream, REPOSITORY, "")).await?;
        let names = keys.iter().filter_map(|key| key.pin_name(&[REPOSITORY]));
        let host_of = |name: PinName| normal_host(REPOSITORY.split_scope(&name.package).0?);
        hosts.extend(names.filter_map(host_of));
    }
    Ok(hosts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_a_url_is_located() {
        let hosts =
            [("github.com", ""), ("corp.test", "scm/")].map(|(a, b)| (a.to_owned(), b.to_owned()));
        let upstreams = vec![("http://127.0.0.1:81/github/".to_owned(), "github.com".to_owned())];
        let url_map = UrlMap { served: Hosts { hosts: hosts.into() }, upstreams };
        for url in [
            "https://github.com/a/b",
            "HTTPS://me:p@ss@GitHub.com:443/a/b",
            "ssh://git@github.com:22/a/b",
            "org-1@github.com:/a/b",
            "http://127.0.0.1:81/github/a/b",
        ] {
            assert_eq!(url_map.locate(url), Some(("github.com".to_owned(), "a/b")), "{url}");
        }
        assert_eq!(url_map.locate("https://corp.test/scm/a"), Some(("corp.test".to_owned(), "a")));
        for url in [
            "https://corp.test/a",
            "https://github.com.evil.test/a",
            "https://github.com:8443/a",
            "./a",
        ] {
            assert_eq!(url_map.locate(url), None, "{url}");
        }
    }
}
