//! What the parts of the artifact service work with.

use std::ops::Deref;
use std::sync::Arc;

use super::alarms::Alarms;
use super::pins::Pins;
use crate::documents::Documents;
use crate::service::resources::Resources;

pub struct Dependencies {
    pub resources: Resources,
    pub documents: Documents,
    pub pins: Pins,
    pub alarms: Arc<Alarms>,
}

impl Deref for Dependencies {
    type Target = Resources;

    fn deref(&self) -> &Resources {
        &self.resources
    }
}
