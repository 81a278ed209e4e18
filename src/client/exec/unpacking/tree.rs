//! Unpacks a verified zip to a folder.
//!
//! Only plain files and folders under plain names are written. A zip with anything else is refused,
//! and so is left to its client, which has its own rules for that. Everything here blocks.

use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use zip::CompressionMethod;

use super::early::{self, Early, Inflated};
use crate::archive::{
    FILE_TYPE_MASK, FOLDER_TYPE, Names, PositionedReader, ZipEntry, expansion_limit, walk_zip,
};
use crate::store::{Contents, UnpackedFile, create_folder, is_plain_path};
use crate::verify::{Digest, Verified, h1};

const FILE_TYPE: u32 = 0o100_000;
const SPECIAL_BITS: u32 = 0o7000;
const OWNER_READS: u32 = 0o400;
const MAX_ENTRIES: usize = 10_000;
const MAX_PATH_DEPTH: usize = 32;

/// Also returns the zip's `h1:` hash, which differs from the files' if the zip has folder entries.
pub fn unpack(archive: &Verified, tree: &Path, mut early: Early) -> io::Result<(Contents, String)> {
    let (mut files, mut folders) = (Vec::new(), Vec::new());
    let mut capacity = expansion_limit(archive.size());
    let zip = PositionedReader::new(archive.file());
    walk_zip(zip, Names::Unique, |ZipEntry { name, mode, content: mut entry }| {
        if files.len() + folders.len() >= MAX_ENTRIES {
            return Err(io::Error::other("the zip has too many entries"));
        }
        let name = String::from_utf8(name).map_err(io::Error::other)?;
        let unusual = |what| Err(io::Error::other(format!("{name:?} in the zip has {what}")));
        let path = name.strip_suffix('/').unwrap_or(&name).to_owned();
        if !is_plain_path(&path) || path.split('/').count() > MAX_PATH_DEPTH {
            return unusual("an unusual name");
        }
        let target = tree.join(&path);
        if path != name && entry.size() == 0 && matches!(mode & FILE_TYPE_MASK, 0 | FOLDER_TYPE) {
            create_folder(&target)?;
            folders.push(path);
            return Ok(());
        }
        let is_plain_file = matches!(mode & FILE_TYPE_MASK, 0 | FILE_TYPE) && path == name;
        if !is_plain_file || mode & SPECIAL_BITS != 0 || mode & OWNER_READS == 0 {
            return unusual("an unusual type or mode");
        }
        let size = entry.size();
        let Some(left) = capacity.checked_sub(size) else { return unusual("too great a size") };
        capacity = left;
        create_folder(target.parent().unwrap_or(tree))?;
        let is_this_entry = |found: &Inflated| {
            entry.compression() == CompressionMethod::Deflated
                && (found.compressed_size, found.written.crc32)
                    == (entry.compressed_size(), entry.crc32())
        };
        // Neither way replaces a file, which two names would try where the disk ignores their case.
        let found = entry.data_start().and_then(|start| early.remove(&start)).filter(is_this_entry);
        let written = match found.filter(|found| std::fs::hard_link(&found.path, &target).is_ok()) {
            // Root gives only a file that has a single name to the store's owner.
            Some(found) => std::fs::remove_file(&found.path).map(|()| found.written)?,
            None => early::write(&mut entry, &target, size)?,
        };
        if written.size != size {
            return unusual("another size than it claims");
        }
        let mode = mode & 0o777;
        std::fs::set_permissions(&target, Permissions::from_mode(mode))?;
        files.push(UnpackedFile { path, size, mode, sha256: written.sha256 });
        Ok(())
    })?;
    if files.is_empty() {
        return Err(io::Error::other("the zip has no file"));
    }
    let of_files = || files.iter().map(|file| (file.path.clone().into_bytes(), file.sha256));
    let of_folders = folders.iter().map(|path| (format!("{path}/").into_bytes(), Digest::of("")));
    let zips_h1 = h1::of_entries(of_files().chain(of_folders).collect());
    Ok((Contents { h1: h1::of_entries(of_files().collect()), files, folders }, zips_h1))
}
