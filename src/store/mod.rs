//! Files by digest and records by key, on a local disk or in a bucket with a disk in front.
//!
//! Nothing depends on a lock: files are content-addressed, and writers agree on a record by
//! creating it. Locks only keep processes from doing the same work twice.

mod bucket;
mod census;
mod changes;
mod cloud;
mod disk;
mod evict;
mod faults;
mod files;
mod format;
mod handle;
mod health;
mod indexes;
mod key;
mod last_use;
mod leases;
mod linking;
mod liveness;
mod local;
mod lock_files;
mod locks;
mod objects;
mod owner;
mod place;
mod private;
mod probe;
pub mod record;
mod records;
mod room;
mod scratch;
mod sweep;
mod transport;
mod unpacked;
mod unsent;
mod uses;
mod walk;

pub use disk::ABANDONED_AFTER;
pub use files::FileCondition;
pub use key::{Key, PinName};
pub use linking::{create_folder, files_in};
pub use liveness::{Notice, Transfer};
pub use locks::{LockOwner, LockScope, WaitEnd, Waiter};
pub use objects::StoredObject;
pub use owner::{Inherit, create_folders, inherit};
pub use private::PrivateFolder;
pub use probe::probe;
pub use scratch::Scratch;
pub use unpacked::{Contents, TREE, Unpacked, UnpackedFile, is_plain_path};
pub use unsent::WriteConflict;

pub use bucket::StoreMode;
pub use handle::Store;
