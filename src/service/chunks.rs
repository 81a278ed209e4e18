//! Reads pieces of a file for the network, without blocking and without fresh allocations.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::base::{Error, Result, blocking};

/// Large enough to make system calls rare, small enough to stay in the processor's cache.
pub const CHUNK: u64 = 256 << 10;
/// The most that is sent from a file at once without being read.
pub const MAX_SPAN_LEN: u64 = 1 << 20;
const MAX_SPARE_BUFFERS: usize = 32;

/// A new buffer this large would be zeroed and faulted in for every piece.
static SPARE_BUFFERS: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

struct Buffer {
    bytes: Vec<u8>,
    length: usize,
}

impl Buffer {
    fn new(length: usize) -> Buffer {
        let bytes = match length as u64 {
            0..=16_384 => vec![0; length],
            _ => SPARE_BUFFERS.lock().pop().unwrap_or_else(|| vec![0; CHUNK as usize]),
        };
        Buffer { length: length.min(bytes.len()), bytes }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut spare = SPARE_BUFFERS.lock();
        if self.bytes.len() as u64 == CHUNK && spare.len() < MAX_SPARE_BUFFERS {
            spare.push(std::mem::take(&mut self.bytes));
        }
    }
}

/// Reads exactly `length` bytes, at most [`CHUNK`]. A file that is shorter is an error.
pub async fn read_at(file: &Arc<File>, offset: u64, length: usize) -> Result<Bytes> {
    let mut buffer = Buffer::new(length);
    if !read_if_cached(file, &mut buffer.bytes[..buffer.length], offset) {
        let file = Arc::clone(file);
        let failure = |cause| Error::store(format!("cannot read a stored file: {cause}"));
        let read = move || {
            file.read_exact_at(&mut buffer.bytes[..buffer.length], offset).map_err(failure)?;
            Ok(buffer)
        };
        buffer = blocking(read).await?;
    }
    Ok(Bytes::from_owner(buffer))
}

/// Whether a span can be sent without waiting for the disk. Only its ends are tried, because pages
/// come and go in runs.
pub fn is_cached(file: &File, offset: u64, length: u64) -> bool {
    [offset, offset + length - 1].into_iter().all(|end| read_if_cached(file, &mut [0], end))
}

/// Copies from the page cache on this thread. The kernel declines rather than wait for the disk.
#[cfg(target_os = "linux")]
fn read_if_cached(file: &File, buffer: &mut [u8], offset: u64) -> bool {
    use rustix::io::{ReadWriteFlags, preadv2};
    let wanted = buffer.len();
    preadv2(file, &mut [std::io::IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT)
        == Ok(wanted)
}

#[cfg(not(target_os = "linux"))]
fn read_if_cached(_: &File, _: &mut [u8], _: u64) -> bool {
    false
}
