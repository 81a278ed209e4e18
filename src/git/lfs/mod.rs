//! Git LFS keeps a large file outside its repository, and commits a pointer with the file's SHA-256.
//! Each such object is an artifact of the repository, which is fetched when a client wants it.

mod batch;
mod endpoints;
mod server;

pub use super::lfs_pointer::{LfsFiles, Pointer, files_of};
pub use batch::MEDIA_TYPE;
pub use server::LfsServer;
