//! A CRC-32 for each block of a file.
//!
//! A digest finds damage only at a file's end, when clients already have the damaged bytes. These
//! find it before a block is passed on. They guard against accidents alone, and the digest still
//! decides whether the file is right.

use std::io::{self, Read};

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, TryStreamExt, stream};

use crate::base::{Error, Result};

pub const BLOCK_SIZE: usize = 1 << 20;

fn crc32(block: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(block);
    crc.sum()
}

/// Blocks.
pub fn checksums(mut file: impl Read) -> io::Result<Vec<u32>> {
    let (mut sums, mut block) = (Vec::new(), Vec::with_capacity(BLOCK_SIZE));
    while (&mut file).take(BLOCK_SIZE as u64).read_to_end(&mut block)? > 0 {
        sums.push(crc32(&block));
        block.clear();
    }
    Ok(sums)
}

/// Passes `body` on in whole blocks, and fails at the first one that does not match `sums`.
pub fn checked(
    body: impl Stream<Item = Result<Bytes>> + Unpin,
    sums: Vec<u32>,
) -> impl Stream<Item = Result<Bytes>> {
    let start = (body, sums.into_iter(), BytesMut::new());
    stream::try_unfold(start, |(mut body, mut sums, mut pending)| async move {
        // The last block is the only one that may be short, and nothing is read after it.
        let Some(expected) = sums.next() else { return Ok(None) };
        while pending.len() < BLOCK_SIZE
            && let Some(chunk) = body.try_next().await?
        {
            pending.extend_from_slice(&chunk);
        }
        let block = pending.split_to(pending.len().min(BLOCK_SIZE)).freeze();
        if crc32(&block) != expected || block.len() < BLOCK_SIZE && sums.len() > 0 {
            return Err(Error::verification("a block of it does not match its checksum"));
        }
        Ok(Some((block, (body, sums, pending))))
    })
}
