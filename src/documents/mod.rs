//! Documents are small, change, and have an age: version lists, indexes, discovery documents.
//!
//! [`Documents::read`] takes one from memory, then the store, then upstream, and falls back on an
//! older copy when upstream fails. What a document means is known only to the ecosystem that asks.

mod absence;
mod cache;
mod cached;
mod fetch;
mod freshness;
mod known;
mod measure;
mod page;
mod refresh;
mod service;
pub mod stored;

pub use cached::REFS;
pub use fetch::{Fetch, Miss};
pub use known::Known;
pub use page::Page;
pub use service::Documents;
pub use stored::Denial;
