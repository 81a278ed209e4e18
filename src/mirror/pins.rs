//! Pins: the first verified bytes of a file stay in force, whatever upstream says later.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::policy::check_signature;
use super::{File, Listed, Lookup, Need, Offer};
use crate::base::blocking;
use crate::base::clock::Time;
use crate::base::error::{Code, Error, Result};
use crate::store::{PinName, Store};
use crate::verify::{Digest, Evidence};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pin {
    /// Of the file that is served.
    pub sha256: Digest,
    pub size: u64,
    pub h1: Option<String>,
    /// For a file that is built here: the commit or `sha256:` digest that it was built from.
    pub source: Option<String>,
    pub pinned: Time,
    /// The version's entry, so that it stays listed when upstream drops it.
    pub listed: Arc<Listed>,
    pub offer: Arc<Offer>,
}

impl Pin {
    /// What upstream offers in place of the pinned bytes, if it has changed them.
    pub fn contradiction(&self, offer: &Offer) -> Option<String> {
        match (offer.sha256, &offer.source) {
            (Some(digest), _) => (digest != self.sha256).then(|| format!("sha256:{digest}")),
            (None, Some(source)) => (Some(source) != self.source.as_ref()).then(|| source.clone()),
            (None, None) => offer
                .h1
                .first()
                .filter(|_| !offer.h1.iter().any(|h1| Some(h1) == self.h1.as_ref()))
                .cloned(),
        }
    }

    /// What the pin fixes.
    pub fn identity(&self) -> String {
        self.source.clone().unwrap_or_else(|| format!("sha256:{}", self.sha256))
    }

    pub async fn read(store: &Store, name: &PinName) -> Result<Option<Arc<Pin>>> {
        store.read(&name.key()).await.map_err(|error| {
            Error::store(format!(
                "cannot read the pin of {}:{}@{}: {error}; restore it from a backup, or forget it with `plugmirror purge`",
                name.kind.name(),
                name.package,
                name.version
            ))
        })
    }

    pub(super) fn weight(&self) -> usize {
        let evidence = self.offer.evidence.iter();
        let evidence = evidence.map(|one| {
            one.checksums.len()
                + one
                    .keys
                    .iter()
                    .map(|key| key.armor.len() + key.fields.text().len())
                    .sum::<usize>()
        });
        evidence.sum::<usize>()
            + self.listed.entry.text().len()
            + self.offer.details.text().len()
            + 1024
    }
}

/// What a client is told about a file.
pub struct Described {
    /// The pinned offer if there is one, else upstream's.
    pub offer: Arc<Offer>,
    pub pin: Option<Arc<Pin>>,
    /// What upstream says now, where that is known and acceptable.
    pub current: Option<Arc<Offer>>,
}

impl Described {
    pub fn sha256(&self) -> Option<Digest> {
        self.pin.as_ref().map(|pin| pin.sha256).or(self.offer.sha256)
    }
}

impl Lookup {
    /// What to tell a client about a file. Downloads nothing.
    pub async fn describe(&self, file: &File) -> Result<Described> {
        let pin = self.pin_of(file).await?;
        if self.is_offline() {
            let pin = pin.ok_or_else(|| self.absent(file, ""))?;
            return self.pinned(file, pin, None);
        }
        let lookup = if pin.is_some() { self.briefly().needing(Need::Usual) } else { self.clone() };
        let known = (file.package.name.protocol.offer)(&lookup, file).await;
        // A changed document makes the holdings be listed again, with other replicas' pins.
        let Some(pin) = self.pin_of(file).await? else {
            let known = known.map_err(|error| error.about(file))?;
            let reason = known.absence.clone().unwrap_or_default();
            let offer = known
                .certain()
                .map_err(|error| error.about(file))?
                .ok_or_else(|| self.absent(file, &reason))?;
            self.require_signature(file, &offer)?;
            return Ok(Described { current: Some(Arc::clone(&offer)), offer, pin: None });
        };
        let known = match known {
            Err(error) if error.code.is_policy() => return Err(error),
            known => known.inspect_err(|error| self.go_without(file, error)).ok(),
        };
        let is_newer = known.as_ref().is_some_and(|known| known.checked >= Some(pin.pinned));
        let current = known
            .and_then(|known| known.value)
            .filter(|offer| check_signature(&file.package, offer).is_ok());
        let Some(current) = current else { return self.pinned(file, pin, None) };
        match pin.contradiction(&current) {
            None => {
                self.pinned(file, self.renew_evidence(file, pin, &current).await, Some(current))
            }
            Some(_) if !is_newer => self.pinned(file, pin, None),
            Some(_) if self.overrules(file, &pin, &current) => {
                self.pinned(file, pin, Some(current))
            }
            Some(_) => {
                Ok(Described { offer: Arc::clone(&current), pin: None, current: Some(current) })
            }
        }
    }

    /// Whether upstream has changed the bytes and the pin stays in force. If so, raises the alert.
    pub fn overrules(&self, file: &File, pin: &Pin, offer: &Offer) -> bool {
        let is_binding = !file.package.upstream.accepts_changes || self.is_offline();
        pin.contradiction(offer)
            .filter(|_| is_binding)
            .map(|offered| self.raise_rerelease(file, pin, &offered))
            .is_some()
    }

    fn pinned(&self, file: &File, pin: Arc<Pin>, current: Option<Arc<Offer>>) -> Result<Described> {
        self.require_signature(file, &pin.offer)?;
        Ok(Described { offer: Arc::clone(&pin.offer), pin: Some(pin), current })
    }

    pub(super) fn require_signature(&self, file: &File, offer: &Offer) -> Result<()> {
        check_signature(&file.package, offer).map_err(|error| {
            self.shared().metrics.failed_verification(&file.package.upstream.name);
            error.about(file)
        })
    }

    /// Alerts once for each new set of bytes, and returns the refusal to serve them.
    pub(super) fn raise_rerelease(&self, file: &File, pin: &Pin, offered: &str) -> Error {
        let (shared, upstream) = (self.shared(), &file.package.upstream.name);
        let reason = format!("pinned {}, but {upstream} now offers {offered}", pin.identity());
        if shared.rereleases.record(
            self.now(),
            Code::Verification,
            file.to_string(),
            reason.clone(),
        ) {
            shared.metrics.rereleased(upstream);
            tracing::error!(subject = %file, upstream, expected = pin.identity(), actual = offered, "re-release: upstream changed a held version; the first bytes stay in force");
        }
        Error::verification(format!(
            "re-release refused: {reason}; if the new bytes are right, run `plugmirror purge {}`",
            file.reference()
        ))
    }

    /// Takes a signature where the pin had none that counts, and keys that still verify it.
    async fn renew_evidence(&self, file: &File, pin: Arc<Pin>, current: &Offer) -> Arc<Pin> {
        let Some(offered) =
            current.evidence.as_ref().filter(|evidence| !evidence.signers.is_empty())
        else {
            return pin;
        };
        let stands = check_signature(&file.package, &pin.offer).is_ok();
        let offer = match pin
            .offer
            .evidence
            .as_ref()
            .filter(|evidence| stands && !evidence.signers.is_empty())
        {
            None => Offer { location: None, modified: pin.offer.modified, ..current.clone() },
            Some(pinned) if pinned.has_same_keys(offered) => return pin,
            Some(pinned) => {
                let with_new_keys = Evidence { keys: offered.keys.clone(), ..pinned.clone() };
                let (subject, now) = (file.to_string(), self.now());
                let Ok(evidence) = blocking(move || with_new_keys.verified(&subject, now)).await
                else {
                    return pin;
                };
                Offer { evidence: Some(evidence), ..(*pin.offer).clone() }
            }
        };
        if check_signature(&file.package, &offer).is_err() {
            return pin;
        }
        let (shared, name) = (self.shared(), file.pin_name());
        let renewed = Pin { offer: Arc::new(offer), ..(*pin).clone() };
        // What is in memory may have been purged since, and must not come back.
        if Pin::read(&shared.store, &name)
            .await
            .is_ok_and(|stored| stored.is_some_and(|stored| stored.sha256 == pin.sha256))
        {
            let written = shared.store.commit(&name.key(), &renewed, None, true).await;
            written.map_or_else(|error| shared.store.note_failure(&error), drop);
            shared.memory.changed(&file.package.scope());
        }
        Arc::new(renewed)
    }
}
