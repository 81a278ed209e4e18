//! The HTML pages.

mod inventory;
mod layout;
mod setup;
mod status;

pub use setup::setup;
pub use status::status;
