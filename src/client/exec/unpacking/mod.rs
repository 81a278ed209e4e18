//! Gives a zip as an unpacked copy, which is made once for all the projects on this machine.

mod copies;
mod early;
mod tree;

pub use copies::Copies;
