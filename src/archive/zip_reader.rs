//! Opens a zip in bounded memory.

use std::cell::Cell;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::rc::Rc;

use super::MAX_ENTRIES;

/// The zip crate loads the whole directory, at several times its size, before it can be counted.
const MAX_DIRECTORY_SIZE: u64 = 16 << 20;

struct Metered<R> {
    source: R,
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

pub fn open_zip(source: impl Read + Seek) -> io::Result<zip::ZipArchive<impl Read + Seek>> {
    let allowance = Rc::new(Cell::new(MAX_DIRECTORY_SIZE));
    let opened = zip::ZipArchive::new(Metered {
        source: BufReader::with_capacity(64 << 10, source),
        allowance: Rc::clone(&allowance),
    });
    if allowance.replace(u64::MAX) == 0 || opened.as_ref().is_ok_and(|zip| zip.len() > MAX_ENTRIES)
    {
        return Err(io::Error::other("the zip has too many entries, or no directory"));
    }
    Ok(opened?)
}
