//! The user's own proxy rules, read as Go programs read them.
//!
//! They are for the traffic of an `exec`'s command. The mirror's own follows `egress`.

use std::net::IpAddr;

use ipnet::IpNet;
use url::{Host, Url};

use crate::base::error::{Error, Result};
use crate::base::secret::Secret;
use crate::config::Environment;

/// The private mirror's address, as an entry of `NO_PROXY`.
const MIRROR: &str = "127.0.0.1";

pub struct UsersProxy {
    http: Option<Secret>,
    https: Option<Secret>,
    /// The entries of `NO_PROXY`.
    exemptions: Vec<String>,
}

impl UsersProxy {
    pub fn of(environment: &Environment) -> UsersProxy {
        let proxy = |name| {
            let named = environment.get_either_case(name);
            named.or_else(|| environment.get_either_case("ALL_PROXY")).map(Secret::new)
        };
        let list = environment.get_either_case("NO_PROXY").unwrap_or_default();
        UsersProxy {
            http: proxy("HTTP_PROXY"),
            https: proxy("HTTPS_PROXY"),
            exemptions: entries(list).map(str::to_owned).collect(),
        }
    }

    /// The proxy that a request for `url` goes through. Its URL may hold a password.
    pub fn proxy_for(&self, url: &Url) -> Result<Option<Url>> {
        let is_exempt = is_loopback(url) || self.exemptions.iter().any(|entry| covers(entry, url));
        let proxy = if url.scheme() == "http" { &self.http } else { &self.https };
        let Some(text) = proxy.as_ref().filter(|_| !is_exempt).map(Secret::reveal) else {
            return Ok(None);
        };
        let whole = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
        Url::parse(&whole).map(Some).map_err(|cause| {
            Error::upstream(format!(
                "your proxy's URL is malformed: {cause}; check the proxy variables"
            ))
        })
    }

    /// The `NO_PROXY` under which a program uses its proxy for each of `urls`, if the user's own
    /// exempts any of them.
    pub fn narrowed_for(&self, urls: &[Url]) -> Option<String> {
        let is_harmless = |entry: &&String| !urls.iter().any(|url| covers(entry, url));
        let kept: Vec<&str> =
            self.exemptions.iter().filter(is_harmless).map(String::as_str).collect();
        (kept.len() < self.exemptions.len()).then(|| with_mirror(&kept.join(",")))
    }
}

/// The variables that keep plain HTTP to the private mirror away from the user's proxy. Go does
/// that by itself, but git and curl do not.
pub fn exempt_mirror(environment: &Environment) -> Vec<(&'static str, String)> {
    if UsersProxy::of(environment).http.is_none() {
        return Vec::new();
    }
    // Programs differ in which case they prefer, so each keeps the list that it would have read.
    let list = |name, other| {
        (name, with_mirror(environment.get(name).or(environment.get(other)).unwrap_or_default()))
    };
    vec![list("NO_PROXY", "no_proxy"), list("no_proxy", "NO_PROXY")]
}

fn with_mirror(list: &str) -> String {
    match list.trim() {
        "" => MIRROR.to_owned(),
        // To curl a star means every host only if it stands alone.
        "*" => list.to_owned(),
        _ if entries(list).any(|entry| entry == MIRROR) => list.to_owned(),
        _ => format!("{list},{MIRROR}"),
    }
}

fn entries(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim).filter(|entry| !entry.is_empty())
}

fn address_of(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(IpAddr::from(address).to_canonical()),
        Host::Domain(_) => None,
    }
}

/// Whether Go reaches `url` directly, whatever the variables say.
pub fn is_loopback(url: &Url) -> bool {
    url.host_str() == Some("localhost") || address_of(url).is_some_and(|own| own.is_loopback())
}

/// Whether an entry of `NO_PROXY` applies to `url`.
fn covers(entry: &str, url: &Url) -> bool {
    let address = address_of(url);
    if let Ok(network) = entry.parse::<IpNet>().or(entry.parse::<IpAddr>().map(IpNet::from)) {
        return address.is_some_and(|address| network.contains(&address));
    }
    let host = match entry.rsplit_once(':') {
        Some((host, port)) if port.parse().ok() == url.port_or_known_default() => host,
        Some(_) => return false,
        None => entry,
    };
    // A leading dot or `*.` means the names below this one, without the name itself.
    let parent = host.strip_prefix("*.").or(host.strip_prefix('.'));
    match (Host::parse(parent.unwrap_or(host)), url.host()) {
        _ if entry == "*" => true,
        (Ok(Host::Domain(name)), Some(Host::Domain(own))) => own
            .strip_suffix(&name)
            .is_some_and(|start| start.ends_with('.') || (start.is_empty() && parent.is_none())),
        (Ok(named), Some(own)) => named == own,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exemption_covers_what_it_does_in_go() {
        let cases = [
            ("https://a.corp.test", "* corp.test .corp.test *.corp.test A.Corp.Test:443", true),
            ("https://a.corp.test", "orp.test .a.corp.test a.corp.test:80 10.0.0.0/8 : .", false),
            ("https://10.1.2.3:8443", "10.1.2.3 10.1.2.3:8443 10.0.0.0/8 *", true),
            ("https://10.1.2.3:8443", "2.3 10.1.2.3:443 10.2.0.0/16", false),
            ("https://[fd00::1]", "fd00::1 [fd00::1]:443 fd00::/8", true),
            ("https://xn--bcher-kva.test", "bücher.test", true),
        ];
        for (url, entries, expected) in cases {
            for entry in entries.split(' ') {
                assert_eq!(covers(entry, &url.parse().unwrap()), expected, "{entry} for {url}");
            }
        }
    }

    #[test]
    fn the_mirror_is_added_to_a_list_once() {
        for (list, expected) in
            [("", "127.0.0.1"), ("*", "*"), ("a", "a,127.0.0.1"), ("a, 127.0.0.1", "a, 127.0.0.1")]
        {
            assert_eq!(with_mirror(list), expected);
        }
    }
}
