//! The names of things, and what a protocol must tell the core.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use super::{Known, Listed, Listing, Lookup};
use crate::base::clock::Time;
use crate::base::error::Result;
use crate::base::json::Json;
use crate::base::reference::{ANY_HOST, Kind, Reference};
use crate::base::secret::authority;
use crate::config::{Role, Upstream};
use crate::store::{Key, PinName};
use crate::upstream::{Request, git};
use crate::verify::{Digest, Evidence};

type Reader<Subject, Document> =
    for<'a> fn(&'a Lookup, &'a Subject) -> BoxFuture<'a, Result<Known<Document>>>;

/// All that the core knows about a kind of package.
pub struct Protocol {
    pub kind: Kind,
    /// Reads the versions that an upstream has of a package.
    pub list: Reader<Package, Listing>,
    /// Reads what an upstream says about one file.
    pub offer: Reader<File, Offer>,
    /// The variant whose offer dates a release, where offers have a date.
    pub dating_variant: Option<fn(&Listed) -> String>,
    /// Where releases can be signed: whether the real client would refuse this one unsigned.
    pub client_needs_signature: Option<fn(&Package) -> bool>,
    /// Archives are zips, whose `h1:` hash is worth keeping.
    pub has_h1: bool,
    /// One answer covers all of an upstream's packages, so their pins are listed together.
    pub has_index: bool,
    /// Clients ask for more than a pin holds, so a bundle carries the package's documents too.
    pub bundles_documents: bool,
}

/// A package as a client names it, before any upstream is chosen.
#[derive(Clone)]
pub struct Name {
    pub protocol: &'static Protocol,
    /// The address host, or the Cozy space.
    pub scope: Option<String>,
    /// Normalised. Empty for what concerns a whole upstream.
    pub path: String,
    /// As the client wrote it, for upstreams that mind the case.
    pub spelling: String,
}

impl Name {
    pub fn new(protocol: &'static Protocol, scope: Option<&str>, spelling: &str) -> Name {
        let path = protocol.kind.normalise(spelling);
        Name { protocol, scope: scope.map(str::to_owned), path, spelling: spelling.to_owned() }
    }

    pub fn kind(&self) -> Kind {
        self.protocol.kind
    }

    pub fn scope(&self) -> &str {
        self.scope.as_deref().unwrap_or_default()
    }

    /// This name at `upstream`: nothing if it does not serve the host, and one package for each
    /// of its hosts if the name is for any.
    pub fn at(&self, upstream: &Arc<Upstream>) -> Vec<Package> {
        let package = |scope: Option<&str>| Package {
            name: Name { scope: scope.map(str::to_owned), ..self.clone() },
            upstream: Arc::clone(upstream),
        };
        if !self.kind().has_hosts() || (self.scope() != ANY_HOST && upstream.serves(self.scope())) {
            return vec![package(self.scope.as_deref())];
        }
        if self.scope() != ANY_HOST {
            return Vec::new();
        }
        let own = authority(upstream.url.reveal());
        let hosts = upstream.serves.iter().map(|host| match (host.as_str(), upstream.role) {
            ("*", Role::Registry) => own.as_str(),
            ("*", Role::NetworkMirror) => "registry.terraform.io",
            ("*", Role::Parent) => ANY_HOST,
            (host, _) => host,
        });
        let distinct = if upstream.tells_hosts_apart() { usize::MAX } else { 1 };
        hosts.take(distinct).map(|host| package(Some(host))).collect()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.scope() {
            "" | ANY_HOST => write!(out, "{}:{}", self.kind().name(), self.path),
            scope => write!(out, "{}:{scope}/{}", self.kind().name(), self.path),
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
    /// The upstream itself, as the subject of its discovery document or index.
    pub fn whole(protocol: &'static Protocol, upstream: &Arc<Upstream>) -> Package {
        Package { name: Name::new(protocol, None, ""), upstream: Arc::clone(upstream) }
    }

    /// Its name in the store. A registry has one package for all the hosts that it serves.
    pub fn stored_name(&self) -> String {
        let name = &self.name;
        match &name.scope {
            Some(scope) if !name.kind().has_hosts() || self.upstream.tells_hosts_apart() => {
                format!("{scope}/{}", name.path)
            }
            _ => name.path.clone(),
        }
    }

    pub(super) fn documents(&self) -> Key {
        Key::documents(&self.upstream.name, self.name.kind(), &self.stored_name())
    }

    pub(super) fn pins(&self) -> Key {
        Key::pins(&self.upstream.name, self.name.kind(), &self.stored_name())
    }

    /// The folder that is listed to learn its pins, and whose changes outdate its answers.
    pub(super) fn scope(&self) -> Key {
        match self.name.protocol.has_index {
            true => Key::pins(&self.upstream.name, self.name.kind(), ""),
            false => self.pins(),
        }
    }

    /// Whether `reference` names this package under any address that leads to it.
    pub fn is_named_by(&self, reference: &Reference) -> bool {
        let is_one_for_all = self.name.kind().has_hosts() && !self.upstream.tells_hosts_apart();
        let own_host = authority(self.upstream.url.reveal());
        let mut aliases = self.upstream.serves.iter().chain([&own_host]).filter(|_| is_one_for_all);
        reference.matches_name(self.name.kind(), &self.name.path)
            && (reference.matches_scope(self.name.scope())
                || aliases.any(|host| reference.matches_scope(host)))
    }

    /// Like [`Package::is_named_by`], but also where it might, because its host is not known.
    pub fn may_be_named_by(&self, reference: &Reference) -> bool {
        let answers_for_all = self.upstream.role == Role::Registry
            && self.upstream.serves.iter().any(|host| host == "*");
        let host_unknown = self.name.scope() == ANY_HOST || answers_for_all;
        self.is_named_by(reference)
            || (host_unknown && reference.matches_name(self.name.kind(), &self.name.path))
    }

    pub fn is_owned(&self) -> bool {
        self.upstream.owns.iter().any(|glob| self.may_be_named_by(glob))
    }
}

#[derive(Clone)]
pub struct Release {
    pub package: Package,
    pub listed: Arc<Listed>,
}

impl Release {
    pub fn file(&self, variant: &str) -> File {
        File {
            package: self.package.clone(),
            listed: Arc::clone(&self.listed),
            variant: variant.to_owned(),
        }
    }
}

/// One archive of a release. The variant is its platform, or empty where there is only one.
#[derive(Clone)]
pub struct File {
    pub package: Package,
    pub listed: Arc<Listed>,
    pub variant: String,
}

impl File {
    pub fn pin_name(&self) -> PinName {
        PinName {
            upstream: self.package.upstream.name.clone(),
            kind: self.package.name.kind(),
            package: self.package.stored_name(),
            version: self.listed.version.clone(),
            variant: self.variant.clone(),
        }
    }

    pub fn reference(&self) -> String {
        format!("{}@{}", self.package.name, self.listed.version)
    }
}

impl fmt::Display for File {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.variant.as_str() {
            "" => out.write_str(&self.reference()),
            variant => write!(out, "{} ({variant})", self.reference()),
        }
    }
}

/// What an upstream says about a file, once any signature on it has been verified.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Offer {
    pub filename: String,
    /// What the file must hash to, when it is served as it comes.
    pub sha256: Option<Digest>,
    /// Failing that, the `h1:` hashes of which it must have one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub h1: Vec<String>,
    /// When the file is built here: the commit or `sha256:` digest of its source, if named.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// When it is repacked: the glob of the top folder that becomes its root, or empty for none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wrapper: Option<String>,
    pub evidence: Option<Evidence>,
    /// When it was published: the checksum file's `Last-Modified`, or the protocol's own date.
    pub modified: Option<Time>,
    /// Whatever else the protocol needs to describe the file to its clients.
    pub details: Json,
    /// The operator imported it from a folder that has no signatures, and so vouches for it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub imported: bool,
    /// Never stored: a download URL may be a secret, and may expire.
    #[serde(skip)]
    pub location: Option<Location>,
}

#[derive(Clone, Debug)]
pub enum Location {
    Http(Box<Request>, Retrieval),
    Git(Box<git::Source>),
}

#[derive(Clone, Debug)]
pub enum Retrieval {
    AsItIs,
    Repacked,
}

impl Location {
    pub fn as_it_is(request: Request) -> Option<Location> {
        Some(Location::Http(Box::new(request), Retrieval::AsItIs))
    }
}

impl Offer {
    pub fn signers(&self) -> &[String] {
        self.evidence.as_ref().map_or(&[], |evidence| &evidence.signers)
    }
}
