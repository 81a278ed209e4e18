//! When each file on a disk was last used, which eviction and `--unused-for` go by.
//!
//! That is the file's modification time. But only a file's owner may set its time, so any other
//! user sets the time of an empty marker, `used/SHA256`. The later of the two times counts.
//! Everything here blocks.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use super::owner::stage_file;
use super::walk::walk;
use crate::base::Time;
use crate::verify::Digest;

#[derive(Clone)]
pub struct UseMarkers {
    folder: PathBuf,
}

impl UseMarkers {
    pub fn of_store(root: &Path) -> UseMarkers {
        UseMarkers { folder: root.join("used") }
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Records a use of the open `file`, on the file itself if this user may do that.
    pub fn touch(&self, file: &File, digest: Digest, used: Option<Time>) {
        if let Some(time) = used
            && file.set_modified(time.into()).is_err()
        {
            self.mark(digest, time);
        }
    }

    /// Records a use in a marker. A failure is ignored, so that a read-only store can still serve.
    pub fn mark(&self, digest: Digest, time: Time) {
        let path = self.folder.join(digest.to_string());
        // A marker that is another user's has to be replaced.
        let replace = |_| {
            let (marker, staged) = stage_file(&path)?;
            marker.set_modified(time.into())?;
            io::Result::Ok(staged.persist(&path)?)
        };
        File::open(&path).and_then(|marker| marker.set_modified(time.into())).or_else(replace).ok();
    }

    pub fn read(&self) -> HashMap<Digest, Time> {
        let read = |marker: std::fs::DirEntry| {
            let digest = Digest::parse(marker.file_name().to_str()?)?;
            Some((digest, marker.metadata().ok()?.modified().ok()?.into()))
        };
        walk(&self.folder).filter_map(read).collect()
    }
}
