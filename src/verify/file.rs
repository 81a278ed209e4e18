//! A file has one type before it is verified and another after.
//!
//! Only this module can make a [`Verified`], and only a `Verified` can be stored, or sent to a
//! client up to its last byte. So the compiler checks that no unverified file is stored or
//! delivered whole.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use tempfile::TempPath;

use super::digest::{Digest, Hasher};
use super::h1;
use crate::archive::PositionedReader;
use crate::base::{Error, Result};

/// A file that is hashed as it is written.
#[derive(Clone)]
pub struct GrowingFile {
    file: Arc<File>,
    name: Option<Arc<TempPath>>,
    hasher: Hasher,
    size: u64,
}

impl GrowingFile {
    /// `file` must be empty.
    pub fn new(file: File) -> GrowingFile {
        GrowingFile { file: Arc::new(file), name: None, hasher: Hasher::default(), size: 0 }
    }

    /// Like `new`, for a file with a temporary path. The path is removed when its last user drops.
    pub fn named(file: File, name: TempPath) -> GrowingFile {
        GrowingFile { name: Some(Arc::new(name)), ..GrowingFile::new(file) }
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
        let GrowingFile { file, name, hasher, size } = self;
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

    /// Accepts a file that has no expected digest. Either the mirror packed the file from a source
    /// that it checked, or the operator imported or allowed it without a hash. The file's pin
    /// enforces these bytes from then on.
    pub fn trust_on_first_use(self) -> Verified {
        Verified(self)
    }

    /// Blocks.
    pub fn h1(&self) -> Result<String> {
        h1::of_zip(PositionedReader::new(&self.file), self.size)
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

/// A file that has matched its expected digest, or has been trusted on first use.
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

    /// The file's temporary path, if any. The store may move such a file instead of copying it.
    pub fn name(&self) -> Option<&Path> {
        self.0.name.as_deref().map(AsRef::as_ref)
    }

    /// Blocks.
    pub fn h1(&self) -> Result<String> {
        self.0.h1()
    }

    /// Makes a receipt for a stored file. `metadata` must be that of this file or of a copy of it.
    pub fn receipt(&self, metadata: &Metadata) -> Receipt {
        let modified = (metadata.mtime(), metadata.mtime_nsec());
        Receipt { digest: self.digest(), size: self.size(), inode: metadata.ino(), modified }
    }
}

/// Proof that a stored file was verified, so that it need not be hashed again for every client.
#[derive(Clone, Copy)]
pub struct Receipt {
    digest: Digest,
    size: u64,
    inode: u64,
    modified: (i64, i64),
}

impl Receipt {
    /// Returns the file as [`Verified`], unless it was replaced or written to after the receipt.
    pub fn redeem(self, file: &Arc<File>, metadata: &Metadata) -> Option<Verified> {
        // The store records each use by setting the modification time to a whole millisecond. Any
        // other change of that time means a write.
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
        let mut growing = GrowingFile::new(tempfile::tempfile().unwrap());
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
