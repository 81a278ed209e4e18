use std::fs::File;
use std::os::unix::fs::FileExt;
use std::{fmt, io};

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest as _, Sha256};

/// A SHA-256 digest. It prints as lower-case hex.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest([u8; 32]);

impl Digest {
    /// Reads 64 hex digits in either case.
    pub fn parse(hex: &str) -> Option<Digest> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(hex.trim(), &mut bytes).ok().map(|()| Digest(bytes))
    }

    pub fn of(bytes: impl AsRef<[u8]>) -> Digest {
        Digest(Sha256::digest(bytes).into())
    }

    /// Hashes a whole file without moving its cursor, and returns its size too. Blocks.
    pub fn of_file(file: &File) -> io::Result<(Digest, u64)> {
        let mut hasher = Hasher::default();
        let size = for_each_chunk(file, |bytes| hasher.update(bytes))?;
        Ok((hasher.finish(), size))
    }

    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

/// Passes a file to `on_chunk` piece by piece without moving its cursor. Returns its size. Blocks.
pub(super) fn for_each_chunk(file: &File, mut on_chunk: impl FnMut(&[u8])) -> io::Result<u64> {
    let mut buffer = vec![0; 256 << 10];
    let mut size = 0;
    while let read @ 1.. = file.read_at(&mut buffer, size)? {
        on_chunk(&buffer[..read]);
        size += read as u64;
    }
    Ok(size)
}

#[derive(Clone, Default)]
pub struct Hasher(Sha256);

impl Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> Digest {
        Digest(self.0.finalize().into())
    }
}

impl io::Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl Serialize for Digest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Digest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Digest, D::Error> {
        Digest::parse(&String::deserialize(deserializer)?)
            .ok_or_else(|| serde::de::Error::custom("not a SHA-256 digest"))
    }
}
