//! Reads the entries of a zip, in bounded memory.

use std::cell::Cell;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::rc::Rc;

use super::MAX_ENTRIES;

/// The zip crate loads the central directory, at several times its size, before any other check.
const MAX_DIRECTORY_SIZE: u64 = 16 << 20;

/// The file type bits of a Unix mode (`S_IFMT`), and their value for a folder (`S_IFDIR`).
pub const FILE_TYPE_MASK: u32 = 0o170_000;
pub const FOLDER_TYPE: u32 = 0o040_000;

pub struct ZipEntry<'a, R: Read> {
    pub name: Vec<u8>,
    /// The Unix mode as Go reads it, and so as Terraform does.
    pub mode: u32,
    pub content: zip::read::ZipFile<'a, Metered<R>>,
}

#[derive(PartialEq)]
pub enum Names {
    Unique,
    MayRepeat,
}

/// Fails once `allowance` bytes have been read. The allowance is lifted when the zip is open.
pub struct Metered<R> {
    source: BufReader<R>,
    allowance: Rc<Cell<u64>>,
}

impl<R: Read> Read for Metered<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.source.read(buffer)?;
        self.allowance.set(self.allowance.get().saturating_sub(read as u64));
        if self.allowance.get() == 0 { Err(io::ErrorKind::FileTooLarge.into()) } else { Ok(read) }
    }
}

impl<R: Seek> Seek for Metered<R> {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.source.seek(position)
    }
}

pub fn open_zip<R: Read + Seek>(source: R) -> io::Result<zip::ZipArchive<Metered<R>>> {
    let allowance = Rc::new(Cell::new(MAX_DIRECTORY_SIZE));
    let source = BufReader::with_capacity(64 << 10, source);
    let opened = zip::ZipArchive::new(Metered { source, allowance: Rc::clone(&allowance) });
    if allowance.replace(u64::MAX) == 0 || opened.as_ref().is_ok_and(|zip| zip.len() > MAX_ENTRIES)
    {
        return Err(io::Error::other("the zip has too many entries, or no directory"));
    }
    Ok(opened?)
}

/// Calls `visit` with each entry, in the order of the zip's directory.
pub fn walk_zip<R: Read + Seek>(
    source: R,
    names: Names,
    mut visit: impl FnMut(ZipEntry<'_, R>) -> io::Result<()>,
) -> io::Result<()> {
    let mut zip = open_zip(source)?;
    if names == Names::Unique && zip.has_duplicate_names() {
        return Err(io::Error::other("the zip repeats a name"));
    }
    (0..zip.len()).try_for_each(|index| {
        let content = zip.by_index(index)?;
        let mode = zip_mode(content.system().into(), content.external_attributes());
        visit(ZipEntry { name: content.name_raw().to_vec(), mode, content })
    })
}

/// The mode that Go derives from an entry's attributes, by the operating system that made the zip.
fn zip_mode(system: u8, attributes: u32) -> u32 {
    const DOS_READ_ONLY: u32 = 0x01;
    const DOS_FOLDER: u32 = 0x10;
    match system {
        // Unix and macOS.
        3 | 19 => attributes >> 16,
        // FAT, NTFS and VFAT.
        0 | 11 | 14 if attributes & DOS_FOLDER != 0 => FOLDER_TYPE,
        0 | 11 | 14 if attributes & DOS_READ_ONLY != 0 => 0o444,
        0 | 11 | 14 => 0o666,
        _ => 0,
    }
}
