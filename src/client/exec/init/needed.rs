//! Which providers a project needs, once its modules have been fetched and read.

use std::collections::BTreeMap;

use super::inputs::InitInputs;
use crate::client::exec::runs::Session;
use crate::client::plan::fetcher::Fetcher;
use crate::client::plan::planner::{Mode, PlanOptions, Planner};
use crate::client::plan::requirements;
use crate::client::project::terraform::{LockEntry, Needs, constraints};
use crate::ecosystems::common::Wanted;
use crate::service::Lookup;

#[derive(Default)]
pub struct Needed {
    /// The required providers, by address.
    pub providers: BTreeMap<String, Wanted>,
    /// Whether every module could be read. If not, the project may need more, or other versions.
    pub is_complete: bool,
}

impl Needed {
    /// Fetches the modules that the tool will request from the mirror, and reads their needs.
    pub async fn find(
        session: &Session<'_>,
        lookup: &Lookup,
        inputs: &InitInputs,
        mut needs: Needs,
    ) -> Needed {
        let options = PlanOptions::new(Mode::Speculative, &[]);
        let planner = Planner::new(session.mirror, lookup, options);
        let skips_modules =
            !inputs.arguments.gets_modules && !std::mem::take(&mut needs.calls).is_empty();
        let fetcher = Fetcher::new(&planner, session.options.mirrors_git);
        let providers = requirements::providers(&fetcher, needs, &inputs.tool).await;
        drop(fetcher);
        let plan = planner.finish();
        let has_gaps = !plan.failures.is_empty() || !plan.not_mirrored.is_empty();
        let is_complete = !has_gaps && !skips_modules && !inputs.arguments.has_other_tests;
        Needed { providers, is_complete }
    }

    /// Whether the project requires this provider, with constraints that allow the locked version.
    pub fn allows(&self, entry: &LockEntry) -> bool {
        self.providers.get(&entry.address()).is_some_and(|wanted| wanted.allows(&entry.version))
    }

    /// Whether the entry's constraints are those that the tool would record now.
    pub fn agrees_with(&self, entry: &LockEntry) -> bool {
        let constraint =
            self.providers.get(&entry.address()).and_then(|wanted| wanted.constraint.as_ref());
        let recorded = entry.constraints.as_deref().unwrap_or_default();
        constraints::are_recorded_alike(constraint.map_or("", |current| &current.text), recorded)
    }
}
