//! An offer is what an upstream says about one artifact.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::archive::{FlatTree, Layout};
use crate::base::json::Json;
use crate::base::revision::{TAGS, short_name, version_of};
use crate::base::{Result, Time, blocking};
use crate::config::{Context, Upstream};
use crate::upstream::{Request, git};
use crate::verify::{Digest, Evidence, Unverified, Verified};

/// Any signature in it has been verified by the ecosystem that made it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Offer {
    pub filename: String,
    /// What the file must hash to, when it is served as it comes.
    pub sha256: Option<Digest>,
    /// Failing that, the `h1:` hashes of which it must have one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub h1: Vec<String>,
    /// When the file is built here: the id of its commit or annotated tag, or the named digest of
    /// its archive, if upstream names one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// When it is built here: the glob of the folder that becomes its root, or empty for none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wrapper: Option<String>,
    /// When the file is built here: by which rules.
    #[serde(default, skip_serializing_if = "is_default")]
    pub layout: Layout,
    /// When the file is built from git, here or by a parent: its repository, and in a pin also
    /// each submodule.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub commits: Vec<SourceCommit>,
    pub evidence: Option<Evidence>,
    /// When it was published: the checksum file's `Last-Modified`, or the protocol's own date.
    pub modified: Option<Time>,
    /// Whatever else the ecosystem needs to describe the file to its clients.
    pub details: Json,
    /// The operator imported it from a folder that has no signatures, and so vouches for it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub imported: bool,
    /// Upstream lists no hash for it, so nothing but its pin vouches for the bytes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unhashed: bool,
    /// Never stored, because a download URL may be a secret, and may expire.
    #[serde(skip)]
    pub location: Option<Location>,
}

/// A commit that a module is built from, as far as policy and access depend on it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SourceCommit {
    /// The [`git::public_address`] of its repository.
    pub repository: String,
    /// The full name of the ref that led to it, where that is known, or else the location's `ref`.
    pub revision: String,
    /// The commit's id comes last, after the id of any annotated tag. Empty until they are known.
    pub ids: Vec<String>,
    /// The git upstreams through which it was fetched, if the registry's own means may not reach
    /// it. A context that has none of them must fetch it by itself before it gets the module.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub upstreams: BTreeSet<String>,
    /// Its LFS files were built in. An older pin has their pointers, and is built again with those.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_lfs_files: bool,
}

impl SourceCommit {
    /// What is known before anything is fetched.
    pub fn of(source: &git::Repository) -> SourceCommit {
        let text = source.revision.as_deref().unwrap_or("HEAD");
        let tag = version_of(text).map(|_| format!("{TAGS}{}", short_name(text)));
        SourceCommit {
            repository: git::public_address(&source.link),
            revision: tag.unwrap_or_else(|| text.to_owned()),
            ids: Vec::from_iter(git::is_commit(text).then(|| text.to_lowercase())),
            ..SourceCommit::default()
        }
    }

    pub fn is_accessible_to(&self, context: &Context) -> bool {
        let mut own = context.upstreams(git::ECOSYSTEM_NAME).iter();
        self.upstreams.is_empty() || own.any(|upstream| self.came_through(upstream))
    }

    pub fn came_through(&self, upstream: &Upstream) -> bool {
        upstream.ecosystem == Some(git::ECOSYSTEM_NAME)
            && self.upstreams.iter().any(|name| upstream.has_supplied(name))
    }
}

fn is_default(layout: &Layout) -> bool {
    *layout == Layout::default()
}

/// Repairs references that went through symlinks, which the archive cannot keep. Blocks.
pub type Relink = fn(&mut FlatTree) -> std::io::Result<()>;

/// Where an artifact's bytes are, which also decides how a fill gets them.
#[derive(Clone, Debug)]
pub enum Location {
    /// A file that is served as it comes.
    Http(Box<Request>),
    /// An archive that is unpacked, and packed again in one known shape.
    Repack(Box<Request>),
    /// A commit, whose tree is packed in that same shape.
    Git(Box<git::Repository>, Relink),
}

impl Location {
    pub fn http(request: Request) -> Location {
        Location::Http(Box::new(request))
    }
}

impl Offer {
    pub fn signers(&self) -> &[String] {
        self.evidence.as_ref().map_or(&[], |evidence| &evidence.signers)
    }

    /// Verifies that `file` is the one on offer. If upstream names no hash, any bytes pass, except
    /// that a file which `is_zip` must be a whole zip, and not a login page or half a download.
    pub async fn verify(&self, file: &Unverified, is_zip: bool) -> Result<Verified> {
        if let Some(digest) = self.sha256 {
            return file.verify_digest(digest);
        }
        let (file, expected, unhashed) = (file.clone(), self.h1.clone(), self.unhashed);
        blocking(move || {
            if !unhashed {
                return file.verify_h1(&expected);
            }
            if is_zip {
                file.h1()?;
            }
            Ok(file.trust_on_first_use())
        })
        .await
    }
}
