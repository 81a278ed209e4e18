//! Reads an upstream's archive into a [`Tree`]. [`Layout::AsInstalled`] follows Terraform's
//! go-getter, which creates no links: a link becomes an empty file if it is in a tar, and a file
//! that holds the target's name if it is in a zip.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::fs::FileExt;

use tar::EntryType;

use super::tree::printable_path;
use super::zip_reader::{FILE_TYPE_MASK, FOLDER_TYPE, Names, ZipEntry, open_zip, walk_zip};
use super::{DEFAULT_FOLDER_MODE, Layout, MAX_ENTRIES, PositionedReader, TarReader, Tree};

/// Adds the files of a zip or a tar (plain, gzip, bzip2 or xz) to `tree`.
///
/// The format is read from the bytes, because download URLs often have no extension.
pub fn unpack(archive: &File, tree: &mut Tree, limit: u64) -> io::Result<()> {
    let mut magic = [0; 4];
    let has_magic = archive.read_exact_at(&mut magic, 0).is_ok();
    if has_magic && matches!(&magic, b"PK\x03\x04" | b"PK\x05\x06") {
        return unpack_zip(archive, tree);
    }
    match unpack_tar(archive, tree, limit) {
        // A zip's directory is at its end, so a zip may start with other bytes.
        Err(_) if tree.entries.is_empty() && open_zip(archive).is_ok() => unpack_zip(archive, tree),
        unpacked => unpacked,
    }
}

fn unpack_tar(mut archive: &File, tree: &mut Tree, limit: u64) -> io::Result<()> {
    archive.rewind()?;
    let mut tar = TarReader::new(archive, limit.saturating_add(MAX_ENTRIES as u64 * 2048))?;
    let is_as_installed = tree.layout == Layout::AsInstalled;
    for entry in tar.entries_with_paths()? {
        let (mut entry, pax_path) = entry.map_err(|cause| {
            io::Error::other(format!("it is not a whole zip or tar archive ({cause})"))
        })?;
        let path =
            pax_path.filter(|_| is_as_installed).unwrap_or_else(|| entry.path_bytes().into_owned());
        let target = entry.link_name_bytes().map(|target| target.into_owned()).unwrap_or_default();
        let kind = entry.header().entry_type();
        let mode = entry.header().mode().unwrap_or(0o644);
        let is_folder = kind.is_dir()
            || path.ends_with(b"/")
            || (is_as_installed && mode & FILE_TYPE_MASK == FOLDER_TYPE);
        let is_file = match kind {
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => true,
            EntryType::XGlobalHeader | EntryType::XHeader => false,
            _ => is_as_installed,
        };
        // A POSIX sparse file has a placeholder name and a block map, which the tar crate ignores.
        let is_placeholder = |part: &[u8]| part.starts_with(b"GNUSparseFile.");
        if is_as_installed && path.split(|&byte| byte == b'/').any(is_placeholder) {
            let path = printable_path(&path);
            return Err(io::Error::other(format!("`{path}` is a sparse file in the POSIX format")));
        }
        match kind {
            _ if is_file && !is_folder => tree.add_file(&path, mode, &mut entry)?,
            EntryType::Symlink if !is_as_installed => tree.add_symlink(&path, &target[..])?,
            EntryType::Link if !is_as_installed => tree.add_hard_link(&path, &target)?,
            // Other entries are skipped by reading them. A sparse entry can expand to any number of
            // zeros without the size limit noticing, so a large entry is refused.
            _ if entry.size() > 1 << 20 => {
                let path = printable_path(&path);
                return Err(io::Error::other(format!("`{path}` is no file, yet has contents")));
            }
            _ => {
                io::copy(&mut entry, &mut io::sink())?;
                if is_folder {
                    tree.add_folder(&path, mode)?;
                }
            }
        }
    }
    tar.finish()
}

fn unpack_zip(archive: &File, tree: &mut Tree) -> io::Result<()> {
    walk_zip(archive, Names::MayRepeat, |ZipEntry { mut name, mode, content }| {
        if tree.layout == Layout::AsInstalled {
            if name.ends_with(b"/") || mode & FILE_TYPE_MASK == FOLDER_TYPE {
                return tree.add_folder(&name, DEFAULT_FOLDER_MODE);
            }
            return tree.add_file(&name, mode, content);
        }
        name.iter_mut().filter(|byte| **byte == b'\\').for_each(|byte| *byte = b'/');
        if content.is_symlink() {
            tree.add_symlink(&name, content)?;
        } else if !name.ends_with(b"/") {
            tree.add_file(&name, content.unix_mode().unwrap_or(0), content)?;
        }
        Ok(())
    })
}

/// Reads the `wanted` files of a `.tar.gz` that the mirror built. `limit` bounds their total size.
pub fn read_files(
    archive: &File,
    wanted: fn(&str) -> bool,
    mut limit: u64,
) -> io::Result<Vec<(String, Vec<u8>)>> {
    let mut files = Vec::new();
    for entry in TarReader::new(PositionedReader::new(archive), u64::MAX)?.entries()? {
        let mut entry = entry?;
        let path = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        if entry.header().entry_type().is_file() && wanted(&path) {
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
