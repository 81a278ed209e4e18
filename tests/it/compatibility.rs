//! What a released version wrote must open in every later one.
//!
//! The files in `tests/fixtures` are never changed or written again; a new format adds a folder.

use std::path::Path;

use plugmirror::Clock;

use crate::prefetch::held;
use crate::support::*;

fn fixture() -> Cli {
    let (cli, root) = (
        Cli::new("contexts: {}"),
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1"),
    );
    for path in files_under(&root) {
        write(cli.path(path.strip_prefix(&root).unwrap()), std::fs::read(&path).unwrap());
    }
    cli
}

/// Returns the mirror, once it has served all that the fixture holds.
async fn serves_everything(cli: Cli) -> Mirror {
    assert_has(cli.ok(&["verify"]).await.out, "Checked 5 pins, 5 intact files");
    assert_eq!(held(&cli).await.len(), 5);
    let mirror = Mirror::over(cli, Clock::default()).await;
    let client = mirror.bearer("fixture-token");
    for eco in Eco::KINDS.into_iter().chain([Eco::NetworkMirror, Eco::Bluelink]) {
        assert_eq!(client.versions(eco, "demo").await.unwrap(), ["1.0.0"]);
        assert_eq!(
            client.install(eco, "demo", "1.0.0").await.unwrap(),
            format!("{:?} 1.0.0", eco.kind()).as_bytes()
        );
    }
    assert_eq!(client.get("/cozy/registry/demo/1.0.0/icon").await.text(), "icon");
    assert_eq!(client.json("/cozy/registry/demo").await["label"], 3);
    mirror
}

#[tokio::test]
async fn a_format_1_store_and_configuration_open_whole() {
    let mirror = serves_everything(fixture()).await;
    // Its documents too: with every upstream gone, the version that was only listed still is.
    let online =
        String::from_utf8(mirror.cli.read("config.yaml")).unwrap().replace("offline: true", "");
    let gone = Origin::start().await;
    gone.stop();
    mirror.cli.write("config.yaml", online.replace("https://origin.test", &gone.url));
    let mirror = mirror.restart().await;
    for eco in Eco::KINDS {
        assert_eq!(
            mirror.bearer("fixture-token").versions(eco, "demo").await.unwrap(),
            ["1.0.0", "1.1.0"]
        );
    }
}

#[tokio::test]
async fn a_format_1_bundle_opens_whole() {
    let cli = fixture();
    std::fs::remove_dir_all(cli.store()).unwrap();
    cli.ok(&["import", "bundle.tar"]).await;
    serves_everything(cli).await;
}

#[tokio::test]
async fn a_store_of_a_newer_format_is_refused_untouched() {
    let cli = fixture();
    cli.write("data/store/format.json", r#"{"format": 2, "unheard_of": true}"#);
    let contents = || {
        files_under(&cli.path("data"))
            .into_iter()
            .map(|path| (std::fs::read(&path).unwrap(), path))
            .collect::<Vec<_>>()
    };
    let before = contents();
    for command in [
        &["serve"][..],
        &["gc"],
        &["verify", "--repair"],
        &["import", "bundle.tar"],
        &["exec", "--", "true"],
    ] {
        assert_has(
            cli.run(command).await.expect(1).err,
            "has format 2, and this plugmirror reads format 1",
        );
    }
    assert!(contents() == before);
}
