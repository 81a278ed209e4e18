//! The egress guard limits where a URL from an upstream's response may lead, to prevent server-side
//! request forgery (SSRF). A hop is one request in a chain of links and redirects.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use url::{Host, Url};

use crate::config::Upstream;

/// Which addresses a hop may connect to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Public,
    PublicOrPrivate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Public,
    Private,
    /// Link-local, metadata services, multicast and the like.
    Forbidden,
}

/// Alibaba's and Azure's metadata services stand outside the link-local range.
const METADATA_V4: [Ipv4Addr; 2] =
    [Ipv4Addr::new(100, 100, 100, 200), Ipv4Addr::new(168, 63, 129, 16)];
const METADATA_V6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254);

pub fn classify(address: IpAddr) -> Class {
    match address {
        IpAddr::V4(v4) if METADATA_V4.contains(&v4) => Class::Forbidden,
        IpAddr::V4(v4) => match v4.octets() {
            [0 | 224.., ..] | [169, 254, ..] => Class::Forbidden,
            [10 | 127, ..] | [172, 16..=31, ..] | [192, 168, ..] => Class::Private,
            [100, 64..=127, ..] | [198, 18..=19, ..] | [192, 0, 0, _] => Class::Private,
            _ => Class::Public,
        },
        IpAddr::V6(Ipv6Addr::LOCALHOST) => Class::Private,
        IpAddr::V6(METADATA_V6) => Class::Forbidden,
        IpAddr::V6(v6) => {
            let wrapped = |high: u16, low: u16| {
                classify(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into())
            };
            match v6.segments() {
                // These forms embed an IPv4 address, which decides: mapped, compatible, NAT64,
                // 6to4.
                [0, 0, 0, 0, 0, 0 | 0xffff, high, low] | [0x64, 0xff9b, 0, 0, 0, 0, high, low] => {
                    wrapped(high, low)
                }
                [0x2002, high, low, ..] => wrapped(high, low),
                [0xfe80..=0xfebf | 0xff00.., ..] => Class::Forbidden,
                [0x2000..=0x3fff, ..] => Class::Public,
                _ => Class::Private,
            }
        }
    }
}

pub fn check_address(address: IpAddr, reach: Reach) -> Result<(), String> {
    match classify(address) {
        Class::Forbidden => Err(format!("{address} is a link-local, metadata or reserved address")),
        Class::Private if reach == Reach::Public => Err(format!(
            "{address} is a private address and the upstream is not; name the host in the upstream's `download_hosts` to allow it"
        )),
        _ => Ok(()),
    }
}

/// The address of a URL's host, if that is known without DNS: an IP address, or `localhost`.
pub fn literal_address(url: &Url) -> Option<IpAddr> {
    // For schemes other than http(s), the URL parser keeps a host like `0x7f.1` as a name, though
    // the resolver would read it as an address. So the host is parsed again here.
    match Host::parse(url.host_str()?).ok()? {
        Host::Ipv4(v4) => Some(v4.into()),
        Host::Ipv6(v6) => Some(v6.into()),
        Host::Domain(name) => {
            let last = name.trim_end_matches('.').rsplit('.').next();
            (last == Some("localhost")).then_some(Ipv4Addr::LOCALHOST.into())
        }
    }
}

/// Checks a hop's scheme and host, without DNS. `Ok(true)` means that the host may have a private
/// address, because the operator named the host or an `exec` user defined the upstream.
///
/// `came_from` is the previous hop's URL. `is_service` marks an endpoint from the upstream's
/// discovery document, and such an endpoint need not be in `download_hosts`.
pub fn check_url(
    upstream: &Upstream,
    url: &Url,
    came_from: Option<&Url>,
    is_service: bool,
) -> Result<bool, String> {
    let upstream_url = upstream.url.reveal();
    match url.scheme() {
        "https" | "ssh" => {}
        "http" if upstream.users.is_user_defined => {}
        // git's own protocol is as open to tampering as plain HTTP.
        plain @ ("http" | "git")
            if upstream_url.scheme() == "https"
                || came_from.is_some_and(|from| from.scheme() == "https") =>
        {
            return Err(format!("it steps down from https to {plain}"));
        }
        "http" | "git" => {}
        other => return Err(format!("the scheme `{other}` is not followed")),
    }
    let named = url.origin() == upstream_url.origin()
        || upstream.download_hosts.iter().any(|hosts| hosts.matches(url))
        || upstream.auth_hosts.matches(url);
    if !named && !is_service && upstream.download_hosts.is_some() {
        return Err("its host is not among the upstream's `download_hosts`".to_owned());
    }
    Ok(named || upstream.users.is_user_defined)
}

/// Why the resolver refused a name.
#[derive(Debug)]
pub struct Refused(pub String);

impl std::fmt::Display for Refused {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Refused {}

/// The addresses within reach, or why there are none.
pub fn permitted(
    addresses: impl IntoIterator<Item = SocketAddr>,
    reach: Reach,
) -> Result<Vec<SocketAddr>, Refused> {
    let mut objection = "the name has no address".to_owned();
    let within_reach = |address: &SocketAddr| {
        check_address(address.ip(), reach).map_err(|why| objection = why).is_ok()
    };
    let permitted: Vec<SocketAddr> = addresses.into_iter().filter(within_reach).collect();
    if permitted.is_empty() { Err(Refused(objection)) } else { Ok(permitted) }
}

/// Applies the guard inside the resolver, to the very addresses that are then connected to. So DNS
/// cannot give one answer for the check and another for the connection.
impl reqwest::dns::Resolve for Reach {
    fn resolve(&self, name: reqwest::dns::Name) -> reqwest::dns::Resolving {
        let reach = *self;
        Box::pin(async move {
            let addresses = permitted(tokio::net::lookup_host((name.as_str(), 0)).await?, reach)?;
            Ok(Box::new(addresses.into_iter()) as reqwest::dns::Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn addresses_fall_into_their_classes() {
        let classes = [
            (
                Class::Public,
                "8.8.8.8 172.32.0.1 100.128.0.1 2606:4700::1 ::ffff:8.8.8.8 64:ff9b::808:808",
            ),
            (
                Class::Private,
                "10.0.0.1 127.0.0.1 172.31.0.1 192.168.1.1 100.64.0.1 ::1 fd12::1 ::ffff:10.0.0.1 2002:a00:1::",
            ),
            (
                Class::Forbidden,
                "169.254.169.254 0.0.0.0 :: 224.0.0.1 fe80::1 fd00:ec2::254 100.100.100.200 ::ffff:169.254.169.254 64:ff9b::a9fe:a9fe",
            ),
        ];
        for (class, addresses) in classes {
            for address in addresses.split(' ') {
                assert_eq!(classify(address.parse().unwrap()), class, "{address}");
            }
        }
    }

    #[test]
    fn every_spelling_of_a_literal_is_seen() {
        for url in [
            "http://2130706433/",
            "http://0x7f.1/",
            "ssh://git@0x7f.1/r",
            "http://LOCALHOST./",
            "http://a.localhost/",
        ] {
            let address = literal_address(&url.parse().unwrap());
            assert_eq!(address, Some(Ipv4Addr::LOCALHOST.into()), "{url}");
        }
        assert_eq!(literal_address(&"https://example.com".parse().unwrap()), None);
    }

    #[test]
    fn a_name_keeps_only_the_addresses_within_reach() {
        let resolved = ["10.0.0.1:0", "169.254.169.254:0", "8.8.8.8:0"];
        let all @ [private, metadata, public] = resolved.map(|text| text.parse().unwrap());
        assert_eq!(permitted(all, Reach::Public).unwrap(), [public]);
        assert_eq!(permitted(all, Reach::PublicOrPrivate).unwrap(), [private, public]);
        let objection = |address, reach| permitted([address], reach).unwrap_err().0;
        assert!(objection(private, Reach::Public).contains("download_hosts"));
        assert!(objection(metadata, Reach::PublicOrPrivate).contains("link-local"));
    }

    #[test]
    fn urls_are_judged_by_scheme_and_host() {
        let yaml = "contexts: {default: {terraform: [https://a.example, {url: https://b.example, download_hosts: ['*.cdn.example']}]}}";
        let config = Config::of_yaml(yaml);
        let judge = |index: usize, url: &str| {
            check_url(&config.upstreams[index], &url.parse().unwrap(), None, false)
        };

        assert_eq!(judge(0, "https://a.example/x"), Ok(true));
        assert_eq!(judge(0, "https://elsewhere.example/x"), Ok(false));
        assert!(judge(0, "http://a.example/x").unwrap_err().contains("https to http"));
        assert!(judge(0, "file:///etc/passwd").unwrap_err().contains("`file`"));
        assert_eq!(judge(1, "https://eu.cdn.example:8443/x"), Ok(true));
        let imitation = judge(1, "https://cdn.example.evil.example/x");
        assert!(imitation.unwrap_err().contains("download_hosts"));
    }
}
