//! What the mirror's and the user's traffic have in common where there is a forward proxy.

use std::net::IpAddr;

use ipnet::IpNet;
use url::{Host, Url};

/// The entries of a `NO_PROXY` list.
pub fn entries(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim).filter(|entry| !entry.is_empty())
}

pub fn address_of(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(IpAddr::from(address).to_canonical()),
        Host::Domain(_) => None,
    }
}

/// Whether an entry of `NO_PROXY` applies to `url`, by the rules of Go.
pub fn covers(entry: &str, url: &Url) -> bool {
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
}
