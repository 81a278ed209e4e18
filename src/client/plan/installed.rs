//! Finds what a command's project can get without the mirror.

use std::path::PathBuf;

use super::planner::Planner;
use crate::base::blocking_limited;
use crate::client::project::command::TOOLS;
use crate::client::project::installed::Installed;
use crate::client::project::terraform::Project;
use crate::client::user::SetUp;
use crate::client::user::files::implied_mirrors;
use crate::client::user::syntax::field;

pub async fn of(planner: &Planner<'_>, project: &Project) -> Installed {
    let environment = planner.mirror.config.inputs.environment.clone();
    let Some(folder) = project.folder.clone() else { return Installed::default() };
    let [terraform, tofu] = TOOLS;
    let tool = if project.tool.is_opentofu { tofu } else { terraform };
    let set_up = SetUp::read(&environment, vec![tool]).await.ok();
    let methods = set_up.and_then(|mut set_up| set_up.tools.pop()?.settings.installation);
    let read = move || {
        let mirrors = match methods {
            Some(methods) => (methods.iter().filter(|(kind, _)| kind == "filesystem_mirror"))
                .filter_map(|(_, body)| Some(PathBuf::from(field(body, "path")?.text()?)))
                .collect(),
            None => implied_mirrors(&environment, tool),
        };
        Ok(Installed::read(&folder, &mirrors, &environment))
    };
    blocking_limited(read).await.unwrap_or_default()
}
