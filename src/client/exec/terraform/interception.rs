//! Catches Terragrunt's `tfr://` sources, which ignore `host` blocks and obey only a proxy.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde_json::Value;
use url::Url;

use crate::base::blocking;
use crate::base::error::{Code, Error, Result};
use crate::base::proxy::is_loopback;
use crate::base::secret::{Secret, authority};
use crate::client::exec::launch::{Launch, Variables};
use crate::client::exec::proxy::{self, Interception};
use crate::client::project::command::mentions_terragrunt;
use crate::client::project::nearby::any_file;
use crate::client::project::search::Search;
use crate::client::project::terraform::{Call, Package};
use crate::client::project::terragrunt::{Catalogs, is_unit_or_stack_file};
use crate::config::Environment;
use crate::ecosystems::terraform::setup::HostBlocks;

/// Starts the proxy if the wrapper may run Terragrunt, and returns the variables that lead to it.
/// `other_roots` is the bundle that the command would get without the proxy, and `key` is the
/// one that the URLs in `hosts` have.
pub async fn prepare(
    launch: &Launch<'_>,
    hosts: &HostBlocks,
    other_roots: Option<PathBuf>,
    key: Secret,
) -> Result<Variables> {
    let is_project = || Ok(any_file(Path::new("."), |name, _| is_unit_or_stack_file(name)));
    if hosts.is_empty() || !(mentions_terragrunt(launch.command) || blocking(is_project).await?) {
        return Ok(Variables::new());
    }
    let discovery = hosts.iter().filter_map(|(host, services)| {
        Some((format!("https://{host}").parse().ok()?, Value::from(services.clone()).to_string()))
    });
    let (uncaught, documents): (BTreeMap<Url, String>, _) =
        discovery.partition(|(url, _)| is_loopback(url));
    if !uncaught.is_empty() {
        let config = &launch.to.mirror.config;
        let (command, environment) = (launch.command.to_vec(), config.inputs.environment.clone());
        let hosts: Vec<String> = uncaught.keys().map(authority).collect();
        for source in blocking(move || Ok(sources_at(&hosts, &command, &environment))).await? {
            let problem = format!(
                "{source} is not mirrored, because Terragrunt uses no proxy for a loopback host; give that registry another name, or call the module from a `module` block"
            );
            if config.offline {
                let error = Error::new(Code::Denied, problem);
                return Err(error.about("will not run the command offline"));
            }
            tracing::warn!("{problem}");
        }
    }
    if documents.is_empty() {
        return Ok(Variables::new());
    }
    let path = "/.well-known/terraform.json";
    Box::pin(proxy::start(launch, Interception { path, documents, other_roots, key })).await
}

/// Names the `tfr://` sources at `hosts` that the command may fetch. No request for such a source
/// ever arrives, so the project is the only sign of it. Blocks.
fn sources_at(
    hosts: &[String],
    command: &[OsString],
    environment: &Environment,
) -> BTreeSet<String> {
    let search = match mentions_terragrunt(command.get(..1).unwrap_or_default()) {
        true => Search::of_command(command, environment),
        false => Search::at(Path::new("."), None, environment),
    };
    // Terragrunt will itself report a project that cannot be read.
    let found = search.run(&Catalogs::new()).unwrap_or_default();
    let calls = found.remote_units.into_iter().filter_map(|unit| unit.call).chain(found.components);
    let describe = |call: Call| match &call.package {
        Package::Registry(module) if hosts.contains(module.reference.scope.as_ref()?) => {
            Some(format!("{module} in {}", call.file))
        }
        _ => None,
    };
    calls.filter_map(describe).collect()
}
