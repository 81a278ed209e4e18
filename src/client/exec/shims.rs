//! Puts the shims of an `exec` on `PATH`. Everything here blocks.

use std::env::{join_paths, split_paths};
use std::io;
use std::path::Path;

use super::launch::{Variables, write_private};
use crate::client::shim::{FOLDER_VARIABLE, Shim, ShimManifest, VariableSwap, manifest_path};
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

fn try_place(folder: &Path, environment: &Environment, shims: Vec<Shim>) -> io::Result<Variables> {
    let folder_name = folder.to_str().ok_or_else(|| io::Error::other("its name is not UTF-8"))?;
    let first_path = environment.get("PATH").unwrap_or_default();
    let path = join_paths([folder.to_owned()].into_iter().chain(split_paths(first_path)))
        .map_err(io::Error::other)?;
    let this_program = std::env::current_exe()?.canonicalize()?;
    std::fs::create_dir_all(folder)?;
    for mut shim in shims {
        shim.swaps.push(VariableSwap {
            name: FOLDER_VARIABLE.to_owned(),
            given: folder_name.to_owned(),
            instead: environment.get(FOLDER_VARIABLE).map(str::to_owned),
        });
        let link = folder.join(&shim.tool);
        let file = manifest_path(folder, shim.tool.as_ref());
        let manifest =
            serde_json::to_string(&ShimManifest { shim, first_path: first_path.to_owned() })?;
        write_private(&file, &manifest).map_err(io::Error::other)?;
        std::os::unix::fs::symlink(&this_program, link)?;
    }
    Ok(vec![("PATH".into(), path), (FOLDER_VARIABLE.into(), folder_name.into())])
}
