//! Inflates a zip's entries while the zip is still arriving.
//!
//! A zip's directory is at its end, and these bytes are not verified yet. So nothing in them is
//! trusted, not even a name: each entry goes to a numbered file, which is used only if the verified
//! zip's directory describes exactly those bytes. Everything here blocks.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, Read, Write};
use std::path::{Path, PathBuf};

use bytes::{Buf, Bytes};
use flate2::Crc;
use flate2::bufread::DeflateDecoder;
use tokio::sync::mpsc;

use crate::verify::{Digest, Hasher};

const MAX_ENTRIES: usize = 256;
const ENTRY_SIGNATURE: &[u8] = b"PK\x03\x04";
const STORED: u16 = 0;
const DEFLATED: u16 = 8;
/// The most that stands between one entry's data and the next entry: a checksum and two sizes.
const MAX_GAP_LEN: usize = 24;

/// The size and checksums of a file that has been written.
pub struct Written {
    pub size: u64,
    pub crc32: u32,
    pub sha256: Digest,
}

pub struct Inflated {
    pub path: PathBuf,
    pub compressed_size: u64,
    pub written: Written,
}

/// The entries inflated so far, by the position in the zip at which their data starts.
pub type Early = HashMap<u64, Inflated>;

/// The bytes of a download, as they come.
struct Arriving {
    chunks: mpsc::Receiver<Bytes>,
    chunk: Bytes,
    position: u64,
}

impl Arriving {
    fn array<const LENGTH: usize>(&mut self) -> io::Result<[u8; LENGTH]> {
        let mut bytes = [0; LENGTH];
        self.read_exact(&mut bytes).map(|()| bytes)
    }

    fn skip(&mut self, length: u64) -> io::Result<u64> {
        io::copy(&mut self.take(length), &mut io::sink())
    }
}

impl Read for Arriving {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.fill_buf()?.read(buffer)?;
        self.consume(read);
        Ok(read)
    }
}

impl BufRead for Arriving {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.chunk.is_empty() {
            self.chunk = self.chunks.blocking_recv().unwrap_or_default();
        }
        Ok(&self.chunk)
    }

    fn consume(&mut self, amount: usize) {
        self.chunk.advance(amount.min(self.chunk.len()));
        self.position += amount as u64;
    }
}

/// Writes `content` to a new file, and fails if it is larger than `limit`.
pub fn write(content: &mut impl Read, path: &Path, limit: u64) -> io::Result<Written> {
    let (mut file, mut buffer) = (File::create_new(path)?, vec![0; 256 << 10]);
    let (mut hasher, mut crc, mut size) = (Hasher::default(), Crc::new(), 0);
    while let read @ 1.. = content.read(&mut buffer)? {
        size += read as u64;
        if size > limit {
            return Err(io::Error::other("the zip expands beyond the limit"));
        }
        hasher.update(&buffer[..read]);
        crc.update(&buffer[..read]);
        file.write_all(&buffer[..read])?;
    }
    Ok(Written { size, crc32: crc.sum(), sha256: hasher.finish() })
}

/// Inflates into `folder` up to the first thing that is unusual, and at most `limit` bytes.
pub fn inflate(chunks: mpsc::Receiver<Bytes>, folder: &Path, mut limit: u64) -> Early {
    let mut zip = Arriving { chunks, chunk: Bytes::new(), position: 0 };
    let mut early = Early::new();
    for number in 0..MAX_ENTRIES {
        match next_entry(&mut zip, folder.join(number.to_string()), limit) {
            Ok(Some((start, inflated))) => {
                limit -= inflated.written.size;
                early.insert(start, inflated);
            }
            Ok(None) => {}
            Err(_) => break,
        }
    }
    early
}

/// Returns `None` for an entry that is not compressed, which is quick to copy later.
fn next_entry(
    zip: &mut Arriving,
    path: PathBuf,
    limit: u64,
) -> io::Result<Option<(u64, Inflated)>> {
    let mut seen = zip.array::<4>()?.to_vec();
    while !seen.ends_with(ENTRY_SIGNATURE) {
        if seen.len() >= MAX_GAP_LEN + ENTRY_SIGNATURE.len() {
            return Err(io::Error::other("no further entry follows"));
        }
        seen.extend(zip.array::<1>()?);
    }
    let _version_and_flags = zip.array::<4>()?;
    let method = u16::from_le_bytes(zip.array()?);
    let _time_and_checksum = zip.array::<8>()?;
    let (compressed_size, _size) = (u32::from_le_bytes(zip.array()?), zip.array::<4>()?);
    let (name, extra) = (u16::from_le_bytes(zip.array()?), u16::from_le_bytes(zip.array()?));
    zip.skip(u64::from(name) + u64::from(extra))?;
    let start = zip.position;
    match method {
        STORED => zip.skip(compressed_size.into()).map(|_| None),
        DEFLATED => {
            let written = write(&mut DeflateDecoder::new(&mut *zip), &path, limit)?;
            Ok(Some((start, Inflated { path, compressed_size: zip.position - start, written })))
        }
        _ => Err(io::Error::other("it is compressed in another way")),
    }
}
