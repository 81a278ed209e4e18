//! The ecosystems: routes, wire formats and URL rewriting. They do no I/O of their own.

mod call;
mod celerity;
mod cozy;
mod discovery;
mod influxdb;
mod names;
mod platforms;
pub mod setup;
mod signed;
pub mod terraform;

use std::time::Duration;

use futures_util::future::BoxFuture;
use http::Method;

pub use call::{Call, Document, Reply, Signer, Urls};
pub use celerity::API_KEY_HEADER;
pub use platforms::parse_platform;

use crate::base::error::{Error, Result};
use crate::base::reference::{Ecosystem, Kind, Reference};
use crate::lookup::Lookup;
use crate::mirror::Mirror;
use crate::package::{Name, VersionEntry};
use crate::registry::{Protocol, Release};
use crate::telemetry::Route;

/// Terraform gives up after 10 s.
const DOCUMENT_DEADLINE: Duration = Duration::from_secs(8);
/// No client retries a file, and none is in a hurry for it.
const FILE_DEADLINE: Duration = Duration::from_secs(50);

/// What the server must know of a request before it is handled.
#[derive(Clone, Copy)]
pub struct Target {
    pub route: Route,
    pub entry: Entry,
    pub deadline: Duration,
}

/// Who may call a route when `auth` is on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Entry {
    /// Discovery, which clients read before they log in.
    Anyone,
    Clients,
    /// The request goes upstream with its own token, and upstream judges it.
    Publishers,
}

/// What commands need to know about a kind of package, beyond what the core does.
pub struct Packages {
    pub protocol: &'static Protocol,
    /// Checks a name, given its host or space.
    pub name: fn(Option<&str>, &str) -> Result<Name>,
    /// Its files come one for each platform.
    pub has_platforms: bool,
    /// Whether a resolver passes over this version unless it is asked for exactly.
    pub is_yanked: fn(&VersionEntry) -> bool,
    /// Reads all else that a client asks for when it installs these variants of a release.
    /// Returns the packages that it depends on.
    pub companions: Companions,
}

type Companions = for<'a> fn(
    &'a Mirror,
    &'a Lookup,
    &'a Release,
    &'a [String],
) -> BoxFuture<'a, Result<Vec<Reference>>>;

pub fn protocols() -> Vec<&'static Protocol> {
    Kind::ALL.into_iter().map(|kind| packages(kind).protocol).collect()
}

pub fn packages(kind: Kind) -> &'static Packages {
    match kind {
        Kind::Provider => &terraform::PROVIDER_PACKAGES,
        Kind::Module => &terraform::MODULE_PACKAGES,
        Kind::Celerity => &celerity::PACKAGES,
        Kind::Cozy => &cozy::PACKAGES,
        Kind::Influxdb => &influxdb::PACKAGES,
    }
}

pub fn target(method: &Method, path: &[&str]) -> Target {
    let (ecosystem, is_file, entry) = match path {
        [".well-known", "terraform.json"] => (Some(Ecosystem::Terraform), false, Entry::Anyone),
        [".well-known", "celerity-services.json" | "bluelink-services.json"] => {
            (Some(Ecosystem::Celerity), false, Entry::Anyone)
        }
        ["terraform", rest @ ..] => {
            (Some(Ecosystem::Terraform), terraform::is_archive(rest), Entry::Clients)
        }
        ["celerity" | "bluelink", rest @ ..] => {
            (Some(Ecosystem::Celerity), celerity::is_archive(rest), Entry::Clients)
        }
        ["cozy", rest @ ..] if cozy::is_publishing(method, rest) => {
            (Some(Ecosystem::Cozy), false, Entry::Publishers)
        }
        ["cozy", rest @ ..] => (Some(Ecosystem::Cozy), cozy::is_archive(rest), Entry::Clients),
        ["influxdb", rest @ ..] => {
            (Some(Ecosystem::Influxdb), rest.first() == Some(&"artifacts"), Entry::Clients)
        }
        _ => (None, false, Entry::Clients),
    };
    let deadline = match ecosystem {
        _ if is_file => FILE_DEADLINE,
        Some(Ecosystem::Cozy) => cozy::DEADLINE,
        _ => DOCUMENT_DEADLINE,
    };
    Target { route: Route { ecosystem, is_file }, entry, deadline }
}

pub async fn answer(call: &Call<'_>, ecosystem: Ecosystem, path: &[&str]) -> Result<Reply> {
    match ecosystem {
        Ecosystem::Terraform => terraform::answer(call, path).await,
        Ecosystem::Celerity => celerity::answer(call, path).await,
        Ecosystem::Cozy => cozy::answer(call, path).await,
        Ecosystem::Influxdb => influxdb::answer(call, path).await,
    }
}

pub fn no_route(path: &[&str], hint: &str) -> Error {
    Error::not_found(format!("there is no route /{}; {hint}", path.join("/")))
}
