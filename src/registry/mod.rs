//! From a name to its owner and its versions.
//!
//! [`Registry`] walks a context's upstreams to the one that owns a name, adds what is pinned to
//! what that upstream lists, and leaves out what policy withholds. The result is a [`Release`],
//! whose artifacts the artifact service can then open.

mod age;
mod hierarchy;
mod personal;
mod policy;
mod protocol;
mod queries;
mod release_list;
mod releases;
mod service;
mod takeover;
mod unlisted;
mod version_list;
mod walk;
pub mod withheld;

pub use age::{Dating, admit_age};
pub use hierarchy::{Hierarchy, Merged, Owner, Question, candidates};
pub use policy::{NOT_ALLOWED, RefPolicy, admit, admit_ref, any_admits, judges_versions};
pub use protocol::{Bundled, Protocol, Release, Versions};
pub use release_list::ReleaseList;
pub use service::Registry;
pub use takeover::{Replacement, Takeover, candidates_after};
pub use version_list::VersionList;
