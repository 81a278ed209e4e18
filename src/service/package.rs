//! The names that all services share: a package as a client asks for it, the same package at one
//! upstream, and one of its versions.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::json::{self, Json};
use crate::base::{ANY_HOST, Kind, Reference, Time, authority};
use crate::config::{Role, Upstream};
use crate::store::{Key, PinName};

/// A package as a client names it, before any upstream is chosen.
#[derive(Clone)]
pub struct Name {
    pub kind: Kind,
    /// What stands before the name, where the kind has that: an address host or a space.
    pub scope: Option<String>,
    /// The normalised name. It is empty for what concerns a whole upstream, such as its index.
    pub path: String,
    /// The name as the client wrote it, for upstreams that mind the case.
    pub spelling: String,
}

impl Name {
    pub fn new(kind: Kind, scope: Option<&str>, spelling: &str) -> Name {
        let path = kind.normalise(spelling);
        Name { kind, scope: scope.map(str::to_owned), path, spelling: spelling.to_owned() }
    }

    pub fn scope(&self) -> &str {
        self.scope.as_deref().unwrap_or_default()
    }

    /// The packages that this name can stand for at `upstream`.
    ///
    /// There is none if the upstream does not serve the name's host. A name for any host stands
    /// for one package under each host that the upstream tells apart.
    pub fn at(&self, upstream: &Arc<Upstream>) -> Vec<Package> {
        let package = |scope: Option<&str>| Package {
            name: Name { scope: scope.map(str::to_owned), ..self.clone() },
            upstream: Arc::clone(upstream),
        };
        if !self.kind.has_hosts() || (self.scope() != ANY_HOST && upstream.serves(self.scope())) {
            return vec![package(self.scope.as_deref())];
        }
        if self.scope() != ANY_HOST {
            return Vec::new();
        }
        let own = authority(upstream.url.reveal());
        let hosts = upstream.serves.iter().map(|host| match (host.as_str(), upstream.role) {
            ("*", Role::Registry) => own.as_str(),
            ("*", Role::NetworkMirror) => self.kind.default_host().unwrap_or(ANY_HOST),
            ("*", Role::Parent) => ANY_HOST,
            (host, _) => host,
        });
        let distinct = if upstream.has_host_in_urls() { usize::MAX } else { 1 };
        hosts.take(distinct).map(|host| package(Some(host))).collect()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.scope() {
            "" | ANY_HOST => write!(out, "{}:{}", self.kind.name(), self.path),
            scope => write!(out, "{}:{scope}/{}", self.kind.name(), self.path),
        }
    }
}

/// A name at one upstream.
#[derive(Clone)]
pub struct Package {
    pub name: Name,
    pub upstream: Arc<Upstream>,
}

impl Package {
    /// Stands for the upstream itself, which is what a discovery document or an index is about.
    pub fn whole(kind: Kind, upstream: &Arc<Upstream>) -> Package {
        Package { name: Name::new(kind, None, ""), upstream: Arc::clone(upstream) }
    }

    /// The same name as a command's user reaches it, if they may.
    pub fn personal(&self) -> Option<Package> {
        let alternative = self.upstream.users.alternative_for(self.name.scope())?;
        Some(Package { name: self.name.clone(), upstream: Arc::clone(&alternative.upstream) })
    }

    /// Whether the user has named another server for the package, in place of this upstream.
    pub fn is_redirected(&self) -> bool {
        let alternative = self.upstream.users.alternative_for(self.name.scope());
        alternative.is_some_and(|alternative| alternative.replaces_configured)
    }

    /// The package's name in the store. A registry has one package for all the hosts that it
    /// serves, so for a registry the host is left out.
    pub fn stored_name(&self) -> String {
        let name = &self.name;
        match &name.scope {
            Some(scope) if !name.kind.has_hosts() || self.upstream.has_host_in_urls() => {
                format!("{scope}{}{}", name.kind.scope_separator(), name.path)
            }
            _ => name.path.clone(),
        }
    }

    pub fn document_folder(&self) -> Key {
        Key::documents(&self.upstream.name, self.name.kind, &self.stored_name())
    }

    pub fn pin_folder(&self) -> Key {
        Key::pins(&self.upstream.name, self.name.kind, &self.stored_name())
    }

    pub fn pin_name(&self, version: &str, variant: &str) -> PinName {
        PinName {
            upstream: self.upstream.name.clone(),
            kind: self.name.kind,
            package: self.stored_name(),
            version: version.to_owned(),
            variant: variant.to_owned(),
        }
    }

    /// The pin folder of the packages that are listed, and go out of date, together with this one.
    ///
    /// That is this package alone, unless one answer covers all of the upstream's packages.
    pub fn group(&self) -> Key {
        if self.name.kind.has_index() {
            Key::pins(&self.upstream.name, self.name.kind, "")
        } else {
            self.pin_folder()
        }
    }

    /// Whether `reference` names this package under any address that leads to it.
    pub fn is_named_by(&self, reference: &Reference) -> bool {
        let has_aliases = self.name.kind.has_hosts() && !self.upstream.has_host_in_urls();
        let own_host = authority(self.upstream.url.reveal());
        let mut aliases = self.upstream.serves.iter().chain([&own_host]).filter(|_| has_aliases);
        let is_named = reference.matches_name(self.name.kind, &self.name.path)
            && (reference.matches_scope(self.name.scope())
                || aliases.any(|host| reference.matches_scope(host)));
        is_named || (has_aliases && self.is_named_by_its_url(reference, &own_host))
    }

    /// A name of any depth is also its whole path at the upstream, whose URL may have a path.
    fn is_named_by_its_url(&self, reference: &Reference, own_host: &str) -> bool {
        let kind = self.name.kind;
        let base = self.upstream.url.reveal().path().trim_matches('/');
        kind.has_any_depth()
            && reference.matches_scope(own_host)
            && reference.matches_name(kind, &kind.normalise(&format!("{base}/{}", self.name.path)))
    }

    /// Like [`Package::is_named_by`], but a package whose host is not known matches every host.
    pub fn may_be_named_by(&self, reference: &Reference) -> bool {
        let answers_for_all = self.upstream.role == Role::Registry
            && self.upstream.serves.iter().any(|host| host == "*");
        let host_unknown = self.name.scope() == ANY_HOST || answers_for_all;
        self.is_named_by(reference)
            || (host_unknown && reference.matches_name(self.name.kind, &self.name.path))
    }

    /// Whether the context's `approve` lets this version past `min_age`.
    pub fn is_approved(&self, context: &crate::config::Context, version: &str) -> bool {
        let names_it = |rule: &Reference| rule.versions.covers(version) && self.is_named_by(rule);
        context.policy.approve.iter().any(names_it)
    }

    /// Whether its upstream's `owns` reserves the name, so that no later upstream is asked.
    pub fn is_reserved(&self) -> bool {
        self.upstream.owns.iter().any(|glob| self.may_be_named_by(glob))
    }
}

/// One version as an upstream lists it, in the same shape for every ecosystem.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct VersionEntry {
    /// As clients ask for it.
    pub version: String,
    /// As upstream lists it, if that differs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spelling: Option<String>,
    /// The package's name as upstream knows it, if that is not in lower case.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Upstream's own JSON for the version, with the fields that the mirror does not know.
    #[serde(rename = "entry")]
    pub fields: Json,
    /// Upstream's own date, where the protocol has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub published: Option<Time>,
    pub first_seen: Time,
    /// The version was in the first list ever read, so `first_seen` says nothing about its age.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub initial: bool,
}

impl VersionEntry {
    pub fn new(version: String, spelling: &str, fields: Json) -> VersionEntry {
        let spelling = (spelling != version).then(|| spelling.to_owned());
        VersionEntry { version, spelling, fields, initial: true, ..VersionEntry::default() }
    }

    /// This entry as it stands once its version is pinned. Its dates and fields are the pin's,
    /// except the `free` fields. Upstream's spellings stay, since requests to it need them.
    pub fn under_pin(&self, pinned: &VersionEntry, free: &[&str]) -> VersionEntry {
        VersionEntry {
            fields: json::overlay(&pinned.fields, &self.fields, free),
            published: pinned.published,
            first_seen: pinned.first_seen,
            initial: pinned.initial,
            ..self.clone()
        }
    }

    pub fn spelling(&self) -> &str {
        self.spelling.as_deref().unwrap_or(&self.version)
    }
}
