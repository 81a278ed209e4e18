//! The HTML pages.

mod layout;
mod setup;
mod status;

pub use setup::setup;
pub use status::status;
