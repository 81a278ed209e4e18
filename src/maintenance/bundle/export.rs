//! Writes a bundle.

use std::collections::{BTreeSet, HashSet};
use std::io::{self, BufWriter, Read, Write};
use std::sync::Arc;

use futures_util::StreamExt;
use tokio::runtime::Handle;
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::destinations::{describe_upstreams, shadowed_packages};
use super::format::{BundleHeader, FIRST_ENTRY, FORMAT, LAST_ENTRY, RunningDigest};
use super::listing::HeldElsewhere;
use super::summary::Summary;
use super::{omitted, refs};
use crate::archive::tar_header;
use crate::artifacts::Pin;
use crate::base::json::Json;
use crate::base::{Error, Result, blocking};
use crate::documents::stored::reseal_as_expired;
use crate::maintenance::{inventory, repositories};
use crate::mirror::Mirror;
use crate::registry::Bundled;
use crate::store::{Key, PinName, record};
use crate::verify::{Digest, Hasher};

/// Writes the pins in `names` and their files to `out`, except the files that the receiving store
/// already has according to `elsewhere`. The same pins give the same bytes.
pub async fn export<W: Write + Send + 'static>(
    mirror: &Arc<Mirror>,
    mut names: Vec<PinName>,
    elsewhere: HeldElsewhere,
    out: W,
) -> Result<(Summary, W)> {
    let mirror = Arc::clone(mirror);
    let runtime = Handle::current();
    blocking(move || {
        let store = &mirror.store;
        let mut summary = Summary::default();
        let mut ref_lists = Vec::new();
        let exported_repositories = repositories::of(&names);
        for name in names.iter().filter(|name| repositories::is_ref(name)) {
            summary.warn_if_denied(&mirror, name);
        }
        // A repository is exported whole, as its list of refs and its pins.
        names.retain(|name| !name.kind.is_repository());
        for repository in exported_repositories {
            let Some(list) = runtime.block_on(refs::to_export(&mirror, &repository))? else {
                let label = inventory::label(&mirror.config, &repository);
                summary.warn(format!("left out {label}: it was evicted"));
                continue;
            };
            names.extend(runtime.block_on(refs::pins(&mirror, &repository, &list))?);
            if !list.packs.is_empty() {
                ref_lists.push((refs::key(&repository), list));
            }
        }
        names.sort();
        names.dedup();
        let mut documents = BTreeSet::new();
        let mut writer = BundleWriter {
            tar: tar::Builder::new(BufWriter::with_capacity(1 << 20, out)),
            entries_digest: RunningDigest::default(),
        };
        let omitted = runtime.block_on(elsewhere.among(&mirror, &names))?;
        let header = header(&mirror, &names, &omitted);
        writer.add_record(FIRST_ENTRY, Json::of(&header).text().as_bytes())?;
        let omitted = BTreeSet::from_iter(omitted);
        let mut written = HashSet::new();
        let mut held_elsewhere = HashSet::new();
        let mut document_folders = BTreeSet::new();
        let mut pins = inventory::read_pins(store, names);
        while let Some((name, pin)) = runtime.block_on(pins.next()) {
            let pin = pin?;
            let label = || inventory::file_label(&mirror.config, &name);
            // The other side may have no parent to deny it.
            if let Some(denial) = runtime.block_on(inventory::parents_denial(&mirror, &name)) {
                summary.warn(format!("left out {}: {denial}", label()));
                continue;
            }
            // Documents may have changed, so they are exported even for a file held elsewhere.
            if omitted.contains(&name) {
                held_elsewhere.insert(pin.sha256);
                summary.already_held += 1;
            } else if let Some(body) = runtime.block_on(store.stream_file(pin.sha256))? {
                writer.add_record(name.key().as_str(), &record::seal(&pin)?)?;
                if written.insert(pin.sha256) {
                    let chunks = body.map(|chunk| chunk.map_err(io::Error::other));
                    let file = SyncIoBridge::new(StreamReader::new(chunks));
                    writer.add_file(&pin, file).map_err(|error| error.about(label()))?;
                }
                summary.count_file(&pin);
                summary.warn_if_denied(&mirror, &name);
            } else {
                summary.warn(format!("left out {}: its file was evicted", label()));
                continue;
            }
            let folder = |package: &str| Key::documents(&name.upstream, name.kind, package);
            match mirror.registry.protocol(name.kind).map(|protocol| protocol.bundled) {
                Ok(Bundled::All) => drop(document_folders.insert(folder(&name.package))),
                Ok(Bundled::Own(own)) => drop(documents.insert(folder(&name.package).record(own))),
                Ok(Bundled::Index(index)) => drop(documents.insert(folder("").record(index))),
                Ok(Bundled::Nothing) | Err(_) => {}
            }
        }
        for (key, list) in ref_lists {
            let is_covered = |digest| written.contains(digest) || held_elsewhere.contains(digest);
            if !list.packs.iter().all(|pack| is_covered(&pack.sha256)) {
                let message =
                    format!("the packs of {key} changed meanwhile; run the command again");
                return Err(Error::store(message));
            }
            writer.add_record(key.as_str(), &record::seal(&list)?)?;
        }
        for folder in document_folders {
            documents.extend(runtime.block_on(store.keys(&folder))?);
        }
        for key in documents {
            // The document is written as expired, without the time of its last refresh, so that
            // the bundle does not change with every refresh.
            let sealed = runtime.block_on(store.read_shared(&key))?;
            if let Some(document) = sealed.and_then(|sealed| reseal_as_expired(&key, &sealed).ok())
            {
                writer.add_record(key.as_str(), &document)?;
            }
        }
        writer.add_record(LAST_ENTRY, Json::of(&writer.entries_digest.end()).text().as_bytes())?;
        let buffered = writer.tar.into_inner().map_err(|cause| cannot_write(&cause))?;
        let mut out = buffered.into_inner().map_err(|cause| cannot_write(cause.error()))?;
        out.flush().map_err(|cause| cannot_write(&cause))?;
        Ok((summary, out))
    })
    .await
}

fn header(mirror: &Mirror, names: &[PinName], omitted: &[PinName]) -> BundleHeader {
    let recorded = omitted.iter().take(omitted::MAX_RECORDED);
    BundleHeader {
        plugmirror_bundle: FORMAT,
        context: mirror.config.named_context.clone(),
        upstreams: describe_upstreams(&mirror.config, names),
        shadowed: shadowed_packages(mirror, names),
        omitted: recorded.map(|name| name.key().to_string()).collect(),
    }
}

pub fn cannot_write(cause: &dyn std::fmt::Display) -> Error {
    Error::store(format!("cannot write the bundle: {cause}"))
}

struct BundleWriter<W: Write> {
    tar: tar::Builder<W>,
    entries_digest: RunningDigest,
}

impl<W: Write> BundleWriter<W> {
    fn append(&mut self, path: &str, size: u64, content: impl Read) -> Result<()> {
        let mut header = tar_header(tar::EntryType::Regular, 0o644, size);
        header.set_mtime(0);
        self.tar.append_data(&mut header, path, content).map_err(|cause| cannot_write(&cause))
    }

    fn add_record(&mut self, path: &str, bytes: &[u8]) -> Result<()> {
        self.entries_digest.add(path, Digest::of(bytes));
        self.append(path, bytes.len() as u64, bytes)
    }

    /// Adds a pin's file, and checks its digest on the way, so that damage is found before the
    /// bundle is carried across the air gap.
    fn add_file(&mut self, pin: &Pin, content: impl Read) -> Result<()> {
        let path = Key::file(pin.sha256);
        let mut hashing = HashingReader(content, Hasher::default());
        self.append(path.as_str(), pin.size, &mut hashing)?;
        self.entries_digest.add(path.as_str(), pin.sha256);
        match hashing.1.finish() {
            actual if actual == pin.sha256 => Ok(()),
            actual => Err(Error::store(format!(
                "its stored file is damaged: expected SHA-256 {}, found {actual}; run `plugmirror verify --repair`",
                pin.sha256
            ))),
        }
    }
}

struct HashingReader<R>(R, Hasher);

impl<R: Read> Read for HashingReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| self.1.update(&buffer[..read]))
    }
}
