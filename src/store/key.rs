//! Where each object lives. `docs/store-format.md` describes this layout; it must not change.

use std::fmt::{self, Write};

use crate::base::Kind;
use crate::verify::Digest;

/// File systems allow 255 bytes in a name; a longer segment continues in a subfolder.
const MAX_NAME_LEN: usize = 200;
const CONTINUES: char = '=';

/// The path of an object, or of a folder of them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(String);

/// A pinned file, as its key spells it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PinName {
    pub upstream: String,
    pub kind: Kind,
    pub package: String,
    pub version: String,
    pub variant: String,
}

impl Key {
    /// A key that is a constant, or that a listing returned.
    pub fn raw(path: impl Into<String>) -> Key {
        Key(path.into())
    }

    pub fn file(digest: Digest) -> Key {
        let hex = digest.to_string();
        Key(format!("files/{hex:.2}/{hex}"))
    }

    /// The marker that spares a pin's file from eviction.
    pub fn kept(digest: Digest, pin: &Key) -> Key {
        Key::marker("kept", digest, pin)
    }

    /// The marker that says that upstream no longer has a pin's file.
    pub fn irreplaceable(digest: Digest, pin: &Key) -> Key {
        Key::marker("irreplaceable", digest, pin)
    }

    /// The marker that says that a file was evicted although the store may have no cap.
    pub fn evicted(digest: Digest) -> Key {
        Key(format!("evicted/{digest}"))
    }

    fn marker(area: &str, digest: Digest, pin: &Key) -> Key {
        Key(format!("{area}/{digest}.{:.16}", Digest::of(&pin.0)))
    }

    /// The folder that the object is in.
    pub fn parent(&self) -> Key {
        Key::raw(self.0.rsplit_once('/').map_or("", |(folder, _)| folder))
    }

    /// The folder of the markers for an upstream's packages that were imported without a signature.
    pub fn unsigned(upstream: &str) -> Key {
        Key::raw("unsigned").join(upstream)
    }

    /// The folder of an upstream's documents about a package. With an empty `package`, it is the
    /// folder of the documents about the upstream as a whole.
    pub fn documents(upstream: &str, kind: Kind, package: &str) -> Key {
        Key::raw("documents").join(upstream).join(kind.name()).join(package)
    }

    pub fn alarms() -> Key {
        Key::raw("alarms")
    }

    /// The folder of a package's pins; with `""`, of every package of this kind.
    pub fn pins(upstream: &str, kind: Kind, package: &str) -> Key {
        let all = Key::raw("pins").join(upstream).join(kind.name());
        if package.is_empty() { all } else { all.join(package) }
    }

    /// Appends any text as one segment, reversibly and safely for every file system.
    pub fn join(mut self, segment: &str) -> Key {
        self.0.push('/');
        if segment.is_empty() {
            self.0.push('@');
        }
        let mut name_start = self.0.len();
        for byte in segment.bytes() {
            if self.0.len() - name_start >= MAX_NAME_LEN {
                self.0.extend([CONTINUES, '/']);
                name_start = self.0.len();
            }
            match byte {
                b'/' => self.0.push(','),
                b'.' if self.0.len() > name_start => self.0.push('.'),
                // Capitals are escaped too, for file systems that ignore case.
                b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'+' => self.0.push(byte.into()),
                _ => drop(write!(self.0, "%{byte:02X}")),
            }
        }
        self
    }

    /// The key of the note which says that the bucket does not have this record yet.
    pub fn unsent(&self) -> Key {
        Key(format!("unsent/{self}"))
    }

    pub fn record(self, name: &str) -> Key {
        Key(self.join(name).0 + ".json")
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The digest in the key of a file, or of a marker for it.
    pub fn digest(&self) -> Option<Digest> {
        Digest::parse(self.0.rsplit('/').next()?.split('.').next()?)
    }

    /// The text that each segment of a record's key stands for.
    pub fn segments(&self) -> Option<Vec<String>> {
        let whole = self.0.strip_suffix(".json")?.replace(&format!("{CONTINUES}/"), "");
        let decode = |segment: &str| {
            let segment = if segment == "@" { String::new() } else { segment.replace(',', "/") };
            Some(percent_encoding::percent_decode_str(&segment).decode_utf8().ok()?.into_owned())
        };
        whole.split('/').map(decode).collect()
    }

    /// `None` unless this is the key of a pin of one of `kinds`.
    pub fn pin_name(&self, kinds: &[Kind]) -> Option<PinName> {
        self.name_in("pins", kinds)
    }

    /// The pin that the alarm at this key belongs to.
    pub fn alarm_name(&self, kinds: &[Kind]) -> Option<PinName> {
        self.name_in("alarms", kinds)
    }

    /// The pin or repository whose purges are recorded at this key.
    pub fn purge_name(&self, kinds: &[Kind]) -> Option<PinName> {
        self.name_in("purges", kinds)
    }

    /// The repository whose list of refs this is. Its version and variant are empty.
    pub fn repository_name(&self, kinds: &[Kind]) -> Option<PinName> {
        let [area, upstream, kind, package, _] = self.segments()?.try_into().ok()?;
        let kind =
            Kind::named(kinds, &kind).filter(|kind| kind.is_repository() && area == "refs")?;
        Some(PinName { upstream, kind, package, version: String::new(), variant: String::new() })
    }

    fn name_in(&self, wanted: &str, kinds: &[Kind]) -> Option<PinName> {
        let [area, upstream, kind, package, version, variant] = self.segments()?.try_into().ok()?;
        let kind = Kind::named(kinds, &kind)?;
        (area == wanted).then_some(PinName { upstream, kind, package, version, variant })
    }
}

impl PinName {
    pub fn key(&self) -> Key {
        self.version_folder().record(&self.variant)
    }

    /// The folder with the pins of all platforms of this version.
    pub fn version_folder(&self) -> Key {
        self.version_in(Key::raw("pins"))
    }

    /// Another pin of the same package.
    pub fn beside(&self, version: &str, variant: &str) -> PinName {
        PinName { version: version.to_owned(), variant: variant.to_owned(), ..self.clone() }
    }

    /// The folder with the list of refs, if the package is a repository.
    pub fn refs_folder(&self) -> Key {
        self.package_in(Key::raw("refs"))
    }

    /// The folders with the alarms and the `served` markers of the whole package.
    pub fn side_record_folders(&self) -> [Key; 2] {
        [Key::alarms(), Key::raw("served")].map(|area| self.package_in(area))
    }

    pub fn alarm_key(&self) -> Key {
        self.version_in(Key::alarms()).record(&self.variant)
    }

    pub fn purge_key(&self) -> Key {
        self.version_in(Key::raw("purges")).record(&self.variant)
    }

    /// The folder with a marker for each context that has been served this pin.
    pub fn served_folder(&self) -> Key {
        self.version_in(Key::raw("served")).join(&self.variant)
    }

    fn version_in(&self, area: Key) -> Key {
        self.package_in(area).join(&self.version)
    }

    fn package_in(&self, area: Key) -> Key {
        area.join(&self.upstream).join(self.kind.name()).join(&self.package)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}
