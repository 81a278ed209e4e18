//! Digests, checksum files, OpenPGP signatures and Terraform's `h1:` hash.

pub mod checksums;
mod digest;
mod evidence;
pub mod h1;
pub mod openpgp;

pub use digest::{Digest, Hasher};
pub use evidence::{Evidence, Key};
