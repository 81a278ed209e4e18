//! A kind of package, and the rules for its names. Each ecosystem declares its own kinds.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};

#[derive(Clone, Copy)]
pub struct Kind(pub &'static Naming);

pub struct Naming {
    /// What its references start with. It also names the kind's folders in the store.
    pub prefix: &'static str,
    /// The name of the ecosystem whose upstreams have it.
    pub ecosystem: &'static str,
    /// Listings and bundles are sorted by this. A new kind takes the next number.
    pub rank: u8,
    /// A name's segments as messages show them, such as `NAMESPACE/TYPE`.
    pub form: &'static str,
    pub scope: Scope,
    /// Gives the one spelling under which a name is cached and judged.
    pub normalise: fn(&str) -> String,
    /// A name is a path with any number of segments, and a reference always gives its host.
    /// Otherwise a name has as many segments as `form`.
    pub has_any_depth: bool,
    /// A release's variants are platforms, of which a client needs only its own.
    pub has_platforms: bool,
    /// One answer covers all of an upstream's packages, so their pins are listed together.
    pub has_index: bool,
    /// It is held whole, as packs and a list of refs, and not as one file for each release.
    pub is_repository: bool,
}

/// What may stand before a name.
pub enum Scope {
    None,
    /// An address host. It chooses among upstreams, by their `serves`.
    Host {
        /// The host of an address that names none.
        default: &'static str,
        /// The prefix of another kind whose names have one more segment. A reference whose host
        /// has no dot is far more often one of those, with the wrong prefix.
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

    /// What stands between the scope and the name in the store. If names have any depth, a single
    /// slash would not show whether there is a scope.
    pub fn scope_separator(self) -> &'static str {
        if self.has_any_depth() { "//" } else { "/" }
    }

    /// Takes a stored name apart into its scope, if it has one, and the package's own name.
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

    /// The form of its references, for messages.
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
