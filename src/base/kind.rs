//! A kind of package, and the rules for its names. Each ecosystem declares its own kinds.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};

#[derive(Clone, Copy)]
pub struct Kind(pub &'static Naming);

pub struct Naming {
    /// The `KIND` in a reference, such as `terraform`. It also names the folders in the store.
    pub prefix: &'static str,
    /// The name of the ecosystem that this kind belongs to.
    pub ecosystem: &'static str,
    /// Listings and bundles are sorted by this. A new kind takes the next number.
    pub rank: u8,
    /// A name's segments as messages show them, such as `NAMESPACE/TYPE`.
    pub form: &'static str,
    pub scope: Scope,
    /// Returns the canonical spelling of a name, which the cache and policy both use.
    pub normalise: fn(&str) -> String,
    /// A name is a path with any number of segments, and a reference always gives its host.
    /// Otherwise a name has as many segments as `form`.
    pub has_any_depth: bool,
    /// A release's variants are platforms, of which a client needs only its own.
    pub has_platforms: bool,
    /// Upstream lists all its packages in a single index, so their pins are listed together too.
    pub has_index: bool,
    /// A package is held whole, as packs and a list of refs, instead of as a file per release.
    pub is_repository: bool,
}

/// The optional first segment of a reference, before the name.
pub enum Scope {
    None,
    /// A host such as `registry.terraform.io`, which selects the upstreams by their `serves`.
    Host {
        /// The host for an address that has no host.
        default: &'static str,
        /// The prefix of another kind whose names have one more segment. If a "host" has no dot,
        /// the user probably meant that kind, and the error says so.
        mistaken_for: Option<&'static str>,
    },
    /// A named section within each upstream, such as a Cozy space. The text is its placeholder in
    /// messages.
    Section(&'static str),
}

impl Kind {
    pub fn named(kinds: &[Kind], prefix: &str) -> Option<Kind> {
        kinds.iter().copied().find(|kind| kind.name().eq_ignore_ascii_case(prefix))
    }

    pub fn name(self) -> &'static str {
        self.0.prefix
    }

    pub fn ecosystem(self) -> &'static str {
        self.0.ecosystem
    }

    pub fn has_hosts(self) -> bool {
        self.default_host().is_some()
    }

    pub fn default_host(self) -> Option<&'static str> {
        if let Scope::Host { default, .. } = self.0.scope { Some(default) } else { None }
    }

    pub fn has_any_depth(self) -> bool {
        self.0.has_any_depth
    }

    pub fn has_platforms(self) -> bool {
        self.0.has_platforms
    }

    pub fn has_index(self) -> bool {
        self.0.has_index
    }

    pub fn is_repository(self) -> bool {
        self.0.is_repository
    }

    pub fn normalise(self, name: &str) -> String {
        (self.0.normalise)(name)
    }

    /// The separator between scope and name in the store. If names have any depth, a single slash
    /// would not show whether there is a scope.
    pub fn scope_separator(self) -> &'static str {
        if self.has_any_depth() { "//" } else { "/" }
    }

    /// Splits a stored name into its scope, if it has one, and the package's own name.
    pub fn split_scope(self, stored: &str) -> (Option<&str>, &str) {
        let is_whole_name =
            |name: &str| self.has_any_depth() || name.split('/').count() == self.depth();
        match stored.split_once(self.scope_separator()) {
            Some((scope, name)) if is_whole_name(name) => (Some(scope), name),
            _ => (None, stored),
        }
    }

    /// How many segments a name has, unless it may have any number.
    pub fn depth(self) -> usize {
        self.0.form.split('/').count()
    }

    /// The syntax of a reference to this kind, for error messages.
    pub(super) fn usage(self) -> String {
        let scope = match self.0.scope {
            _ if self.has_any_depth() => "HOST/".to_owned(),
            Scope::None => String::new(),
            Scope::Host { .. } => "[HOST/]".to_owned(),
            Scope::Section(label) => format!("[{label}/]"),
        };
        let version = if self.is_repository() { "REF" } else { "VERSION" };
        format!("{}:{scope}{}[@{version}]", self.name(), self.0.form)
    }
}

impl PartialEq for Kind {
    fn eq(&self, other: &Kind) -> bool {
        self.name() == other.name()
    }
}

impl Eq for Kind {}

impl Ord for Kind {
    fn cmp(&self, other: &Kind) -> Ordering {
        (self.0.rank, self.name()).cmp(&(other.0.rank, other.name()))
    }
}

impl PartialOrd for Kind {
    fn partial_cmp(&self, other: &Kind) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Kind {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name().hash(state);
    }
}

impl fmt::Debug for Kind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}
