//! The user's proxy variables, interpreted as Go programs interpret them.
//!
//! They apply to the traffic of the command. The mirror's own traffic follows the `egress` setting.

use url::Url;

use crate::base::proxy::{covers, entries, is_loopback};
use crate::base::{Error, Result, Secret};
use crate::config::Environment;

/// The private mirror's address, as an entry of `NO_PROXY`.
const MIRROR_HOST: &str = "127.0.0.1";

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
        let problem =
            |cause| format!("your proxy's URL is malformed: {cause}; check the proxy variables");
        Url::parse(&whole).map(Some).map_err(|cause| Error::upstream(problem(cause)))
    }

    /// The user's `NO_PROXY` without the entries that exempt any of `urls`, or `None` if none does.
    pub fn narrowed_for(&self, urls: &[Url]) -> Option<String> {
        let mut kept = self.exemptions.clone();
        kept.retain(|entry| !urls.iter().any(|url| covers(entry, url)));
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
        "" => MIRROR_HOST.to_owned(),
        // curl reads `*` as "every host" only if it is the whole list.
        "*" => list.to_owned(),
        _ if entries(list).any(|entry| entry == MIRROR_HOST) => list.to_owned(),
        _ => format!("{list},{MIRROR_HOST}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mirror_is_added_to_a_list_once() {
        for (list, expected) in
            [("", "127.0.0.1"), ("*", "*"), ("a", "a,127.0.0.1"), ("a, 127.0.0.1", "a, 127.0.0.1")]
        {
            assert_eq!(with_mirror(list), expected);
        }
    }
}
