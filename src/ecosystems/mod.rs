//! The ecosystems, and the one table that lists them.
//!
//! An ecosystem owns its names, version rules, routes, settings, client set-up and prefetching.
//! Everything else reaches them through the table, and names none of them. To add one, make a
//! folder that fills in an [`Ecosystem`], and list it here.

mod celerity;
pub mod common;
mod cozy;
pub mod git;
mod influxdb;
mod terraform;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::Method;

use crate::base::error::{Error, Result};
use crate::base::kind::Kind;
use crate::base::reference::Reference;
use crate::config::EcosystemSettings;
use crate::maintenance::bundle::Summary;
use crate::mirror::Mirror;
use crate::registry::Protocol;
use crate::service::lookup::Lookup;
use common::planner::{Options, Planner};
use common::runs::PrepareRun;
use common::{ClientSetup, Ecosystem, Packages, Plan, Route, Target};

#[cfg(any(test, fuzzing))]
pub use terraform::location as module_location;
pub use terraform::remote_sources;

const USER_SETUP_TIMEOUT: Duration = Duration::from_secs(60);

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

/// The position in [`ALL`] of the ecosystem that answers a request, and its route there.
pub fn route(method: &Method, path: &[&str]) -> Option<(usize, Route)> {
    let routes = ALL.iter().map(|ecosystem| (ecosystem.route)(method, path));
    routes.enumerate().find_map(|(position, route)| Some((position, route?)))
}

/// The lookup of a command that runs as its user, and what that user should be told. A set-up that
/// cannot be used is one such thing, and then the command goes on without it.
pub async fn as_user(
    mirror: &Mirror,
    lookup: &Lookup,
    targets: &[Target],
) -> (Lookup, Vec<String>) {
    let (mut own, mut warnings) = (lookup.clone(), Vec::new());
    for users_context in ALL.iter().filter_map(|ecosystem| ecosystem.users_context) {
        match users_context(mirror, &own.detached(USER_SETUP_TIMEOUT), targets).await {
            Ok((context, more)) => {
                own.context = Arc::new(context);
                warnings.extend(more);
            }
            Err(error) => warnings.push(format!("your own set-up is not used: {error}")),
        }
    }
    (own, warnings)
}

/// Works out which files the targets come to, and fetches them if `options` says so.
pub async fn plan(
    mirror: &Mirror,
    lookup: &Lookup,
    options: Options<'_>,
    targets: &[Target],
) -> Plan {
    let (lookup, warnings) = as_user(mirror, lookup, targets).await;
    let planner = Planner::new(mirror, &lookup, options, packages);
    warnings.into_iter().for_each(|warning| planner.warn(warning));
    let mut plans = Vec::new();
    for target in targets {
        let concerned = ALL.iter().filter(|ecosystem| match target {
            // A repository may hold any ecosystem's projects, just as a folder may.
            Target::Reference(reference) if reference.kind.is_repository() => true,
            Target::Reference(reference) => ecosystem.settings.kinds.contains(&reference.kind),
            Target::Path(_) | Target::Command(_) => true,
        });
        plans.extend(concerned.map(|ecosystem| (ecosystem.plan)(&planner, target)));
    }
    join_all(plans).await;
    planner.finish()
}

/// What prepares the runs of the tool of this name.
pub fn prepare_run(tool: &str) -> Option<PrepareRun> {
    let mut all = ALL.iter().filter_map(|ecosystem| ecosystem.prepare_run);
    all.find_map(|(tools, prepare)| tools.contains(&tool).then_some(prepare))
}

/// Imports a folder by the first ecosystem that finds its own layout there.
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
    fn a_misshapen_reference_shows_the_form() {
        for text in ["terraform:aws", "module:a/b", "celerity:h/a/b", "cozy:", "influxdb:a b"] {
            assert!(parse_reference(text).unwrap_err().contains("the form"), "{text}");
        }
        assert!(parse_reference("npm:left-pad").unwrap_err().contains("does not start with"));
    }
}
