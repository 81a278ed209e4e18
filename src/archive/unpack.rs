use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::fs::FileExt;

use tar::EntryType;

use super::{MOST_ENTRIES, TarReader, Tree, open_zip};

/// Adds the files of a zip or a tar (plain, gzip, bzip2 or xz) to `tree`.
///
/// The format is read from the bytes, because download URLs often have no extension.
pub fn unpack(mut archive: &File, tree: &mut Tree, limit: u64) -> io::Result<()> {
    let mut magic = [0; 4];
    if archive.read_exact_at(&mut magic, 0).is_ok()
        && matches!(&magic, b"PK\x03\x04" | b"PK\x05\x06")
    {
        return unpack_zip(archive, tree);
    }
    archive.rewind()?;
    let mut tar = TarReader::new(archive, limit.saturating_add(MOST_ENTRIES as u64 * 2048))?;
    for entry in tar.entries()? {
        let mut entry = entry.map_err(|cause| {
            io::Error::other(format!("it is not a whole zip or tar archive ({cause})"))
        })?;
        let path = utf8(&entry.path_bytes())?;
        let target = entry.link_name_bytes().map(|target| target.into_owned()).unwrap_or_default();
        match entry.header().entry_type() {
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse
                if !path.ends_with('/') =>
            {
                let executable = entry.header().mode()? & 0o100 != 0;
                tree.add_file(&path, executable, &mut entry)?;
            }
            EntryType::Symlink => tree.add_symlink(&path, &target[..])?,
            EntryType::Link => tree.add_hard_link(&path, &utf8(&target)?)?,
            // Other entries are skipped by reading them. A sparse one can expand to any number of
            // zeros without the size limit noticing, so a large entry is refused.
            _ if entry.size() > 1 << 20 => {
                return Err(io::Error::other(format!("`{path}` is no file, yet has contents")));
            }
            _ => drop(io::copy(&mut entry, &mut io::sink())?),
        }
    }
    tar.finish()
}

fn unpack_zip(archive: &File, tree: &mut Tree) -> io::Result<()> {
    let mut zip = open_zip(archive)?;
    for index in 0..zip.len() {
        let entry = zip.by_index(index)?;
        // Windows' own zip tools write backslashes.
        let path = utf8(entry.name_raw())?.replace('\\', "/");
        if entry.is_symlink() {
            tree.add_symlink(&path, entry)?;
        } else if !path.ends_with('/') {
            let executable = entry.unix_mode().is_some_and(|mode| mode & 0o100 != 0);
            tree.add_file(&path, executable, entry)?;
        }
    }
    Ok(())
}

fn utf8(name: &[u8]) -> io::Result<String> {
    String::from_utf8(name.to_vec()).map_err(|_| {
        io::Error::other(format!("the file name `{}` is not UTF-8", name.escape_ascii()))
    })
}

/// Reads some files of a `.tar.gz` that [`Tree`] wrote. `limit` bounds their total size.
pub fn read_files(
    mut archive: &File,
    wanted: fn(&str) -> bool,
    mut limit: u64,
) -> io::Result<Vec<(String, Vec<u8>)>> {
    archive.rewind()?;
    let mut files = Vec::new();
    for entry in TarReader::new(archive, u64::MAX)?.entries()? {
        let mut entry = entry?;
        let path = utf8(&entry.path_bytes())?;
        if wanted(&path) {
            limit = limit
                .checked_sub(entry.size())
                .ok_or_else(|| io::Error::other("they are larger than `limits.document`"))?;
            let mut content = Vec::new();
            entry.read_to_end(&mut content)?;
            files.push((path, content));
        }
    }
    Ok(files)
}
