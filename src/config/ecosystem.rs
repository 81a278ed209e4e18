//! What the configuration has to know about an ecosystem. Each ecosystem declares its own.

use url::Url;

use crate::base::kind::Kind;

#[derive(Debug)]
pub struct EcosystemSettings {
    /// The key of its list of upstreams in a context, and its label in metrics.
    pub name: &'static str,
    /// Its name in sentences.
    pub title: &'static str,
    pub kinds: &'static [Kind],
    /// The upstreams of a mirror that has no configuration.
    pub public_upstreams: &'static [&'static str],
    /// The schemes that an upstream's URL may have.
    pub schemes: &'static [&'static str],
    /// The ecosystem-specific keys that its upstreams take, beyond those that all upstreams do.
    pub upstream_keys: &'static [&'static str],
    /// Changes an upstream's URL as the real client would before using it.
    pub tidy_url: fn(&mut Url),
}

pub const WEB_SCHEMES: &[&str] = &["https", "http"];
