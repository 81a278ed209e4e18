//! Speeds up `terraform init` and `tofu init` under `exec`.
//!
//! The tools download one thing at a time, and unpack every provider again for every project. So
//! before the tool starts, everything that its project needs is fetched concurrently, and locked
//! providers are linked into the project from the store's unpacked copies. The tool then finds
//! those providers installed, and only hashes them.
//!
//! The project must end up exactly as it would without `exec`. Any doubtful case is therefore left
//! to the tool, which downloads from the mirror as usual.

mod arguments;
mod candidate;
mod decide;
mod inputs;
mod lock_text;
mod needed;
mod placing;
mod prepare;
mod routes;

pub use inputs::generic_host_of;
pub use prepare::prepare;
