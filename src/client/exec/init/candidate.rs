//! Gets one provider ready for a run: in the store, and unpacked if it can be put in place.

use std::collections::BTreeSet;
use std::process::Stdio;
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;
use tokio::sync::OnceCell;

use super::decide::{self, Fit, Hashes};
use super::inputs::InitInputs;
use super::routes::Protocol;
use crate::artifacts::{Artifact, Offer};
use crate::base::error::{Error, Result};
use crate::base::version;
use crate::client::exec::runs::Preparing;
use crate::client::project::terraform::Locked;
use crate::ecosystems::common::{Wanted, choose, platforms};
use crate::ecosystems::packages;
use crate::service::lookup::Lookup;
use crate::store::Unpacked;
use crate::verify::checksums;

/// After this long the tool is started, and then waits or fails by its own rules.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(10);
/// The first OpenTofu that locks the hashes in a registry's `packages`.
const LOCKS_PACKAGES: &str = "1.12.0-0";

/// What `version -json` says.
#[derive(Deserialize)]
pub struct Build {
    terraform_version: String,
    pub platform: String,
}

/// A run, with what has been learned about it.
pub struct Setting<'a> {
    pub preparing: &'a Preparing<'a>,
    pub inputs: &'a InitInputs,
    pub build: OnceCell<Option<Build>>,
}

/// A provider's archive, as the tool will ask for it.
#[derive(Clone)]
pub struct Candidate {
    pub lookup: Lookup,
    pub artifact: Artifact,
    protocol: Protocol,
}

impl Setting<'_> {
    /// Asking takes as long as the tool takes to start, so it is done only where the answer matters.
    pub async fn build(&self) -> Option<&Build> {
        let ask = async || {
            let (run, clock) = (&self.inputs.run, &self.preparing.mirror.clock);
            let variables =
                run.environment.iter().filter(|(name, _)| !name.starts_with("TF_CLI_ARGS"));
            let mut command = tokio::process::Command::new(&run.program);
            command.args(["version", "-json"]).current_dir(&run.working_folder).env_clear();
            command.envs(variables).env("CHECKPOINT_DISABLE", "1");
            let asked = command.stdin(Stdio::null()).kill_on_drop(true).output();
            serde_json::from_slice(&clock.within(LOOKUP_TIMEOUT, asked).await?.ok()?.stdout).ok()
        };
        self.build.get_or_init(ask).await.as_ref()
    }

    /// The release that the tool will take, if it will ask the mirror and the mirror will give it.
    pub async fn candidate(&self, wanted: &Wanted) -> Result<Candidate> {
        let Preparing { mirror, lookup, .. } = *self.preparing;
        let route = self.inputs.routes.of_provider(&wanted.reference);
        let (context, protocol) = route
            .and_then(|route| Some((mirror.users_contexts.get(&route.key)?, route.protocol)))
            .ok_or_else(|| Error::not_found("the tool takes it from elsewhere"))?;
        let mut lookup = lookup.detached(LOOKUP_TIMEOUT);
        lookup.context = context;
        let release = choose(mirror, &lookup, packages(wanted.reference.kind)?, wanted).await?;
        let artifact = release.artifact(&platforms::of_this_machine());
        Ok(Candidate { artifact, lookup, protocol })
    }

    /// The hashes that the tool would take from the registry's answer.
    async fn vouched(&self, offer: &Offer, entry: &Locked) -> BTreeSet<String> {
        let signed =
            offer.evidence.iter().flat_map(|evidence| checksums::parse(&evidence.checksums));
        let mut hashes: BTreeSet<String> =
            signed.map(|(_, digest)| format!("zh:{digest}")).collect();
        let details = offer.details.object();
        let packages = details.get("packages").and_then(Value::as_object).into_iter().flatten();
        let listed =
            packages.filter_map(|(_, package)| package.get("hashes")?.as_array()).flatten();
        let listed: Vec<String> = listed.filter_map(Value::as_str).map(str::to_owned).collect();
        if self.inputs.tool.is_opentofu && listed.iter().any(|hash| !entry.hashes.contains(hash)) {
            let own = self.build().await.and_then(|build| version::parse(&build.terraform_version));
            if own.is_none() || own >= version::parse(LOCKS_PACKAGES) {
                hashes.extend(listed);
            }
        }
        hashes
    }

    /// The unpacked copy and its fit, unless it is plain beforehand that it would be of no use.
    /// With `is_installed` nothing is downloaded, since the tool may well need nothing.
    pub async fn unpack(
        &self,
        Candidate { lookup, artifact, protocol }: &Candidate,
        entry: &Locked,
        is_installed: bool,
    ) -> Result<Option<(Unpacked, Fit)>> {
        let (artifacts, inputs) = (&self.preparing.mirror.artifacts, self.inputs);
        let described = artifacts.describe(lookup, artifact).await?;
        let is_held = described.pin.is_some() && artifacts.is_held(lookup, artifact).await;
        if is_installed && !is_held {
            return Ok(None);
        }
        let vouched = &self.vouched(&described.offer, entry).await;
        let fit = |zh: &str, copy: Option<&Unpacked>| {
            let hashes = Hashes {
                locked: &entry.hashes,
                h1: copy.map(|copy| copy.contents().h1.as_str()),
                has_folders: copy.is_some_and(|copy| !copy.contents().folders.is_empty()),
                protocol: *protocol,
                is_opentofu: inputs.tool.is_opentofu,
                zh,
                vouched,
            };
            decide::fit(&hashes, inputs.arguments.is_read_only)
        };
        let zh = described.sha256().map(|digest| format!("zh:{digest}"));
        if zh.is_some_and(|zh| fit(&zh, None) == Fit::Unknown) {
            return Ok(None);
        }
        let copy = tokio::select! {
            copy = self.preparing.copies.unpacked(lookup, artifact) => copy?,
            stalled = self.until_stalled(artifact) => return Err(stalled),
        };
        let fit = fit(&format!("zh:{}", copy.archive()), Some(&copy));
        Ok(Some((copy, fit)))
    }

    /// Shows the artifact's download, and resolves if that brings no byte for a while.
    pub async fn until_stalled(&self, artifact: &Artifact) -> Error {
        let Preparing { mirror, options, .. } = *self.preparing;
        let (subject, mut bar) = (artifact.to_string(), None);
        let (mut seen, mut since) = (0, mirror.clock.now());
        loop {
            mirror.clock.sleep(Duration::from_millis(200)).await;
            let (fills, now) = (mirror.artifacts.fills_under_way(), mirror.clock.now());
            let own = fills.iter().find(|fill| *fill.subject == subject);
            let own =
                own.map(|fill| fill.progress.borrow().clone()).filter(|own| !own.is_verified());
            match &own {
                Some(own) if own.received == seen && now.since(since) > LOOKUP_TIMEOUT => {
                    return Error::timeout("its download has stalled");
                }
                Some(own) if own.received == seen => {}
                _ => (seen, since) = (own.as_ref().map_or(0, |own| own.received), now),
            }
            if let Some(own) = own {
                bar.get_or_insert_with(|| options.progress.begin(&subject))(own.received, own.size);
            }
        }
    }
}
