//! Forward proxies: `NO_PROXY` rules, credentials and CONNECT, for the mirror's and users' traffic.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::StatusCode;
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use url::{Host, Position, Url};

use super::clock::Clock;
use super::tls;

const MAX_RESPONSE_HEAD_LEN: usize = 16 << 10;
const PROXY_REPLY_TIMEOUT: Duration = Duration::from_secs(2);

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

/// Whether an entry of `NO_PROXY` applies to `url`, by Go's rules, which Terraform follows.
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
    // `.example.com` and `*.example.com` match subdomains, but not `example.com` itself.
    let parent = host.strip_prefix("*.").or(host.strip_prefix('.'));
    match (Host::parse(parent.unwrap_or(host)), url.host()) {
        _ if entry == "*" => true,
        (Ok(Host::Domain(name)), Some(Host::Domain(target))) => target
            .strip_suffix(&name)
            .is_some_and(|start| start.ends_with('.') || (start.is_empty() && parent.is_none())),
        (Ok(named), Some(target)) => named == target,
        _ => false,
    }
}

/// The credential in a proxy's URL, as a value of `Proxy-Authorization`.
pub fn basic(proxy: &Url) -> Option<String> {
    let (user, password) = login(proxy)?;
    Some(format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))))
}

pub fn login(proxy: &Url) -> Option<(String, String)> {
    let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let login = (decoded(proxy.username()), decoded(proxy.password().unwrap_or_default()));
    (login != Default::default()).then_some(login)
}

/// Sends CONNECT for the host of `url` to the proxy on `stream`, and returns the response's status.
pub async fn ask_for_tunnel(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    proxy: &Url,
    url: &Url,
) -> io::Result<StatusCode> {
    let host = url.host_str().unwrap_or_default();
    let port = url.port_or_known_default().unwrap_or(443);
    let credential = basic(proxy).map(|value| format!("Proxy-Authorization: {value}\r\n"));
    let request = format!(
        "CONNECT {host}:{port} HTTP/1.1\r\nHost: {host}:{port}\r\n{}\r\n",
        credential.unwrap_or_default()
    );
    stream.write_all(request.as_bytes()).await?;
    // Bytes after the response head belong to the tunnel, so the head is read byte by byte.
    let mut head = Vec::new();
    let is_complete = |head: &[u8]| head.ends_with(b"\r\n\r\n") || head.ends_with(b"\n\n");
    while !is_complete(&head) && head.len() < MAX_RESPONSE_HEAD_LEN {
        head.push(stream.read_u8().await?);
    }
    let status = head.split(u8::is_ascii_whitespace).nth(1).filter(|_| head.starts_with(b"HTTP/"));
    let status = status.and_then(|status| StatusCode::from_bytes(status).ok());
    status
        .filter(|_| head.len() < MAX_RESPONSE_HEAD_LEN)
        .ok_or_else(|| io::Error::other("the proxy does not speak HTTP"))
}

/// The message for a proxy's refusal with `status`, with advice where there is some.
pub fn refused_with(status: StatusCode) -> String {
    let remedy = match status {
        StatusCode::PROXY_AUTHENTICATION_REQUIRED => "; check the user and password in its URL",
        _ if status.is_client_error() => "; have it allow this host",
        _ => "",
    };
    format!("the proxy refused with {status}{remedy}")
}

/// If `failure`, an error message of reqwest, says that the proxy refused a tunnel, returns the
/// status of the refusal. reqwest drops that status, so the CONNECT is sent again.
pub async fn refusal(
    failure: &str,
    proxy: &str,
    url: &Url,
    roots: &[CertificateDer<'static>],
) -> Option<StatusCode> {
    let proxy = Url::parse(proxy).ok().filter(|_| failure.contains("tunnel error"))?;
    let ask = async {
        let host = proxy.host_str()?.trim_matches(['[', ']']);
        let mut stream = TcpStream::connect((host, proxy.port_or_known_default()?)).await.ok()?;
        if proxy.scheme() == "http" {
            return ask_for_tunnel(&mut stream, &proxy, url).await.ok();
        }
        let tls = TlsConnector::from(Arc::new(tls::client_settings(roots.to_vec()).ok()?));
        let secure = tls.connect(ServerName::try_from(host.to_owned()).ok()?, stream);
        ask_for_tunnel(&mut Box::pin(secure).await.ok()?, &proxy, url).await.ok()
    };
    let status = Clock::default().within(PROXY_REPLY_TIMEOUT, Box::pin(ask)).await?;
    status.filter(|status| !status.is_success())
}

/// A proxy's URL with an explicit port. Without a port, git would use 1080 whatever the scheme.
pub fn with_port(proxy: &str) -> String {
    let Ok(url) = Url::parse(proxy) else { return proxy.to_owned() };
    format!("{}:{}", &url[..Position::AfterHost], url.port_or_known_default().unwrap_or(1080))
}

/// Whether `url` is on this machine. Go never uses a proxy for such a URL.
pub fn is_loopback(url: &Url) -> bool {
    url.host_str() == Some("localhost") || address_of(url).is_some_and(|ip| ip.is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_default_port_is_spelt_out() {
        assert_eq!(with_port("http://a:b%40@proxy/"), "http://a:b%40@proxy:80");
        assert_eq!(with_port("https://[::1]"), "https://[::1]:443");
        assert_eq!(with_port("socks5h://proxy:9"), "socks5h://proxy:9");
    }

    #[test]
    fn no_proxy_entries_match_as_in_go() {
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
