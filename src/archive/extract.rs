//! Takes one file out of a tar that has a single top folder.

use std::fs::File;
use std::io::{self, Seek};

use super::{Positioned, TarReader, expansion_limit};

/// Writes the regular file at `path` below the top folder to `out`, and returns its size. A link is
/// never followed. Of two entries with one path the last counts, as when a tar is unpacked.
pub fn extract_file(archive: &File, path: &str, out: &mut File) -> io::Result<Option<u64>> {
    let limit = expansion_limit(archive.metadata()?.len());
    let (mut tar, mut size) = (TarReader::new(Positioned::new(archive), limit)?, None);
    for entry in tar.entries()? {
        let mut entry = entry?;
        let own = entry.path_bytes().into_owned();
        let parts = own.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b"."));
        if parts.skip(1).eq(path.split('/').map(str::as_bytes)) {
            out.rewind()?;
            out.set_len(0)?;
            let is_file = entry.header().entry_type().is_file();
            size = is_file.then(|| io::copy(&mut entry, out)).transpose()?;
        }
    }
    Ok(size)
}
