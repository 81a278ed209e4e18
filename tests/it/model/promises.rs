//! What the promises demand of a fleet: of each answer, and of each change to a stored copy.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::copies::{PinCopy, Place, Purged};
use super::world::REPLICAS;

/// The position of the bucket among the places, after the replicas' disks.
pub const BUCKET: usize = REPLICAS;
pub type Places = [Place; REPLICAS + 1];

/// How much of the bucket a replica can read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sight {
    All,
    /// Some keys fail, but the bucket does not count as down.
    SomeKeys,
    /// The replica may or may not take the bucket for down.
    Unsure,
    Nothing,
}

/// What a step is allowed to destroy.
#[derive(Clone, Copy, Default)]
pub struct Damage {
    /// The step itself is a fault of this place.
    pub place: Option<usize>,
    /// The operator has asked for files to go.
    pub evicts: bool,
    pub imports: bool,
}

/// The contents that a client may get. `None` stands for a refusal.
pub type Outcomes = BTreeSet<Option<String>>;

#[derive(Default)]
pub struct Promises {
    pub is_git: bool,
    pub places: Places,
    /// The content that upstream has for each release, even while it is down.
    pub offered: [Option<String>; 3],
    pub is_upstream_down: bool,
    /// The purges that each place must know of, whatever its records say.
    pub must_know: [[Purged; 3]; REPLICAS + 1],
    /// For each replica, the files that it has seen upstream replace or withdraw.
    pub seen_irreplaceable: [BTreeSet<String>; REPLICAS],
    /// The purges that there have been, even if all their records are lost.
    ever_purged: [Purged; 3],
    /// The pins that the bucket has had at some time.
    agreed: BTreeSet<(String, Timestamp)>,
    /// The files that some replica may take for irreplaceable.
    ever_irreplaceable: BTreeSet<String>,
}

fn files(pin: &PinCopy) -> impl Iterator<Item = &String> {
    pin.files.iter().flatten()
}

impl Promises {
    /// The purges of `release` that `place` knows of.
    pub fn purged(&self, place: usize, release: usize) -> Purged {
        self.places[place].releases[release].purged.or_later(self.must_know[place][release])
    }

    /// The pin at `place`, unless that place or the bucket knows it to be purged.
    pub fn live(&self, place: usize, release: usize) -> Option<&PinCopy> {
        let purged = self.purged(place, release).or_later(self.purged(BUCKET, release));
        self.places[place].releases[release].live(purged)
    }

    /// What an install on `replica` may come to. With one outcome in the set, the check is exact.
    pub fn outcomes(
        &self,
        replica: usize,
        release: usize,
        sight: Sight,
        refuses: bool,
    ) -> Outcomes {
        let (disk, bucket) = (&self.places[replica], &self.places[BUCKET]);
        let offered = self.offered[release].clone().filter(|_| !self.is_upstream_down);
        let serve = |pin: &PinCopy, reads_bucket: bool| {
            let is_there =
                |file| disk.files.contains(file) || reads_bucket && bucket.files.contains(file);
            // A repository is served from the packs of all its lists, or not at all.
            let lists = [disk, bucket].into_iter().take(if reads_bucket { 2 } else { 1 });
            let others = lists.flat_map(|place| &place.releases).flat_map(|held| &held.pins);
            let mut needed = others.filter(|_| self.is_git).chain([pin]);
            let is_held = needed.all(|pin| pin.files.is_some() && files(pin).all(is_there));
            let can_serve = is_held || offered.as_ref() == Some(&pin.content);
            [Some(pin.content.clone())].into_iter().chain((!can_serve).then_some(None))
        };
        let mut outcomes = Outcomes::new();
        let known = self.purged(replica, release);
        let purged = known.or_later(self.purged(BUCKET, release));
        // Where some keys fail, the record of a purge may or may not be among them.
        let purges = match sight {
            Sight::All => vec![purged],
            Sight::Nothing => vec![known],
            _ => vec![purged, known],
        };
        for purged in purges.iter().filter(|_| sight != Sight::All) {
            match disk.releases[release].live(*purged) {
                Some(own) => outcomes.extend(serve(own, false)),
                None if refuses || sight == Sight::SomeKeys => outcomes.extend([None]),
                None => outcomes.extend([offered.clone()]),
            }
        }
        if sight == Sight::Nothing {
            return outcomes;
        }
        for purged in purges {
            let own = disk.releases[release].live(purged);
            let shared = bucket.releases[release].live(purged);
            for pin in self.in_force(own, shared) {
                match pin {
                    Some(pin) => outcomes.extend(serve(pin, sight == Sight::All)),
                    None if bucket.releases[release].is_garbled && !self.is_git => {}
                    None => outcomes.extend([offered.clone()]),
                }
            }
            // Only a copy of the garbled record itself can stand in for it.
            let has_copy = own.is_some_and(|own| !own.is_unsent && !self.is_git);
            outcomes.extend((bucket.releases[release].is_garbled && !has_copy).then_some(None));
        }
        outcomes
    }

    /// Which of a replica's own pin and the bucket's may be in force.
    fn in_force<'a>(
        &self,
        own: Option<&'a PinCopy>,
        shared: Option<&'a PinCopy>,
    ) -> Vec<Option<&'a PinCopy>> {
        let Some(pin) = own else { return vec![shared] };
        let was_agreed = self.agreed.contains(&pin.id());
        let is_first =
            shared.is_none_or(|shared| pin.pinned < shared.pinned && (was_agreed || self.is_git));
        // After a lost reply, the replica does not know that the bucket had its pin.
        let is_unsure = pin.is_unsent && shared.is_some() && !self.is_git;
        match is_first {
            false => vec![shared],
            true if is_unsure => vec![own, shared],
            true => vec![own],
        }
    }

    /// Judges the change from the places as they were to `after`, and then remembers those.
    pub fn check(&mut self, after: Places, damage: Damage, is_capped: impl Fn(usize) -> bool) {
        let before = std::mem::replace(&mut self.places, after);
        let agreed_before = self.agreed.clone();
        self.note_pins(&before);
        for place in (0..=BUCKET).filter(|place| damage.place != Some(*place)) {
            for release in 0..3 {
                self.check_pin(&before, &agreed_before, (place, release), damage);
            }
            self.check_files(&before, place, damage, is_capped(place));
        }
    }

    fn note_pins(&mut self, before: &Places) {
        let bucket = &self.places[BUCKET];
        for (release, held) in bucket.releases.iter().enumerate() {
            self.ever_purged[release] = self.ever_purged[release].or_later(held.purged);
            self.agreed.extend(held.pins.iter().map(PinCopy::id));
            let copies = self.places.iter().chain(before);
            for pin in copies.flat_map(|place| &place.releases[release].pins) {
                if self.offered[release].as_ref() != Some(&pin.content) {
                    self.ever_irreplaceable.extend(files(pin).cloned());
                }
            }
        }
    }

    /// A pin comes only from upstream, another place or a bundle. It goes only by a purge or for an
    /// earlier pin, and it never loses a signature.
    fn check_pin(
        &self,
        before: &Places,
        agreed_before: &BTreeSet<(String, Timestamp)>,
        (place, release): (usize, usize),
        damage: Damage,
    ) {
        let known = (0..=BUCKET).map(|place| self.purged(place, release));
        let purged = known.fold(Purged::default(), Purged::or_later);
        let old = before[place].releases[release].live(purged);
        let new = self.places[place].releases[release].live(purged);
        let copies = || before.iter().flat_map(|place| &place.releases[release].pins);
        let at = format!("release {release} at place {place}: from {old:?} to {new:?}");
        if let Some(new) = new.filter(|_| place != BUCKET && !damage.imports) {
            let mut copies = before.iter().filter_map(|place| place.releases[release].live(purged));
            let is_copy =
                copies.any(|pin| pin.content == new.content) || self.agreed.contains(&new.id());
            let is_offered = self.offered[release].as_ref() == Some(&new.content);
            assert!(is_copy || is_offered, "a pin came from nowhere: {at}");
        }
        let Some(old) = old.filter(|old| !self.ever_purged[release].ends(old)) else { return };
        // While the bucket lacks the record of a purge, a purged pin can take this one's place.
        // Both are gone when the record comes back.
        let bucket_knew = before[BUCKET].releases[release].purged;
        if new.is_none() && copies().any(|pin| purged.ends(pin) && !bucket_knew.ends(pin)) {
            return;
        }
        let new = new.unwrap_or_else(|| panic!("a pin was lost: {at}"));
        if new.content == old.content {
            return assert!(new.signers.is_superset(&old.signers), "a signature was lost: {at}");
        }
        // An earlier pin wins if the bucket has had it, or gets it while it has lost the later one.
        let was_empty = before[BUCKET].releases[release].pins.is_empty();
        let has_won =
            agreed_before.contains(&new.id()) || was_empty && self.agreed.contains(&new.id());
        let is_first = new.pinned < old.pinned && (self.is_git || has_won);
        // The winner may have been in the bucket only for a moment within this step.
        let was_agreed = self.agreed.contains(&new.id())
            || !new.is_unsent && copies().any(|pin| pin.id() == new.id());
        let lost_a_race = old.is_unsent && was_agreed && !self.is_git;
        assert!(is_first || lost_a_race, "a pin was replaced: {at}");
        let has_alarm = self.places.iter().any(|place| place.releases[release].has_alarm);
        assert!(has_alarm || !lost_a_race, "served bytes changed in silence: {at}");
    }

    /// The bucket keeps the file of each pin. A disk gives up a last copy only for lack of space,
    /// and only after all its other files.
    fn check_files(&self, before: &Places, place: usize, damage: Damage, is_capped: bool) {
        let (now, bucket) = (&self.places[place], &self.places[BUCKET]);
        for pin in (0..3).filter_map(|release| self.live(place, release)) {
            let is_gone =
                |file: &&String| before[place].files.contains(*file) && !now.files.contains(*file);
            for file in files(pin).filter(is_gone).filter(|_| !damage.evicts) {
                assert!(place != BUCKET, "the bucket lost the file of {pin:?}");
                let is_last = pin.is_unsent
                    && !self.agreed.contains(&pin.id())
                    && !bucket.files.contains(file);
                if is_last || self.seen_irreplaceable[place].contains(file) {
                    let pinned =
                        (0..3).filter_map(|release| self.live(place, release)).flat_map(files);
                    let mut others = pinned.filter(|other| now.files.contains(*other));
                    let held = [&before[place], now].into_iter().flat_map(|disk| &disk.releases);
                    let unsent: Vec<_> = held
                        .flat_map(|held| &held.pins)
                        .filter(|pin| pin.is_unsent)
                        .flat_map(files)
                        .collect();
                    let spare = others.find(|other| {
                        !self.ever_irreplaceable.contains(*other) && !unsent.contains(other)
                    });
                    assert!(
                        is_capped && spare.is_none(),
                        "replica {place} dropped the last copy of {pin:?}, and kept {spare:?}"
                    );
                }
            }
        }
    }
}
