//! What the configuration has to know about an ecosystem. Each ecosystem declares its own.

use url::Url;

use crate::base::Kind;

#[derive(Debug)]
pub struct EcosystemSettings {
    /// The key of the ecosystem's upstream list in a context, and its label in metrics.
    pub name: &'static str,
    /// The name for messages, such as `Terraform`.
    pub title: &'static str,
    pub kinds: &'static [Kind],
    /// The upstreams to use when none are configured.
    pub public_upstreams: &'static [&'static str],
    /// The schemes that an upstream's URL may have.
    pub schemes: &'static [&'static str],
    /// The optional upstream keys that this ecosystem accepts, such as `serves` or `ssh`.
    pub upstream_keys: &'static [&'static str],
    /// Changes an upstream's URL as the real client would before using it.
    pub normalise_url: fn(&mut Url),
}

pub const WEB_SCHEMES: &[&str] = &["https", "http"];
