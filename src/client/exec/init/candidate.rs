//! Resolves one provider for an `init`, downloads it, and unpacks it if it can be linked.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;
use tokio::sync::OnceCell;

use super::decide::{self, Hashes, LockMatch};
use super::inputs::InitInputs;
use super::placing::Placement;
use super::routes::InstallMethod;
use crate::artifacts::{Artifact, Offer};
use crate::base::{Error, Result, blocking, version};
use crate::client::exec::runs::Session;
use crate::client::project::terraform::LockEntry;
use crate::ecosystems::common::{Wanted, choose, platforms};
use crate::ecosystems::packages;
use crate::service::Lookup;
use crate::store::Unpacked;
use crate::verify::checksums;

/// How long to wait for a lookup, the tool's version or a stalled download. The tool is then
/// started, and waits or fails by its own rules.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(10);
/// The first OpenTofu version that locks the hashes in the `packages` of a registry's response.
const FIRST_TO_LOCK_PACKAGES: &str = "1.12.0-0";

/// The output of `terraform version -json`.
#[derive(Deserialize)]
pub struct ToolVersion {
    terraform_version: String,
    pub platform: String,
}

/// What the preparation of each provider needs to know about the `init`.
pub struct InitContext<'a> {
    pub session: &'a Session<'a>,
    pub inputs: &'a InitInputs,
    pub tool_version: OnceCell<Option<ToolVersion>>,
}

/// A provider's archive, as the tool will ask for it.
#[derive(Clone)]
pub struct Candidate {
    pub lookup: Lookup,
    pub artifact: Artifact,
    pub install_folder: PathBuf,
    method: InstallMethod,
}

impl InitContext<'_> {
    /// Runs `version -json` once. That costs a start of the tool, so call this only when needed.
    pub async fn tool_version(&self) -> Option<&ToolVersion> {
        let ask = async || {
            let run = &self.inputs.run;
            let clock = &self.session.mirror.clock;
            let variables =
                run.environment.iter().filter(|(name, _)| !name.starts_with("TF_CLI_ARGS"));
            let mut command = tokio::process::Command::new(&run.program);
            command.args(["version", "-json"]).current_dir(&run.working_folder).env_clear();
            command.envs(variables).env("CHECKPOINT_DISABLE", "1");
            let asked = command.stdin(Stdio::null()).kill_on_drop(true).output();
            serde_json::from_slice(&clock.within(LOOKUP_TIMEOUT, asked).await?.ok()?.stdout).ok()
        };
        self.tool_version.get_or_init(ask).await.as_ref()
    }

    /// The archive that the tool will install. Fails unless the tool will get it from the mirror.
    pub async fn candidate(&self, wanted: &Wanted) -> Result<Candidate> {
        let Session { mirror, lookup, .. } = *self.session;
        let elsewhere = || Error::not_found("the tool takes it from elsewhere");
        let (routes, provider) = (Arc::clone(&self.inputs.routes), wanted.reference.clone());
        let route = blocking(move || routes.of_provider(&provider).ok_or_else(elsewhere)).await?;
        let mut lookup = lookup.detached(LOOKUP_TIMEOUT);
        lookup.context = mirror.users_contexts.get(&route.key).ok_or_else(elsewhere)?;
        let release = choose(mirror, &lookup, packages(wanted.reference.kind)?, wanted).await?;
        let artifact = release.artifact(&platforms::of_this_machine());
        let install_folder = self.inputs.install_folder(&wanted.reference, &artifact.version);
        Ok(Candidate { artifact, lookup, install_folder, method: route.method })
    }

    /// The hashes that the tool would lock from the registry's response.
    async fn vouched_hashes(&self, offer: &Offer, entry: &LockEntry) -> BTreeSet<String> {
        let signed = offer.evidence.iter().flat_map(|each| checksums::parse(&each.checksums));
        let mut hashes = BTreeSet::from_iter(signed.map(|(_, digest)| format!("zh:{digest}")));
        let details = offer.details.object();
        let packages = details.get("packages").and_then(Value::as_object).into_iter().flatten();
        let lists = packages.filter_map(|(_, package)| package.get("hashes")?.as_array());
        let listed = Vec::from_iter(lists.flatten().filter_map(Value::as_str).map(str::to_owned));
        if self.inputs.tool.is_opentofu && listed.iter().any(|hash| !entry.hashes.contains(hash)) {
            let output = self.tool_version().await;
            let tofu = output.and_then(|output| version::parse(&output.terraform_version));
            if tofu.is_none() || tofu >= version::parse(FIRST_TO_LOCK_PACKAGES) {
                hashes.extend(listed);
            }
        }
        hashes
    }

    /// Returns the unpacked copy and how it matches the lock entry, or `None` if it clearly cannot
    /// be linked. With `is_installed` nothing is downloaded, since the tool may not need the file.
    pub async fn unpack(
        &self,
        Candidate { lookup, artifact, method, .. }: &Candidate,
        entry: &LockEntry,
        is_installed: bool,
    ) -> Result<Option<Placement>> {
        let artifacts = &self.session.mirror.artifacts;
        let inputs = self.inputs;
        let described = artifacts.describe(lookup, artifact).await?;
        let is_held = described.pin.is_some() && artifacts.is_held(lookup, artifact).await;
        if is_installed && !is_held {
            return Ok(None);
        }
        let vouched = &self.vouched_hashes(&described.offer, entry).await;
        let lock_match = |zh: &str, copy: Option<&Unpacked>| {
            let hashes = Hashes {
                locked: &entry.hashes,
                h1: copy.map(|copy| copy.contents().h1.as_str()),
                has_folders: copy.is_some_and(|copy| !copy.contents().folders.is_empty()),
                method: *method,
                is_opentofu: inputs.tool.is_opentofu,
                zh,
                vouched,
            };
            decide::lock_match(&hashes, inputs.arguments.is_read_only)
        };
        let zh = described.sha256().map(|digest| format!("zh:{digest}"));
        if zh.is_some_and(|zh| lock_match(&zh, None) == LockMatch::Unknown) {
            return Ok(None);
        }
        let copy = tokio::select! {
            copy = self.session.copies.unpacked(lookup, artifact) => copy?,
            stalled = self.until_stalled(artifact) => return Err(stalled),
        };
        let lock_match = lock_match(&format!("zh:{}", copy.archive()), Some(&copy));
        Ok(Some(Placement { entry: entry.clone(), copy, lock_match }))
    }

    /// Shows the download's progress. Resolves only if no byte arrives for [`LOOKUP_TIMEOUT`].
    pub async fn until_stalled(&self, artifact: &Artifact) -> Error {
        let Session { mirror, options, .. } = *self.session;
        let subject = artifact.to_string();
        let mut bar = None;
        let mut seen = 0;
        let mut since = mirror.clock.now();
        loop {
            mirror.clock.sleep(Duration::from_millis(200)).await;
            let fills = mirror.artifacts.fills_under_way();
            let now = mirror.clock.now();
            let fill = fills.iter().find(|fill| *fill.subject == subject);
            let progress = fill.map(|fill| fill.progress.borrow().clone());
            let Some(progress) = progress.filter(|progress| !progress.is_verified()) else {
                seen = 0;
                since = now;
                continue;
            };
            if progress.received != seen {
                seen = progress.received;
                since = now;
            } else if now.since(since) > LOOKUP_TIMEOUT {
                return Error::timeout("its download has stalled");
            }
            let show = bar.get_or_insert_with(|| options.progress.begin(&subject));
            show(progress.received, progress.size);
        }
    }
}
