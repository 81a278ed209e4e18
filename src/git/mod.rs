//! Repositories are held whole: as packs, which never change, and a list of refs.
//!
//! [`Repositories::open`] finds a repository's owner, asks that for its refs, and fetches what is
//! new. The result is a [`View`]: a throwaway local repository with the refs that one context may
//! see. git answers clients from that.

mod advertisement;
mod attributes;
mod dependencies;
mod fetch;
mod held_refs;
mod merging;
mod modules;
pub mod names;
mod objects;
mod owner;
mod packs;
mod personal;
pub mod places;
mod probe;
pub mod ref_list;
mod remote;
mod replies;
mod rereleases;
mod revisions;
mod service;
mod shelf;
mod shown;
mod tree;
mod update;
mod updates;
mod view;
mod views;

pub use held_refs::HeldRefs;
pub use owner::Asked;
pub use replies::{Exchange, Reply};
pub use revisions::Resolved;
pub use service::Repositories;
pub use tree::SubmoduleWalk;
pub use view::Entry;
