//! Reads a tar, compressed or not, in bounded memory.

use std::cell::{Cell, RefCell};
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::rc::Rc;

use flate2::bufread::GzDecoder;

const MAX_XZ_MEMORY_KIB: u32 = 128 << 10;
/// The limit on the headers before an entry, including long names and PAX extensions.
const MAX_HEADERS_SIZE: u64 = 1 << 20;

pub struct TarReader<'a> {
    tar: tar::Archive<Metered<'a>>,
    meter: Rc<Meter>,
}

struct Meter {
    /// How many more bytes may be read before the next entry starts.
    allowance: Cell<u64>,
    /// While this is `Some`, everything that is read is also appended to it.
    copy: RefCell<Option<Vec<u8>>>,
}

pub type Entry<'tar, 'a> = tar::Entry<'tar, Metered<'a>>;

/// Limits how many bytes may be read between one file and the next, because the tar crate reads a
/// long name into memory whole, whatever its size.
pub struct Metered<'a> {
    stream: io::Take<Box<dyn Read + 'a>>,
    meter: Rc<Meter>,
}

fn limit_exceeded() -> io::Error {
    io::Error::other("it expands beyond the limit")
}

impl Read for Metered<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.stream.read(buffer)?;
        let left =
            self.meter.allowance.get().checked_sub(read as u64).filter(|_| self.stream.limit() > 0);
        self.meter.allowance.set(left.ok_or_else(limit_exceeded)?);
        if let Some(copy) = self.meter.copy.borrow_mut().as_mut() {
            copy.extend_from_slice(&buffer[..read]);
        }
        Ok(read)
    }
}

/// Decodes consecutive gzip members, and ignores any data after them. Some tar programs pad their
/// output with zeros, which clients never read.
struct GzipMembers<R>(Option<GzDecoder<R>>);

impl<R: BufRead> Read for GzipMembers<R> {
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
    /// Detects gzip, bzip2 and xz by their first bytes. `limit` bounds the decompressed size.
    pub fn new(source: impl Read + 'a, limit: u64) -> io::Result<TarReader<'a>> {
        let mut stream: Box<dyn Read + 'a> = Box::new(BufReader::new(source));
        // Two layers are decoded, since some servers compress a compressed archive again.
        for _ in 0..2 {
            let mut magic = Vec::new();
            (&mut stream).take(4).read_to_end(&mut magic)?;
            let whole = Cursor::new(magic.clone()).chain(stream);
            stream = match magic[..] {
                [0x1F, 0x8B, ..] => {
                    Box::new(GzipMembers(Some(GzDecoder::new(BufReader::new(whole)))))
                }
                [b'B', b'Z', b'h', b'1'..=b'9'] => {
                    Box::new(bzip2::read::MultiBzDecoder::new(whole))
                }
                [0xFD, b'7', b'z', b'X'] => {
                    Box::new(lzma_rust2::XzReader::new_mem_limit(whole, true, MAX_XZ_MEMORY_KIB))
                }
                _ => Box::new(whole),
            };
        }
        let meter = Rc::new(Meter { allowance: MAX_HEADERS_SIZE.into(), copy: RefCell::default() });
        let metered = Metered { stream: stream.take(limit), meter: Rc::clone(&meter) };
        Ok(TarReader { tar: tar::Archive::new(metered), meter })
    }

    pub fn entries(&mut self) -> io::Result<impl Iterator<Item = io::Result<Entry<'_, 'a>>>> {
        let allow = |entry: &Entry<'_, 'a>| {
            self.meter.allowance.set(entry.size().saturating_add(MAX_HEADERS_SIZE))
        };
        Ok(self.tar.entries()?.map(move |entry| entry.inspect(allow)))
    }

    /// Like [`TarReader::entries`], with the path from each entry's PAX header, if it has one. The
    /// tar crate misses a PAX path that contains a line break. Each entry must be read to its end.
    pub fn entries_with_paths(
        &mut self,
    ) -> io::Result<impl Iterator<Item = io::Result<(Entry<'_, 'a>, Option<Vec<u8>>)>>> {
        let meter = Rc::clone(&self.meter);
        let mut entries = self.entries()?;
        Ok(std::iter::from_fn(move || {
            meter.copy.replace(Some(Vec::new()));
            let entry = entries.next();
            let headers = meter.copy.take().unwrap_or_default();
            Some(entry?.map(|entry| (entry, pax_path(&headers))))
        }))
    }

    /// Reads the rest of the stream, so that the checksum at the end of the compression is checked.
    pub fn finish(self) -> io::Result<()> {
        self.meter.allowance.set(u64::MAX);
        let is_padding = |error: &io::Error| {
            error.get_ref().and_then(|cause| cause.downcast_ref()) == Some(&bzip2::Error::DataMagic)
        };
        match io::copy(&mut self.tar.into_inner(), &mut io::sink()) {
            Err(error) if !is_padding(&error) => Err(error),
            _ => Ok(()),
        }
    }
}

/// Finds the PAX path in `headers`, the bytes between two entries' contents. A PAX extension is a
/// header of type `x`, followed by records of the form `LENGTH KEY=VALUE\n`.
fn pax_path(headers: &[u8]) -> Option<Vec<u8>> {
    const BLOCK: usize = 512;
    let (header, rest) = headers.get(headers.len() % BLOCK..)?.split_at_checked(BLOCK)?;
    let header = Some(tar::Header::from_byte_slice(header))
        .filter(|header| header.entry_type().is_pax_local_extensions())?;
    let mut records = rest.get(..header.entry_size().ok()?.try_into().ok()?)?;
    let mut path = None;
    while let Some(space) = records.iter().position(|&byte| byte == b' ') {
        let length = std::str::from_utf8(&records[..space]).ok()?.parse().ok()?;
        let (record, later) = records.split_at_checked(length)?;
        let record = record.get(space + 1..)?.strip_suffix(b"\n")?;
        path = record.strip_prefix(b"path=").or(path);
        records = later;
    }
    path.filter(|path| !path.is_empty()).map(<[u8]>::to_vec)
}
