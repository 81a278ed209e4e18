//! What `prefetch` and `export` are asked for, and what that comes to.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use serde::Serialize;

use crate::base::error::Error;
use crate::base::reference::Reference;
use crate::store::PinName;
use crate::verify::Digest;

pub enum Target {
    Reference(Reference),
    /// A lock file, or a folder with every project in it and below it.
    Path(PathBuf),
    /// The project that this command line works on.
    Command(Vec<OsString>),
}

#[derive(Default, Serialize)]
pub struct Plan {
    pub files: Vec<Planned>,
    pub failures: Vec<Missing>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct Planned {
    #[serde(skip)]
    pub name: PinName,
    pub reference: String,
    pub platform: String,
    pub sha256: Digest,
    pub size: u64,
    pub downloaded: bool,
}

#[derive(Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct Missing {
    pub error: String,
    pub code: &'static str,
    /// Set if the only trouble is that this is not held, offline.
    #[serde(skip)]
    pub not_held: Option<Arc<str>>,
}

impl From<Error> for Missing {
    fn from(error: Error) -> Missing {
        Missing { error: error.to_string(), code: error.code.name(), not_held: error.missing }
    }
}

/// Shows the user how a prefetch is going.
pub trait Progress {
    /// Starts showing a download. The returned function is called with the bytes received and the
    /// total, if known, and is dropped when the download ends.
    fn begin(&self, subject: &str) -> Box<dyn Fn(u64, Option<u64>)>;
    fn end(&self, subject: &str, file: &Planned);
}
