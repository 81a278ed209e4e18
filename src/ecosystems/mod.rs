//! The ecosystems, and the one table that lists them.
//!
//! An ecosystem owns its names, version rules, routes, settings and printed set-up. The server and
//! the core reach ecosystems only through [`ALL`], never by name. To add an ecosystem, make a
//! folder that fills in an [`Ecosystem`], and list it there.

mod celerity;
pub mod common;
mod cozy;
pub mod git;
pub mod influxdb;
pub mod terraform;

use std::path::Path;

use http::Method;

use crate::base::{Error, Kind, Reference, Result};
use crate::config::EcosystemSettings;
use crate::maintenance::bundle::Summary;
use crate::mirror::Mirror;
use crate::registry::{Protocol, withheld};
use crate::service::Lookup;
use common::{Call, ClientSetup, Ecosystem, Packages, Reply, Route};

pub static ALL: &[&Ecosystem] = &[
    &terraform::ECOSYSTEM,
    &celerity::ECOSYSTEM,
    &cozy::ECOSYSTEM,
    &influxdb::ECOSYSTEM,
    &git::ECOSYSTEM,
];

pub fn settings() -> Vec<&'static EcosystemSettings> {
    ALL.iter().map(|ecosystem| ecosystem.settings).collect()
}

pub fn protocols() -> Vec<&'static Protocol> {
    all_packages().map(|packages| packages.protocol).collect()
}

pub fn kinds() -> Vec<Kind> {
    ALL.iter().flat_map(|ecosystem| ecosystem.settings.kinds).copied().collect()
}

pub fn clients() -> impl Iterator<Item = &'static ClientSetup> {
    ALL.iter().flat_map(|ecosystem| ecosystem.clients)
}

pub fn packages(kind: Kind) -> Result<&'static Packages> {
    let found = all_packages().find(|packages| packages.protocol.kind == kind);
    found.ok_or_else(|| Error::internal(format!("no ecosystem has `{}:` packages", kind.name())))
}

fn all_packages() -> impl Iterator<Item = &'static Packages> {
    ALL.iter().flat_map(|ecosystem| ecosystem.packages).copied()
}

pub fn parse_reference(text: &str) -> Result<Reference, String> {
    Reference::parse(&kinds(), text)
}

/// Finds the first ecosystem that recognises a request. Returns its index in [`ALL`] and the route.
pub fn route(method: &Method, path: &[&str]) -> Option<(usize, Route)> {
    let routes = ALL.iter().map(|ecosystem| match path {
        [name, withheld::ROUTE] if *name == ecosystem.settings.name => {
            Some(Route { reads_query: true, takes_path_token: true, ..Route::DOCUMENT })
        }
        _ => (ecosystem.route)(method, path),
    });
    routes.enumerate().find_map(|(position, route)| Some((position, route?)))
}

/// Answers a request that [`route`] has given to `ecosystem`.
pub async fn answer(ecosystem: &Ecosystem, call: &Call<'_>, path: &[&str]) -> Result<Reply> {
    if path != [ecosystem.settings.name, withheld::ROUTE] {
        return (ecosystem.answer)(call, path).await;
    }
    let [kind, scope, name] = ["kind", "scope", "name"].map(|key| call.parameter(key));
    let is_meant = |packages: &&&Packages| Some(packages.protocol.kind.name()) == kind.as_deref();
    let malformed = || Error::malformed("the query needs a `kind` of this ecosystem, and a `name`");
    let (packages, name) =
        ecosystem.packages.iter().find(is_meant).zip(name).ok_or_else(malformed)?;
    let name = (packages.name)(scope.as_deref(), &name)?;
    Reply::json(&Box::pin(call.mirror.registry.withheld_for_child(&call.lookup, &name)).await?)
}

/// Imports a folder that a client wrote. Each ecosystem is tried until one recognises the layout.
pub async fn import_folder(mirror: &Mirror, lookup: &Lookup, folder: &Path) -> Result<Summary> {
    let mut outcome = Err(Error::not_found("no ecosystem imports folders"));
    for import in ALL.iter().filter_map(|ecosystem| ecosystem.import_folder) {
        if outcome.as_ref().is_err_and(|error| error.code.is_absence()) {
            outcome = import(mirror, lookup, folder).await;
        }
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kind(prefix: &str) -> Kind {
        Kind::named(&kinds(), prefix).unwrap()
    }

    fn matches(pattern: &str, kind: Kind, scope: &str, name: &str) -> bool {
        let reference: Reference = parse_reference(pattern).unwrap();
        reference.matches_name(kind, name) && reference.matches_scope(scope)
    }

    #[test]
    fn globs_match_segment_by_segment() {
        let aws =
            |pattern| matches(pattern, kind("terraform"), "registry.terraform.io", "hashicorp/aws");
        for pattern in [
            "terraform:*",
            "terraform:*/hashicorp/*",
            "terraform:HashiCorp/AWS",
            "terraform:Registry.Terraform.io:443/*",
            "terraform:*.terraform.io/hashi*/a?s",
        ] {
            assert!(aws(pattern), "{pattern}");
        }
        for pattern in
            ["module:*", "terraform:other.example/*", "terraform:*/hashicorp", "terraform:aws/*"]
        {
            assert!(!aws(pattern), "{pattern}");
        }
        assert!(matches("influxdb:Mad-Check", kind("influxdb"), "", "mad_check"));
        assert!(matches("cozy:drive", kind("cozy"), "selfhosted", "drive"));
    }

    #[test]
    fn the_error_for_a_malformed_reference_shows_the_expected_form() {
        for text in ["terraform:aws", "module:a/b", "celerity:h/a/b", "cozy:", "influxdb:a b"] {
            assert!(parse_reference(text).unwrap_err().contains("the form"), "{text}");
        }
        assert!(parse_reference("npm:left-pad").unwrap_err().contains("does not start with"));
    }
}
