//! What an ecosystem tells the registry about a kind of package, and the release that it gets back.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::version_list::VersionList;
use crate::artifacts::{Artifact, Offer, Signing, Source};
use crate::base::error::Result;
use crate::base::kind::Kind;
use crate::documents::{Documents, Known};
use crate::service::lookup::Lookup;
use crate::service::package::{Package, VersionEntry};

type Reading<'a, T> = BoxFuture<'a, Result<Known<T>>>;

pub struct Protocol {
    pub kind: Kind,
    /// Reads the versions that an upstream has of a package.
    pub read_versions:
        for<'a> fn(&'a Documents, &'a Lookup, &'a Package) -> Reading<'a, VersionList>,
    /// Reads what an upstream says about one variant of a release.
    pub read_offer:
        for<'a> fn(&'a Documents, &'a Lookup, &'a Release, &'a str) -> Reading<'a, Offer>,
    pub ownership: Ownership,
    /// Some client asks for an exact version without reading the list, and so works while that fails.
    pub is_asked_unlisted: bool,
    /// The fields of a version's entry that follow upstream even when the version is pinned.
    pub free_fields: &'static [&'static str],
    /// The variant whose offer dates a release, where offers have a date.
    pub dating_variant: Option<fn(&VersionEntry) -> String>,
    pub signing: fn(&Package) -> Signing,
    /// Its archives are zips whose `h1:` hash clients ask for.
    pub has_h1: bool,
    pub bundled: Bundled,
}

/// The documents that a bundle carries beside a package's pins, because its clients rely on more
/// than a pin holds.
#[derive(Clone, Copy)]
pub enum Bundled {
    Nothing,
    /// Every one of the package's own.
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

/// How the upstream of a version is chosen.
pub enum Ownership {
    /// The first upstream that has the name owns all its versions.
    ByName,
    /// Each version comes from the first upstream that has that very version, by this reader.
    ByVersion(
        for<'a> fn(&'a Documents, &'a Lookup, &'a Package, &'a str) -> Reading<'a, VersionEntry>,
    ),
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

    /// Its file for one platform. The variant is empty where a release has only one file.
    pub fn artifact(&self, variant: &str) -> Artifact {
        let subject = Arc::new((self.clone(), variant.to_owned()));
        let read_offer = move |documents: Documents, lookup: Lookup| -> Reading<'static, Offer> {
            let subject = Arc::clone(&subject);
            Box::pin(async move {
                let (release, variant) = &*subject;
                (release.protocol.read_offer)(&documents, &lookup, release, variant).await
            })
        };
        let personal = self.package.personal().map(|package| {
            Arc::new(
                Release::new(self.protocol, package, Arc::clone(&self.entry)).artifact(variant),
            )
        });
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
                personal,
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
