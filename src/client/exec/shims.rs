//! Puts the shims of an `exec` on `PATH`. Everything here blocks.

use std::env::{join_paths, split_paths};
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;

use super::launch::{Variables, write_private};
use crate::client::shim::{
    FOLDER_VARIABLE, GIT, Shim, ShimManifest, VariableSwap, is_installed, manifest_path,
};
use crate::config::Environment;

/// Creates the shims in a folder below `private`, and returns the variables that put them on
/// `PATH`. The tools reach the mirror without shims too, so a failure is only a warning.
pub fn place(private: &Path, environment: &Environment, shims: Vec<Shim>) -> Variables {
    if shims.is_empty() {
        return Variables::new();
    }
    let folder = private.join("bin");
    try_place(&folder, environment, shims).unwrap_or_else(|cause| {
        tracing::warn!(
            "cannot put shims in {}: {cause}; every tool gets the same settings, unless you set TMPDIR to another folder",
            folder.display()
        );
        Variables::new()
    })
}

/// Creates git's shim, and returns `path` with that shim first. The shim has a folder of its own,
/// which stays on `PATH` when Terraform's shim takes the other folder off.
pub fn place_git(private: &Path, environment: &Environment, path: &OsStr) -> Option<OsString> {
    let shim = Shim {
        tool: GIT.to_owned(),
        swaps: Vec::new(),
        refusal: None,
        snapshot: Default::default(),
    };
    let folder = private.join("git");
    let place = || {
        let path = join_paths([folder.clone()].into_iter().chain(split_paths(path)));
        link(&folder, environment, shim).and(path.map_err(io::Error::other))
    };
    let warn = |cause: &io::Error| {
        tracing::warn!(
            "cannot put a shim in {}: {cause}; a git URL with a login may go past the mirror, unless you set TMPDIR to another folder",
            folder.display()
        );
    };
    is_installed(environment, GIT).then(place)?.inspect_err(warn).ok()
}

fn link(folder: &Path, environment: &Environment, shim: Shim) -> io::Result<()> {
    let this_program = std::env::current_exe()?.canonicalize()?;
    std::fs::create_dir_all(folder)?;
    let (link, file) = (folder.join(&shim.tool), manifest_path(folder, shim.tool.as_ref()));
    let first_path = environment.get("PATH").unwrap_or_default().to_owned();
    let manifest = serde_json::to_string(&ShimManifest { shim, first_path })?;
    write_private(&file, &manifest).map_err(io::Error::other)?;
    std::os::unix::fs::symlink(this_program, link)
}

fn try_place(folder: &Path, environment: &Environment, shims: Vec<Shim>) -> io::Result<Variables> {
    let folder_name = folder.to_str().ok_or_else(|| io::Error::other("its name is not UTF-8"))?;
    let first_path = environment.get("PATH").unwrap_or_default();
    let path = join_paths([folder.to_owned()].into_iter().chain(split_paths(first_path)))
        .map_err(io::Error::other)?;
    for mut shim in shims {
        shim.swaps.push(VariableSwap {
            name: FOLDER_VARIABLE.to_owned(),
            given: folder_name.to_owned(),
            instead: environment.get(FOLDER_VARIABLE).map(str::to_owned),
        });
        link(folder, environment, shim)?;
    }
    Ok(vec![("PATH".into(), path), (FOLDER_VARIABLE.into(), folder_name.into())])
}
