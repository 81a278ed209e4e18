//! Work on the store as a whole: listing it, checking it, carrying it elsewhere, and keeping it
//! within its size.

pub mod bundle;
pub mod gc;
pub mod integrity;
pub mod inventory;
pub mod repositories;
pub mod upkeep;
