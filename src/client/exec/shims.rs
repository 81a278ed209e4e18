//! Puts the shims of an `exec` on `PATH`. Everything here blocks.

use std::env::{join_paths, split_paths};
use std::io;
use std::path::Path;

use super::launch::{Variables, write_private};
use crate::client::shim::{Brief, FOLDER_VARIABLE, Shim, Swap, brief_file};
use crate::config::Environment;

/// Puts the shims in a folder below `private`, and returns the variables that lead to them.
/// The tools get the mirror without them too, so a failure is only a warning.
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
    let named = folder.to_str().ok_or_else(|| io::Error::other("its name is not UTF-8"))?;
    let first_path = environment.get("PATH").unwrap_or_default();
    let path = join_paths([folder.to_owned()].into_iter().chain(split_paths(first_path)))
        .map_err(io::Error::other)?;
    let this_program = std::env::current_exe()?.canonicalize()?;
    std::fs::create_dir_all(folder)?;
    for mut shim in shims {
        shim.swaps.push(Swap {
            name: FOLDER_VARIABLE.to_owned(),
            given: named.to_owned(),
            instead: environment.get(FOLDER_VARIABLE).map(str::to_owned),
        });
        let (link, file) = (folder.join(&shim.tool), brief_file(folder, shim.tool.as_ref()));
        let brief = serde_json::to_string(&Brief { shim, first_path: first_path.to_owned() })?;
        write_private(&file, &brief).map_err(io::Error::other)?;
        std::os::unix::fs::symlink(&this_program, link)?;
    }
    Ok(vec![("PATH".into(), path), (FOLDER_VARIABLE.into(), named.into())])
}
