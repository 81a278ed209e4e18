//! Keeps each context's rules in force behind cozy-stack, which adds its `default` registries to
//! every context. It moves on to those at a 404, and merges their lists in.

use super::slug::{APP, ECOSYSTEM_NAME};
use crate::base::error::{Code, Error};
use crate::config::{Config, Context, DEFAULT_CONTEXT};
use crate::ecosystems::common::{Call, ClientSetup, Destination};
use crate::registry::{admit, candidates};
use crate::service::package::{Name, Package};
use crate::upstream::CDN_LOOP;

/// Under this segment, lists leave out the apps that another context must not show. No space can
/// have this name.
pub const FALLBACK: &str = "~fallback";

/// Turns an absence into an answer that stops the stack, if `default` could answer in its place.
pub fn final_word(call: &Call<'_>, name: &Name, mut error: Error) -> Error {
    if !matches!(error.code, Code::NotFound | Code::NotHeld) {
        return error;
    }
    let context = &call.lookup.context;
    let own = candidates(context, name);
    error.is_reserved |= own.iter().any(Package::is_reserved);
    // A child mirror needs the 404, and learns of the reservation from a header.
    let mut passed = call.headers.get_all(CDN_LOOP).iter().filter_map(|value| value.to_str().ok());
    if context.name == DEFAULT_CONTEXT || passed.any(|names| names.contains("plugmirror-")) {
        return error;
    }
    let default = call.mirror.config.contexts.get(DEFAULT_CONTEXT);
    let defaults = default.map(|default| candidates(default, name)).unwrap_or_default();
    if error.is_reserved || defaults.iter().any(|package| place_of(package, &own).is_none()) {
        error.code = Code::NotInContext;
    }
    error
}

fn place_of(package: &Package, among: &[Package]) -> Option<usize> {
    among.iter().position(|other| other.pin_folder() == package.pin_folder())
}

/// The contexts that can serve an app at all. One that is meant for other clients must not empty
/// every list.
fn contexts_with_apps(config: &Config) -> impl Iterator<Item = &Context> {
    config.contexts.values().map(AsRef::as_ref).filter(|context: &&Context| {
        let allow = context.policy.allow.as_ref();
        !context.upstreams(ECOSYSTEM_NAME).is_empty()
            && allow.is_none_or(|rules| rules.iter().any(|rule| rule.kind == APP))
    })
}

/// Whether no context denies the app, lacks its upstream, or reserves its name for an earlier one.
pub fn suits_every_context(config: &Config, package: &Package) -> bool {
    contexts_with_apps(config).all(|context| {
        let theirs = candidates(context, &package.name);
        let Some(place) = place_of(package, &theirs) else { return false };
        !theirs.iter().take(place).any(Package::is_reserved)
            && theirs.get(place).is_some_and(|same| admit(context, same, None).is_ok())
    })
}

pub const CLIENT: ClientSetup = ClientSetup {
    name: "cozy",
    help: "cozy-stack",
    title: "Cozy",
    if_not_https: None,
    needs_own_host: false,
    quick_start: None,
    snippet: |to| Box::pin(async move { snippet(to) }),
};

fn snippet(to: Destination<'_>) -> String {
    let ((scheme, host, path), user) = (to.parts(), to.if_auth("cozy:YOUR_MIRROR_TOKEN@"));
    let entry = |name: &str, route: &str| {
        format!("  {name}:\n    - {scheme}://{user}{host}{path}{route}\n")
    };
    let others = to.other_contexts.iter();
    let mut entries: String = others.map(|name| entry(name, &format!("/c/{name}/cozy/"))).collect();
    entries += &match entries.is_empty() {
        true => entry(DEFAULT_CONTEXT, "/cozy/"),
        false => format!(
            "  # The stack adds this to every context, so it lists only the apps that all of them may show.\n{}",
            entry(DEFAULT_CONTEXT, &format!("/cozy/{FALLBACK}/"))
        ),
    };
    format!("# Add to cozy.yaml, in place of its registries.\nregistries:\n{entries}")
}
