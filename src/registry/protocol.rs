//! What an ecosystem tells the registry about a kind of package, and the release that it gets back.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::version_list::VersionList;
use crate::artifacts::{Artifact, Offer, Signing, Source};
use crate::base::{Kind, Result};
use crate::documents::{Documents, Known};
use crate::service::{Lookup, Package, VersionEntry};

type DocumentFuture<'a, T> = BoxFuture<'a, Result<Known<T>>>;
type ReadList =
    for<'a> fn(&'a Documents, &'a Lookup, &'a Package) -> DocumentFuture<'a, VersionList>;
type ReadEntry =
    for<'a> fn(&'a Documents, &'a Lookup, &'a Package, &'a str) -> DocumentFuture<'a, VersionEntry>;

pub struct Protocol {
    pub kind: Kind,
    pub versions: Versions,
    /// Reads what an upstream says about one variant of a release.
    pub read_offer:
        for<'a> fn(&'a Documents, &'a Lookup, &'a Release, &'a str) -> DocumentFuture<'a, Offer>,
    /// Some client asks for an exact version without reading the list, and so must keep working
    /// while the list fails.
    pub is_asked_unlisted: bool,
    /// The fields of a version's entry that follow upstream even when the version is pinned.
    pub free_fields: &'static [&'static str],
    /// The variant whose offer dates a release, where offers have a date.
    pub dating_variant: Option<fn(&VersionEntry) -> String>,
    pub signing: fn(&Package) -> Signing,
    /// The files are zips whose `h1:` hash clients ask for.
    pub has_h1: bool,
    pub bundled: Bundled,
}

impl Protocol {
    /// Reads the versions that an upstream has of a package. Where upstreams have no such list,
    /// it is absent, and so only the pinned versions are listed.
    pub async fn read_versions(
        &self,
        documents: &Documents,
        lookup: &Lookup,
        package: &Package,
    ) -> Result<Known<VersionList>> {
        match self.versions {
            Versions::Listed(read) | Versions::OneByOne { read_list: Some(read), .. } => {
                read(documents, lookup, package).await
            }
            Versions::OneByOne { read_list: None, .. } => {
                Ok(Known { absence: Some("it lists no versions".to_owned()), ..Known::of(None) })
            }
        }
    }
}

/// The documents that a bundle carries beside a package's pins, because its clients rely on more
/// than a pin holds.
#[derive(Clone, Copy)]
pub enum Bundled {
    Nothing,
    /// All the package's documents.
    All,
    /// The package's document of this name.
    Own(&'static str),
    /// The upstream's document of this name, which is about all its packages.
    Index(&'static str),
}

impl Bundled {
    pub fn includes(self, package: &str, document: &str) -> bool {
        match self {
            Bundled::Nothing => false,
            Bundled::All => true,
            Bundled::Own(name) => name == document,
            Bundled::Index(name) => name == document && package.is_empty(),
        }
    }
}

/// How a package's versions are found, and which upstream each comes from.
pub enum Versions {
    /// The first upstream that has a list for the name owns all its versions.
    Listed(ReadList),
    /// Each version comes from the first upstream that has that very version.
    OneByOne { read_entry: ReadEntry, read_list: Option<ReadList> },
}

/// One version of a package, at the upstream that owns it.
#[derive(Clone)]
pub struct Release {
    pub protocol: &'static Protocol,
    pub package: Arc<Package>,
    pub entry: Arc<VersionEntry>,
}

impl Release {
    pub fn new(protocol: &'static Protocol, package: Package, entry: Arc<VersionEntry>) -> Release {
        Release { protocol, package: Arc::new(package), entry }
    }

    pub fn version(&self) -> &str {
        &self.entry.version
    }

    /// One of the release's files. The variant is empty where a release has only one.
    pub fn artifact(&self, variant: &str) -> Artifact {
        let subject = Arc::new((self.clone(), variant.to_owned()));
        let read_offer =
            move |documents: Documents, lookup: Lookup| -> DocumentFuture<'static, Offer> {
                let subject = Arc::clone(&subject);
                Box::pin(async move {
                    let (release, variant) = &*subject;
                    (release.protocol.read_offer)(&documents, &lookup, release, variant).await
                })
            };
        let personal = self.package.personal().map(Arc::new);
        let personal =
            personal.map(|package| Release { package, ..self.clone() }.artifact(variant));
        Artifact {
            package: (*self.package).clone(),
            version: self.entry.version.clone(),
            variant: variant.to_owned(),
            source: Source {
                read_offer: Arc::new(read_offer),
                signing: (self.protocol.signing)(&self.package),
                has_h1: self.protocol.has_h1,
                h1_from_unpacking: None,
                listed: Some(Arc::clone(&self.entry)),
                check: None,
                personal: personal.map(Arc::new),
            },
        }
    }
}

/// Prints as a reference, such as commands and policy take.
impl fmt::Display for Release {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}@{}", self.package.name, self.entry.version)
    }
}
