//! Properties that this crate's own parsers must have for any input. Each function asserts one.
//!
//! Seeded property tests call the functions, and so do the targets in `fuzz/`.

use std::io::{Cursor, Read};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use serde_json::Value;
use tokio::runtime::Runtime;

use crate::base::revision::is_object_id;
use crate::base::{Clock, Time, decode_text, is_file_name, json, version};
use crate::config::{Config, DEFAULT_CONTEXT};
use crate::ecosystems::common::{Call, Urls};
use crate::ecosystems::terraform::location::{self as location, ModuleSource};
use crate::ecosystems::{self, parse_reference};
use crate::git::ref_list::RefList;
use crate::maintenance::{bundle, integrity};
use crate::mirror::Mirror;
use crate::server::auth::links::LinkKey;
use crate::server::conditions::{RequestedRange, parse_range};
use crate::server::locate;
use crate::store::{Key, PinName, StoreMode, record};
use crate::upstream::git::wire::{self, RefDiscovery};
use crate::verify::{Digest, checksums};

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap());

/// An offline mirror with an empty store.
fn empty_mirror() -> (Arc<Mirror>, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let lists = "terraform: [http://a.test], celerity: [http://a.test], cozy: [http://a.test], influxdb: [http://a.test], git: [http://a.test]";
    let yaml = format!("offline: true\ndata_dir: .\ncontexts: {{default: {{{lists}}}}}");
    std::fs::write(folder.path().join("c"), yaml).unwrap();
    let config = Config::from_file(folder.path().join("c")).unwrap();
    let open = Mirror::open(config, ecosystems::protocols(), StoreMode::Command, Clock::default());
    (RUNTIME.block_on(open).unwrap(), folder)
}

/// Any request target gets a response or a 4xx, and its parts make safe, reversible store keys.
pub fn routes(input: &[u8]) {
    static MIRROR: LazyLock<Arc<Mirror>> = LazyLock::new(|| empty_mirror().0);
    let target = String::from_utf8_lossy(input);
    let (path, query) = target.split_once('?').unwrap_or((&target, ""));
    let Ok(segments) = locate::segments(path) else { return };
    let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
    let [upstream, version, package] =
        [path, query, segments.iter().rfind(|part| !part.is_empty()).unwrap_or(&"p")]
            .map(str::to_owned);
    let kind = ecosystems::kinds()[0];
    let name = PinName { upstream, kind, package, version, variant: String::new() };
    let key: Key = name.key();
    let is_safe = |part: &str| (1..=255).contains(&part.len()) && !part.starts_with('.');
    assert!(key.as_str().split('/').all(is_safe));
    assert_eq!(key.pin_name(&ecosystems::kinds()), Some(name));

    let method = http::Method::GET;
    let mirror = &*MIRROR;
    let Some((position, _)) = ecosystems::route(&method, &segments) else { return };
    let context = &mirror.config.contexts[DEFAULT_CONTEXT];
    let lookup = mirror.lookup(context, Duration::from_secs(8), "").unwrap();
    let urls = Urls { base: "http://m.test".to_owned(), sign: None };
    let headers = &http::HeaderMap::new();
    let call =
        Call { mirror, lookup, urls, method: &method, query, headers, body: bytes::Bytes::new() };
    if let Err(error) = RUNTIME.block_on((ecosystems::ALL[position].answer)(&call, &segments)) {
        assert!(error.code.status().is_client_error(), "{error}");
    }
}

/// Any refs that a git host lists are safe to write to git's files, and a client wants only ids.
pub fn git_messages(input: &[u8]) {
    let advertised = match wire::read_ref_discovery(input) {
        Ok(RefDiscovery::Refs(refs) | RefDiscovery::RefsWithoutHead(refs)) => Some(refs),
        _ => None,
    };
    for refs in advertised.into_iter().chain(wire::read_refs(input)) {
        let mut list = RefList::default();
        list.upstream.refs = refs;
        list.pin_tags(&Default::default(), false, Time::default());
        list.check().unwrap();
    }
    assert!(wire::read_rpc(input).iter().flat_map(|ask| &ask.wants).all(|id| is_object_id(id)));
}

/// A printed reference parses back to itself, and the constraint `=V` covers the version `V`.
pub fn references(input: &[u8]) {
    let input = String::from_utf8_lossy(input);
    if let Ok(reference) = parse_reference(&input) {
        let printed = reference.to_string();
        assert_eq!(parse_reference(&printed).map(|again| again.to_string()), Ok(printed));
        let name = reference.kind.normalise(&reference.name);
        assert!(reference.matches_name(reference.kind, &name) || !reference.name.is_ascii());
    }
    let last = input.rsplit('@').next().unwrap_or_default();
    if let Some(canonical) = version::canonical(last) {
        assert_eq!(version::canonical(&canonical).as_ref().unwrap_or(&canonical), &canonical);
        assert!(is_file_name(&canonical));
        let exact = format!("={last}").parse::<version::Constraint>();
        assert!(exact.map_or(last.ends_with(".x"), |exact| exact.covers(last)));
    }
}

/// Every parsed digest appears in the file, and the first line for a name wins.
pub fn checksum_files(input: &[u8]) {
    let entries = checksums::parse(input);
    for (name, _) in entries.iter().take(20) {
        let first = entries.iter().find(|(other, _)| other == name).map(|(_, digest)| *digest);
        assert_eq!(checksums::find(input, name), first);
    }
    if let Ok(decoded) = decode_text(input) {
        let decoded = decoded.to_lowercase();
        assert!(entries.iter().all(|(_, digest)| decoded.contains(&digest.to_string())));
    }
}

/// A module's location never yields a git option, an unsupported scheme or a path outside it.
pub fn module_locations(input: &[u8]) {
    let base = "https://r.test/v1/download".parse().unwrap();
    let Ok(parsed) = location::parse(&String::from_utf8_lossy(input), &base) else { return };
    assert!(!parsed.subdir.starts_with('/') && !parsed.subdir.contains('?'));
    assert!(parsed.subdir.split('/').all(|folder| folder != ".."));
    assert!(http::HeaderValue::from_bytes(parsed.subdir.as_bytes()).is_ok());
    match parsed.source {
        ModuleSource::Archive { url, .. } => assert!(matches!(url.scheme(), "http" | "https")),
        ModuleSource::Git { url, revision, .. } => {
            assert!(matches!(url.scheme(), "http" | "https" | "ssh" | "git"));
            assert!(!url.host_str().unwrap().starts_with('-'));
            assert!(url.scheme() != "ssh" || !url.username().starts_with('-'));
            assert!(revision.is_none_or(|revision| !revision.starts_with(['-', '+'])
                && !revision.contains([':', ' ', '\n', '*'])));
        }
    }
}

/// Splitting a list out of a JSON document gives the same values as parsing the whole document.
pub fn json_lists(input: &[u8]) {
    let limit = json::Limit::for_documents_of(0);
    let split = limit.split::<Value>(input, &["modules", "0", "versions"]);
    let Ok(mut whole) = json::parse::<Value>(input) else {
        return drop(split.map(|(_, list)| list.count()));
    };
    let expected = match whole.pointer_mut("/modules/0/versions").map(Value::take) {
        Some(Value::Array(entries)) => Some((whole, entries)),
        Some(Value::Null) => Some((whole, Vec::new())),
        _ => None,
    };
    assert_eq!(split.ok().map(|(rest, entries)| (rest, entries.collect())), expected);
}

/// A parsed `Range` header lies within the file, and is not empty.
pub fn ranges(input: &[u8]) {
    for size in [0, 1, input.len() as u64, 1000, u64::MAX] {
        if let RequestedRange::Bytes(range) = parse_range(&String::from_utf8_lossy(input), size) {
            assert!(range.start < range.end && range.end <= size);
        }
    }
}

/// A signed link is valid only for its own file and context, and only until it expires.
pub fn links(input: &[u8]) {
    let key = LinkKey::new("key");
    let input = String::from_utf8_lossy(input);
    let now = Time::from_seconds(1000);
    assert!(key.open(&input, "default", &["file"], now).is_err());
    let segments = locate::segments(&input).unwrap_or_default();
    if segments.is_empty() {
        return;
    }
    let path: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
    let token = key.sign("default", &path.join("/"), &input, now);
    assert!(token.len() <= 255);
    assert!(input.starts_with(&key.open(&token, "default", &path, now).unwrap()));
    assert!(key.open(&token, "other", &path, now).is_err());
    assert!(key.open(&token, "default", &path, Time::from_seconds(1002)).is_err());
    assert!(key.open(&token, "default", &[&path[..], &["more"]].concat(), now).is_err());
    assert!(key.open(&token, "default", &path[1..], now).is_err());
}

/// A bundle is imported whole and intact, or leaves nothing.
///
/// Checksums reject nearly every mutation, so each input is also tried with corrected checksums.
pub fn bundles(input: &[u8]) {
    static EMPTY: LazyLock<(Arc<Mirror>, tempfile::TempDir)> = LazyLock::new(empty_mirror);
    let (mirror, folder) = &*EMPTY;
    for bundle in [Some(input.to_vec()), resealed(input)].into_iter().flatten() {
        for area in ["files", "pins", "kept", "documents", "refs", "unsigned"] {
            std::fs::remove_dir_all(folder.path().join("store").join(area)).ok();
        }
        let imported = RUNTIME.block_on(bundle::import(mirror, Cursor::new(bundle)));
        let report = RUNTIME.block_on(integrity::verify(mirror, false)).unwrap();
        assert_eq!(report.problems.first().map(|found| &found.problem), None);
        assert_eq!(report.pins, imported.as_ref().map_or(0, |summary| summary.files));
        assert!(imported.is_ok() || report.files + report.documents == 0);
    }
}

/// Rewrites a bundle so that each record's checksum, and the one in `end.json`, match its contents.
fn resealed(bundle: &[u8]) -> Option<Vec<u8>> {
    let mut out = tar::Builder::new(Vec::new());
    let mut digest_lines = String::new();
    for entry in tar::Archive::new(bundle).entries().ok()? {
        let mut entry = entry.ok()?;
        let mut bytes = Vec::new();
        (&mut entry).take(1 << 20).read_to_end(&mut bytes).ok()?;
        let path = entry.path().ok()?.to_str()?.to_owned();
        let envelope = serde_json::from_slice::<Value>(&bytes).unwrap_or_default();
        if path == "end.json" {
            bytes = format!(r#"{{"sha256":"{}"}}"#, Digest::of(&digest_lines)).into();
        } else if let Some(record) = envelope.get("record") {
            bytes = record::seal(record).ok()?.into();
        }
        digest_lines += &format!("{}  {path}\n", Digest::of(&bytes));
        let mut header = entry.header().clone();
        header.set_size(bytes.len() as u64);
        out.append_data(&mut header, path, &bytes[..]).ok()?;
    }
    out.into_inner().ok()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::{Config, RngSeed, TestRunner};

    /// Tries each seed as it is, and then with a few bytes replaced.
    fn check(seeds: Vec<Vec<u8>>, cases: u32, property: fn(&[u8])) {
        seeds.iter().for_each(|seed| property(seed));
        let bytes = prop_oneof![any::<u8>(), select(&b"/.:@?*%-+=,0 \n"[..])];
        let edits = vec((any::<Index>(), 0..3_usize, vec(bytes, 0..3)), 1..4);
        let rng_seed = RngSeed::Fixed(1);
        let config = Config { cases, rng_seed, failure_persistence: None, ..Config::default() };
        let outcome = TestRunner::new(config).run(&(select(seeds), edits), |(mut input, edits)| {
            for (position, removed, added) in edits {
                let start = position.index(input.len() + 1);
                input.splice(start..input.len().min(start + removed), added);
            }
            property(&input);
            Ok(())
        });
        outcome.unwrap();
    }

    macro_rules! from_seed_lines {
        ($($name:ident),*) => {$(
            #[test]
            fn $name() {
                let seeds = include_str!(concat!("../tests/seeds/", stringify!($name), ".txt"));
                check(seeds.lines().map(|line| line.replace("\\n", "\n").into()).collect(), 2000, super::$name);
            }
        )*};
    }

    from_seed_lines!(
        routes,
        references,
        checksum_files,
        module_locations,
        json_lists,
        git_messages,
        ranges,
        links
    );

    #[test]
    fn bundles() {
        let bundle = include_bytes!("../tests/fixtures/format-1/bundle.tar").to_vec();
        let resealed = super::resealed(&bundle);
        assert!(resealed.as_ref() == Some(&bundle), "it would not be read as a bundle");
        check(vec![bundle], 40, super::bundles);
    }
}
