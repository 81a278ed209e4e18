//! What a user asks `prefetch` or `export` for.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::base::Reference;

pub enum Target {
    Reference(Reference),
    /// A lock file, a project's file, or a folder with every project in or below it.
    Path(PathBuf),
    /// The project that this command line works on.
    Command(Vec<OsString>),
}
