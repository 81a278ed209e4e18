//! What lets git use a stored pack: a link to the file, and an index of its objects.
//!
//! Making an index takes as long as a clone does, so indexes are cached on this machine. They are
//! not part of the store, and a lost or damaged index is made again. Everything here blocks.

use std::fs::File;
use std::io::{self, BufReader, Write};
use std::path::{Path, PathBuf};

use super::handle::Store;
use super::key::Key;
use super::lock_files::is_at;
use super::owner::stage_file;
use crate::archive::PositionedReader;
use crate::verify::{Digest, Verified};

fn digest_of(path: &Path) -> io::Result<Digest> {
    Ok(Digest::of_file(&File::open(path)?)?.0)
}

impl Store {
    /// Hard-links or copies a stored file to `to`, where eviction does not reach it.
    pub fn link_file(&self, file: &Verified, to: &Path) -> io::Result<()> {
        if std::fs::hard_link(self.disk.path(&Key::file(file.digest())), to).is_ok() {
            if is_at(file.file(), to) {
                return Ok(());
            }
            std::fs::remove_file(to)?;
        }
        // The store is on another file system, or the file has just been evicted.
        let mut source = BufReader::with_capacity(256 << 10, PositionedReader::new(file.file()));
        io::copy(&mut source, &mut File::create_new(to)?).map(drop)
    }

    fn index_paths(&self, pack: Digest) -> [PathBuf; 2] {
        ["idx", "sha256"].map(|ending| self.index_folder.join(format!("{pack}.{ending}")))
    }

    /// Copies the index of a pack to `to`. Returns whether there was an intact one.
    pub fn copy_index(&self, pack: Digest, to: &Path) -> bool {
        let [index, checksum] = self.index_paths(pack);
        let expected = std::fs::read_to_string(checksum).ok().and_then(|text| Digest::parse(&text));
        let actual = std::fs::copy(index, to).and_then(|_| digest_of(to)).ok();
        let is_intact = expected.is_some() && actual == expected;
        if !is_intact {
            std::fs::remove_file(to).ok();
        }
        is_intact
    }

    /// Caches the index of a pack. A failure is ignored, since it only costs time later.
    pub fn keep_index(&self, pack: Digest, from: &Path) {
        let [index, checksum] = self.index_paths(pack);
        let keep = || {
            let (mut file, staged) = stage_file(&index)?;
            io::copy(&mut File::open(from)?, &mut file)?;
            staged.persist(index)?;
            let (mut file, staged) = stage_file(&checksum)?;
            file.write_all(digest_of(from)?.to_string().as_bytes())?;
            io::Result::Ok(staged.persist(checksum)?)
        };
        keep().ok();
    }

    pub fn forget_index(&self, pack: Digest) {
        self.index_paths(pack).iter().for_each(|path| drop(std::fs::remove_file(path)));
    }
}
