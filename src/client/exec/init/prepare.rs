//! Drives the work around one `init`. Before the tool starts, locked providers are linked. While it
//! runs, its other needs are fetched. After the command, unfinished downloads are completed.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{LocalBoxFuture, Shared, join_all};
use futures_util::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::arguments;
use super::candidate::{Candidate, InitContext};
use super::decide::{self, LockFileState, LockMatch, LockedProvider};
use super::inputs::InitInputs;
use super::needed::Needed;
use super::placing::{self, LockEdit, Placement};
use crate::base::{Result, blocking, blocking_limited, count};
use crate::client::exec::runs::{RunReport, Session, ShimConnection, ToolRun};
use crate::client::project::terraform::{LOCK_FILE, LockEntry};
use crate::ecosystems::common::{Wanted, platforms};
use crate::ecosystems::terraform::address::ECOSYSTEM_NAME;

const MAX_CONCURRENT_PROVIDERS: usize = 16;
/// How long to wait for the modules before starting the tool, which then fetches them itself.
const MODULES_TIMEOUT: Duration = Duration::from_secs(30);

struct Init<'a> {
    context: InitContext<'a>,
    /// The project's providers. This future is lazy: modules are fetched only once it is awaited.
    needed: Shared<LocalBoxFuture<'a, Rc<Needed>>>,
    /// The providers that are being fetched for the tool to install.
    fetching: Mutex<Vec<Candidate>>,
}

/// The result of preparing one locked provider.
enum ProviderState {
    /// The project already has the provider. The copy, if any, is identical and can replace it.
    Installed(Option<Placement>),
    /// The tool would install the provider. The copy, if any, is linked if the lock file allows.
    Missing(Option<Placement>),
}

/// Prepares a run of `init` or `get`. Returning early drops `shim`, which starts the tool.
pub async fn prepare(session: &Session<'_>, run: ToolRun, mut shim: ShimConnection) {
    let Some(arguments) = arguments::parse(&run.arguments, &run.environment) else { return };
    if arguments.upgrades && session.mirror.config.offline {
        tracing::warn!(
            "offline, -upgrade chooses only among the versions that are held; `prefetch --upgrade` and `export --upgrade` bring the newest"
        );
    }
    let read = blocking_limited(move || Ok(InitInputs::read(run, arguments))).await;
    let Ok(Some((inputs, project))) = read else { return };
    let inputs = Arc::new(inputs);
    let known = |key| session.mirror.users_contexts.get(&key);
    let Some(context) = inputs.routes.keys_for_modules().find_map(known) else { return };
    // The tool sends these tokens with its first request, but the mirror asks upstream earlier.
    for (host, token) in inputs.routes.tokens(&inputs.run) {
        for upstream in context.upstreams(ECOSYSTEM_NAME) {
            upstream.users.record_sent_token(&host, token.reveal());
        }
    }
    let mut lookup = session.lookup.clone();
    lookup.context = context;
    let needed = Needed::find(session, &lookup, &inputs, project.needs).map(Rc::new);
    let init = Init {
        context: InitContext { session, inputs: &inputs, tool_version: OnceCell::new() },
        needed: needed.boxed_local().shared(),
        fetching: Mutex::default(),
    };

    let start_tool = async {
        let placements = tokio::select! {
            placements = init.placements() => placements,
            () = shim.closed() => return Vec::new(),
        };
        let copies = Vec::from_iter(placements.iter().map(|placement| placement.copy.clone()));
        let owned = Arc::clone(&inputs);
        let edit = blocking(move || {
            owned.remove_unlocked_links();
            Ok(placing::place(&owned, placements))
        });
        match edit.await {
            Ok(Some(edit)) => watch(session, edit, shim).await,
            _ => drop(shim),
        }
        copies
    };
    let fetch_rest = async {
        tokio::select! {
            () = init.fetch_unlinked() => {}
            _ = session.wait_for_command() => {}
        }
    };
    let (copies, ()) = tokio::join!(start_tool, fetch_rest);
    if session.wait_for_command().await {
        init.finish_downloads().await;
    } else {
        // A copy that is damaged but looks whole makes OpenTofu fail, and would do so every time.
        join_all(copies.iter().map(|copy| session.copies.heal(copy))).await;
    }
}

/// Runs the tool on the edited lock file. The edit is undone if the tool fails or a hash is wrong.
async fn watch(session: &Session<'_>, edit: LockEdit, mut shim: ShimConnection) {
    // An `init` runs no provider, so the added hashes can be verified while the tool works.
    let confirm = join_all(edit.added.iter().map(|(copy, _)| session.copies.confirm_h1(copy)));
    let (has_succeeded, confirmed) = tokio::join!(shim.watch(), confirm);
    let hash_error = confirmed.into_iter().collect::<Result<()>>().err();
    let mut report = RunReport::default();
    if has_succeeded && hash_error.is_none() {
        let providers = count(edit.added.len(), "provider");
        let platform = platforms::of_this_machine();
        report.note =
            Some(format!("added the {platform} hash of {providers} to {LOCK_FILE}, as init does"));
    } else {
        let is_wrong = hash_error.is_some();
        report.error =
            hash_error.map(|error| format!("{error}; it has been dropped, so run init again"));
        if let Ok(Err(cause)) = blocking(move || Ok(edit.undo(is_wrong))).await {
            report.note =
                Some(format!("cannot take the added hashes out of {LOCK_FILE} again: {cause}"));
        }
    }
    shim.conclude(report).await;
}

impl Init<'_> {
    async fn needed_or_timeout(&self) -> Rc<Needed> {
        let clock = &self.context.session.mirror.clock;
        clock.within(MODULES_TIMEOUT, self.needed.clone()).await.unwrap_or_default()
    }

    /// Whether providers are to be linked, in which case the tool must wait for them.
    fn links_providers(&self) -> bool {
        self.context.session.options.may_link && self.context.inputs.arguments.installs_providers
    }

    /// Prepares all locked providers concurrently, and chooses which of them to link.
    async fn placements(&self) -> Vec<Placement> {
        let InitInputs { locked, arguments, lock_text, .. } = self.context.inputs;
        if !self.links_providers() {
            return Vec::new();
        }
        let ready =
            stream::iter(locked).map(async |entry| (entry, self.prepare_provider(entry).await));
        let ready: Vec<_> = ready.buffer_unordered(MAX_CONCURRENT_PROVIDERS).collect().await;
        let mut placements = Vec::new();
        let mut missing = Vec::new();
        let mut has_unverified = false;
        for (entry, state) in ready {
            match state {
                ProviderState::Installed(Some(placement)) => placements.push(placement),
                ProviderState::Installed(None) => has_unverified = true,
                ProviderState::Missing(placement) => missing.push((entry, placement)),
            }
        }
        let match_of = |placement: &Option<Placement>| {
            placement.as_ref().map_or(LockMatch::Unknown, |placement| placement.lock_match)
        };
        if missing.iter().all(|(_, placement)| match_of(placement) == LockMatch::Unknown) {
            return placements;
        }

        let needed = self.needed_or_timeout().await;
        missing.retain(|(entry, _)| needed.allows(entry));
        let mut providers = Vec::new();
        for (entry, placement) in &missing {
            let is_current = needed.agrees_with(entry);
            providers.push(LockedProvider { lock_match: match_of(placement), is_current });
        }
        let is_for_this_platform = async || {
            let version = self.context.tool_version().await;
            version.is_some_and(|version| version.platform == platforms::of_this_machine())
        };
        let state = LockFileState {
            is_read_only: arguments.is_read_only,
            is_complete: needed.is_complete,
            changes_entries: locked.len() != needed.providers.len()
                || !locked.iter().all(|entry| needed.allows(entry))
                || has_unverified,
            may_edit: lock_text.is_some()
                && providers.iter().any(|provider| provider.lock_match == LockMatch::LacksH1)
                && is_for_this_platform().await,
        };
        let chosen = decide::choose(&providers, &state);
        for ((_, placement), is_chosen) in missing.into_iter().zip(chosen) {
            placements.extend(placement.filter(|_| is_chosen));
        }
        placements
    }

    /// Whether the project has a real folder for this version. A symlink to a plugin cache is not.
    async fn is_installed(&self, entry: &LockEntry) -> bool {
        let place = self.context.inputs.install_folder(&entry.reference, &entry.version);
        tokio::fs::symlink_metadata(place).await.is_ok_and(|found| found.is_dir())
    }

    /// Downloads and unpacks one locked provider, as far as that is useful.
    async fn prepare_provider(&self, entry: &LockEntry) -> ProviderState {
        let arguments = &self.context.inputs.arguments;
        let is_installed = self.is_installed(entry).await;
        let work = async {
            let wanted = if arguments.upgrades {
                self.needed_or_timeout().await.providers.get(&entry.address()).cloned()
            } else {
                Some(entry.reference.clone().into())
            };
            let Some(wanted) = wanted else { return Ok(None) };
            let candidate = self.context.candidate(&wanted).await?;
            let is_locked = candidate.artifact.version == entry.version;
            let needs_download = !(is_locked && is_installed);
            self.fetching.lock().extend(needs_download.then(|| candidate.clone()));
            let mut unpacked = None;
            if is_locked {
                unpacked = self.context.unpack(&candidate, entry, is_installed).await?;
            }
            if unpacked.is_none() && needs_download {
                self.start_download(&candidate).await;
            }
            Ok(unpacked)
        };
        // The download starts before the modules are read. Stop waiting for it if they show that
        // the provider is not needed, or cannot be linked.
        let proves_useless = async {
            if !is_installed {
                let needed = self.needed_or_timeout().await;
                if !needed.allows(entry) || !(needed.is_complete || arguments.is_read_only) {
                    return;
                }
            }
            std::future::pending().await
        };
        let unpacked: Result<_> = tokio::select! {
            biased;
            unpacked = Box::pin(work) => unpacked,
            () = proves_useless => Ok(None),
        };
        let unpacked = unpacked.unwrap_or_else(|error| {
            tracing::info!(subject = %entry.reference, %error, "left to the tool");
            None
        });
        let is_complete = |placement: &Placement| placement.lock_match == LockMatch::Complete;
        let is_kept = is_installed && unpacked.as_ref().is_none_or(is_complete);
        if is_kept { ProviderState::Installed(unpacked) } else { ProviderState::Missing(unpacked) }
    }

    /// Starts a download that the tool will join.
    async fn start_download(&self, Candidate { lookup, artifact, .. }: &Candidate) {
        let artifacts = &self.context.session.mirror.artifacts;
        if !artifacts.is_held(lookup, artifact).await {
            artifacts.start(lookup, artifact);
        }
    }

    async fn fetch(&self, wanted: Wanted) {
        if let Ok(candidate) = self.context.candidate(&wanted).await {
            self.start_download(&candidate).await;
            self.fetching.lock().push(candidate);
        }
    }

    async fn fetch_locked(&self) {
        let InitInputs { locked, arguments, .. } = self.context.inputs;
        let to_fetch =
            locked.iter().filter(|_| arguments.installs_providers && !arguments.upgrades);
        let fetch = async |entry| {
            if !self.is_installed(entry).await {
                self.fetch(entry.reference.clone().into()).await;
            }
        };
        stream::iter(to_fetch).for_each_concurrent(MAX_CONCURRENT_PROVIDERS, fetch).await;
    }

    /// Fetches the modules, and the providers that [`Init::placements`] does not handle.
    async fn fetch_unlinked(&self) {
        let InitInputs { locked, arguments, has_modules, .. } = self.context.inputs;
        if *has_modules && !arguments.upgrades {
            return self.fetch_locked().await;
        }
        let locked_first = async {
            if !self.links_providers() {
                self.fetch_locked().await;
            }
        };
        let (needed, ()) = tokio::join!(self.needed.clone(), locked_first);
        let may_link = self.links_providers() && needed.is_complete;
        let is_handled = |entry| !arguments.upgrades || (may_link && needed.allows(entry));
        let mut unhandled = needed.providers.clone();
        unhandled.retain(|address, _| {
            let entry = locked.iter().find(|entry| entry.address() == *address);
            arguments.installs_providers && !entry.is_some_and(is_handled)
        });
        let fetch = |(_, wanted)| self.fetch(wanted);
        let fetches = stream::iter(unhandled).for_each_concurrent(MAX_CONCURRENT_PROVIDERS, fetch);
        // A module that could not be read may need any of the locked providers.
        let remaining_locked = async {
            if self.links_providers() && !needed.is_complete {
                self.fetch_locked().await;
            }
        };
        tokio::join!(fetches, remaining_locked);
    }

    /// Finishes downloading the providers that the tool has installed. The tool may have taken them
    /// from a plugin cache without asking the mirror, but the store needs them for offline runs.
    async fn finish_downloads(&self) {
        let artifacts = &self.context.session.mirror.artifacts;
        let finish = async |Candidate { lookup, artifact, install_folder, .. }| {
            let lookup = lookup.detached(MODULES_TIMEOUT);
            let is_installed = tokio::fs::try_exists(install_folder).await.unwrap_or_default();
            if is_installed && !artifacts.is_held(&lookup, &artifact).await {
                let stored = async {
                    artifacts.open(&lookup, &artifact, None).await?.stored(|_, _| {}).await
                };
                tokio::select! {
                    _ = stored => {}
                    _ = self.context.until_stalled(&artifact) => {}
                }
            }
        };
        let fetching = std::mem::take(&mut *self.fetching.lock());
        stream::iter(fetching).for_each_concurrent(MAX_CONCURRENT_PROVIDERS, finish).await;
    }
}
