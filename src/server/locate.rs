//! Finds a request's context, its path, and the URL under which the client sees the mirror.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, Method};
use percent_encoding::percent_decode_str;

use super::connection::Connection;
use crate::base::{Code, Error, Result, authority};
use crate::config::{Config, Context, DEFAULT_CONTEXT};
use crate::ecosystems;

const MAX_SEGMENTS: usize = 32;
/// The first segments of the routes that belong to no ecosystem.
const OWN_ROOTS: [&str; 3] = [".well-known", "c", "link"];

pub struct Located<'a> {
    pub context: &'a Arc<Context>,
    /// The mirror's absolute URL, with the context's prefix if needed, and no final slash.
    pub base: String,
    /// The token of a signed link.
    pub link: Option<&'a str>,
    pub path: &'a [&'a str],
}

/// The decoded segments of a path, without the empty ones.
pub fn segments(path: &str) -> Result<Vec<Cow<'_, str>>> {
    let mut segments = Vec::with_capacity(12);
    for raw in path.split('/').filter(|raw| !raw.is_empty()) {
        let not_utf8 = |_| Error::malformed("the path is not UTF-8");
        let segment = if raw.contains('%') {
            percent_decode_str(raw).decode_utf8().map_err(not_utf8)?
        } else {
            raw.into()
        };
        let is_forbidden = |byte: u8| byte.is_ascii_control() || byte == b'/' || byte == b'\\';
        let problem = if segment.len() > 255 {
            "a segment longer than 255 bytes"
        } else if matches!(&*segment, "." | "..") {
            "a `.` or `..` segment"
        } else if segment.bytes().any(is_forbidden) {
            "a control character, a backslash or an encoded slash"
        } else if segments.len() == MAX_SEGMENTS {
            "more than 32 segments"
        } else {
            segments.push(segment);
            continue;
        };
        return Err(Error::malformed(format!("the path has {problem}")));
    }
    Ok(segments)
}

pub fn locate<'a>(
    config: &'a Config,
    connection: &Connection,
    request: &Parts,
    mut path: &'a [&'a str],
) -> Result<Located<'a>> {
    let proxied = is_trusted(config, connection.peer.ip()).then_some(&request.headers);
    let from_proxy = |parameter, header| forwarded(proxied?, parameter, header).first().copied();
    let named = from_proxy("host", "x-forwarded-host")
        .or_else(|| request.uri.authority().map(|authority| authority.as_str()))
        .or_else(|| {
            request.headers.get(http::header::HOST).map(|host| host.to_str().unwrap_or("?"))
        });
    let host: Cow<str> = named.map_or_else(|| connection.local.to_string().into(), Cow::from);
    if host.is_empty()
        || host.len() > 255
        || !host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte))
    {
        return Err(Error::malformed("the `Host` header is not a host name"));
    }

    let mut base = String::with_capacity(192);
    let mut by_host = context_at(config, &host);
    let mut at_base = by_host;
    if let Some(public) = &config.public_url {
        base.push_str(public.as_str().trim_end_matches('/'));
        at_base = context_at(config, &authority(public));
        path = without_prefix(path, public.path());
    } else {
        let is_https = from_proxy("proto", "x-forwarded-proto")
            .map_or(connection.is_tls, |proto| proto.eq_ignore_ascii_case("https"));
        base.extend([if is_https { "https://" } else { "http://" }, &host]);
        let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~/".contains(&byte);
        let is_plain = |prefix: &&str| {
            prefix.starts_with('/') && prefix.len() <= 255 && prefix.bytes().all(is_safe)
        };
        if let Some(prefix) = from_proxy("", "x-forwarded-prefix").filter(is_plain) {
            base.push_str(prefix.trim_end_matches('/'));
            path = without_prefix(path, prefix);
        }
    }
    let by_path = matches!(path, ["c", _, ..]);
    if let ["c", name, rest @ ..] = path {
        (by_host, path) = (name, rest);
    }
    let unknown = || Error::new(Code::NoRoute, format!("there is no context `{by_host}`"));
    let context = config.contexts.get(by_host).ok_or_else(unknown)?;
    if by_path || at_base != context.name {
        base.extend(["/c/", &context.name]);
    }
    Ok(match path {
        ["link", token, rest @ ..] => Located { context, base, link: Some(token), path: rest },
        _ => Located { context, base, link: None, path },
    })
}

/// Removes the mirror's public path prefix, unless a proxy has removed it already.
fn without_prefix<'a>(path: &'a [&'a str], prefix: &str) -> &'a [&'a str] {
    let mut rest = path;
    for expected in prefix.split('/').filter(|segment| !segment.is_empty()) {
        match rest {
            [first, others @ ..] if percent_decode_str(expected).eq(first.bytes()) => rest = others,
            _ => return path,
        }
    }
    let is_root = |first: &&str| {
        OWN_ROOTS.contains(first) || ecosystems::route(&Method::GET, &[first]).is_some()
    };
    if rest.first().is_none_or(is_root) { rest } else { path }
}

/// A host that is configured without a port matches every port.
fn context_at<'a>(config: &'a Config, host: &str) -> &'a str {
    let with_port = host.rsplit_once(':').filter(|(_, port)| !port.contains(']'));
    let without_port = with_port.map_or(host, |(name, _)| name);
    let owner = |wanted: &str| {
        let mut contexts = config.contexts.values();
        contexts.find(|context| context.hosts.iter().any(|own| own.eq_ignore_ascii_case(wanted)))
    };
    let owner = owner(host).or_else(|| owner(without_port.trim_end_matches('.')));
    owner.map_or(DEFAULT_CONTEXT, |context| &context.name)
}

pub fn is_trusted(config: &Config, address: IpAddr) -> bool {
    config.trusted_proxies.iter().any(|network| network.contains(&address.to_canonical()))
}

/// The values of an `X-Forwarded-*` header, or of the same parameter of `Forwarded`.
///
/// Most proxies set the `X-Forwarded-*` headers and pass a client's own `Forwarded` on unchecked.
/// So `Forwarded` is read only if the request has no `X-Forwarded-For`, `-Proto` or `-Host`.
fn forwarded<'a>(headers: &'a HeaderMap, parameter: &str, header: &str) -> Vec<&'a str> {
    let list = |name: &str| {
        let values = headers.get_all(name).iter().filter_map(|value| value.to_str().ok());
        values.flat_map(|value| value.split(','))
    };
    let tidy = |value: &'a str| value.trim().trim_matches('"');
    let x_forwarded = ["x-forwarded-for", "x-forwarded-proto", "x-forwarded-host"];
    if x_forwarded.iter().any(|name| headers.contains_key(*name)) || parameter.is_empty() {
        return list(header).map(tidy).collect();
    }
    let pairs = list("forwarded").flat_map(|element| element.split(';'));
    pairs
        .filter_map(|pair| pair.split_once('='))
        .filter(|(name, _)| name.trim().eq_ignore_ascii_case(parameter))
        .map(|(_, value)| tidy(value))
        .collect()
}

/// The nearest address that is not a trusted proxy. The client can forge any address before that.
pub fn client_address(config: &Config, connection: &Connection, headers: &HeaderMap) -> IpAddr {
    let mut nearest = connection.peer.ip().to_canonical();
    for claimed in forwarded(headers, "for", "x-forwarded-for").into_iter().rev() {
        let with_port = claimed.parse().map(|socket: std::net::SocketAddr| socket.ip());
        match with_port.or_else(|_| claimed.trim_matches(['[', ']']).parse()) {
            Ok(address) if is_trusted(config, nearest) => nearest = address,
            _ => break,
        }
    }
    nearest
}
