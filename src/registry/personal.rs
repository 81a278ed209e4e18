//! Finds a name's owner for a command, which may also reach an upstream as its user.
//!
//! One upstream then has two sides: the shared side, which the mirror reaches by itself, and the
//! personal side, which is stored apart. A version comes from the shared side wherever that side
//! has it, so a public package stays shared though the user has a token.

use parking_lot::Mutex;

use super::hierarchy::{Owner, Question};
use super::protocol::Protocol;
use super::service::Registry;
use super::version_list::VersionList;
use crate::base::{Error, Result};
use crate::config::Role;
use crate::documents::Known;
use crate::service::personal::{
    Fallback, SharedFailure, both_failed, pin_counts, warn_if_past_parent,
};
use crate::service::{Freshness, Lookup, Name, Package};

pub type Side = Owner<VersionList>;

pub struct Sides {
    /// The side that answers for the name as a whole.
    pub main: Side,
    pub other: Option<Side>,
    /// How a personal pin ranks against what the shared side has.
    personal_pin: Precedence,
}

/// Why a side may supply a version, from the weakest reason to the strongest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Precedence {
    None,
    Personal,
    ListedShared,
    PinnedPersonal,
    PinnedShared,
    Redirected,
}

impl Sides {
    /// Whether this version comes from the other side.
    pub fn is_from_other(&self, version: &str) -> bool {
        let precedence = |side: &Side| {
            let is_listed = side.found.as_ref().is_some_and(|list| list.find(version).is_some());
            match (side.package.upstream.is_personal, side.pinned.contains_key(version), is_listed)
            {
                (_, false, false) => Precedence::None,
                (true, false, true) => Precedence::Personal,
                (true, true, _) => self.personal_pin,
                (false, false, true) => Precedence::ListedShared,
                (false, true, _) => Precedence::PinnedShared,
            }
        };
        self.other.as_ref().is_some_and(|other| precedence(other) > precedence(&self.main))
    }

    pub fn of_version(self, version: &str) -> Side {
        let is_from_other = self.is_from_other(version);
        self.other.filter(|_| is_from_other).unwrap_or(self.main)
    }
}

/// The personal side of the upstream that a walk has asked last, and whether it is the main one.
type PersonalSide = Option<(Side, bool)>;

impl Registry {
    /// The first upstream that has the name, with its list of versions.
    pub(super) async fn sides(&self, lookup: &Lookup, name: &Name) -> Result<Sides> {
        let protocol = self.protocol(name.kind)?;
        let latest = &Mutex::new(PersonalSide::None);
        let read = |allotted: Lookup, package: Package| async move {
            let (known, personal) = match package.personal() {
                None => (protocol.read_versions(&self.documents, &allotted, &package).await, None),
                Some(own) => {
                    let sides = BothSides { registry: self, protocol, package, own, allotted };
                    Box::pin(sides.read(lookup)).await?
                }
            };
            *latest.lock() = personal;
            known
        };
        let shared = self.hierarchy.walk(lookup, name, Question::PACKAGE, read).await?;
        let is_offline = self.config.offline;
        let is_redirected = shared.package.is_redirected();
        let personal_pin = match (pin_counts(&shared.package, is_offline), is_redirected) {
            (true, true) => Precedence::Redirected,
            (true, false) => Precedence::PinnedPersonal,
            (false, _) => Precedence::Personal,
        };
        let personal = latest.lock().take();
        let (main, other) = match personal {
            Some((own, true)) if is_redirected && !is_offline => (own, None),
            Some((own, true)) => (own, Some(Side { found: None, ..shared })),
            Some((own, false)) => (shared, Some(own)),
            None => (shared, None),
        };
        Ok(Sides { main, other, personal_pin })
    }
}

type ListResult = Result<Known<VersionList>>;

/// One upstream that a walk has reached, and that the user can reach too.
struct BothSides<'a> {
    registry: &'a Registry,
    protocol: &'static Protocol,
    /// The name on the shared side.
    package: Package,
    /// The name on the personal side.
    own: Package,
    /// The lookup with the deadline that the walk gives this upstream.
    allotted: Lookup,
}

impl BothSides<'_> {
    fn bypasses_upstream(&self) -> bool {
        let shared = &self.package.upstream;
        shared.role == Role::Parent || self.own.upstream.url != shared.url
    }

    /// Returns the upstream's answer for the walk, and the personal side if that has anything.
    async fn read(&self, whole: &Lookup) -> Result<(ListResult, PersonalSide)> {
        let BothSides { package, own, allotted, .. } = self;
        let pins = self.registry.pins();
        let pinned = pins.variants(whole, own).await?;
        // Shared pins cut the deadline to 2 s. Restore it if the user's `host` block points
        // elsewhere, unless there are personal pins to fall back on.
        let lookup = match (pinned.is_empty(), allotted.has_short_deadline()) {
            (false, _) if whole.freshness != Freshness::Recheck => whole.with_short_deadline(),
            (_, true) if package.is_redirected() => whole.clone(),
            _ => allotted.clone(),
        };
        let (shared, personal) = self.ask(&lookup).await;
        let known = personal.as_ref().and_then(|reading| reading.as_ref().ok());
        let listed = known.and_then(|known| known.value.clone());
        let stale = personal.as_ref().and_then(|reading| match reading {
            Ok(known) => known.stale.clone(),
            Err(error) => Some(error.clone()),
        });
        // The user's set-up may lead to a parent, whose refusal ends even what is pinned.
        if let Some(refusal) = stale.as_ref().filter(|error| error.code.is_policy()) {
            return Ok((Err(refusal.clone()), None));
        }
        let has_pins = !pinned.is_empty();
        let fallback = shared.as_ref().and_then(|it| self.fallback(it, has_pins));
        let may_supply = matches!(fallback, None | Some(Fallback::UseHeld | Fallback::AskAsUser));
        if may_supply && (has_pins || listed.is_some()) {
            let side = Side { package: own.clone(), found: listed.clone(), stale, pinned };
            return Ok(match shared {
                Some(Ok(known)) if known.value.is_some() => (Ok(known), Some((side, false))),
                _ => (Ok(Known::of(Some(listed.unwrap_or_default()))), Some((side, true))),
            });
        }
        let reading = match (shared, personal) {
            (Some(Err(shared)), Some(Err(own))) if !shared.code.is_policy() => {
                Err(both_failed(&shared, &own))
            }
            // Only the user can see whether a private registry has the name.
            (Some(Err(shared)), Some(own)) if shared.needs_credential => own,
            (Some(Ok(shared)), Some(Err(own))) if shared.value.is_none() => Err(own),
            (Some(shared), _) => shared,
            // The absence becomes an error, so that the log names it when the walk serves pins.
            (None, Some(Ok(_))) if !pins.variants(whole, package).await?.is_empty() => {
                Err(Error::not_found(format!("{} does not have it", own.upstream.url)))
            }
            (None, own) => own.unwrap_or_else(|| Ok(Known::of(None))),
        };
        Ok((reading, None))
    }

    /// The fallback after the shared side has failed. `None` means that it gave a current list.
    fn fallback(&self, shared: &ListResult, has_personal_copy: bool) -> Option<Fallback> {
        let BothSides { package, allotted, .. } = self;
        let failure = match shared {
            Err(error) | Ok(Known { stale: Some(error), .. }) => SharedFailure::of(error),
            Ok(Known { value: Some(_), .. }) => return None,
            Ok(known) => SharedFailure::absent(&allotted.context, package, known.is_reserved),
        };
        Some(failure.fallback(self.bypasses_upstream(), has_personal_copy))
    }

    /// Reads the shared list and the personal list. A list that need not be read is `None`.
    async fn ask(&self, lookup: &Lookup) -> (Option<ListResult>, Option<ListResult>) {
        let BothSides { registry: Registry { documents, config, .. }, package, own, .. } = self;
        let shared = self.protocol.read_versions(documents, &self.allotted, package);
        let personal = self.protocol.read_versions(documents, lookup, own);
        if config.offline {
            return (Some(shared.await), Some(personal.await));
        }
        if package.is_redirected() {
            return (None, Some(personal.await));
        }
        let is_other_server = own.upstream.url != package.upstream.url;
        let may_differ = async || {
            is_other_server
                || !matches!(lookup.wait_for(own.upstream.users.token.get()).await, Some(Ok(None)))
        };
        // A registry may show a user more versions than it shows to all, so both are asked.
        if !self.bypasses_upstream() {
            let personal = async { if may_differ().await { Some(personal.await) } else { None } };
            let (shared, personal) = tokio::join!(shared, personal);
            return (Some(shared), personal);
        }
        let shared = shared.await;
        if self.fallback(&shared, false) != Some(Fallback::AskAsUser) || !may_differ().await {
            return (Some(shared), None);
        }
        let personal = personal.await;
        if personal.as_ref().is_ok_and(|known| known.value.is_some()) {
            warn_if_past_parent(package);
        }
        (Some(shared), Some(personal))
    }
}
