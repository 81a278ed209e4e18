//! Reads a tar, compressed or not, in bounded memory.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::rc::Rc;

use flate2::bufread::GzDecoder;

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

/// The members of a gzip file, up to whatever follows them. Some tar programs pad their output
/// with zeros, which clients never read.
struct Members<R>(Option<GzDecoder<R>>);

impl<R: BufRead> Read for Members<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.0 {
            let read = member.read(buffer)?;
            if read > 0 || buffer.is_empty() {
                return Ok(read);
            }
            let has_next = member.get_mut().fill_buf()?.starts_with(&[0x1F]);
            self.0 =
                self.0.take().filter(|_| has_next).map(|ended| GzDecoder::new(ended.into_inner()));
        }
        Ok(0)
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
                [0x1F, 0x8B, ..] => Box::new(Members(Some(GzDecoder::new(BufReader::new(whole))))),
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
        let is_padding = |error: &io::Error| {
            error.get_ref().and_then(|cause| cause.downcast_ref()) == Some(&bzip2::Error::DataMagic)
        };
        match io::copy(&mut self.tar.into_inner(), &mut io::sink()) {
            Err(error) if !is_padding(&error) => Err(error),
            _ => Ok(()),
        }
    }
}
