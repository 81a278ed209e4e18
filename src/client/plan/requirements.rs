//! Follows a project's modules as `terraform init` would, to find the providers that it requires.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream};
use wildmatch::WildMatch;

use super::fetcher::Fetcher;
use super::planner::{MAX_RELEASES, Planner};
use crate::base::{Error, Reference, blocking_limited};
use crate::client::project::terraform::generic_host::GENERIC_HOST;
use crate::client::project::terraform::{
    ModuleCall, Needs, Problems, SeenModules, Tool, VfsPath, address, constraints,
};
use crate::ecosystems::common::Wanted;
use crate::ecosystems::terraform::address::{ECOSYSTEM_NAME, PUBLIC_HOSTS};
use crate::hcl::on_large_stack;

/// Bounds memory: each project or module in progress holds the files of its package.
pub const MAX_CONCURRENT_READS: usize = 12;

/// Reads files off the async threads, and adds any failure to the plan.
pub async fn read<T: Send + 'static>(
    planner: &Planner<'_>,
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Option<T> {
    planner.record(blocking_limited(move || work().map_err(Error::malformed)).await)
}

pub fn report(planner: &Planner<'_>, Problems { mistakes, not_mirrored }: Problems) {
    for mistake in mistakes {
        planner.record::<()>(Err(Error::malformed(mistake)));
    }
    not_mirrored.into_iter().for_each(|source| planner.not_mirrored(source));
}

/// The host to ask in place of `localterraform.com`, unless an upstream lists that very name.
pub fn generic_host_of(planner: &Planner<'_>, root: &Needs) -> Option<String> {
    let upstreams = planner.lookup.context.upstreams(ECOSYSTEM_NAME).iter();
    let is_listed = upstreams.flat_map(|upstream| &upstream.serves).any(|it| it == GENERIC_HOST);
    root.generic_host.clone().filter(|_| !is_listed)
}

/// The providers that a project's modules and its state require, by address.
pub async fn providers(
    fetcher: &Fetcher<'_>,
    mut needs: Needs,
    tool: &Tool,
) -> BTreeMap<String, Wanted> {
    let in_state = std::mem::take(&mut needs.in_state);
    let mut wanted = follow_modules(fetcher, needs, tool).await;
    for mut provider in in_state {
        if tool.is_opentofu && !wanted.contains_key(&address(&provider.reference)) {
            provider.reference =
                moved_to_opentofu(&provider.reference, tool).unwrap_or(provider.reference);
        }
        wanted.entry(address(&provider.reference)).or_insert(provider);
    }
    wanted
}

/// Maps a provider on Terraform's public registry to the same name on OpenTofu's default registry,
/// as OpenTofu does with what Terraform has recorded. Returns `None` for other hosts.
pub fn moved_to_opentofu(provider: &Reference, tool: &Tool) -> Option<Reference> {
    let [terraform, _] = PUBLIC_HOSTS;
    let moved = format!("{}/{}@{}", tool.default_host, provider.name, provider.versions);
    let is_from_terraform = provider.scope.as_deref() == Some(terraform);
    Reference::of_kind(provider.kind, &moved).ok().filter(|_| is_from_terraform)
}

/// Plans every module that `root` calls, directly or not. Returns the required providers by
/// address, each with the constraints of all modules combined, since one version must satisfy all.
async fn follow_modules(
    fetcher: &Fetcher<'_>,
    root: Needs,
    tool: &Tool,
) -> BTreeMap<String, Wanted> {
    let mut providers = BTreeMap::<String, Wanted>::new();
    let mut visits = SeenModules::default();
    let generic_host = generic_host_of(fetcher.planner, &root);
    let mut level = vec![root];
    while !level.is_empty() {
        let mut calls = Vec::new();
        for needs in level {
            report(fetcher.planner, needs.problems);
            for provider in needs.providers {
                let address = address(&provider.reference);
                let all = providers.entry(address).or_insert_with(|| provider.clone());
                if let (Some(all), Some(added)) = (&mut all.constraint, &provider.constraint) {
                    all.text = constraints::intersect(&all.text, &added.text);
                }
            }
            for mut call in needs.calls {
                call.resolve_generic_host(generic_host.as_deref());
                let key = format!("{}//{} in {}", call.package.key(), call.subdir, call.file);
                if visits.count() < MAX_RELEASES
                    && let Some(arguments) = visits.visit(key, call.arguments)
                {
                    calls.push(ModuleCall { arguments, ..call });
                }
            }
        }
        let called = stream::iter(calls).map(|call| module(fetcher, call, tool.clone()));
        level =
            called.buffered(MAX_CONCURRENT_READS).filter_map(std::future::ready).collect().await;
    }
    providers
}

/// Plans one module, and reads the providers and modules that it requires.
async fn module(fetcher: &Fetcher<'_>, call: ModuleCall, tool: Tool) -> Option<Needs> {
    let root = fetcher.module(&call).await?;
    read(fetcher.planner, move || {
        let folder = subfolder(root, &call.subdir, &call.file)?;
        on_large_stack(|| Needs::of_module(&folder, call.arguments, &tool))
    })
    .await
}

/// The `//subdir` of a module's source. It may be a glob, which must match exactly one folder.
fn subfolder(root: VfsPath, subdir: &str, file: &str) -> Result<VfsPath, String> {
    if !subdir.contains(['*', '?']) {
        return Ok(root.join(subdir));
    }
    let mut matches = vec![root];
    for part in subdir.split('/').filter(|part| !matches!(*part, "" | ".")).map(WildMatch::new) {
        let inside = matches.iter().flat_map(|folder| folder.children().unwrap_or_default());
        matches = inside.filter(|child| part.matches(&child.name())).collect();
    }
    let count = matches.len();
    let only = if count == 1 { matches.pop() } else { None };
    only.ok_or(format!("in {file}: `//{subdir}` must match one folder, but matches {count}"))
}
