//! Who a client has proved to be.

use std::sync::Arc;

use crate::base::{Code, Error};
use crate::config::Grant;

#[derive(Clone)]
pub struct Identity {
    pub name: Arc<str>,
    pub grant: Arc<Grant>,
}

pub fn unauthenticated(reason: impl AsRef<str>) -> Error {
    Error::new(Code::Unauthenticated, reason)
}
