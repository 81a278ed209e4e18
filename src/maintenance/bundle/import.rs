//! Imports a bundle in two phases. Each file goes into the store as it verifies, where no pin
//! refers to it yet. The pins wait in a spool file until the whole bundle has been checked.

use std::collections::{HashMap, HashSet, VecDeque};
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::adopt::{conflict, create_pin};
use super::destinations::Destinations;
use super::format::{
    BundleHeader, BundleTrailer, FIRST_ENTRY, FORMAT, FormatNumber, LAST_ENTRY, RunningDigest,
};
use super::summary::{ListedFile, Summary};
use super::{omitted, refs};
use crate::archive::TarReader;
use crate::artifacts::evidence::has_new_evidence;
use crate::artifacts::{Pin, Signing, check_signature, too_large};
use crate::base::{Error, Kind, Result, blocking, json, printable};
use crate::config::PERSONAL_SUFFIX;
use crate::documents::stored::{is_later, reseal_as_expired};
use crate::git::ref_list::RefList;
use crate::maintenance::gc;
use crate::maintenance::inventory::{self, MAX_CONCURRENT_READS};
use crate::mirror::Mirror;
use crate::registry::any_admits;
use crate::store::{Key, PinName, record};
use crate::verify::{Digest, GrowingFile};

const MAX_CONCURRENT_WRITES: usize = 4;

/// Imports all of a bundle, or nothing if it is damaged. An existing pin always stays.
pub async fn import(mirror: &Arc<Mirror>, source: impl Read + Send + 'static) -> Result<Summary> {
    let mirror = Arc::clone(mirror);
    blocking(move || {
        let mut import = Import::new(mirror, None)?;
        let read = import.read(source);
        if let Err(error) = read.and(import.wait_for_files(0)) {
            import.roll_back();
            return Err(error.about("nothing was imported"));
        }
        import.commit()
    })
    .await
}

/// Checks a bundle as an import does, and lists its files. Nothing is written to the store.
pub async fn dry_run_import(
    mirror: &Arc<Mirror>,
    source: impl Read + Send + 'static,
) -> Result<(Summary, Vec<ListedFile>)> {
    let mirror = Arc::clone(mirror);
    blocking(move || {
        let mut import = Import::new(mirror, Some(Vec::new()))?;
        import.read(source)?;
        Ok((import.summary, import.dry_run.unwrap_or_default()))
    })
    .await
}

struct Import {
    mirror: Arc<Mirror>,
    runtime: Handle,
    header: BundleHeader,
    destinations: Destinations,
    /// The records to write: for each, a line with its size and key, then its bytes.
    pending_records: BufWriter<File>,
    /// The files that the pins read so far refer to.
    files: HashMap<Digest, ExpectedFile>,
    writes: VecDeque<JoinHandle<Result<()>>>,
    /// What this import has put into the store.
    added: HashSet<Key>,
    summary: Summary,
    /// In a dry run, the pins read so far.
    dry_run: Option<Vec<ListedFile>>,
}

struct ExpectedFile {
    size: u64,
    is_wanted: bool,
    is_received: bool,
}

fn damaged(why: impl std::fmt::Display) -> Error {
    Error::verification(format!("the bundle is damaged or cut short: {why}"))
}

fn spool_failure(cause: io::Error) -> Error {
    Error::store(format!("cannot spool the bundle: {cause}; check the free space in `data_dir`"))
}

impl Import {
    fn new(mirror: Arc<Mirror>, dry_run: Option<Vec<ListedFile>>) -> Result<Import> {
        Ok(Import {
            pending_records: BufWriter::new(mirror.store.spool()?),
            header: BundleHeader::default(),
            destinations: Destinations::default(),
            files: HashMap::new(),
            writes: VecDeque::new(),
            added: HashSet::new(),
            summary: Summary::default(),
            runtime: Handle::current(),
            mirror,
            dry_run,
        })
    }

    fn read(&mut self, source: impl Read) -> Result<()> {
        let why = format!("it is no tar that starts with {FIRST_ENTRY}");
        let not_a_bundle = || Error::malformed(format!("this is not a plugmirror bundle: {why}"));
        let mut tar = TarReader::new(source, u64::MAX).map_err(damaged)?;
        let mut entries_digest = RunningDigest::default();
        let mut has_begun = false;
        let mut has_ended = false;
        for entry in tar.entries().map_err(damaged)? {
            let mut entry =
                entry.map_err(|cause| if has_begun { damaged(cause) } else { not_a_bundle() })?;
            let path = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
            let key = Key::raw(&path);
            let shown = printable(&path, 200);
            if path.starts_with('/') || path.split(['/', '\\']).any(|part| part == "..") {
                let message = format!("the bundle's path `{shown}` escapes the store");
                return Err(Error::verification(message));
            } else if !has_begun && path != FIRST_ENTRY {
                return Err(not_a_bundle());
            } else if has_ended || !entry.header().entry_type().is_file() {
                return Err(damaged(format!("`{shown}` has no place in it")));
            }
            let size = entry.size();
            if let Some(digest) = key.digest().filter(|digest| Key::file(*digest) == key) {
                self.read_file(digest, size, &mut entry).map_err(|error| error.about(&shown))?;
                entries_digest.add(&path, digest);
                continue;
            }
            let mut bytes = Vec::new();
            let limit = self.mirror.config.limits.document * 2;
            (&mut entry).take(limit).read_to_end(&mut bytes).map_err(damaged)?;
            if bytes.len() as u64 != size {
                let why = format!("`{shown}` is not whole, or is larger than a record can be");
                return Err(damaged(why));
            }
            match path.as_str() {
                FIRST_ENTRY => {
                    self.header = parse_header(&bytes)?;
                    self.destinations = Destinations::new(&self.header);
                    has_begun = true;
                }
                LAST_ENTRY => {
                    let trailer = json::parse::<BundleTrailer>(&bytes);
                    has_ended = trailer.is_ok_and(|end| end.sha256 == entries_digest.end().sha256);
                    if !has_ended {
                        let why =
                            format!("its entries are not those that {LAST_ENTRY} vouches for");
                        return Err(damaged(why));
                    }
                }
                _ => self.read_record(&key, &bytes).map_err(|error| error.about(&shown))?,
            }
            entries_digest.add(&path, Digest::of(&bytes));
        }
        match self.files.iter().find(|(_, named)| !named.is_received) {
            _ if !has_begun => Err(not_a_bundle()),
            _ if !has_ended => Err(damaged(format!("it stops before {LAST_ENTRY}"))),
            // The bundle must bring every file that its pins name. Otherwise a pin could name the
            // digest of a private file that the store already has, and so make it downloadable.
            Some((digest, _)) => {
                Err(damaged(format!("it lacks the file {digest}, which a pin names")))
            }
            None => self.check_omitted(),
        }
    }

    /// Warns if the bundle relies on an earlier one that this store never got.
    fn check_omitted(&mut self) -> Result<()> {
        let keys = std::mem::take(&mut self.header.omitted).into_iter().take(omitted::MAX_RECORDED);
        let mut names = Vec::new();
        for key in keys {
            if let Some(name) = Key::raw(key).pin_name(&self.mirror.config.kinds) {
                names.extend(self.destinations_of(&name)?);
            }
        }
        let warning = self.runtime.block_on(omitted::warning_if_missing(&self.mirror, names));
        self.summary.warnings.extend(warning);
        Ok(())
    }

    fn read_record(&mut self, key: &Key, bytes: &[u8]) -> Result<()> {
        let mirror = Arc::clone(&self.mirror);
        let kinds = &mirror.config.kinds;
        if let Some(name) = key.pin_name(kinds).filter(|name| name.key() == *key) {
            let pin: Pin = record::open(key, bytes).map_err(damaged)?;
            pin.check(&name, mirror.clock.now())?;
            let names = self.destinations_of(&name)?;
            return names.iter().try_for_each(|name| self.read_pin(name, &pin, bytes));
        }
        if let Some(name) = key.repository_name(kinds).filter(|name| refs::key(name) == *key) {
            record::open::<RefList>(key, bytes).map_err(damaged)?.check()?;
            let names = self.destinations_of(&name)?;
            return names.iter().try_for_each(|name| self.spool_record(&refs::key(name), bytes));
        }
        let (package, document) =
            bundled_document(&mirror, key).ok_or_else(|| damaged("it has no place in a bundle"))?;
        let sealed = reseal_as_expired(key, bytes).map_err(damaged)?;
        let packages = self.destinations_of(&package)?;
        packages.iter().try_for_each(|it| self.spool_record(&document_key(it, &document), &sealed))
    }

    fn destinations_of(&mut self, name: &PinName) -> Result<Vec<PinName>> {
        self.runtime.block_on(self.destinations.of(&self.mirror, name, &mut self.summary))
    }

    fn read_pin(&mut self, name: &PinName, pin: &Pin, sealed: &[u8]) -> Result<()> {
        let mirror = Arc::clone(&self.mirror);
        let key = name.key();
        let store = &mirror.store;
        self.summary.warn_if_denied(&mirror, name);
        let packages = inventory::packages(&mirror, name);
        if name.upstream.ends_with(PERSONAL_SUFFIX) && !name.kind.is_repository() {
            self.summary.warn(format!(
                "what is from `{}` was fetched with a user's own set-up, so `exec` uses it but `serve` does not hand it out; to share it, list its upstream with `auth` and prefetch it again",
                name.upstream
            ));
        } else if packages.is_empty() {
            let ecosystem = name.kind.ecosystem();
            let upstream = &name.upstream;
            let advice = if inventory::came_through_a_mirror(name) {
                "list an upstream that serves their hosts".to_owned()
            } else {
                format!("list it, with `name: {upstream}` if it has another URL here")
            };
            self.summary.warn(format!("no context lists the {ecosystem} upstream `{upstream}`, and none clearly stands for it, so its releases are not served; {advice}, or export and import with the --context that they are for"));
        }
        let signing = if !name.kind.is_repository() {
            mirror.registry.protocol(name.kind)?.signing
        } else if refs::is_named_after_its_file(name, pin.sha256) {
            |_: &_| Signing::NotSupported
        } else {
            return Err(damaged("it is not named after its pack"));
        };
        let signed_enough = any_admits(packages.iter().flat_map(|(_, package)| {
            pin.offers().map(|offer| check_signature(&package.upstream, signing(package), offer))
        }));
        let held = signed_enough.and_then(|()| self.runtime.block_on(Pin::read(store, name)));
        let in_force = match held {
            Ok(Some(held)) if held.sha256 != pin.sha256 => Err(conflict(&held, pin.sha256)),
            held => held,
        };

        let expected = ExpectedFile { size: pin.size, is_wanted: false, is_received: false };
        let named = self.files.entry(pin.sha256).or_insert(expected);
        if named.size != pin.size {
            return Err(damaged("two pins disagree on the size of its file"));
        }
        if let Some(listed) = &mut self.dry_run {
            let state = match in_force {
                Ok(Some(_)) => "held",
                Ok(None) => "new",
                Err(_) => "refused",
            };
            listed.push(ListedFile::new(&mirror.config, name, pin, state));
            match in_force {
                Ok(Some(_)) => self.summary.already_held += 1,
                Ok(None) => self.summary.count_file(pin),
                Err(error) => self.fail(name, &error),
            }
            return Ok(());
        }
        match in_force {
            // This pin's file came earlier in the bundle and was not stored, because every pin that
            // named it until then had been refused.
            Ok(_) if named.is_received && !named.is_wanted => self.fail(
                name,
                &Error::verification("it shares its file with a release that was refused"),
            ),
            Ok(held) => {
                named.is_wanted = true;
                // The file is marked as kept before it is stored, so that a running server cannot
                // evict it before it is pinned.
                let marker = Key::kept(pin.sha256, &key);
                self.added
                    .extend(self.runtime.block_on(store.put_marker(&marker))?.then_some(marker));
                let adds_to = |held: &Pin| pin.offers().any(|offer| has_new_evidence(held, offer));
                if held.is_none_or(|held| adds_to(&held)) {
                    self.spool_record(&key, sealed)?
                } else {
                    self.summary.already_held += 1
                }
            }
            Err(error) => self.fail(name, &error),
        }
        Ok(())
    }

    fn fail(&mut self, name: &PinName, error: &Error) {
        let label = inventory::file_label(&self.mirror.config, name);
        self.summary.failures.push(format!("{}: {error}", printable(&label, 300)));
    }

    fn spool_record(&mut self, key: &Key, sealed: &[u8]) -> Result<()> {
        writeln!(self.pending_records, "{} {key}", sealed.len())
            .and_then(|()| self.pending_records.write_all(sealed))
            .map_err(spool_failure)
    }

    fn read_file(&mut self, digest: Digest, size: u64, mut content: impl Read) -> Result<()> {
        let store = Arc::clone(&self.mirror.store);
        let named = self.files.get_mut(&digest).filter(|named| named.size == size);
        let named = named.ok_or_else(|| damaged("no pin before it names a file of its size"))?;
        if size > self.mirror.config.limits.file {
            return Err(too_large(self.mirror.config.limits.file));
        }
        let mut file = GrowingFile::new(store.spool()?);
        let mut buffer = vec![0; (size as usize).clamp(1, 1 << 20)];
        while let read @ 1.. = content.read(&mut buffer).map_err(damaged)? {
            file.append(&buffer[..read]).map_err(spool_failure)?;
        }
        let file = file.finish();
        let mismatch = || damaged(format!("expected SHA-256 {digest}, got {}", file.digest()));
        let verified = file.verify_digest(digest).ok().filter(|file| file.size() == size);
        let file = verified.ok_or_else(mismatch)?;
        named.is_received = true;
        if named.is_wanted {
            let is_new = !self.runtime.block_on(store.has_file(digest, size))?;
            self.added.extend(is_new.then(|| Key::file(digest)));
            self.writes.push_back(self.runtime.spawn(async move { store.put_file(&file).await }));
        }
        self.wait_for_files(MAX_CONCURRENT_WRITES)
    }

    fn wait_for_files(&mut self, at_most: usize) -> Result<()> {
        let mut outcome = Ok(());
        for write in self.writes.drain(..self.writes.len().saturating_sub(at_most)) {
            let joined = self.runtime.block_on(write);
            let written = joined.unwrap_or_else(|cause| Err(Error::internal(cause.to_string())));
            outcome = outcome.and(written);
        }
        outcome
    }

    /// Removes the files and markers that this import added, unless another process has pinned them
    /// meanwhile. What cannot be removed is left for `gc`.
    fn roll_back(self) {
        let store = &self.mirror.store;
        self.runtime.block_on(async {
            for key in gc::unreferenced(&self.mirror, self.added).await.unwrap_or_default() {
                store.delete(&key).await.ok();
            }
        });
    }

    fn commit(mut self) -> Result<Summary> {
        let spool =
            self.pending_records.into_inner().map_err(|cause| spool_failure(cause.into_error()))?;
        // A repository's refs wait until all its packs are pinned, and so are read a second time.
        let is_list = |key: &Key| key.repository_name(&self.mirror.config.kinds).is_some();
        let records = spooled_records(&spool)?
            .filter(|record| !record.as_ref().is_ok_and(|(key, _)| is_list(key)));
        let mirror = &self.mirror;
        let write = |record: Result<(Key, Bytes)>| async move {
            let (key, sealed) = record?;
            let Some(name) = key.pin_name(&mirror.config.kinds) else {
                let store = &mirror.store;
                return match store.read_shared(&key).await? {
                    Some(held) if !is_later(&key, &sealed, &held) => Ok(None),
                    _ => store.write(&key, sealed).await.map(|()| None),
                };
            };
            let mut pin: Pin = record::open(&key, &sealed)?;
            // A module is kept from other contexts only if one here has its git upstream.
            for commit in &mut Arc::make_mut(&mut pin.offer).commits {
                if !mirror.config.upstreams.iter().any(|upstream| commit.came_through(upstream)) {
                    commit.upstreams.clear();
                }
            }
            create_pin(mirror, &name, &pin).await.map(|created| Some((name, pin, created)))
        };
        let mut written = stream::iter(records).map(write).buffered(MAX_CONCURRENT_READS);
        while let Some(pin) = self.runtime.block_on(written.try_next())? {
            match pin {
                Some((_, _, Ok(false))) => self.summary.already_held += 1,
                Some((_, pin, Ok(true))) => self.summary.count_file(&pin),
                Some((name, _, Err(error))) => {
                    let label = inventory::label(&mirror.config, &name);
                    self.summary.failures.push(format!("{label}: {error}"));
                }
                None => {}
            }
        }
        for record in spooled_records(&spool)? {
            let (key, sealed) = record?;
            if let Some(name) = key.repository_name(&mirror.config.kinds) {
                let import =
                    refs::import(mirror, &name, record::open(&key, &sealed)?, &mut self.summary);
                self.runtime.block_on(Box::pin(import))?;
            }
        }
        Ok(self.summary)
    }
}

/// The package and the name of the document at `key`, if bundles carry such a document.
fn bundled_document(mirror: &Mirror, key: &Key) -> Option<(PinName, String)> {
    let [_, upstream, kind, package, name] = key.segments()?.try_into().ok()?;
    let kind = Kind::named(&mirror.config.kinds, &kind)?;
    let is_bundled = mirror.registry.protocol(kind).ok()?.bundled.includes(&package, &name);
    let package =
        PinName { upstream, kind, package, version: String::new(), variant: String::new() };
    (is_bundled && document_key(&package, &name) == *key).then_some((package, name))
}

fn document_key(package: &PinName, name: &str) -> Key {
    Key::documents(&package.upstream, package.kind, &package.package).record(name)
}

/// Reads the pending records back, from the start of the spool file.
fn spooled_records(mut spool: &File) -> Result<impl Iterator<Item = Result<(Key, Bytes)>>> {
    spool.rewind().map_err(spool_failure)?;
    let mut reader = BufReader::new(spool);
    Ok(std::iter::from_fn(move || next_record(&mut reader).map_err(spool_failure).transpose()))
}

fn next_record(spool: &mut impl BufRead) -> io::Result<Option<(Key, Bytes)>> {
    let mut line = String::new();
    spool.read_line(&mut line)?;
    let Some((size, key)) = line.trim_end().split_once(' ') else { return Ok(None) };
    let mut sealed = vec![0; size.parse().map_err(io::Error::other)?];
    spool.read_exact(&mut sealed).map(|()| Some((Key::raw(key), sealed.into())))
}

fn parse_header(bytes: &[u8]) -> Result<BundleHeader> {
    let unreadable = |error: Error| damaged(error.about(FIRST_ENTRY));
    match json::parse(bytes).map_err(unreadable)? {
        FormatNumber { plugmirror_bundle: FORMAT } => json::parse(bytes).map_err(unreadable),
        FormatNumber { plugmirror_bundle: other } => Err(Error::malformed(format!(
            "the bundle has format {other}, and this plugmirror reads format {FORMAT}; a newer format needs a newer plugmirror"
        ))),
    }
}
