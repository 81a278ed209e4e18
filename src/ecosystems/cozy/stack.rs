//! Stops cozy-stack from bypassing a context's rules, and prints its `registries:` set-up.
//!
//! cozy-stack appends its `default` registries to every context. It falls back to them on a 404,
//! and merges their lists into the context's. Both could expose an app that the context excludes.

use super::slug::{APP, ECOSYSTEM_NAME};
use crate::base::{Code, Error};
use crate::config::{Config, Context, DEFAULT_CONTEXT};
use crate::ecosystems::common::{Call, ClientSetup, Destination};
use crate::registry::{admit, candidates};
use crate::service::{Name, Package};
use crate::upstream::CDN_LOOP;

/// The path segment for cozy-stack's `default` registry. Lists under it omit every app that some
/// context must not show. The name is not a valid space, so it cannot clash with one.
pub const FALLBACK: &str = "~fallback";

/// Turns a 404 into a 410, at which cozy-stack stops, if its `default` registry must not answer
/// instead: the name is reserved by `owns`, or `default` has an upstream that this context lacks.
pub fn prevent_fallback(call: &Call<'_>, name: &Name, mut error: Error) -> Error {
    if !matches!(error.code, Code::NotFound | Code::NotHeld) {
        return error;
    }
    let context = &call.lookup.context;
    let packages = candidates(context, name);
    error.is_reserved |= packages.iter().any(Package::is_reserved);
    // A child mirror needs the 404, and learns of the reservation from a header.
    let mut cdn_loop =
        call.headers.get_all(CDN_LOOP).iter().filter_map(|value| value.to_str().ok());
    if context.name == DEFAULT_CONTEXT || cdn_loop.any(|names| names.contains("plugmirror-")) {
        return error;
    }
    let default = call.mirror.config.contexts.get(DEFAULT_CONTEXT);
    let defaults = default.map(|default| candidates(default, name)).unwrap_or_default();
    let is_missing = |package| position_of(package, &packages).is_none();
    if error.is_reserved || defaults.iter().any(is_missing) {
        error.code = Code::NotInContext;
    }
    error
}

fn position_of(package: &Package, among: &[Package]) -> Option<usize> {
    among.iter().position(|other| other.pin_folder() == package.pin_folder())
}

/// The contexts that can serve any app at all. A context that is only for Terraform, say, is left
/// out, because it would otherwise empty the fallback lists.
fn contexts_with_apps(config: &Config) -> impl Iterator<Item = &Context> {
    config.contexts.values().map(AsRef::as_ref).filter(|context: &&Context| {
        let allow = context.policy.allow.as_ref();
        !context.upstreams(ECOSYSTEM_NAME).is_empty()
            && allow.is_none_or(|rules| rules.iter().any(|rule| rule.kind == APP))
    })
}

/// Whether a list may show this app. On the [`FALLBACK`] route, every context must have the app's
/// upstream, admit the app, and not reserve the app's name for an earlier upstream.
pub fn is_shown(config: &Config, package: &Package, is_fallback: bool) -> bool {
    let allows = |context: &Context| {
        let packages = candidates(context, &package.name);
        let Some(position) = position_of(package, &packages) else { return false };
        !packages.iter().take(position).any(Package::is_reserved)
            && packages.get(position).is_some_and(|same| admit(context, same, None).is_ok())
    };
    !is_fallback || contexts_with_apps(config).all(allows)
}

pub const CLIENT: ClientSetup = ClientSetup {
    name: "cozy",
    help: "cozy-stack",
    title: "Cozy",
    http_warning: None,
    needs_own_host: false,
    quick_start: None,
    snippet: |to| Box::pin(async move { snippet(to) }),
};

fn snippet(to: Destination<'_>) -> String {
    let (scheme, host, path) = to.parts();
    let user = to.if_auth("cozy:YOUR_MIRROR_TOKEN@");
    let entry = |name: &str, route: &str| {
        format!("  {name}:\n    - {scheme}://{user}{host}{path}{route}\n")
    };
    let others = to.other_contexts.iter();
    let mut entries: String = others.map(|name| entry(name, &format!("/c/{name}/cozy/"))).collect();
    if entries.is_empty() {
        entries += &entry(DEFAULT_CONTEXT, "/cozy/");
    } else {
        entries += "  # The stack adds this to every context, so it lists only the apps that all of them may show.\n";
        entries += &entry(DEFAULT_CONTEXT, &format!("/cozy/{FALLBACK}/"));
    }
    format!("# Add to cozy.yaml, in place of its registries.\nregistries:\n{entries}")
}
