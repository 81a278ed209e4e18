//! Works out which files a reference, a project or a command needs, and fetches them.

pub mod fetcher;
pub mod git;
mod installed;
mod local_git;
mod lock_check;
pub mod planner;
mod report;
pub mod requirements;
mod terraform;
mod versions;

use futures_util::future::join_all;

use super::project::Target;
use super::user::context::as_user;
use crate::mirror::Mirror;
use crate::service::Lookup;
use planner::{PlanOptions, Planner};
pub use report::{Assumption, Plan, PlanFailure, PlannedFile, Progress};

/// Works out which files the targets need, and fetches them unless `options` asks for a survey.
pub async fn plan(
    mirror: &Mirror,
    lookup: &Lookup,
    options: PlanOptions<'_>,
    targets: &[Target],
) -> Plan {
    let (lookup, warnings) = as_user(mirror, lookup, targets).await;
    let planner = Planner::new(mirror, &lookup, options);
    warnings.into_iter().for_each(|warning| planner.warn(warning));
    join_all(targets.iter().map(|target| terraform::plan(&planner, target))).await;
    planner.finish()
}
