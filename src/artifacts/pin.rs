//! A pin records the first verified bytes of an artifact, and the evidence for them.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::offer::Offer;
use crate::base::{Error, Result, Time, is_file_name};
use crate::service::VersionEntry;
use crate::store::{PinName, Purge};
use crate::verify::{Digest, Evidence};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pin {
    /// The digest of the file that is served.
    pub sha256: Digest,
    pub size: u64,
    pub h1: Option<String>,
    /// In a bucket: a checksum for each [block](crate::verify::blocks) of a file that has several.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub crc32: Vec<u32>,
    /// For a file that the mirror builds: the commit or `sha256:` digest of its source.
    pub source: Option<String>,
    pub pinned: Time,
    /// The time of the purge or replacement that this pin follows. It ends the pins before it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub after: Option<Time>,
    /// The version's entry in upstream's list, if the artifact came from one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub listed: Option<Arc<VersionEntry>>,
    /// What upstream said of the file when it was pinned. This never changes.
    pub offer: Arc<Offer>,
    /// What upstream has added since, such as a signature by a new key. The oldest comes first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub later: Vec<LaterOffer>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LaterOffer {
    pub added: Time,
    pub offer: Arc<Offer>,
}

pub const MAX_LATER_OFFERS: usize = 16;

impl Pin {
    pub fn new(sha256: Digest, size: u64, offer: Offer, pinned: Time) -> Pin {
        let offer = Arc::new(Offer { location: None, ..offer });
        Pin {
            sha256,
            size,
            h1: None,
            crc32: Vec::new(),
            source: None,
            pinned,
            after: None,
            listed: None,
            offer,
            later: Vec::new(),
        }
    }

    /// Whether a purge or a replacement at `time` has made this pin void.
    pub fn is_ended_by(&self, time: Option<Time>) -> bool {
        Purge::ends(time, self.pinned, self.after)
    }

    /// The earliest time that ends this pin.
    pub fn end_time(&self) -> Time {
        self.after.map_or(self.pinned, |after| self.pinned.max(after + Duration::from_millis(1)))
    }

    /// What must never change: the source of a built file, or else the file's own digest.
    pub fn identity(&self) -> String {
        self.source.clone().unwrap_or_else(|| format!("sha256:{}", self.sha256))
    }

    /// What upstream offers in place of the pinned bytes, if it has changed them.
    pub fn contradiction(&self, offer: &Offer) -> Option<String> {
        match (offer.sha256, &offer.source) {
            (Some(digest), _) => (digest != self.sha256).then(|| format!("sha256:{digest}")),
            (None, Some(source)) => (!self.agrees_with_source(source)).then(|| source.clone()),
            (None, None) => {
                let has_ours = offer.h1.iter().any(|h1| Some(h1) == self.h1.as_ref());
                offer.h1.first().filter(|_| !has_ours).cloned()
            }
        }
    }

    /// Whether `named` can be what the file was built from. One source has several names: a commit
    /// also goes by the id of an annotated tag, and an archive by its digest in any algorithm.
    fn agrees_with_source(&self, named: &str) -> bool {
        let algorithm =
            |name: &str| name.split_once(':').map(|(algorithm, _)| algorithm.to_owned());
        let own = self.source.as_deref();
        let first = self.offer.source.as_deref();
        match algorithm(named).as_deref() {
            None => own == Some(named) || first == Some(named),
            Some("sha256") => own == Some(named),
            // Digests by different algorithms cannot be compared. A download would show a change.
            Some(_) => {
                let comparable = first.filter(|first| algorithm(first) == algorithm(named));
                own.and_then(algorithm).is_some() && comparable.is_none_or(|first| first == named)
            }
        }
    }

    /// Every offer that vouches for the pinned bytes, the newest first.
    pub fn offers(&self) -> impl Iterator<Item = &Arc<Offer>> {
        self.later.iter().rev().map(|later| &later.offer).chain([&self.offer])
    }

    pub fn newest_offer(&self) -> &Arc<Offer> {
        self.later.last().map_or(&self.offer, |later| &later.offer)
    }

    /// The fingerprints of the keys that have signed for the pinned bytes, the newest first.
    pub fn signers(&self) -> Vec<String> {
        let mut seen = HashSet::new();
        let signers = self.offers().flat_map(|offer| offer.signers());
        signers.filter(|signer| seen.insert(*signer)).cloned().collect()
    }

    /// Whether the pin is what it claims to be: each checksum file and signature vouches for its
    /// digest. A signature is judged as of the day it was recorded. Blocks.
    pub fn check(&self, name: &PinName, now: Time) -> Result<()> {
        if self.listed.as_ref().is_some_and(|entry| entry.version != name.version) {
            return Err(Error::verification("its record does not match its name"));
        }
        if self.later.len() > MAX_LATER_OFFERS {
            return Err(Error::verification("its record has too many offers"));
        }
        self.check_offer(&self.offer, self.pinned.min(now))?;
        self.later.iter().try_for_each(|later| self.check_offer(&later.offer, later.added.min(now)))
    }

    fn check_offer(&self, offer: &Offer, recorded: Time) -> Result<()> {
        if !is_file_name(&offer.filename) {
            return Err(Error::verification("its record does not match its name"));
        }
        if let Some(offered) = self.contradiction(offer) {
            return Err(Error::verification(format!(
                "checksum mismatch: expected {offered}, but the pin has {}",
                self.identity()
            )));
        }
        let Some(evidence) = &offer.evidence else { return Ok(()) };
        evidence.digest_of(&offer.filename, Some(self.sha256))?;
        let verified = evidence.clone().verified(&offer.filename, recorded)?;
        let unproven = evidence.signers.iter().find(|signer| !verified.signers.contains(signer));
        let Some(signer) = unproven else { return Ok(()) };
        let problem = format!("bad signature: it claims to be signed by {signer}, but is not");
        Err(Error::verification(problem))
    }

    /// Roughly how many bytes the pin takes in memory.
    pub(super) fn weight(&self) -> usize {
        let evidence = self.offers().flat_map(|offer| &offer.evidence).map(Evidence::size);
        let details = self.offers().map(|offer| offer.details.text().len());
        let listed = self.listed.as_ref().map_or(0, |entry| entry.fields.text().len());
        evidence.chain(details).sum::<usize>() + listed + self.crc32.len() * 4 + 1024
    }
}
