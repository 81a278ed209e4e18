//! Finds the upstream that owns a repository, and reads that upstream's list of refs.

use std::sync::Arc;
use std::time::Duration;

use super::advertisement::{self, Advertisement};
use super::dependencies::Dependencies;
use super::held_refs::HeldRefs;
use super::remote::{Remote, users_parent};
use crate::base::{Error, Result, Secret, Time};
use crate::config::Role;
use crate::documents::Known;
use crate::registry::{Question, RefPolicy};
use crate::service::personal::{Fallback, SharedFailure, both_failed, warn_if_past_parent};
use crate::service::{Freshness, Lookup, Name, Package};
use crate::telemetry::Outcome;
use crate::upstream::git::CLONE_TIMEOUT;

/// How long a client waits for upstream's refs when older ones are held. A client does not name the
/// ref that it wants, so the mirror cannot notice that a stale answer lacks it, and ask again.
const STALE_TIMEOUT: Duration = Duration::from_secs(4);
/// A command has just started, so it needs extra time to connect to upstream.
const COMMAND_STALE_TIMEOUT: Duration = Duration::from_secs(6);
/// The user's git may have to run a helper, or ssh.
pub const USER_GIT_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(60);

/// The repository that a client or a command asks for.
#[derive(Clone)]
pub struct GitRequest {
    pub name: Name,
    /// For a request from a command: the URL that the user's git was given. An upstream that has no
    /// credential is then also tried with the user's own credentials.
    pub users_url: Option<Secret>,
}

/// A repository at the upstream that owns it.
#[derive(Clone)]
pub struct Found {
    pub package: Package,
    pub held: Arc<HeldRefs>,
    /// What upstream last listed, and when.
    pub advertised: Option<(Arc<Advertisement>, Time)>,
    /// Upstream was asked for `advertised` after the request had arrived.
    is_current: bool,
    /// Why `advertised` may be out of date.
    pub stale: Option<Error>,
    /// See [`GitRequest::users_url`].
    pub users_url: Option<Secret>,
}

impl Found {
    fn new(package: Package, held: Arc<HeldRefs>, stale: Option<Error>) -> Found {
        Found { package, held, advertised: None, is_current: false, stale, users_url: None }
    }

    /// What upstream has listed and when, if `held` has yet to take that in. A list that another
    /// replica has written since is not rolled back.
    pub fn newer_than(&self, held: &HeldRefs, now: Time) -> Option<&(Arc<Advertisement>, Time)> {
        self.advertised.as_ref().filter(|(advertised, checked)| {
            // Clocks cannot always tell: another replica's may be ahead.
            let was_held_before =
                || *checked == held.list.as_of || held.state() == self.held.state();
            let is_later = *checked > held.list.as_of
                || held.list.as_of > now + MAX_CLOCK_SKEW
                || (self.is_current && was_held_before());
            held.list.upstream != advertised.listing && (is_later || !held.exists())
        })
    }

    /// Tags may have moved before `on_change` was set to `accept`.
    pub fn has_changes_to_accept(&self, held: &HeldRefs) -> bool {
        let is_moved = |tag: &String| held.list.rerelease_of(tag).is_some();
        self.package.upstream.accepts_changes && held.list.pins.keys().any(is_moved)
    }

    pub fn remote<'a>(&'a self, deps: &'a Dependencies, lookup: &'a Lookup) -> Remote<'a> {
        let known = self.advertised.as_ref().map(|(advertised, _)| advertised);
        Remote {
            deps,
            lookup,
            package: &self.package,
            spelling: known.map_or(&self.package.name.spelling, |known| &known.spelling),
            token_as_password: known.is_some_and(|known| known.token_as_password),
            users_url: self.users_url.as_ref(),
        }
    }

    /// The same repository as the command's user reaches it, if they may.
    pub fn as_personal(&self) -> Option<Found> {
        let package = personal_package(&self.package, self.users_url.as_ref())?;
        Some(Found { package, ..self.clone() })
    }

    /// The other refs that upstream has last listed, by name.
    pub fn other_refs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.advertised.iter().flat_map(|(latest, _)| latest.other_refs.iter())
    }

    pub fn policy(&self, lookup: &Lookup) -> RefPolicy {
        let (context, package) = (Arc::clone(&lookup.context), self.package.clone());
        RefPolicy { context, package, other_names: self.other_names() }
    }

    /// The other names of the repository, which a rule may deny it under.
    pub fn other_names(&self) -> Vec<Package> {
        let listings = self.advertised.iter().map(|(latest, _)| &latest.listing);
        let paths =
            listings.chain([&self.held.list.upstream]).filter_map(|one| one.moved_to.as_ref());
        let name = &self.package.name;
        let names = paths.map(|path| Name::new(name.kind, name.scope.as_deref(), path));
        names.map(|name| Package { name, ..self.package.clone() }).collect()
    }
}

pub async fn find(
    deps: &Arc<Dependencies>,
    lookup: &Lookup,
    request: &GitRequest,
) -> Result<Found> {
    let minimum = if request.users_url.is_some() { COMMAND_STALE_TIMEOUT } else { STALE_TIMEOUT };
    let lookup = &lookup.with_stale_timeout(lookup.stale_timeout.max(minimum));
    let read = |allotted: Lookup, package: Package| {
        Box::pin(at_upstream(deps, lookup, allotted, package, request))
    };
    let owner = deps.hierarchy.walk(lookup, &request.name, Question::PACKAGE, read).await?;
    // Only a crash leaves a repository with packs, and so with an owner, but with no list of refs.
    let gone = || deps.documents.not_found(&request.name, "it is gone");
    let found = owner.found.ok_or_else(|| owner.stale.unwrap_or_else(gone))?;
    found.policy(lookup).admit(None)?;
    if let Some(error) = found.stale.as_ref().filter(|_| lookup.freshness != Freshness::AnyAge) {
        lookup.warn_serving_stale(&found.package.name, error);
    }
    Ok(Found { users_url: request.users_url.clone(), ..Arc::unwrap_or_clone(found) })
}

/// The same repository as a command's user reaches it. An upstream that has a credential of its own
/// is never asked as the user.
fn personal_package(shared: &Package, users_url: Option<&Secret>) -> Option<Package> {
    let upstream = &shared.upstream;
    let has_credential =
        (upstream.credential.is_some() && upstream.role != Role::Parent) || upstream.ssh.is_some();
    (users_url.is_some() && !has_credential && !upstream.is_personal)
        .then(|| Package { upstream: Arc::new(upstream.personal()), ..shared.clone() })
}

/// Reads a repository as the command's user, after its upstream has listed the refs for the mirror
/// but refused it the objects. Returns `None` if the user may not be tried.
pub async fn find_as_user(
    deps: &Arc<Dependencies>,
    lookup: &Lookup,
    shared: &Found,
) -> Result<Option<Found>> {
    let users_url = shared.users_url.as_ref();
    let Some(personal) = personal_package(&shared.package, users_url) else { return Ok(None) };
    let lookup = lookup.detached(CLONE_TIMEOUT).with_stale_timeout(USER_GIT_TIMEOUT);
    let found = read(deps, &lookup, &personal, users_url).await?.value.map(Arc::unwrap_or_clone);
    Ok(found.map(|found| Found { users_url: users_url.cloned(), ..found }))
}

/// Reads the repository at one upstream as the mirror, or failing that as the command's user.
async fn at_upstream(
    deps: &Arc<Dependencies>,
    lookup: &Lookup,
    allotted: Lookup,
    package: Package,
    request: &GitRequest,
) -> Result<Known<Found>> {
    let is_parent = package.upstream.role == Role::Parent;
    let Some(personal) = personal_package(&package, request.users_url.as_ref()) else {
        return read(deps, &allotted, &package, None).await;
    };
    let own_copy = deps.held(lookup, &personal).await?;
    let is_personal = own_copy.exists();
    let extended = lookup.with_stale_timeout(lookup.stale_timeout + USER_GIT_TIMEOUT);
    if users_parent(&package, request.users_url.as_ref()).is_some()
        && (is_personal || !deps.config.offline)
    {
        return read(deps, &extended, &personal, request.users_url.as_ref()).await;
    }
    let allotted = if is_personal { allotted.with_short_deadline() } else { allotted };
    let shared = read(deps, &allotted, &package, None).await;
    let (held, error) = match &shared {
        Ok(known) => (known.value.clone().filter(|found| found.held.exists()), known.stale.clone()),
        Err(error) => (None, Some(error.clone())),
    };
    // Of a shared and a personal copy, the one that was fetched later counts.
    let is_later =
        is_personal && held.as_ref().is_none_or(|held| own_copy.list.as_of > held.held.list.as_of);
    // The later requests of a clone ask no upstream, and use what its first request fetched.
    let is_follow_up = lookup.freshness == Freshness::AnyAge;
    let fallback = match (&error, &shared) {
        _ if deps.config.offline && !is_later => return shared,
        (None, _) if is_later && (is_follow_up || deps.config.offline) => Fallback::AskAsUser,
        (Some(error), _) => SharedFailure::of(error).fallback(is_parent, is_later),
        (None, Ok(known)) if known.absence.is_some() => {
            SharedFailure::absent(&lookup.context, &package, known.is_reserved)
                .fallback(is_parent, is_later)
        }
        (None, _) => return shared,
    };
    match fallback {
        Fallback::AskAsUser => {}
        // The user's git may always have another route, but a shared copy needs none.
        Fallback::AskByOtherRoute if held.is_none() => {}
        Fallback::AskByOtherRoute | Fallback::Fail => return shared,
        Fallback::UseHeld => {
            let found = Found::new(personal, own_copy, error.clone());
            return Ok(Known { stale: error, ..Known::of(Some(Arc::new(found))) });
        }
    }
    let own = read(deps, &extended, &personal, request.users_url.as_ref()).await;
    // git takes a web page for a repository without refs, which would hide the real failure.
    let is_page = |own: &Found| {
        own.advertised.as_ref().is_some_and(|(latest, _)| latest.listing.refs.ids.is_empty())
            && !is_personal
            && error.as_ref().is_some_and(|error| !error.needs_credential)
    };
    if own.as_ref().is_ok_and(|own| own.value.as_deref().is_some_and(is_page)) {
        return shared;
    }
    let is_better = |own: &Found| is_later || held.is_none() || own.stale.is_none();
    match (own, shared) {
        (Ok(own), _) if own.value.as_deref().is_some_and(is_better) => {
            if !deps.config.offline && !is_follow_up {
                warn_if_past_parent(&package);
            }
            Ok(own)
        }
        (Err(own), Err(error)) => Err(both_failed(&error, &own)
            .followed_by("under `exec --no-git`, git asks the host by itself")),
        (_, shared) => shared,
    }
}

/// A held repository counts as found, whatever its upstream says by now.
async fn read(
    deps: &Arc<Dependencies>,
    lookup: &Lookup,
    package: &Package,
    users_url: Option<&Secret>,
) -> Result<Known<Found>> {
    let held = deps.held(lookup, package).await?;
    let asking = if held.exists() { lookup.with_short_deadline() } else { lookup.clone() };
    let has_refs = !held.list.upstream.refs.ids.is_empty();
    let is_empty = |latest: &Advertisement| {
        latest.listing.refs.ids.is_empty() && latest.listing.denied.is_empty()
    };
    let known = match advertisement::read(deps, &asking, package, users_url).await {
        Err(error) if held.exists() && !error.code.is_policy() => {
            Known { stale: Some(error), ..Known::of(None) }
        }
        // A host that is being restored may list nothing, and a clone of that would succeed.
        Ok(known) if has_refs && known.value.as_deref().is_some_and(is_empty) => {
            let name = &package.name;
            let problem =
                format!("{name} has lost all its refs upstream; if that is right, purge it");
            Known { stale: Some(Error::upstream(problem)), ..Known::of(None) }
        }
        known => known?,
    };
    let advertised = known.value.clone().zip(known.checked).filter(|_| !deps.config.offline);
    if held.exists() && known.absence.is_some() && !deps.config.offline {
        lookup.trace.note_outcome(Outcome::Stale);
    }
    let is_there = held.exists() || advertised.is_some();
    let is_current = deps.config.cache.own_refs_ttl.is_zero()
        && lookup.freshness != Freshness::AnyAge
        && known.stale.is_none();
    let found =
        Found { advertised, is_current, ..Found::new(package.clone(), held, known.stale.clone()) };
    let (value, absence) = (is_there.then(|| Arc::new(found)), known.absence.clone());
    let mut known = Known { value, absence, ..known.part(|_| None) };
    known.unstored_absence = known.unstored_absence.filter(|_| !is_there);
    Ok(known)
}
