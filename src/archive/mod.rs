//! Reads tars and zips, and builds a deterministic `.tar.gz` from a git tree or another archive.
//!
//! Nothing is unpacked onto the file system: contents go to one nameless scratch file, so no
//! path in the input can reach the disk. Everything here blocks.

mod extract;
mod flat;
mod positioned;
mod tar_reader;
mod tree;
mod unpack;
mod zip_reader;

use serde::{Deserialize, Serialize};

pub use extract::extract_file;
pub use flat::{FlatTree, tar_header};
pub use positioned::PositionedReader;
pub use tar_reader::TarReader;
pub use tree::{DEFAULT_FOLDER_MODE, Tree};
pub use unpack::{read_files, unpack};
pub use zip_reader::{FILE_TYPE_MASK, FOLDER_TYPE, Names, ZipEntry, walk_zip};

pub const MAX_ENTRIES: usize = 200_000;

/// The rules by which a source becomes an archive. A pin names its layout, so that an evicted file
/// is rebuilt with the same bytes. A layout must therefore never change once it is released.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Layout {
    /// Only files, with the mode 644 or 755. An archive's links become copies, as a repository's
    /// do. A pin that names no layout means this layout.
    #[default]
    FilesOnly,
    /// The tree that a client would get if it installed from the source directly.
    AsInstalled,
}

/// How far an archive of `size` bytes may expand. Real providers expand about five times.
pub fn expansion_limit(size: u64) -> u64 {
    size.saturating_mul(50).clamp(512 << 20, u64::MAX - 1)
}
