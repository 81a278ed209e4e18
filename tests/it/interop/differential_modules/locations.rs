//! A generated module in a registry: its location, and the pointers that lead to its source.

use fastrand::Rng;
use sha2::Digest;

use super::contents::{Package, pick};
use super::sources;
use crate::support::git::GitServer;
use crate::support::*;

pub struct Case {
    pub seed: u64,
    pub name: String,
    /// What the registry names, and then each pointer.
    pub location: String,
    /// The `//subdirectory` in the caller's own `source`.
    subdir: String,
}

fn subdir_suffix(random: &mut Rng, folder: &str) -> String {
    match folder {
        "" => pick(random, &["", "", "", "//", "//."]).to_owned(),
        _ => format!(
            "//{}{folder}{}",
            pick(random, &["", "", "./", "x/../"]),
            pick(random, &["", "", "/"])
        ),
    }
}

fn checksum(random: &mut Rng, origin: &Origin, path: &str, archive: &[u8]) -> String {
    let (algorithm, digits) = match random.u8(..4) {
        0 => ("md5", hex::encode(md5::Md5::digest(archive))),
        1 => ("sha1", hex::encode(sha1::Sha1::digest(archive))),
        2 => ("SHA512", hex::encode_upper(sha2::Sha512::digest(archive))),
        _ => ("sha256", sha256(archive)),
    };
    let name = path.rsplit('/').next().unwrap();
    let line = match random.u8(..6) {
        0 => return digits,
        1 | 2 => return format!("{algorithm}:{digits}"),
        3 => format!("{digits} {}{name}", pick(random, &[" ", "*", "./"])),
        4 => format!("{algorithm} ({name}) = {digits}"),
        _ => digits,
    };
    let list = format!("{}  other.zip\n{line}{}", sha256(""), pick(random, &["", "\n", "\r\n"]));
    origin.set(&format!("{path}.sums"), Script::bytes(list));
    format!("file:{}{path}.sums", origin.url)
}

/// Publishes the archive, and returns its path and its query.
fn publish_archive(
    random: &mut Rng,
    origin: &Origin,
    name: &str,
    (archive, format): (Vec<u8>, &str),
) -> (String, String) {
    let (path, mut options) = match random.u8(..4) {
        0 => (
            format!("/files/{name}{}", pick(random, &["", ".zip", ".bin"])),
            vec![format!("archive={format}")],
        ),
        _ => (format!("/files/{name}.{format}"), Vec::new()),
    };
    if random.bool() {
        options.push(format!("checksum={}", checksum(random, origin, &path, &archive)));
    }
    if random.u8(..4) == 0 {
        options.push("X-Amz-Signature=a%2Bb%3D".to_owned());
        let own = path.clone();
        origin.handle(move |asked| {
            let is_signed = asked.parameter("X-Amz-Signature").is_some_and(|value| value == "a+b=");
            (asked.path == own && !is_signed).then(|| Script::status(403))
        });
    }
    random.shuffle(&mut options);
    origin.set(&path, Script::bytes(archive));
    (path, options.join("&"))
}

fn pointer(random: &mut Rng, location: &str) -> Script {
    let content = if random.bool() { location.replace('&', "&amp;") } else { location.to_owned() };
    let page = match random.u8(..4) {
        0 => format!(
            "<html><head><meta name=\"terraform-get\" content=\"{content}\" /></head></html>"
        ),
        1 => format!(
            "<!DOCTYPE html>\n<HEAD><meta charset=utf-8><META content='{content}' name='terraform-get'><body>"
        ),
        _ => return Script::status(pick(random, &[200, 204])).header("x-terraform-get", location),
    };
    Script::bytes(page).header("content-type", "text/html")
}

impl Case {
    pub fn publish(seed: u64, registry: &Registry, git: &GitServer) -> Case {
        let (random, name, origin) = (&mut Rng::with_seed(seed), format!("m{seed}"), &registry.api);
        let is_repository = random.u8(..5) < 2;
        let package = Package::generate(random, is_repository);
        let pointers = pick(random, &[0, 0, 0, 1, 1, 3]);
        // A pointer's subdirectory is all that gets installed, and may be a glob.
        let (top, glob) = match pointers > 0 && !is_repository {
            true => pick(
                random,
                &[
                    ("", ""),
                    ("top", "top"),
                    ("repo-1", "*"),
                    ("one/two", "o*/*"),
                    ("one/two", "*/two"),
                ],
            ),
            false => ("", ""),
        };
        let (address, query) = if is_repository {
            let query = sources::repository(random, &package, git, &name);
            (format!("git::{}/{name}{}", git.origin.url, pick(random, &[".git", ""])), query)
        } else {
            let archive = sources::archive(random, &package, top);
            let (path, query) = publish_archive(random, origin, &name, archive);
            let starts =
                [origin.url.as_str(), &format!("http::{}", origin.url), "", "../../../../../.."];
            (format!("{}{path}", pick(random, &starts[..if pointers > 0 { 1 } else { 4 }])), query)
        };
        // The registry and the caller each name a part of the way to the module.
        let module = pick(random, &package.modules);
        // The client escapes the subdirectory of a relative location, and then cannot find it.
        let may_name_it = address.contains("://")
            || module.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'/');
        let (registrys, callers) = match module.split_once('/') {
            Some(halves) if random.bool() => halves,
            _ if may_name_it && random.bool() => (module, ""),
            _ => ("", module),
        };
        let own = if pointers == 0 {
            subdir_suffix(random, registrys)
        } else if glob.is_empty() {
            String::new()
        } else {
            format!("//{glob}")
        };
        let mut chain =
            vec![format!("{address}{own}{}{query}", if query.is_empty() { "" } else { "?" })];
        for hop in (0..pointers).rev() {
            let path = format!("/pointers/{name}/{hop}");
            origin.set(&path, pointer(random, &chain[0]));
            let suffix = if hop == 0 { subdir_suffix(random, registrys) } else { String::new() };
            chain.insert(0, format!("{}{path}{suffix}", origin.url));
        }
        registry.publish_module(&name, "1.0.0", &chain[0]);
        let subdir = if callers.is_empty() { String::new() } else { format!("//{callers}") };
        Case { seed, name, location: chain.join(" -> "), subdir }
    }

    pub fn call(&self) -> String {
        let Case { name, subdir, .. } = self;
        format!("module \"{name}\" {{\n  source = \"{HOST}/acme/{name}/aws{subdir}\"\n}}\n")
    }
}
