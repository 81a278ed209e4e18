//! The layout that `terraform providers mirror` writes: `HOST/NAMESPACE/TYPE/` holds each
//! version's zips, and a `VERSION.json` with their hashes.

use std::path::Path;

use serde_json::Value;

use super::address::provider_name;
use super::providers::{bare_entry, mirror_offer};
use crate::artifacts::Offer;
use crate::base::error::{Error, Result};
use crate::ecosystems::common::platforms::parse_platform;
use crate::package::{Name, VersionEntry};

pub struct Zip {
    pub name: Name,
    pub listed: VersionEntry,
    pub variant: String,
    filename: String,
}

impl Zip {
    /// `path` is relative to the mirror folder.
    pub fn at(path: &Path) -> Result<Zip> {
        let misnamed = || {
            Error::malformed(
                "its path is not HOST/NAMESPACE/TYPE/terraform-provider-TYPE_VERSION_OS_ARCH.zip",
            )
        };
        let parts: Option<Vec<&str>> = path.iter().map(|part| part.to_str()).collect();
        let Some([host, namespace, kind, filename]) = parts.as_deref() else {
            return Err(misnamed());
        };
        let prefix = format!("terraform-provider-{kind}_");
        let rest = filename
            .get(..prefix.len())
            .filter(|start| start.eq_ignore_ascii_case(&prefix))
            .and_then(|_| filename.get(prefix.len()..));
        let (version, platform) =
            rest.and_then(|rest| rest.rsplit_once('.')?.0.split_once('_')).ok_or_else(misnamed)?;
        Ok(Zip {
            name: provider_name(Some(host), &format!("{namespace}/{kind}"))?,
            listed: bare_entry(version).ok_or_else(misnamed)?,
            variant: parse_platform(platform)?,
            filename: (*filename).to_owned(),
        })
    }

    /// The name of the file beside it that has its hashes.
    pub fn hashes_file(&self) -> String {
        format!("{}.json", self.listed.spelling())
    }

    /// With the hashes that the contents of that file give it, if any.
    pub fn offer(&self, hashes: &Value) -> Offer {
        let unhashed = || Offer { filename: self.filename.clone(), ..Offer::default() };
        mirror_offer(self.filename.clone(), &hashes["archives"][&self.variant])
            .unwrap_or_else(unhashed)
    }
}
