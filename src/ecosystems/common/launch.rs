//! What an ecosystem is given to point the command of an `exec` at the private mirror.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use futures_util::future::{LocalBoxFuture, Shared};

use super::setup::Destination;
use crate::base::error::Result;

pub struct Launch<'a> {
    /// The private mirror, over plain HTTP.
    pub to: Destination<'a>,
    /// The program and its arguments.
    pub command: &'a [OsString],
    /// A private folder, which is removed when the command has ended.
    pub folder: &'a Path,
    /// Awaiting this starts HTTPS too, for a client that accepts nothing else.
    pub https: Shared<LocalBoxFuture<'a, Result<PrivateHttps>>>,
}

#[derive(Clone)]
pub struct PrivateHttps {
    /// The context's URL, with no final slash.
    pub base: String,
    /// A file with the throwaway CA and the system's roots.
    pub roots: PathBuf,
}

/// Environment variables for the command.
pub type Variables = Vec<(String, OsString)>;
