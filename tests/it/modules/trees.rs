//! The tree that a module installs. Each expectation is what Terraform makes of the source itself.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;

use ::tar::EntryType::{Directory, Fifo, Link, Symlink};

use super::*;
use crate::support::archives::{Item, gunzip, gzip, tar_of, zip_of};

/// Each entry of the mirror's archive, as `NAME MODE CONTENT`. A folder's name ends in a slash.
pub async fn entries(client: &Client, version: &str) -> Vec<String> {
    let archive = gunzip(&client.download(Eco::Module, "demo", version).await.unwrap());
    let describe = |mut entry: ::tar::Entry<'_, &[u8]>| {
        let mut content = Vec::new();
        entry.read_to_end(&mut content).unwrap();
        let (name, mode) = (entry.path_bytes(), entry.header().mode().unwrap());
        let slash = if entry.header().entry_type().is_dir() { "/" } else { "" };
        let line = format!("{}{slash} {mode:o} {}", name.escape_ascii(), content.escape_ascii());
        line.trim_end().to_owned()
    };
    ::tar::Archive::new(&archive[..]).entries().unwrap().map(Result::unwrap).map(describe).collect()
}

fn odd_items() -> Vec<Item> {
    vec![
        Item::file("/main.tf", 0o600, "first"),
        Item::file("./main.tf", 0o640, "last"),
        Item::new(Directory, "empty/", 0o755, ""),
        Item::new(Directory, "private/", 0o700, ""),
        Item::file("private/run", 0o4750, "run"),
        Item::file(b"gr\xF6sse\\a:b?", 0o444, "odd"),
        Item::new(Symlink, "twin.tf", 0o777, "main.tf"),
    ]
}

#[tokio::test]
async fn an_archive_keeps_its_empty_folders_modes_and_names() {
    let registry = Registry::start().await;
    let long = [&b"\xF6\n"[..], &[b'a'; 120]].concat();
    let more = [
        Item::new(Link, "hard", 0o644, "main.tf"),
        Item::new(Fifo, "pipe", 0o600, ""),
        Item::file(&long, 0o644, "long"),
    ];
    let long = format!("{} 644 long", long.escape_ascii());
    let odd = r"gr\xf6sse\\a:b? 444 odd";
    let of_tar = [
        "empty/ 755",
        odd,
        "hard 644",
        "main.tf 640 last",
        "pipe 600",
        "private/ 700",
        "private/run 750 run",
        "twin.tf 777",
        &long,
    ];
    let of_zip =
        ["empty/ 755", odd, "main.tf 640 last", "private/run 750 run", "twin.tf 777 main.tf"];
    let of_windows =
        ["empty/ 755", odd, "main.tf 666 last", "private/run 666 run", "twin.tf 666 main.tf"];
    let tar = |is_pax| tar_of(&[odd_items(), more.to_vec()].concat(), is_pax);
    let cases = [
        (gzip(&tar(false)).to_vec(), &of_tar[..]),
        ([&gzip(&tar(true))[..], &[0; 700]].concat(), &of_tar),
        (zip_of(&odd_items(), 3), &of_zip),
        ([b"#!/bin/sh\n", &zip_of(&odd_items(), 3)[..]].concat(), &of_zip),
        (zip_of(&odd_items(), 0), &of_windows),
    ];
    for (minor, (archive, _)) in cases.iter().enumerate() {
        registry.publish_archive(
            Eco::Module,
            "demo",
            &format!("1.{minor}.0"),
            archive.clone().into(),
        );
    }
    let parent = Mirror::start(&registry.config("")).await;
    let child = Mirror::start(&format!("parent: {}", parent.base)).await;
    for (minor, (_, expected)) in cases.iter().enumerate() {
        for mirror in [&parent, &child] {
            assert_eq!(entries(mirror, &format!("1.{minor}.0")).await, *expected, "1.{minor}.0");
        }
    }
}

async fn mirror_of(git: &GitServer, location: &str) -> (Registry, Mirror) {
    let registry = Registry::start().await;
    registry.publish_module("demo", "1.0.0", &format!("git::{}{location}", git.url("demo")));
    let mirror = Mirror::start(&registry.config("")).await;
    (registry, mirror)
}

#[tokio::test]
async fn a_repository_is_as_its_checkout() {
    let git = GitServer::start().await;
    let attributes = "*.bat eol=crlf\nid ident\n*.sh eol=lf filter=none\n";
    let files =
        [(".gitattributes", attributes), ("a/b.bat", "1\n2\n"), ("id", "$Id$"), ("c.sh", "1\n")];
    let first = git.commit("demo", "v0", &files);
    write(git.folder("demo").join(OsStr::from_bytes(b"gr\xF6sse.bat")), "\n");
    git.run("demo", &["update-index", "--add", "--cacheinfo", &format!("160000,{first},unlisted")]);
    git.commit("demo", "v1", &[]);
    let id = format!("id 644 $Id: {} $", git.run("demo", &["rev-parse", "HEAD:id"]));
    let expected = [
        r"a/b.bat 644 1\r\n2\r\n",
        r"c.sh 644 1\n",
        r"gr\xf6sse.bat 644 \r\n",
        &id,
        "unlisted/ 755",
    ];
    let (_registry, mirror) = mirror_of(&git, "").await;
    assert_eq!(entries(&mirror, "1.0.0").await[1..], expected);
}

#[tokio::test]
async fn a_call_through_a_linked_folder_is_pointed_at_the_real_one() {
    let git = GitServer::start().await;
    let call =
        |name: &str, source: &str| format!("module \"{name}\" {{\n  source = \"{source}\"\n}}\n");
    let main = call("climbs", "./a") + &call("stays", "./b") + &call("replaced", "./a");
    let files = [
        ("main.tf", main),
        ("override.tf", call("replaced", "./lib/b")),
        ("lib/a/main.tf", call("sibling", "../b")),
        ("lib/b/main.tf", String::new()),
        ("example/main.tf", String::new()),
        ("example/main.tofu", call("whole", "./root")),
    ];
    git.commit("demo", "v0", &files.each_ref().map(|(path, text)| (*path, text.as_str())));
    for (link, target) in [("a", "lib/a"), ("b", "lib/b"), ("example/root", "..")] {
        std::os::unix::fs::symlink(target, git.folder("demo").join(link)).unwrap();
    }
    git.commit("demo", "v1", &[]);
    let (_registry, mirror) = mirror_of(&git, "").await;
    let mut installed = unpack(&mirror.download(Eco::Module, "demo", "1.0.0").await.unwrap());
    for (path, text) in files {
        assert_eq!(installed[path], text.as_bytes());
    }
    installed.retain(|path, _| path.contains("plugmirror"));
    let calls =
        |text: &[u8]| serde_json::from_slice::<serde_json::Value>(text).unwrap()["module"].take();
    let overrides: serde_json::Value =
        installed.iter().map(|(path, text)| (path, calls(text))).collect();
    let expected = json!({
        "zzz_plugmirror_override.tf.json": {"climbs": {"source": "./lib/a"}},
        "example/zzz_plugmirror_override.tofu.json": {"whole": {"source": "../"}},
    });
    assert_eq!(overrides, expected);
}

/// The digest comes from a version of the mirror that knew no other layout.
#[tokio::test]
async fn a_module_that_was_pinned_without_a_layout_is_built_again_with_the_same_bytes() {
    let registry = Registry::start().await;
    let items = [
        Item::file("main.tf", 0o600, "main"),
        Item::file("run", 0o700, "run"),
        Item::new(Directory, "empty/", 0o755, ""),
        Item::new(Symlink, "twin.tf", 0o777, "main.tf"),
    ];
    registry.publish_archive(Eco::Module, "demo", "1.0.0", gzip(&tar_of(&items, false)));
    let digest = "2ded41cb591dd2097db96fa59110ea52ef04e171fa08bab2578afcaf043457cd";
    for keys in ["", "on_change: accept"] {
        let mirror = Mirror::start(&registry.config(keys)).await;
        mirror.download(Eco::Module, "demo", "1.0.0").await.unwrap();
        mirror.edit_records("pins", |pin| {
            pin["offer"].as_object_mut().unwrap().remove("layout").unwrap();
            (pin["sha256"], pin["size"]) = (json!(digest), json!(135));
        });
        mirror.evict_all();
        let mirror = mirror.restart().await;
        assert_eq!(sha256(mirror.download(Eco::Module, "demo", "1.0.0").await.unwrap()), digest);
        assert_eq!(
            entries(&mirror, "1.0.0").await,
            ["main.tf 644 main", "run 755 run", "twin.tf 644 main"]
        );
    }
}

#[tokio::test]
async fn submodules_are_found_though_their_list_has_a_byte_order_mark() {
    let git = GitServer::start().await;
    let inner = git.commit("lib", "v1", &[("lib.tf", "lib")]);
    git.commit("demo", "v0", &[]);
    git.add_submodule("demo", "lib", "../lib.git", &inner);
    let list = std::fs::read_to_string(git.folder("demo").join(".gitmodules")).unwrap();
    git.commit("demo", "v1", &[(".gitmodules", &format!("\u{FEFF}{list}"))]);
    let (_registry, mirror) = mirror_of(&git, "?ref=v1").await;
    assert!(entries(&mirror, "1.0.0").await.contains(&"lib/lib.tf 644 lib".to_owned()));
}

#[tokio::test]
async fn a_sparse_file_that_cannot_be_expanded_is_refused() {
    let registry = Registry::start().await;
    let items = [Item::file("GNUSparseFile.7/disk.img", 0o644, "its map")];
    registry.publish_archive(Eco::Module, "demo", "1.0.0", gzip(&tar_of(&items, false)));
    let mirror = Mirror::start(&registry.config("")).await;
    assert_has(mirror.download(Eco::Module, "demo", "1.0.0").await.unwrap_err().text(), "sparse");
}
