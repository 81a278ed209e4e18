//! What the parts of the artifact service work with.

use std::ops::Deref;
use std::sync::Arc;

use super::alarms::Alarms;
use super::commits::GitService;
use super::pins::Pins;
use crate::base::{Error, Result};
use crate::documents::Documents;
use crate::service::Resources;

#[derive(Clone)]
pub struct Dependencies {
    pub resources: Resources,
    pub documents: Documents,
    pub pins: Pins,
    pub alarms: Arc<Alarms>,
    /// `None` in the git service's own copy, which builds no module.
    pub git: Option<Arc<dyn GitService>>,
}

impl Dependencies {
    pub fn git(&self) -> Result<&dyn GitService> {
        self.git.as_deref().ok_or_else(|| Error::internal("there is no git service"))
    }
}

impl Deref for Dependencies {
    type Target = Resources;

    fn deref(&self) -> &Resources {
        &self.resources
    }
}
