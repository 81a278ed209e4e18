//! Turns YAML, flags and the environment into validated types, which the rest of the crate reads.

mod auth;
mod certificates;
mod contexts;
mod doubts;
mod ecosystem;
mod environment;
mod load;
mod mistake;
mod model;
mod settings;
mod store;
mod upstream;
mod values;
mod watched;
mod yaml;

pub use certificates::expiry_of;
pub use ecosystem::{EcosystemSettings, WEB_SCHEMES};
pub use environment::Environment;
pub use mistake::{ConfigError, Deferred};
pub use upstream::{
    Credential, HostGlobs, Login, MAX_USERS_UPSTREAMS, PERSONAL, REQUESTS_IN_A_ROW, Role,
    Signatures, Upstream, UsersSetUp, UsersToken, UsersWay,
};
pub use values::{duration as parse_duration, parse_address, web_url};
pub use watched::Watched;

pub use model::{
    CacheSettings, ClientAuth, Cloud, Config, Context, DEFAULT_CONTEXT, Egress, Grant, Inputs,
    Limits, Listen, Log, OidcIssuer, Policy, StaticToken, StorePlace, StoreSettings,
};
