//! Digests, checksum files, OpenPGP signatures and the `h1:` hash of a zip's contents.

pub mod blocks;
pub mod checksums;
mod digest;
mod evidence;
mod file;
pub mod h1;
mod named_digest;
pub mod openpgp;

pub use digest::{Digest, Hasher};
pub use evidence::{Evidence, SigningKey};
pub use file::{GrowingFile, Receipt, Unverified, Verified};
pub use named_digest::NamedDigest;
