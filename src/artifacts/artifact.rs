//! An artifact is one file of a release. These types identify it and say how to fetch it.

use std::fmt;
use std::sync::Arc;

use futures_util::future::{BoxFuture, Shared};
use tokio::sync::oneshot;

use super::offer::Offer;
use super::pin::Pin;
use super::signatures::Signing;
use crate::base::Result;
use crate::documents::{Documents, Known};
use crate::service::{Lookup, Package, VersionEntry};
use crate::store::PinName;

#[derive(Clone)]
pub struct Artifact {
    pub package: Package,
    pub version: String,
    /// Which of the version's files it is, such as a platform. Empty where there is only one.
    pub variant: String,
    pub source: Source,
}

#[derive(Clone)]
pub struct Source {
    /// Asks upstream what the artifact must hash to, and where it is.
    pub read_offer: ReadOffer,
    pub signing: Signing,
    /// The artifact is a zip whose `h1:` hash clients ask for, so the fill records the hash.
    pub has_h1: bool,
    /// Yields the `h1:` hash if the zip is being unpacked anyway, so the fill need not inflate it
    /// too.
    pub h1_from_unpacking: Option<Shared<oneshot::Receiver<String>>>,
    /// The artifact's entry in upstream's version list, if known. The pin keeps the entry, so that
    /// the version stays listed when upstream drops it.
    pub listed: Option<Arc<VersionEntry>>,
    /// An extra check before a file is first pinned, such as against a lock file. A file that fails
    /// the check is not pinned.
    pub check: Option<PinCheck>,
    /// The same artifact as reached with the user's own credentials, if a command may use them.
    pub personal: Option<Arc<Artifact>>,
}

type ReadOffer =
    Arc<dyn Fn(Documents, Lookup) -> BoxFuture<'static, Result<Known<Offer>>> + Send + Sync>;

pub type PinCheck = Arc<dyn Fn(&Pin) -> Result<()> + Send + Sync>;

impl Artifact {
    pub fn pin_name(&self) -> PinName {
        self.package.pin_name(&self.version, &self.variant)
    }

    /// The artifact's release, as commands and policy write it.
    pub fn reference(&self) -> String {
        let at = if self.version.is_empty() { "" } else { "@" };
        format!("{}{at}{}", self.package.name, self.version)
    }
}

impl fmt::Display for Artifact {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.variant.as_str() {
            "" => out.write_str(&self.reference()),
            variant => write!(out, "{} ({variant})", self.reference()),
        }
    }
}
