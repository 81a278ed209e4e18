//! What an ecosystem is given to point the command of an `exec` at the private mirror.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use futures_util::future::{LocalBoxFuture, Shared};
use url::Url;

use super::plan::NotMirrored;
use super::setup::Destination;
use crate::base::error::{Error, Result};
use crate::base::reference::Reference;
use crate::base::secret::Secret;

/// Whether a command can be made to trust a throwaway CA. On macOS, Go asks the keychain and ignores
/// `SSL_CERT_FILE`.
pub const CA_CAN_BE_TRUSTED: bool = !cfg!(target_vendor = "apple");

pub struct Launch<'a> {
    /// The private mirror, over plain HTTP.
    pub to: Destination<'a>,
    /// The program and its arguments.
    pub command: &'a [OsString],
    /// What the command may fetch, as far as the files in its folder show.
    pub sources: &'a [RemoteSource],
    /// A private folder, which is removed when the command has ended.
    pub folder: &'a Path,
    /// Awaiting this starts HTTPS too, for a client that accepts nothing else.
    pub https: Shared<LocalBoxFuture<'a, Result<PrivateHttps>>>,
    /// Starts an https proxy, for a client that obeys nothing else, and returns the variables that
    /// lead to it. A command can have only one.
    pub start_proxy: &'a dyn Fn(Interception) -> LocalBoxFuture<'a, Result<Variables>>,
    /// The variables that the command gets before any ecosystem's.
    pub common: &'a [(&'static str, String)],
}

impl Launch<'_> {
    /// The value that the command would get if no ecosystem set this variable.
    pub fn usual_value(&self, name: &str) -> Option<&str> {
        let common = self.common.iter().map(|(name, value)| (*name, value.as_str()));
        let mut all = common.chain(self.to.mirror.config.inputs.environment.iter());
        all.find_map(|(own, value)| (own == name).then_some(value))
    }
}

/// A source in the project that a command works on.
pub enum RemoteSource {
    /// `spelling` is the URL letter for letter as git will be given it, with any password.
    Git {
        file: String,
        url: Url,
        spelling: Secret,
    },
    /// Terragrunt fetches a `tfr://` source by itself, and the tool all others.
    Registry {
        file: String,
        module: Reference,
        is_tfr: bool,
    },
    NotMirrored(NotMirrored),
}

/// What the proxy answers itself. The rest goes where it was meant to go.
pub struct Interception {
    pub path: &'static str,
    /// The JSON at that path, by the https URL of each host.
    pub documents: BTreeMap<Url, String>,
    /// The roots that the command must trust beside the proxy's CA, if not just the usual ones.
    pub other_roots: Option<PathBuf>,
    /// The key to the user's context, which the documents have in their URLs. Only the command is
    /// shown it.
    pub key: Secret,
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

/// Writes a new file that only this user can read, since it may hold their credentials. Blocks.
pub fn write_private(path: &Path, contents: &str) -> Result<()> {
    let private = std::fs::File::options().write(true).create_new(true).mode(0o600).open(path);
    private
        .and_then(|mut file| file.write_all(contents.as_bytes()))
        .map_err(|cause| Error::store(format!("cannot write {}: {cause}", path.display())))
}
