//! The inputs from which each ecosystem works out the environment for the command of an `exec`.

use std::ffi::OsString;
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use tokio::sync::OnceCell;

use crate::base::{Error, Result};
use crate::client::project::remote_sources::RemoteSources;
use crate::ecosystems::common::Destination;
use crate::server::Server;

/// Whether a command can be made to trust a throwaway CA. On macOS, Go asks the keychain and
/// ignores `SSL_CERT_FILE`.
pub const CA_CAN_BE_TRUSTED: bool = !cfg!(target_vendor = "apple");

pub struct Launch<'a> {
    /// The private mirror, over plain HTTP.
    pub to: Destination<'a>,
    /// The program and its arguments.
    pub command: &'a [OsString],
    /// The remote sources that the project files in the command's folder name.
    pub sources: &'a RemoteSources,
    /// A private folder, which is removed when the command has ended.
    pub folder: &'a Path,
    pub server: &'a Server,
    /// The context's path on the private mirror, which is empty for the default context.
    pub context_path: &'a str,
    pub https: OnceCell<PrivateHttps>,
    /// Variables that the command always gets. An ecosystem's own variables override these.
    pub common: &'a [(&'static str, String)],
}

impl Launch<'_> {
    /// Starts HTTPS on the private mirror when it is first needed, for a client that refuses HTTP.
    pub async fn https(&self) -> Result<&PrivateHttps> {
        let start = async || {
            let (address, roots) = self.server.add_private_https(self.folder).await?;
            Ok(PrivateHttps { base: base_url("https", address, self.context_path), roots })
        };
        Box::pin(self.https.get_or_try_init(start)).await
    }

    /// The value that the command would get if no ecosystem set this variable.
    pub fn usual_value(&self, name: &str) -> Option<&str> {
        let common = self.common.iter().map(|(name, value)| (*name, value.as_str()));
        let mut all = common.chain(self.to.mirror.config.inputs.environment.iter());
        all.find_map(|(key, value)| (key == name).then_some(value))
    }
}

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

pub fn base_url(scheme: &str, address: Option<SocketAddr>, context_path: &str) -> String {
    address.map(|address| format!("{scheme}://{address}")).unwrap_or_default() + context_path
}
