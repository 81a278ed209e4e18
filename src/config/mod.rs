//! Turns YAML, flags and the environment into validated types, which the rest of the crate reads.

mod auth;
mod certificates;
mod contexts;
mod ecosystem;
mod environment;
mod error;
mod load;
mod model;
mod settings;
mod store;
mod store_variables;
mod upstream;
mod values;
mod warnings;
mod watched;
mod yaml;

pub use certificates::expiry_of;
pub use ecosystem::{EcosystemSettings, WEB_SCHEMES};
pub use environment::Environment;
pub use error::{ConfigError, Deferred};
pub use upstream::model::{
    Credential, HostGlobs, Login, MAX_PERSONAL_UPSTREAMS, MAX_SEQUENTIAL_REQUESTS, PERSONAL_SUFFIX,
    PersonalAlternative, Role, Signatures, Upstream, UserSettings, UserToken,
};
pub use values::{duration as parse_duration, parse_address, web_url};
pub use watched::WatchedFile;

pub use model::{
    CacheSettings, ClientAuth, Cloud, Config, Context, DEFAULT_CONTEXT, Egress, Grant, Inputs,
    Limits, Listen, Log, OidcIssuer, Policy, StaticToken, StorePlace, StoreSettings,
};
