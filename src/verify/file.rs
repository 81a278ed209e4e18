//! A file has one type before it is verified and another after.
//!
//! Only this module can make a [`Verified`], and only that can be stored, or sent to a client up
//! to its last byte. So "no unverified file is stored, or delivered whole" is for the compiler to
//! check.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use tempfile::TempPath;

use super::digest::{Digest, Hasher};
use super::h1;
use crate::archive::Positioned;
use crate::base::error::{Error, Result};

/// A file that is hashed as it is written.
#[derive(Clone)]
pub struct Growing {
    file: Arc<File>,
    name: Option<Arc<TempPath>>,
    hasher: Hasher,
    size: u64,
}

impl Growing {
    /// `file` must be empty.
    pub fn new(file: File) -> Growing {
        Growing { file: Arc::new(file), name: None, hasher: Hasher::default(), size: 0 }
    }

    /// A file that keeps a temporary name for as long as it is in use.
    pub fn named(file: File, name: TempPath) -> Growing {
        Growing { name: Some(Arc::new(name)), ..Growing::new(file) }
    }

    /// Blocks.
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.size)?;
        self.hasher.update(bytes);
        self.size += bytes.len() as u64;
        Ok(())
    }

    pub fn file(&self) -> &Arc<File> {
        &self.file
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn finish(self) -> Unverified {
        let Growing { file, name, hasher, size } = self;
        Unverified { digest: hasher.finish(), size, file, name }
    }
}

/// A whole file whose digest is known, but has not been compared with anything.
#[derive(Clone)]
pub struct Unverified {
    digest: Digest,
    size: u64,
    file: Arc<File>,
    name: Option<Arc<TempPath>>,
}

impl Unverified {
    /// Blocks.
    pub fn hash(file: Arc<File>) -> io::Result<Unverified> {
        let (digest, size) = Digest::of_file(&file)?;
        Ok(Unverified { digest, size, file, name: None })
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn file(&self) -> &Arc<File> {
        &self.file
    }

    pub fn verify_digest(&self, expected: Digest) -> Result<Verified> {
        self.verify(&[format!("sha256:{expected}")], &format!("sha256:{}", self.digest))
    }

    /// Verifies a zip whose contents must have one of these `h1:` hashes. Blocks.
    pub fn verify_h1(&self, expected: &[String]) -> Result<Verified> {
        self.verify(expected, &self.h1()?)
    }

    /// Accepts a file that has no digest to be compared with: one that the mirror has packed
    /// itself from a source that it checked, or one that the operator brought or let in without a
    /// hash. Its pin holds the mirror to these bytes from then on.
    pub fn trust_on_first_use(self) -> Verified {
        Verified(self)
    }

    /// Blocks.
    pub fn h1(&self) -> Result<String> {
        h1::of_zip(Positioned::new(&self.file), self.size)
            .map_err(|cause| Error::verification(format!("cannot compute its h1 hash: {cause}")))
    }

    fn verify(&self, expected: &[String], actual: &str) -> Result<Verified> {
        if expected.iter().any(|hash| hash == actual) {
            return Ok(Verified(self.clone()));
        }
        Err(Error::verification(format!(
            "checksum mismatch: expected {}, got {actual} ({} bytes)",
            expected.join(" or "),
            self.size
        )))
    }
}

#[derive(Clone)]
pub struct Verified(Unverified);

impl Verified {
    pub fn digest(&self) -> Digest {
        self.0.digest
    }

    pub fn size(&self) -> u64 {
        self.0.size
    }

    pub fn file(&self) -> &Arc<File> {
        &self.0.file
    }

    /// Its temporary name, if it has one. The store may move such a file instead of copying it.
    pub fn name(&self) -> Option<&Path> {
        self.0.name.as_deref().map(AsRef::as_ref)
    }

    /// Blocks.
    pub fn h1(&self) -> Result<String> {
        self.0.h1()
    }

    /// A receipt for the file that has this metadata, which must be this one or a copy of it.
    pub fn receipt(&self, metadata: &Metadata) -> Receipt {
        let modified = (metadata.mtime(), metadata.mtime_nsec());
        Receipt { digest: self.digest(), size: self.size(), inode: metadata.ino(), modified }
    }
}

/// Shows that a stored file was verified, which spares hashing it for every client.
#[derive(Clone, Copy)]
pub struct Receipt {
    digest: Digest,
    size: u64,
    inode: u64,
    modified: (i64, i64),
}

impl Receipt {
    /// The file as verified, unless it has been replaced or written to since.
    pub fn redeem(self, file: &Arc<File>, metadata: &Metadata) -> Option<Verified> {
        // The store records each use in the modification time, as a whole millisecond. Any other
        // new time means a write.
        let is_unwritten = self.modified == (metadata.mtime(), metadata.mtime_nsec())
            || metadata.mtime_nsec() % 1_000_000 == 0;
        let is_same = (self.inode, self.size) == (metadata.ino(), metadata.len()) && is_unwritten;
        let Receipt { digest, size, .. } = self;
        is_same.then(|| Verified(Unverified { digest, size, file: Arc::clone(file), name: None }))
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    fn written(pieces: &[&str]) -> Unverified {
        let mut growing = Growing::new(tempfile::tempfile().unwrap());
        pieces.iter().for_each(|piece| growing.append(piece.as_bytes()).unwrap());
        growing.finish()
    }

    #[test]
    fn only_the_expected_digest_verifies() {
        let file = written(&["ab", "c"]);
        assert_eq!(file.verify_digest(Digest::of("abc")).unwrap().size(), 3);
        assert!(file.verify_digest(Digest::of("ab")).is_err());
        assert!(file.verify_h1(&[]).is_err());
    }

    #[test]
    fn a_receipt_survives_a_use_but_not_a_write() {
        let verified = written(&["abc"]).verify_digest(Digest::of("abc")).unwrap();
        let file = verified.file();
        let receipt = verified.receipt(&file.metadata().unwrap());
        let holds_after = |time| {
            file.set_modified(UNIX_EPOCH + time).unwrap();
            receipt.redeem(file, &file.metadata().unwrap()).is_some()
        };
        assert!(holds_after(Duration::from_millis(5)));
        assert!(!holds_after(Duration::from_micros(5001)));
    }
}
