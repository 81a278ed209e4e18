//! All that an ecosystem provides. No field has a default, so the compiler names any that a new
//! ecosystem lacks.

use std::collections::BTreeSet;
use std::path::Path;

use futures_util::future::{BoxFuture, LocalBoxFuture};
use http::{HeaderName, Method};

use super::call::{Call, Reply};
use super::launch::{Launch, Variables};
use super::packages::Packages;
use super::plan::Target;
use super::planner::Planner;
use super::route::Route;
use super::runs::PrepareRun;
use super::setup::ClientSetup;
use super::stand_ins::BeforeTool;
use crate::base::error::Result;
use crate::config::{Context, EcosystemSettings};
use crate::maintenance::bundle::Summary;
use crate::mirror::Mirror;
use crate::service::lookup::Lookup;

pub struct Ecosystem {
    pub settings: &'static EcosystemSettings,
    /// One for each of the kinds in `settings` that has releases, which a repository has not.
    pub packages: &'static [&'static Packages],
    /// Recognises its own requests, by the decoded segments of their path.
    pub route: fn(&Method, &[&str]) -> Option<Route>,
    /// Answers a request that `route` has recognised.
    pub answer: for<'a> fn(&'a Call<'a>, &'a [&'a str]) -> BoxFuture<'a, Result<Reply>>,
    /// Where its clients put their token for the mirror, if not in `Authorization`.
    pub token_header: Option<HeaderName>,
    pub clients: &'static [ClientSetup],
    /// Points the command of an `exec` at the private mirror.
    pub prepare_command: for<'a> fn(&'a Launch<'_>) -> LocalBoxFuture<'a, Result<Variables>>,
    /// Runs in each stand-in that it has placed, just before that becomes the tool.
    pub before_tool: Option<BeforeTool>,
    /// The names of its tools, and what `exec` does for each run of one that is about to start.
    pub prepare_run: Option<(&'static [&'static str], PrepareRun)>,
    /// Adds the user's own set-up to the lookup's context, for a command that fetches these targets.
    /// It also gives what the user should be told.
    pub users_context: Option<UsersContext>,
    /// Works out which files a target comes to. It is given the references of its own kinds, and
    /// every repository, path and command.
    pub plan: for<'a> fn(&'a Planner<'a>, &'a Target) -> LocalBoxFuture<'a, ()>,
    /// Imports a folder that this ecosystem's client wrote. For a folder of another layout it
    /// returns a not-found error, so that the next ecosystem is tried.
    pub import_folder: Option<ImportFolder>,
}

type UsersContext = for<'a> fn(
    &'a Mirror,
    &'a Lookup,
    &'a [Target],
) -> LocalBoxFuture<'a, Result<(Context, BTreeSet<String>)>>;

type ImportFolder = for<'a> fn(&'a Mirror, &'a Lookup, &'a Path) -> BoxFuture<'a, Result<Summary>>;
