//! Takes one file out of a tar that has a single top folder.

use std::fs::File;
use std::io::{self, Seek};

use super::tree::parts;
use super::{PositionedReader, TarReader, expansion_limit};

/// Writes the regular file at `path` below the top folder to `out`. Returns its size, or `None` if
/// there is no such file. Links are not followed. If the path occurs twice the last entry wins, as
/// when a tar is unpacked.
pub fn extract_file(archive: &File, path: &str, out: &mut File) -> io::Result<Option<u64>> {
    let limit = expansion_limit(archive.metadata()?.len());
    let mut tar = TarReader::new(PositionedReader::new(archive), limit)?;
    let mut size = None;
    for entry in tar.entries()? {
        let mut entry = entry?;
        if parts(&entry.path_bytes()).skip(1).eq(path.split('/').map(str::as_bytes)) {
            out.rewind()?;
            out.set_len(0)?;
            let is_file = entry.header().entry_type().is_file();
            size = is_file.then(|| io::copy(&mut entry, out)).transpose()?;
        }
    }
    Ok(size)
}
