//! Repositories are held whole: as packs, which never change, and a list of refs.
//!
//! [`Repositories::open`] finds the upstream that owns a repository, reads its refs, and fetches
//! what is new. The result is a view: a throwaway local repository with the refs that one context
//! may see. git answers clients from the view.

mod advertisement;
mod attributes;
mod budget;
mod catch_up;
mod connection;
mod dependencies;
mod fetch;
mod held_refs;
pub mod lfs;
mod lfs_pointer;
pub mod local;
mod lru_cache;
mod merging;
mod modules;
pub mod names;
mod objects;
mod other_refs;
mod owner;
mod packs;
mod personal;
mod probe;
pub mod ref_list;
mod remote;
mod replies;
mod rereleases;
mod revisions;
mod service;
mod stored;
mod tree;
pub mod unsent;
mod update;
pub mod url_map;
mod view;
mod view_cache;
mod visible_refs;

pub use held_refs::HeldRefs;
pub use owner::GitRequest;
pub use replies::{Answer, Rpc};
pub use revisions::Resolved;
pub use service::Repositories;
pub use tree::SubmoduleWalk;
pub use view::Entry;
