//! A digest by whichever algorithm an upstream has chosen. The mirror itself always uses SHA-256.

use std::fs::File;
use std::{fmt, io};

use sha2::Digest;

type Hash = fn(&File) -> io::Result<Vec<u8>>;

/// Each algorithm's name, its digest length in bytes, and its function.
const ALGORITHMS: [(&str, usize, Hash); 4] = [
    ("md5", 16, hash::<md5::Md5>),
    ("sha1", 20, hash::<sha1::Sha1>),
    ("sha256", 32, hash::<sha2::Sha256>),
    ("sha512", 64, hash::<sha2::Sha512>),
];

/// The length of the bytes identifies the algorithm. Prints as `ALGORITHM:HEX`, in lower case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedDigest(Vec<u8>);

impl NamedDigest {
    /// Reads `ALGORITHM:HEX`, or the hex digits alone, whose length then tells the algorithm.
    pub fn parse(text: &str) -> Option<NamedDigest> {
        let (name, digits) =
            text.split_once(':').map_or((None, text), |(name, digits)| (Some(name), digits));
        let digest = NamedDigest(hex::decode(digits).ok()?);
        let (algorithm, _) = digest.algorithm()?;
        name.is_none_or(|name| name.eq_ignore_ascii_case(algorithm)).then_some(digest)
    }

    fn algorithm(&self) -> Option<(&'static str, Hash)> {
        let mut all = ALGORITHMS.into_iter();
        all.find_map(|(name, length, hash)| (length == self.0.len()).then_some((name, hash)))
    }

    /// Hashes `file` with the same algorithm as `self`. Blocks.
    pub fn of_file(&self, file: &File) -> io::Result<NamedDigest> {
        let (_, hash) = self.algorithm().ok_or(io::ErrorKind::Unsupported)?;
        hash(file).map(NamedDigest)
    }
}

impl fmt::Display for NamedDigest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.algorithm().map_or("", |(name, _)| name), hex::encode(&self.0))
    }
}

fn hash<Hasher: Digest>(file: &File) -> io::Result<Vec<u8>> {
    let mut hasher = Hasher::new();
    super::digest::for_each_chunk(file, |bytes| hasher.update(bytes))?;
    Ok(hasher.finalize().to_vec())
}
