//! Bundles: pins and their files in one tar, to be carried across an air gap.
//!
//! `docs/store-format.md` describes the format.

mod adopt;
mod export;
mod format;
mod import;
mod listing;
mod refs;
mod summary;

pub use adopt::adopt;
pub use export::{cannot_write, export};
pub use import::{import, rehearse_import};
pub use listing::{Elsewhere, Listed};
pub use summary::Summary;
