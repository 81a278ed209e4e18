//! Reads what the bucket and each replica's disk hold of the releases in a fleet's history.
//!
//! This follows `docs/store-format.md`, and shares no code with the mirror.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use bytes::Bytes;
use jiff::Timestamp;
use serde_json::Value;

use crate::support::files_under;
use crate::support::memory_bucket::Contents;

pub const NAME: &str = "gamma";
pub const VERSIONS: [&str; 3] = ["1.0.0", "1.1.0", "1.2.0"];

/// One copy of the pin of a release, or of a tag.
#[derive(Clone, Debug, PartialEq)]
pub struct PinCopy {
    /// The digest of upstream's archive, or the id of the tag.
    pub content: String,
    pub pinned: Timestamp,
    pub signers: BTreeSet<String>,
    /// The files that it is served from. `None` if a repository may lack the commit.
    pub files: Option<Vec<String>>,
    pub is_unsent: bool,
    /// When the repository was first fetched.
    created: Timestamp,
    after: Timestamp,
}

/// When a release was last purged, and when its whole repository was.
#[derive(Clone, Copy, Debug, Default)]
pub struct Purged {
    pub release: Timestamp,
    pub repository: Timestamp,
}

impl Purged {
    pub fn or_later(self, other: Purged) -> Purged {
        let repository = self.repository.max(other.repository);
        Purged { release: self.release.max(other.release), repository }
    }

    pub fn ends(self, pin: &PinCopy) -> bool {
        let ends = |purged, made| made <= purged && pin.after < purged;
        ends(self.release, pin.pinned) || ends(self.repository, pin.created)
    }
}

impl PinCopy {
    /// What all copies of one pin have in common.
    pub fn id(&self) -> (String, Timestamp) {
        (self.content.clone(), self.pinned)
    }
}

/// What one place holds of one release.
#[derive(Clone, Debug, Default)]
pub struct Held {
    /// Several lists of refs can each have a pin of the tag.
    pub pins: Vec<PinCopy>,
    pub purged: Purged,
    pub is_garbled: bool,
    pub has_alarm: bool,
}

impl Held {
    /// The earliest pin that no purge has ended.
    pub fn live(&self, purged: Purged) -> Option<&PinCopy> {
        self.pins.iter().filter(|pin| !purged.ends(pin)).min_by_key(|pin| pin.pinned)
    }
}

/// The bucket, or a replica's disk.
#[derive(Clone, Debug, Default)]
pub struct Place {
    /// In the order of [`VERSIONS`].
    pub releases: [Held; 3],
    /// The digests of the intact files.
    pub files: BTreeSet<String>,
    pub unsent: Vec<String>,
    pub has_marker: bool,
}

fn time(value: &Value) -> Timestamp {
    value.as_str().map(|text| text.parse().unwrap()).unwrap_or_default()
}

fn texts<'a>(values: impl IntoIterator<Item = &'a Value>) -> impl Iterator<Item = String> {
    values.into_iter().map(|value| value.as_str().unwrap().to_owned())
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

impl Place {
    pub fn of_bucket(bucket: &Contents) -> Place {
        let objects = bucket.objects.iter();
        let keys = objects.map(|(key, object)| (key.clone(), object.is_garbled)).collect();
        Place::of(&keys, |key| bucket.objects[key].bytes.clone())
    }

    pub fn of_disk(data_dir: &Path) -> Place {
        let Some(tier) = std::fs::read_dir(data_dir.join("tier")).unwrap().next() else {
            return Place::default();
        };
        let tier = tier.unwrap().path();
        let areas = ["alarms", "files", "pins", "purges", "refs", "unsent"];
        let paths = areas.into_iter().flat_map(|area| files_under(&tier.join(area)));
        let key = |path: &Path| path.strip_prefix(&tier).unwrap().to_str().unwrap().to_owned();
        let keys = paths.map(|path| (key(&path), false)).collect();
        Place::of(&keys, |key| std::fs::read(tier.join(key)).unwrap().into())
    }

    /// `keys` says of each key whether its object is garbled.
    fn of(keys: &BTreeMap<String, bool>, read: impl Fn(&str) -> Bytes) -> Place {
        let mut place = Place { has_marker: keys.contains_key("format.json"), ..Place::default() };
        let record =
            |key: &str| serde_json::from_slice::<Value>(&read(key)).unwrap()["record"].take();
        let mut lists = Vec::new();
        for (key, &is_garbled) in keys {
            let is_unsent = keys.contains_key(&format!("unsent/{key}"));
            let parts: Vec<&str> = key.split('/').collect();
            let release = VERSIONS.iter().position(|version| key.contains(&format!("{version}/")));
            let held = release.map(|release| &mut place.releases[release]);
            match (parts[0], held) {
                ("files", _) if !is_garbled => drop(place.files.insert(parts[2].to_owned())),
                ("unsent", _) => place.unsent.push(key.clone()),
                _ if !key.contains(NAME) => {}
                ("alarms", Some(held)) => held.has_alarm = true,
                ("pins", Some(held)) if is_garbled => held.is_garbled = true,
                ("refs", _) if is_garbled => {
                    place.releases.iter_mut().for_each(|held| held.is_garbled = true);
                }
                _ if is_garbled => {}
                ("pins", Some(held)) => held.pins.push(file_pin(&record(key), is_unsent)),
                ("purges", Some(held)) => held.purged.release = time(&record(key)["time"]),
                ("purges", None) if key.ends_with("/@/@.json") => {
                    let purge = record(key);
                    for (held, version) in place.releases.iter_mut().zip(VERSIONS) {
                        let release = time(&purge["revisions"][format!("v{version}")]);
                        held.purged = Purged { release, repository: time(&purge["time"]) };
                    }
                }
                ("refs", _) => lists.push((record(key), is_unsent)),
                _ => {}
            }
        }
        // A pin says which purge it follows, even if the record of that purge has been lost.
        for held in &mut place.releases {
            let follows = held.pins.iter().map(|pin| pin.after);
            held.purged.release = follows.fold(held.purged.release, Timestamp::max);
        }
        let is_replaced =
            |id: &Value| lists.iter().any(|(list, _)| items(&list["replaces"]).any(|it| it == id));
        for (list, is_unsent) in lists.iter().filter(|(list, _)| !is_replaced(&list["id"])) {
            for (held, version) in place.releases.iter_mut().zip(VERSIONS) {
                held.pins.extend(tag_pin(list, version, *is_unsent));
            }
        }
        place
    }
}

fn file_pin(pin: &Value, is_unsent: bool) -> PinCopy {
    let digest = pin["sha256"].as_str().unwrap();
    let offers = items(&pin["later"]).map(|later| &later["offer"]).chain([&pin["offer"]]);
    PinCopy {
        content: pin["source"].as_str().unwrap_or(digest).replace("sha256:", ""),
        pinned: time(&pin["pinned"]),
        signers: texts(offers.flat_map(|offer| items(&offer["evidence"]["signers"]))).collect(),
        files: Some(vec![digest.to_owned()]),
        is_unsent,
        created: Timestamp::MAX,
        after: time(&pin["after"]),
    }
}

fn tag_pin(record: &Value, version: &str, is_unsent: bool) -> Option<PinCopy> {
    let list = &record["list"];
    let pin = list["pins"].get(format!("v{version}"))?;
    let packs = texts(items(&list["packs"]).map(|pack| &pack["sha256"]));
    Some(PinCopy {
        content: pin["id"].as_str().unwrap().to_owned(),
        pinned: time(&pin["pinned"]),
        signers: BTreeSet::new(),
        files: (list["has_gaps"] == false).then(|| packs.collect()),
        is_unsent,
        created: time(&list["created"]),
        after: time(&record["after"]),
    })
}
