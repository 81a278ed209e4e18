//! Makes an `init` under `exec` quick.
//!
//! The tools ask for one thing after another, and unpack every provider anew for every project. So
//! before one starts, all that its project needs is fetched at once, and the locked providers are
//! put in place from unpacked copies. The tool then finds them installed, and only hashes them.
//!
//! The project must end up exactly as it would without this. Whatever is in doubt is therefore left
//! to the tool, which gets it from the mirror as usual.

mod arguments;
mod candidate;
mod decide;
mod inputs;
mod lock_text;
mod needed;
mod placing;
mod prepare;
mod routes;

pub use prepare::prepare;
