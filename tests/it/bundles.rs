//! `export` and `import`.

use serde_json::{Value, json};

use crate::prefetch::held;
use crate::support::archives::{gzip, tar, untar, zip};
use crate::support::keys::SigningKey;
use crate::support::*;

type Entries = Vec<(String, Vec<u8>)>;

/// A store with one release of each kind, and its bundle.
pub async fn exported() -> (Registry, Cli, Vec<u8>) {
    let registry = Registry::start().await;
    let references = Eco::KINDS.map(|eco| {
        registry.publish(eco, "demo", "1.0.0", noise(eco as u64, 3000));
        eco.reference("demo")
    });
    let cli = Cli::new(&registry.config(""));
    cli.ok(&[
        &["prefetch", "--platform", "linux_amd64"][..],
        &references.each_ref().map(String::as_str),
    ]
    .concat())
        .await;
    cli.ok(&["export", "--output", "all.tar"]).await;
    let bundle = cli.read("all.tar");
    (registry, cli, bundle)
}

fn pack(entries: &Entries) -> Vec<u8> {
    tar(&entries.iter().map(|(path, bytes)| (path.as_str(), &bytes[..])).collect::<Vec<_>>())
        .to_vec()
}

/// Changes a bundle as someone would who knows the format, so that only deeper checks can tell.
pub fn forge(bundle: &[u8], change: impl FnOnce(&mut Entries)) -> Vec<u8> {
    let mut entries = untar(bundle);
    entries.pop();
    change(&mut entries);
    let ledger: String =
        entries.iter().map(|(path, bytes)| format!("{}  {path}\n", sha256(bytes))).collect();
    entries.push(("end.json".into(), json!({"sha256": sha256(ledger)}).to_string().into()));
    pack(&entries)
}

fn edit_provider_pin(entries: &mut Entries, change: impl FnOnce(&mut Value)) {
    let (_, bytes) = entries.iter_mut().find(|(path, _)| path.contains("/terraform/")).unwrap();
    let mut record = serde_json::from_slice::<Value>(bytes).unwrap()["record"].take();
    change(&mut record);
    *bytes = json!({"sha256": sha256(record.to_string()), "record": record}).to_string().into();
}

#[tokio::test]
async fn a_bundle_is_deterministic_and_importing_is_idempotent() {
    let (registry, outside, bundle) = exported().await;
    registry.stop();
    assert_eq!(
        outside.command(&["export", "--output", "-"]).output().await.unwrap().stdout,
        bundle
    );

    let inside = Cli::new(&registry.config(""));
    inside.write("all.tar.gz", gzip(&bundle));
    assert_eq!(inside.ok(&["import", "all.tar.gz", "--json"]).await.json()["files"], 5);
    let again = process::finish(
        inside
            .command(&["import", "-"])
            .stdin(std::fs::File::open(outside.path("all.tar")).unwrap()),
    )
    .await
    .expect(0);
    assert_eq!(again.all(), "Imported 0 files (0 B); 5 already held.\n");
    inside.ok(&["verify"]).await;
    inside.ok(&["export", "--output", "again.tar"]).await;
    assert!(inside.read("again.tar") == bundle);

    let stranger = Cli::new("contexts: {}");
    assert_has(
        stranger.ok(&["import", outside.path("all.tar").to_str().unwrap()]).await.err,
        format!("no context lists the cozy upstream `{}`", registry.api.address),
    );
}

#[tokio::test]
async fn targets_choose_what_is_exported() {
    let (registry, outside, _) = exported().await;
    outside.write("app/main.tf", format!("module \"a\" {{ source = \"{HOST}/acme/demo/aws\" }}"));
    outside
        .ok(&["export", "--output", "some.tar", "app", "cozy:*", "terraform:acme/demo@1.0.0"])
        .await;
    let inside = Cli::new(&registry.config(""));
    inside.ok(&["import", outside.path("some.tar").to_str().unwrap()]).await;
    assert_eq!(
        held(&inside).await,
        ["terraform:acme/demo@1.0.0 linux_amd64", "module:acme/demo/aws@1.0.0", "cozy:demo@1.0.0"]
    );

    let before = outside.read("some.tar");
    assert_has(
        outside.run(&["export", "--output", "some.tar", "cozy:absent"]).await.expect(1).err,
        "prefetch it first",
    );
    let file = &files_under(&outside.store().join("files"))[0];
    std::fs::write(file, vec![0; file.metadata().unwrap().len() as usize]).unwrap();
    assert_has(
        outside.run(&["export", "--output", "some.tar"]).await.expect(1).err,
        "verify --repair",
    );
    assert!(outside.read("some.tar") == before, "a failed export harmed the older bundle");
}

#[tokio::test]
async fn a_bad_bundle_is_refused_by_name_and_leaves_nothing() {
    let (registry, _outside, bundle) = exported().await;
    let position = |entries: &Entries, start: &str| {
        entries.iter().rposition(|(path, _)| path.starts_with(start)).unwrap()
    };
    let unforged = |change: &dyn Fn(&mut Entries)| {
        let mut entries = untar(&bundle);
        change(&mut entries);
        pack(&entries)
    };
    let other_signature = base64::Engine::encode(
        &base64::prelude::BASE64_STANDARD,
        SigningKey::generate().sign(b"other"),
    );
    let mut cases = vec![
        (Vec::new(), "not a plugmirror bundle"),
        (noise(1, 5000), "not a plugmirror bundle"),
        (unforged(&|entries| drop(entries.pop())), "stops before end.json"),
        (unforged(&|entries| drop(entries.drain(1..3))), "not those that end.json vouches for"),
        (unforged(&|entries| entries[2].1[100] ^= 1), "expected SHA-256"),
        (unforged(&|entries| entries[1].1[100] ^= 1), "is damaged"),
        (
            forge(&bundle, |entries| entries[0].1 = br#"{"plugmirror_bundle":2}"#.into()),
            "has format 2",
        ),
        (
            forge(&bundle, |entries| entries.push(("pins/../../../evil".into(), Vec::new()))),
            "`pins/../../../evil` escapes",
        ),
        (
            forge(&bundle, |entries| entries.push(("keys/links.json".into(), Vec::new()))),
            "keys/links.json: the bundle is damaged",
        ),
        (
            forge(&bundle, |entries| drop(entries.remove(position(entries, "files/")))),
            "lacks the file",
        ),
        (
            forge(&bundle, |entries| {
                edit_provider_pin(entries, |pin| {
                    pin["offer"]["evidence"]["signature"] = other_signature.into()
                })
            }),
            "bad signature",
        ),
        (
            forge(&bundle, |entries| {
                edit_provider_pin(entries, |pin| pin["offer"]["evidence"]["keys"] = json!([]))
            }),
            "claims to be signed",
        ),
        (
            forge(&bundle, |entries| {
                edit_provider_pin(entries, |pin| {
                    (pin["sha256"], pin["offer"]["sha256"]) =
                        (json!(sha256("x")), json!(sha256("x")))
                })
            }),
            "checksum mismatch",
        ),
    ];
    cases.extend(
        [700, 3000, bundle.len() / 2, bundle.len() - 1500]
            .map(|length| (bundle[..length].to_vec(), "damaged or cut short")),
    );
    let inside = Cli::new(&registry.config(""));
    for (bad, reason) in cases {
        inside.write("bad.tar", bad);
        assert_has(inside.run(&["import", "bad.tar"]).await.expect(1).err, reason);
        assert_eq!(
            files_under(&inside.path("data")),
            [inside.store().join("format.json")],
            "{reason}"
        );
    }

    // With its signature taken off whole, it fails the upstream's own rule.
    let strip = |pin: &mut Value| {
        (pin["offer"]["evidence"]["keys"], pin["offer"]["evidence"]["signers"]) =
            (json!([]), json!([]))
    };
    inside.write("bad.tar", forge(&bundle, |entries| edit_provider_pin(entries, strip)));
    assert_has(inside.run(&["import", "bad.tar"]).await.expect(1).err, "requires a signature");
    assert_eq!(held(&inside).await.len(), 4);
}

#[tokio::test]
async fn import_never_overrides_a_pin() {
    let (registry, outside, _) = exported().await;
    registry.publish(Eco::Cozy, "demo", "1.0.0", "what the inside saw first");
    let inside = Mirror::start(&registry.config("")).await;
    inside.install(Eco::Cozy, "demo", "1.0.0").await.unwrap();
    let ran =
        inside.cli.run(&["import", outside.path("all.tar").to_str().unwrap()]).await.expect(1);
    assert!(
        ran.err.contains("cozy:demo@1.0.0: the store's pin")
            && ran.out.contains("Imported 4 files"),
        "{ran:?}"
    );
    assert_eq!(
        (inside.install(Eco::Cozy, "demo", "1.0.0").await.unwrap(), inside.stored("files").len()),
        (b"what the inside saw first".into(), 5)
    );
}

#[tokio::test]
async fn a_providers_mirror_folder_is_imported_unsigned() {
    let (registry, archive) = (
        Registry::start().await,
        zip(&[("LICENSE", b"x"), ("terraform-provider-demo_v1.0.0", b"#!/bin/sh\n")]),
    );
    let cli = Cli::new(&format!("offline: true\n{}", registry.config("")));
    let folder = format!("old/{HOST}/acme/demo");
    for platform in ["linux_amd64", "linux_arm64"] {
        cli.write(&format!("{folder}/terraform-provider-demo_1.0.0_{platform}.zip"), &archive);
    }
    let h1 = "h1:B4FK64jOBxa65Y8dZ5KLT1/MgecOTtgsAhu/sTxqlK4=";
    let hashes = json!({"archives": {"linux_amd64": {"hashes": [h1]}, "linux_arm64": {"hashes": ["h1:wrong"]}}});
    cli.write(&format!("{folder}/1.0.0.json"), &untidy(&hashes.to_string())[1]);
    assert_has(
        cli.run(&["import", "old"]).await.expect(1).err,
        "linux_arm64.zip: checksum mismatch",
    );
    assert_eq!(cli.ok(&["ls", "--json"]).await.json()[0]["signers"], json!([]));
    assert_has(
        cli.ok(&["exec", "--", "sh", "-c", "cat $TF_CLI_CONFIG_FILE"]).await.out,
        format!("include = [\"{HOST}/acme/demo\"]"),
    );

    let mirror = Mirror::over(cli, plugmirror::Clock::frozen()).await;
    assert_eq!(mirror.versions(Eco::NetworkMirror, "demo").await.unwrap(), ["1.0.0"]);
    assert_eq!(mirror.download(Eco::NetworkMirror, "demo", "1.0.0").await.unwrap(), archive);

    // Once upstream vouches for the same bytes, it is a provider like any other.
    registry.publish_archive(Eco::Provider, "demo", "1.0.0", archive);
    let mirror = mirror.restart_with(&registry.config("")).await;
    let answer = mirror.locate(Eco::Provider, "demo", "1.0.0").await.unwrap().answer.json();
    assert_eq!(answer["signing_keys"]["gpg_public_keys"][0]["key_id"], registry.key.id());
    assert_eq!(mirror.json("/terraform/hosts.json").await["unsigned"], json!([]));
}

#[tokio::test]
async fn each_platform_gets_the_newest_version_that_is_held_for_it() {
    let registry = Registry::start().await;
    let (cli, demo) = (Cli::new(&registry.config("")), Eco::Provider.reference("demo"));
    let releases = [("1.0.0", "linux_amd64"), ("1.1.0", "linux_amd64"), ("1.2.0", "darwin_arm64")];
    releases
        .iter()
        .for_each(|(version, _)| drop(registry.publish(Eco::Provider, "demo", version, version)));
    for (version, platform) in releases {
        cli.ok(&["prefetch", &format!("{demo}@{version}"), "--platform", platform]).await;
    }
    cli.write("main.tf", format!("terraform {{\n required_providers {{\n demo = {{ source = \"{HOST}/acme/demo\" }}\n }}\n}}"));
    for (flags, expected) in [
        (&[][..], &["1.1.0/linux_amd64", "1.2.0/darwin_arm64"][..]),
        (&["--platform", "linux_amd64"], &["1.1.0/linux_amd64"]),
    ] {
        cli.ok(&[&["export", "--output", "out.tar", "."], flags].concat()).await;
        let pins = untar(&cli.read("out.tar"))
            .into_iter()
            .filter_map(|(path, _)| Some(path.split_once("acme,demo/")?.1.replace(".json", "")));
        assert_eq!(pins.collect::<Vec<_>>(), expected);
    }
}

#[tokio::test]
async fn what_is_evicted_damaged_or_for_other_platforms_is_not_passed_over_in_silence() {
    let (_registry, cli, bundle) = exported().await;
    let narrowed = cli.ok(&["export", "--output", "some.tar", "--platform", "darwin_arm64"]).await;
    assert_has(narrowed.err, "celerity:acme/demo@1.0.0: it is not held for darwin_arm64");

    let files = files_under(&cli.store().join("files"));
    files.iter().for_each(|path| drop(write(path, "short")));
    assert_eq!(crate::eviction::states(&cli).await, ["damaged"; 5]);
    files.iter().for_each(|path| std::fs::remove_file(path).unwrap());
    for targets in [&["cozy:demo"][..], &[]] {
        let refused = cli.run(&[&["export", "--output", "all.tar"], targets].concat()).await;
        assert_has(refused.expect(1).out, "Wrote no bundle");
    }
    assert!(cli.read("all.tar") == bundle);
}

#[tokio::test]
async fn a_bundle_made_through_a_parent_names_its_hosts() {
    let registry = Registry::start().await;
    registry.publish(Eco::Module, "demo", "1.0.0", "one");
    let parent = Mirror::start(&registry.config("")).await;
    let config = format!("parent: {{url: '{}', name: central}}", parent.base);
    let outside = Cli::new(&config);
    outside.ok(&["prefetch", &Eco::Module.reference("demo")]).await;
    outside.ok(&["export", "--output", "all.tar"]).await;
    let path = outside.path("all.tar");
    let import = ["import", path.to_str().unwrap()];

    let inside = Cli::new(&config);
    inside.ok(&import).await;
    let show = ["exec", "--offline", "--", "sh", "-c", "cat \"$TF_CLI_CONFIG_FILE\""];
    assert_has(inside.ok(&show).await.out, format!("host \"{HOST}\""));
}
