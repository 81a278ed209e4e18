//! The user's token for a host, from where the tools would take it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::files;
use crate::base::json::{self, Object};
use crate::base::{Error, Result, Secret, normal_host, program, version};
use crate::config::Environment;
use crate::ecosystems::common::platforms;

/// The tokens in `TF_TOKEN_*`, by host. A name may have `_` for a dot and `__` for a hyphen.
pub fn in_variables(environment: &Environment) -> BTreeMap<String, Secret> {
    let token = |(name, value): (&str, &str)| {
        let host = name.strip_prefix("TF_TOKEN_")?.replace("__", "-").replace('_', ".");
        Some((normal_host(&host)?, Secret::new(value))).filter(|_| !value.is_empty())
    };
    environment.iter().filter_map(token).collect()
}

#[derive(Clone)]
pub struct Helper {
    program: PathBuf,
    arguments: Vec<String>,
}

impl Helper {
    /// The newest `terraform-credentials-NAME[_vVERSION]` among the user's plugins. The tools go on
    /// without a helper that is not installed. Blocks.
    pub fn find(
        environment: &Environment,
        tool: &str,
        (name, arguments): &(String, Vec<String>),
    ) -> Option<Helper> {
        let folders = files::plugin_folders(environment, tool).into_iter();
        let folders = folders.flat_map(|top| [top.clone(), top.join(platforms::of_this_machine())]);
        let with_version = |program: PathBuf| {
            let file = files::name_of(&program).to_lowercase();
            let rest = file.strip_prefix("terraform-credentials-")?;
            let (own, rest) = rest.split_once("_v").unwrap_or((rest, "0.0.0"));
            let version = version::sort_key(rest.split("_x").next()?);
            (own == name && program.is_file()).then_some((version, program))
        };
        let found = folders.flat_map(|folder| files::entries(&folder)).filter_map(with_version);
        let (_, program) = found.min_by(|(one, _), (other, _)| other.cmp(one))?;
        Some(Helper { program, arguments: arguments.clone() })
    }

    pub async fn token_for(&self, host: &str) -> Result<Option<Secret>> {
        let failed = |why: &dyn std::fmt::Display| {
            let program = self.program.display();
            Error::upstream(format!("your credentials helper {program} failed for {host}: {why}"))
        };
        let mut command = tokio::process::Command::new(&self.program);
        command.args(&self.arguments).args(["get", host]);
        let printed = program::output(&mut command).await.map_err(|cause| failed(&cause))?;
        // The parser's own words could quote the token.
        let answer: Option<Object> =
            json::parse(&printed).map_err(|_| failed(&"it printed no JSON object"))?;
        Ok(answer.and_then(|answer| json::string(&answer, "token").map(Secret::new)))
    }
}
