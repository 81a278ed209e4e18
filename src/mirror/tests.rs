//! The services hold a kind of package that is unlike any in `ecosystems`: it has names of any
//! depth, no list of versions, and files of any name that have no digest and are no archives.

use super::*;
use crate::artifacts::{Location, Offer, Signing};
use crate::base::json::Json;
use crate::base::{Kind, Naming, Reference, Scope};
use crate::documents::Known;
use crate::registry::{Bundled, Versions};
use crate::service::{Name, VersionEntry};
use crate::upstream::{Access, Request};

const TOOL: Kind = Kind(&Naming {
    prefix: "tool",
    // The upstreams of this ecosystem may be folders.
    ecosystem: "influxdb",
    rank: 0,
    form: "PATH",
    scope: Scope::Section("HOST"),
    normalise: str::to_owned,
    has_any_depth: true,
    has_platforms: false,
    has_index: false,
    is_repository: false,
});

static PROTOCOL: Protocol = Protocol {
    kind: TOOL,
    versions: Versions::OneByOne {
        read_entry: |_, _, _, version| {
            let entry = VersionEntry::new(version.to_owned(), version, Json::default());
            Box::pin(async { Ok(Known::of(Some(Arc::new(entry)))) })
        },
        read_list: None,
    },
    read_offer: |_, _, release, file| {
        Box::pin(async move {
            let link = release.package.upstream.url.follow(file)?;
            let location = Some(Location::http(Request::file(link, &Access::default())));
            let offer =
                Offer { filename: file.into(), unhashed: true, location, ..Offer::default() };
            Ok(Known::of(Some(Arc::new(offer))))
        })
    },
    is_asked_unlisted: false,
    free_fields: &[],
    dating_variant: None,
    signing: |_| Signing::NotSupported,
    has_h1: false,
    bundled: Bundled::Nothing,
};

#[tokio::test]
async fn a_bare_file_under_a_deep_name_is_pinned_and_then_listed_offline() {
    const FILE: &str = "tool_1.2.0_SHA256SUMS";
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(FILE), "no zip").unwrap();
    let root = folder.path().display();
    let config = || {
        Config::of_yaml(&format!(
            "data_dir: {root}/data\ncontexts: {{default: {{influxdb: ['file://{root}/index.json']}}}}"
        ))
    };
    let lookup = |mirror: &Mirror| {
        let context = mirror.config.context("default").unwrap();
        mirror.lookup(context, Duration::from_secs(600), "").unwrap()
    };
    let name = Name::new(TOOL, Some("a.test"), "one/two/three");

    let mirror = Mirror::open(config(), vec![&PROTOCOL], StoreMode::Command, Clock::default());
    let mirror = mirror.await.unwrap();
    let release = mirror.registry.release(&lookup(&mirror), &name, "1.2.0").await.unwrap();
    let pin = mirror.artifacts.fill_in_time(&lookup(&mirror), &release.artifact(FILE)).await;
    assert_eq!(pin.unwrap().sha256, Digest::of("no zip"));
    assert_eq!(TOOL.split_scope(&release.package.stored_name()), (Some("a.test"), "one/two/three"));
    let rule = Reference::of_kind(TOOL, "a.test/one/*@>= 1.1").unwrap();
    assert!(release.package.is_named_by(&rule));
    assert!(rule.versions.covers("1.2.0") && !rule.versions.covers("1.0.0"));

    let client_platforms = vec!["linux_amd64".to_owned()];
    let offline = mirror.reconfigured(Config { offline: true, client_platforms, ..config() });
    let list = offline.registry.releases(&lookup(&offline), &name).await.unwrap();
    assert_eq!(list.held(&list.releases[0]), [FILE]);
}
