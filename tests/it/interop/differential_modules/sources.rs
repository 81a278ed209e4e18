//! A generated package as an archive, or as a repository.

use std::io::Write;
use std::process::{Command, Stdio};

use fastrand::Rng;
use tar::EntryType;

use super::contents::{Package, pick};
use crate::support::archives::{Item, gzip, tar_of, zip_of};
use crate::support::git::GitServer;

/// Returns the archive and its format. Everything in it is in the folder `top`, if that is named.
pub fn archive(random: &mut Rng, package: &Package, top: &str) -> (Vec<u8>, &'static str) {
    let mut items = package.items.clone();
    for folder in package.modules.iter().skip(1).filter(|_| random.bool()).collect::<Vec<_>>() {
        let mode = pick(random, &[0o755, 0o755, 0o750, 0o775]);
        items.push(Item::new(EntryType::Directory, format!("{folder}/"), mode, ""));
    }
    if random.bool() {
        random.shuffle(&mut items);
    }
    let start = format!(
        "{}{top}{}",
        pick(random, &["", "", "./", "/"]),
        if top.is_empty() { "" } else { "/" }
    );
    items.iter_mut().for_each(|item| item.name = [start.as_bytes(), &item.name].concat());
    if !start.is_empty() && random.bool() {
        items.insert(0, Item::new(EntryType::Directory, start, 0o755, ""));
    }
    let format = pick(
        random,
        &["zip", "zip", "zip", "tar.gz", "tgz", "tar.gz", "tar.bz2", "tar.tbz2", "tar.xz", "txz"],
    );
    if format == "zip" {
        let stub: &[u8] = pick(random, &[b"", b"", b"", b"#!/bin/sh\n"]);
        return ([stub, &zip_of(&items, pick(random, &[3, 3, 0, 19]))].concat(), format);
    }
    if random.u8(..4) == 0 {
        items.insert(
            0,
            Item::new(EntryType::XGlobalHeader, "pax_global_header", 0o666, "13 comment=a\n"),
        );
    }
    let mut tar = tar_of(&items, random.bool());
    // Some programs end a tar without its two empty blocks, or pad it after compressing it.
    tar.truncate(tar.len() - pick(random, &[0, 0, 0, 1024]));
    let padding = vec![0; if tar.ends_with(&[0; 1024]) { pick(random, &[0, 0, 512]) } else { 0 }];
    let halves = tar.split_at(if random.bool() { tar.len() } else { tar.len() / 2 });
    let compressed = [halves.0, halves.1].map(|half| compress(half, format));
    ([compressed.concat(), padding].concat(), format)
}

/// A file may be made of several streams, one after the other.
fn compress(bytes: &[u8], format: &str) -> Vec<u8> {
    if bytes.is_empty() {
        return Vec::new();
    } else if format.ends_with("gz") {
        return gzip(bytes).to_vec();
    } else if format.ends_with("bz2") {
        let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
        encoder.write_all(bytes).unwrap();
        return encoder.finish().unwrap();
    }
    let mut xz =
        Command::new("xz").arg("-0").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    xz.stdin.take().unwrap().write_all(bytes).unwrap();
    xz.wait_with_output().unwrap().stdout
}

/// A commit for `git fast-import`, on top of the branch's last.
fn commit(branch: &str, mark: usize, items: &[Item], more: &str) -> Vec<u8> {
    let mut stream = format!("commit refs/heads/{branch}\nmark :{mark}\ncommitter t <t@example.test> {mark} +0000\ndata 0\n{more}").into_bytes();
    for Item { name, kind, mode, content } in items {
        let mode = if kind.is_symlink() {
            "120000"
        } else if mode & 0o100 == 0 {
            "644"
        } else {
            "755"
        };
        let name: String = name.iter().map(|byte| format!("\\{byte:03o}")).collect();
        stream.extend(format!("M {mode} inline \"{name}\"\ndata {}\n", content.len()).bytes());
        stream.extend([&content[..], b"\n"].concat());
    }
    stream
}

fn create(git: &GitServer, name: &str, branch: &str, stream: &[u8]) {
    std::fs::create_dir(git.folder(name)).unwrap();
    git.run(
        name,
        &["init", "--quiet", "--bare", "--template=", &format!("--initial-branch={branch}")],
    );
    git.import(name, stream);
}

/// Makes a repository whose four commits differ in one file, and returns a query that names one.
pub fn repository(random: &mut Rng, package: &Package, git: &GitServer, name: &str) -> String {
    let (mut items, mut submodules) = (package.items.clone(), String::new());
    if random.u8(..5) == 0 {
        let inner = format!("{name}-inner");
        create(git, &inner, "main", &commit("main", 1, &Package::generate(random, true).items, ""));
        let url = if random.bool() { git.url(&inner) } else { format!("../{inner}.git") };
        let rule = pick(random, &["", "", "update = none"]);
        let listed = format!("[submodule \"x\"]\npath = vendor/sub\nurl = {url}\n{rule}\n");
        items.push(Item::file(".gitmodules", 0o644, &listed));
        submodules = format!("M 160000 {} vendor/sub\n", git.run(&inner, &["rev-parse", "HEAD"]));
    }
    let which = |mark: usize| [Item::file("which", 0o644, &mark.to_string())];
    let main = pick(random, &["main", "master", "release/1"]);
    let tags = "tag v1.0.0\nfrom :1\ntagger t <t@example.test> 1 +0000\ndata 0\nreset refs/tags/light\nfrom :2\n\
        reset refs/tags/both\nfrom :1\nreset refs/heads/both\nfrom :2\nreset refs/tags/net/v1+b(ü)\nfrom :2\n";
    let stream = [
        commit(main, 1, &items, &submodules),
        commit(main, 2, &which(2), ""),
        commit(main, 3, &which(3), ""),
        commit("next", 4, &which(4), "from :2\n"),
        tags.into(),
    ];
    create(git, name, main, &stream.concat());
    let ids = git.run(name, &["rev-parse", "v1.0.0", "light", "next"]);
    let id = pick(random, &ids.lines().collect::<Vec<_>>());
    let names = ["", main, "next", "v1.0.0", "light", "both", "net/v1+b(ü)"];
    let others = [
        id,
        id,
        &id[..random.usize(7..40)],
        &id.to_uppercase(),
        "origin/next",
        "refs/tags/v1.0.0",
        "tags/light",
        "HEAD",
        "HEAD~1",
        "origin/next^",
        "v1.0.0^{}",
        "light~1",
        &format!("refs/heads/{main}"),
        "refs/remotes/origin/both",
        "origin",
        "@",
    ];
    let (revision, depth) = match random.bool() {
        true => (pick(random, &names), pick(random, &["", "&depth=1", "&depth=2", "&depth=0"])),
        false => (pick(random, &others), ""),
    };
    // With a depth that reaches the tag, Terraform 1.11 takes the branch of that name and later
    // clients take the tag. No one archive can equal both; `docs/terraform.md` says which it is.
    let depth = if (revision, depth) == ("both", "&depth=2") { "&depth=1" } else { depth };
    format!(
        "ref={}{depth}",
        url::form_urlencoded::byte_serialize(revision.as_bytes()).collect::<String>()
    )
}
