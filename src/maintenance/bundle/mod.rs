//! Bundles: pins and their files in one tar, to be carried across an air gap.
//!
//! `docs/store-format.md` describes the format.

mod adopt;
mod destinations;
mod export;
mod format;
mod import;
mod listing;
mod omitted;
mod refs;
mod summary;

pub use adopt::adopt;
pub use export::{cannot_write, export};
pub use import::{dry_run_import, import};
pub use listing::HeldElsewhere;
pub use summary::{ListedFile, Summary};
