//! Builds one deterministic `.tar.gz` out of a git tree or somebody else's archive.
//!
//! Nothing is unpacked onto the file system: contents go to one nameless scratch file, so no
//! path in the input can reach the disk. Everything here blocks.

mod flat;
mod tar_reader;
mod tree;
mod unpack;
mod zip_reader;

pub use tar_reader::TarReader;
pub use tree::Tree;
pub use unpack::{read_files, unpack};
pub use zip_reader::open_zip;

pub const MOST_ENTRIES: usize = 200_000;

/// How far an archive of `size` bytes may expand. Real providers expand about five times.
pub fn expansion_limit(size: u64) -> u64 {
    size.saturating_mul(50).clamp(512 << 20, u64::MAX - 1)
}
