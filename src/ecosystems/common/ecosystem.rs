//! All that an ecosystem provides. No field has a default, so the compiler names any that a new
//! ecosystem lacks.

use std::path::Path;

use futures_util::future::BoxFuture;
use http::{HeaderName, Method};

use super::call::{Call, Reply};
use super::packages::Packages;
use super::route::Route;
use super::setup::ClientSetup;
use crate::base::Result;
use crate::config::EcosystemSettings;
use crate::maintenance::bundle::Summary;
use crate::mirror::Mirror;
use crate::service::Lookup;

pub struct Ecosystem {
    pub settings: &'static EcosystemSettings,
    /// One entry for each kind in `settings` that has releases. Git repositories have none.
    pub packages: &'static [&'static Packages],
    /// Recognises this ecosystem's requests by their method and decoded path segments.
    pub route: fn(&Method, &[&str]) -> Option<Route>,
    /// Answers a request that `route` has recognised.
    pub answer: for<'a> fn(&'a Call<'a>, &'a [&'a str]) -> BoxFuture<'a, Result<Reply>>,
    /// The header in which clients send their mirror token, if that is not `Authorization`.
    pub token_header: Option<HeaderName>,
    pub clients: &'static [ClientSetup],
    /// Imports a folder that this ecosystem's client wrote. For a folder of another layout it
    /// returns a not-found error, so that the next ecosystem is tried.
    pub import_folder: Option<ImportFolder>,
}

type ImportFolder = for<'a> fn(&'a Mirror, &'a Lookup, &'a Path) -> BoxFuture<'a, Result<Summary>>;
