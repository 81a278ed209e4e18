//! Files by digest and records by key, on a local disk or in a bucket with a disk in front.
//!
//! Replicas share no lock: files are content-addressed, and writers agree on a record by
//! conditional writes. The locks on downloads only keep processes from doing the same work twice.

mod bucket;
mod census;
mod changes;
mod cloud;
mod copies;
mod disk;
mod evict;
mod faults;
mod files;
mod format;
mod handle;
mod health;
mod identity;
mod indexes;
mod irreplaceable;
mod key;
mod last_use;
mod leases;
mod linking;
mod liveness;
mod local;
mod lock_files;
mod locks;
mod mode;
mod objects;
mod owner;
mod place;
mod private;
mod probe;
mod purges;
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

pub use copies::{Copies, MAX_WRITE_ATTEMPTS, Shared, UnsentNote, contended};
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
pub use purges::Purge;
pub use scratch::Scratch;
pub use unpacked::{Contents, TREE, Unpacked, UnpackedFile, is_plain_path};

pub use handle::Store;
pub use mode::StoreMode;
