//! Reads a tar, compressed or not, in bounded memory.

use std::cell::Cell;
use std::io::{self, BufReader, Cursor, Read};
use std::rc::Rc;

const XZ_MEMORY_KIB: u32 = 128 << 10;
const LARGEST_EXTENSION: u64 = 1 << 20;

pub struct TarReader<'a> {
    tar: tar::Archive<Metered<'a>>,
    allowance: Rc<Cell<u64>>,
}

/// Limits how many bytes may be read between one file and the next, because the tar crate reads a
/// long name into memory whole, whatever its size.
pub struct Metered<'a> {
    stream: io::Take<Box<dyn Read + 'a>>,
    allowance: Rc<Cell<u64>>,
}

fn beyond_limit() -> io::Error {
    io::Error::other("it expands beyond the limit")
}

impl Read for Metered<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.stream.read(buffer)?;
        let left =
            self.allowance.get().checked_sub(read as u64).filter(|_| self.stream.limit() > 0);
        self.allowance.set(left.ok_or_else(beyond_limit)?);
        Ok(read)
    }
}

impl<'a> TarReader<'a> {
    /// gzip, bzip2 and xz are known by their first bytes. `limit` bounds what they expand to.
    pub fn new(source: impl Read + 'a, limit: u64) -> io::Result<TarReader<'a>> {
        let mut stream: Box<dyn Read + 'a> = Box::new(BufReader::new(source));
        // Twice, for a server that compressed a compressed archive once more.
        for _ in 0..2 {
            let mut magic = Vec::new();
            (&mut stream).take(4).read_to_end(&mut magic)?;
            let whole = Cursor::new(magic.clone()).chain(stream);
            stream = match magic[..] {
                [0x1F, 0x8B, ..] => Box::new(flate2::read::MultiGzDecoder::new(whole)),
                [b'B', b'Z', b'h', b'1'..=b'9'] => {
                    Box::new(bzip2::read::MultiBzDecoder::new(whole))
                }
                [0xFD, b'7', b'z', b'X'] => {
                    Box::new(lzma_rust2::XzReader::new_mem_limit(whole, true, XZ_MEMORY_KIB))
                }
                _ => Box::new(whole),
            };
        }
        let allowance = Rc::new(Cell::new(LARGEST_EXTENSION));
        Ok(TarReader {
            tar: tar::Archive::new(Metered {
                stream: stream.take(limit),
                allowance: Rc::clone(&allowance),
            }),
            allowance,
        })
    }

    pub fn entries(
        &mut self,
    ) -> io::Result<impl Iterator<Item = io::Result<tar::Entry<'_, Metered<'a>>>>> {
        let allow = |entry: &tar::Entry<'_, Metered<'a>>| {
            self.allowance.set(entry.size().saturating_add(LARGEST_EXTENSION))
        };
        Ok(self.tar.entries()?.map(move |entry| entry.inspect(allow)))
    }

    /// Reads to the very end, where the compressor's own checksum is.
    pub fn finish(self) -> io::Result<()> {
        self.allowance.set(u64::MAX);
        io::copy(&mut self.tar.into_inner(), &mut io::sink()).map(drop)
    }
}
