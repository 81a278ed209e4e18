//! The steps before, during and after one `init`.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{LocalBoxFuture, Shared, join_all};
use futures_util::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::arguments;
use super::candidate::{Candidate, Setting};
use super::decide::{self, Case, Circumstances, Fit};
use super::inputs::InitInputs;
use super::needed::Needed;
use super::placing::{self, Edit, Placement};
use crate::base::error::Result;
use crate::base::text::count;
use crate::base::{blocking, in_turn};
use crate::client::exec::runs::{Preparing, Run, Verdict, Waiting};
use crate::client::project::terraform::{LOCK_FILE, Locked};
use crate::ecosystems::common::{Wanted, platforms};
use crate::ecosystems::terraform::address::ECOSYSTEM_NAME;
use crate::store::Unpacked;

const PROVIDERS_AT_ONCE: usize = 16;
/// After this long the tool is started, and fetches the modules by its own rules.
const MODULES_TIMEOUT: Duration = Duration::from_secs(30);

struct Init<'a> {
    setting: Setting<'a>,
    /// The modules are fetched only once something waits for this.
    needed: Shared<LocalBoxFuture<'a, Rc<Needed>>>,
    /// The providers that are being fetched for the tool to install.
    ahead: Mutex<Vec<Candidate>>,
}

/// How far a locked provider has been got ready.
enum Readiness {
    /// The tool has its files already. The copy, if there is one, can take their place unnoticed.
    Installed(Option<Unpacked>),
    Unpacked(Unpacked, Fit),
    LeftToTool,
}

pub async fn prepare(preparing: &Preparing<'_>, run: Run, mut waiting: Waiting) {
    let Some(arguments) = arguments::parse(&run.arguments, &run.environment) else { return };
    let read = in_turn(move || Ok(InitInputs::read(run, arguments))).await;
    let Ok(Some((inputs, project))) = read else { return };
    let (inputs, contexts) = (Arc::new(inputs), &preparing.mirror.users_contexts);
    let keys = inputs.routes.keys_for_modules();
    let Some(context) = keys.iter().find_map(|key| contexts.get(key)) else { return };
    // The tool would bring these with its first request, but the mirror now asks upstream before that.
    for (host, token) in inputs.routes.tokens(&inputs.run) {
        let upstreams = context.upstreams(ECOSYSTEM_NAME);
        upstreams.iter().for_each(|upstream| upstream.users.note_sent(&host, token.reveal()));
    }
    let mut lookup = preparing.lookup.clone();
    lookup.context = context;
    let needed = Needed::find(preparing, &lookup, &inputs, project.needs).map(Rc::new);
    let init = Init {
        setting: Setting { preparing, inputs: &inputs, build: OnceCell::new() },
        needed: needed.boxed_local().shared(),
        ahead: Mutex::default(),
    };

    let start_tool = async {
        let placements = tokio::select! {
            placements = init.placements() => placements,
            () = waiting.gone() => return Vec::new(),
        };
        let copies = Vec::from_iter(placements.iter().map(|placement| placement.copy.clone()));
        let own = Arc::clone(&inputs);
        let edit = blocking(move || {
            own.remove_unlocked_links();
            Ok(placing::place(&own, placements))
        });
        match edit.await {
            Ok(Some(edit)) => watch(preparing, edit, waiting).await,
            _ => drop(waiting),
        }
        copies
    };
    let fetch_rest = async {
        tokio::select! {
            () = init.fetch_the_rest() => {}
            _ = preparing.has_succeeded() => {}
        }
    };
    let (copies, ()) = tokio::join!(start_tool, fetch_rest);
    if preparing.has_succeeded().await {
        init.complete_the_store().await;
    } else {
        // A copy that is damaged but looks whole makes OpenTofu fail, and would do so every time.
        join_all(copies.iter().map(|copy| preparing.copies.heal(copy))).await;
    }
}

/// Runs the tool on an edited lock file, and keeps the edit only if a direct `init` would have made it.
async fn watch(preparing: &Preparing<'_>, edit: Edit, mut waiting: Waiting) {
    // An `init` runs no provider, so the hashes can be confirmed while it works.
    let confirm = join_all(edit.added.iter().map(|(copy, _)| preparing.copies.confirm_h1(copy)));
    let (has_succeeded, confirmed) = tokio::join!(waiting.watch(), confirm);
    let wrong = confirmed.into_iter().collect::<Result<()>>().err();
    let mut verdict = Verdict::default();
    if has_succeeded && wrong.is_none() {
        let (providers, platform) =
            (count(edit.added.len(), "provider"), platforms::of_this_machine());
        verdict.note =
            Some(format!("added the {platform} hash of {providers} to {LOCK_FILE}, as init does"));
    } else {
        let is_wrong = wrong.is_some();
        verdict.error =
            wrong.map(|error| format!("{error}; it has been dropped, so run init again"));
        if let Ok(Err(cause)) = blocking(move || Ok(edit.undo(is_wrong))).await {
            verdict.note =
                Some(format!("cannot take the added hashes out of {LOCK_FILE} again: {cause}"));
        }
    }
    waiting.conclude(verdict).await;
}

impl Init<'_> {
    async fn needed_in_time(&self) -> Rc<Needed> {
        let clock = &self.setting.preparing.mirror.clock;
        clock.within(MODULES_TIMEOUT, self.needed.clone()).await.unwrap_or_default()
    }

    /// Whether providers are put in place, and so whether the tool has to wait.
    fn links(&self) -> bool {
        self.setting.preparing.options.may_link && self.setting.inputs.arguments.installs_providers
    }

    /// Gets all locked providers ready at once, and chooses those to put in place.
    async fn placements(&self) -> Vec<Placement> {
        let InitInputs { locked, arguments, lock_text, .. } = self.setting.inputs;
        if !self.links() {
            return Vec::new();
        }
        let ready = stream::iter(locked).map(async |entry| (entry, self.get_ready(entry).await));
        let ready: Vec<_> = ready.buffer_unordered(PROVIDERS_AT_ONCE).collect().await;
        let placement = |entry: &Locked, copy: &Unpacked, fit| Placement {
            entry: entry.clone(),
            copy: copy.clone(),
            lacks_h1: fit == Fit::LacksH1,
        };
        let (mut placements, mut open) = (Vec::new(), Vec::new());
        for (entry, readiness) in &ready {
            match readiness {
                Readiness::Installed(copy) => {
                    placements.extend(copy.iter().map(|copy| placement(entry, copy, Fit::Locked)));
                }
                Readiness::Unpacked(copy, fit) => open.push((*entry, Some(copy), *fit)),
                Readiness::LeftToTool => open.push((*entry, None, Fit::Unknown)),
            }
        }
        if open.iter().all(|(.., fit)| *fit == Fit::Unknown) {
            return placements;
        }

        let needed = self.needed_in_time().await;
        open.retain(|(entry, ..)| needed.allows(entry));
        let case = |entry, fit| Case { fit, is_current: needed.agrees_with(entry) };
        let cases: Vec<Case> = open.iter().map(|&(entry, _, fit)| case(entry, fit)).collect();
        let is_for_this_platform = async || {
            let build = self.setting.build().await;
            build.is_some_and(|build| build.platform == platforms::of_this_machine())
        };
        let around = Circumstances {
            is_read_only: arguments.is_read_only,
            is_complete: needed.is_complete,
            changes_entries: locked.len() != needed.providers.len()
                || !locked.iter().all(|entry| needed.allows(entry))
                || ready.iter().any(|(_, state)| matches!(state, Readiness::Installed(None))),
            may_edit: lock_text.is_some()
                && cases.iter().any(|case| case.fit == Fit::LacksH1)
                && is_for_this_platform().await,
        };
        for (&(entry, copy, fit), is_chosen) in open.iter().zip(decide::choose(&cases, &around)) {
            placements.extend(copy.filter(|_| is_chosen).map(|copy| placement(entry, copy, fit)));
        }
        placements
    }

    /// The tool's own folder of this version, unless it has none, or only a link to a plugin cache.
    async fn is_installed(&self, entry: &Locked) -> bool {
        let place = self.setting.inputs.place_of(&entry.reference, &entry.version);
        tokio::fs::symlink_metadata(place).await.is_ok_and(|found| found.is_dir())
    }

    async fn get_ready(&self, entry: &Locked) -> Readiness {
        let (arguments, is_installed) =
            (&self.setting.inputs.arguments, self.is_installed(entry).await);
        let work = async {
            let wanted = match arguments.upgrades {
                true => self.needed_in_time().await.providers.get(&entry.address()).cloned(),
                false => Some(entry.reference.clone().into()),
            };
            let Some(wanted) = wanted else { return Ok(None) };
            let candidate = self.setting.candidate(&wanted).await?;
            let is_locked = candidate.artifact.version == entry.version;
            let is_due = !(is_locked && is_installed);
            self.ahead.lock().extend(is_due.then(|| candidate.clone()));
            let unpacked = match is_locked {
                true => self.setting.unpack(&candidate, entry, is_installed).await?,
                false => None,
            };
            if unpacked.is_none() && is_due {
                self.start(&candidate).await;
            }
            Ok(unpacked)
        };
        // The download starts on a guess, but the tool must not wait for one that is of no use.
        let proves_useless = async {
            if !is_installed {
                let needed = self.needed_in_time().await;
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
        let unpacked = unpacked.inspect_err(
            |error| tracing::info!(subject = %entry.reference, %error, "left to the tool"),
        );
        match unpacked.ok().flatten() {
            Some((copy, Fit::Locked)) if is_installed => Readiness::Installed(Some(copy)),
            Some((copy, fit)) => Readiness::Unpacked(copy, fit),
            None if is_installed => Readiness::Installed(None),
            None => Readiness::LeftToTool,
        }
    }

    /// Starts a download that the tool will join.
    async fn start(&self, Candidate { lookup, artifact, .. }: &Candidate) {
        let artifacts = &self.setting.preparing.mirror.artifacts;
        if !artifacts.is_held(lookup, artifact).await {
            artifacts.start(lookup, artifact);
        }
    }

    async fn fetch(&self, wanted: Wanted) {
        if let Ok(candidate) = self.setting.candidate(&wanted).await {
            self.start(&candidate).await;
            self.ahead.lock().push(candidate);
        }
    }

    async fn fetch_locked(&self) {
        let InitInputs { locked, arguments, .. } = self.setting.inputs;
        let due = locked.iter().filter(|_| arguments.installs_providers && !arguments.upgrades);
        let fetch = async |entry| {
            if !self.is_installed(entry).await {
                self.fetch(entry.reference.clone().into()).await;
            }
        };
        stream::iter(due).for_each_concurrent(PROVIDERS_AT_ONCE, fetch).await;
    }

    /// Fetches the modules, and the providers that [`Init::placements`] does not see to.
    async fn fetch_the_rest(&self) {
        let InitInputs { locked, arguments, has_modules, .. } = self.setting.inputs;
        if *has_modules && !arguments.upgrades {
            return self.fetch_locked().await;
        }
        let at_once = async {
            if !self.links() {
                self.fetch_locked().await;
            }
        };
        let (needed, ()) = tokio::join!(self.needed.clone(), at_once);
        let is_open = |address: &String| {
            let entry = locked.iter().find(|entry| entry.address() == *address);
            let is_seen_to = |entry| {
                !arguments.upgrades || (self.links() && needed.is_complete && needed.allows(entry))
            };
            arguments.installs_providers && !entry.is_some_and(is_seen_to)
        };
        let open = needed.providers.iter().filter(|(address, _)| is_open(address));
        let fetches = stream::iter(open)
            .for_each_concurrent(PROVIDERS_AT_ONCE, |(_, wanted)| self.fetch(wanted.clone()));
        // A module that could not be read may need any of the locked providers.
        let unexplained = async {
            if self.links() && !needed.is_complete {
                self.fetch_locked().await;
            }
        };
        tokio::join!(fetches, unexplained);
    }

    /// Waits for the downloads of the providers that the tool has installed. It may have taken them
    /// from a plugin cache, without asking, and the store must still have them for an offline run.
    async fn complete_the_store(&self) {
        let Setting { preparing, inputs, .. } = self.setting;
        let finish = async |Candidate { lookup, artifact, .. }: Candidate| {
            let name = &artifact.package.name;
            let place = inputs.place_at(name.scope(), &name.path, &artifact.version);
            let (artifacts, lookup) =
                (&preparing.mirror.artifacts, lookup.detached(MODULES_TIMEOUT));
            let is_installed = tokio::fs::try_exists(place).await.unwrap_or_default();
            if is_installed && !artifacts.is_held(&lookup, &artifact).await {
                let stored = async {
                    artifacts.open(&lookup, &artifact, None).await?.stored(|_, _| {}).await
                };
                tokio::select! {
                    _ = stored => {}
                    _ = self.setting.until_stalled(&artifact) => {}
                }
            }
        };
        let ahead = std::mem::take(&mut *self.ahead.lock());
        stream::iter(ahead).for_each_concurrent(PROVIDERS_AT_ONCE, finish).await;
    }
}
