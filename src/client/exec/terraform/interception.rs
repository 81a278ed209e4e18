//! Intercepts Terragrunt's `tfr://` sources, which ignore `host` blocks and obey only a proxy. The
//! proxy serves each mirrored host's discovery document, which points at the private mirror.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde_json::Value;
use url::Url;

use crate::base::proxy::is_loopback;
use crate::base::{Code, Error, Result, Secret, authority, blocking};
use crate::client::exec::launch::{Launch, Variables};
use crate::client::exec::proxy;
use crate::client::project::command::mentions_terragrunt;
use crate::client::project::nearby::any_file;
use crate::client::project::search::Search;
use crate::client::project::terraform::{ModuleCall, RemotePackage};
use crate::client::project::terragrunt::{Catalogs, is_unit_or_stack_file};
use crate::config::Environment;
use crate::ecosystems::terraform::setup::HostBlocks;

/// Starts the proxy if the command may run Terragrunt, and returns the variables that point at it.
/// `other_roots` is the CA bundle that the command would get without the proxy, and `key` is the
/// path token in the URLs of `hosts`.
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
        Some((format!("https://{host}").parse().ok()?, Value::from(services.clone())))
    });
    let (on_loopback, documents): (BTreeMap<Url, Value>, _) =
        discovery.partition(|(url, _)| is_loopback(url));
    if !on_loopback.is_empty() {
        let config = &launch.to.mirror.config;
        let command = launch.command.to_vec();
        let environment = config.inputs.environment.clone();
        let hosts: Vec<String> = on_loopback.keys().map(authority).collect();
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
    Box::pin(proxy::start(launch, documents, other_roots, key)).await
}

/// Lists the `tfr://` sources on `hosts` that the command may fetch. Requests to a loopback host
/// never reach the proxy, so only the project's files can reveal such a source. Blocks.
fn sources_at(
    hosts: &[String],
    command: &[OsString],
    environment: &Environment,
) -> BTreeSet<String> {
    let search = if mentions_terragrunt(command.get(..1).unwrap_or_default()) {
        Search::of_command(command, environment)
    } else {
        Search::at(Path::new("."), None, environment)
    };
    // Terragrunt will itself report a project that cannot be read.
    let found = search.run(&Catalogs::new()).unwrap_or_default();
    let calls = found.remote_units.into_iter().filter_map(|unit| unit.call).chain(found.components);
    let describe = |call: ModuleCall| match &call.package {
        RemotePackage::Registry(module) if hosts.contains(module.reference.scope.as_ref()?) => {
            Some(format!("{module} in {}", call.file))
        }
        _ => None,
    };
    calls.filter_map(describe).collect()
}
