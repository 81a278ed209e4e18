//! Files by digest and records by key, on a local disk or in a bucket with a disk in front.
//!
//! There are no locks: files are content-addressed, and writers agree on a record by creating it.

mod bucket;
mod cloud;
mod disk;
mod evict;
mod files;
mod format;
mod handle;
mod indexes;
mod key;
mod objects;
pub mod record;
mod records;
mod scratch;
mod unsent;

pub use disk::ABANDONED_AFTER;
pub use files::Condition;
pub use key::{Key, PinName};
pub use objects::StoredObject;
pub use scratch::Scratch;
pub use unsent::Outrun;

pub use bucket::Patience;
pub use handle::Store;
