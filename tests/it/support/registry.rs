//! One origin that speaks every ecosystem's protocol, with its files on a second port.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::archives::{sha256, tar_gz, zip};
use super::eco::{Eco, HOST};
use super::git::{GitServer, UPLOAD, wants_objects};
use super::keys::SigningKey;
use super::origin::{Origin, Script};

pub const PLATFORMS: [&str; 3] = ["linux_amd64", "linux_arm64", "darwin_arm64"];

pub struct Published {
    pub archive: Bytes,
    /// On [`Registry::files`].
    pub path: String,
    /// Of the checksum file; its signature's is this with `.sig`.
    pub sums_path: String,
}

type Entries = BTreeMap<(Eco, String), Vec<(String, Value)>>;

pub struct Registry {
    pub api: Origin,
    pub files: Origin,
    /// Its packs count as requests to `files`, and can be scripted there.
    pub git: GitServer,
    pub key: SigningKey,
    /// When the next releases are said to have been published.
    pub date: SystemTime,
    entries: Arc<Mutex<Entries>>,
}

impl Registry {
    pub async fn start() -> Registry {
        Registry::on(Origin::start().await, Origin::start().await)
    }

    pub fn on(api: Origin, files: Origin) -> Registry {
        api.set(
            "/.well-known/terraform.json",
            Script::json(&json!({"providers.v1": "/v1/providers/", "modules.v1": "/v1/modules/"})),
        );
        api.set(
            "/.well-known/bluelink-services.json",
            Script::json(&json!({"provider.v1": {"endpoint": "/v1/plugins"}})),
        );
        api.set("/registry/maintenance", Script::json(&json!([])));
        let entries = Arc::<Mutex<Entries>>::default();
        let listed = Arc::clone(&entries);
        api.handle(move |asked| {
            let number = |name| asked.parameter(name).and_then(|text| text.parse::<usize>().ok());
            let entries = listed.lock();
            let apps = entries.iter().filter(|((eco, _), _)| *eco == Eco::Cozy);
            match asked.path.as_str() {
                "/registry" if asked.method == "GET" => {
                    let (from, limit) =
                        (number("cursor").unwrap_or(0), number("limit").unwrap_or(50).min(200));
                    let page: Vec<Value> = apps
                        .clone()
                        .skip(from)
                        .take(limit)
                        .map(|((_, slug), versions)| cozy_app(slug, versions))
                        .collect();
                    let next = (from + limit < apps.count()).then(|| (from + limit).to_string());
                    Some(Script::json(
                        &json!({"meta": {"count": page.len(), "next_cursor": next}, "data": page}),
                    ))
                }
                "/registry/slugs" => {
                    Some(Script::json(&apps.map(|((_, slug), _)| slug.as_str()).collect()))
                }
                _ => None,
            }
        });
        let date = super::time::now() - Duration::from_secs(30 * 86_400);
        let git = GitServer::beside(api.clone());
        let (packs, for_refs, for_packs) = (files.clone(), git.backend(), git.backend());
        files.handle(move |asked| wants_objects(asked).then(|| for_packs(asked)));
        api.handle(move |asked| {
            let is_git = asked.path.ends_with("/info/refs") || asked.path.ends_with(UPLOAD);
            let answer =
                || if wants_objects(asked) { packs.script_for(asked) } else { for_refs(asked) };
            (is_git && asked.path.starts_with("/acme/")).then(answer)
        });
        let registry = Registry { api, files, git, key: SigningKey::generate(), date, entries };
        registry.list(Eco::Influxdb, "");
        registry
    }

    /// Its entry in a context's list. `more` is further YAML keys.
    pub fn upstream(&self, eco: Eco, more: &str) -> String {
        match eco.key() {
            "terraform" | "git" => format!("{{url: '{}', serves: [{HOST}], {more}}}", self.api.url),
            "influxdb" => format!("{{url: '{}/index.json', {more}}}", self.api.url),
            _ => format!("{{url: '{}', {more}}}", self.api.url),
        }
    }

    /// A context's lists, each with just this registry: all five, or those that `more` applies to.
    pub fn lists(&self, more: &str) -> String {
        let is_about_signing = more.contains("signatures") || more.contains("trusted_keys");
        let lists = [Eco::Provider, Eco::Celerity, Eco::Cozy, Eco::Influxdb, Eco::Git]
            .map(|eco| format!("{}: [{}]", eco.key(), self.upstream(eco, more)));
        lists[..if is_about_signing { 2 } else { 5 }].join(", ")
    }

    /// A configuration with just this registry.
    pub fn config(&self, more: &str) -> String {
        format!("contexts: {{default: {{{}}}}}\n", self.lists(more))
    }

    pub fn outage(&self, script: Option<Script>) {
        self.api.outage(script.clone());
        self.files.outage(script);
    }

    pub fn stop(&self) {
        self.api.stop();
        self.files.stop();
    }

    pub fn forget_requests(&self) {
        self.api.forget_requests();
        self.files.forget_requests();
    }

    pub fn requests(&self) -> usize {
        self.api.asked().len() + self.files.asked().len()
    }

    /// Publishes an archive that holds `payload`, or replaces the one that has this version.
    pub fn publish(
        &self,
        eco: Eco,
        name: &str,
        version: &str,
        payload: impl AsRef<[u8]>,
    ) -> Published {
        if eco == Eco::Git {
            let (repository, tag) = (format!("acme/{name}"), format!("refs/tags/v{version}"));
            self.git.publish(&repository, &tag, payload.as_ref(), self.date);
            let path = format!("/{repository}.git/{UPLOAD}");
            return Published { archive: Bytes::new(), path, sums_path: String::new() };
        }
        let payload = ("payload", payload.as_ref());
        let archive = match eco.kind() {
            Eco::Provider => {
                zip(&[(&format!("terraform-provider-{name}_v{version}"), b"#!/bin/sh\n"), payload])
            }
            Eco::Celerity => zip(&[payload]),
            _ => tar_gz(&[("main.tf", b""), payload]),
        };
        self.publish_archive(eco, name, version, archive)
    }

    pub fn publish_archive(
        &self,
        eco: Eco,
        name: &str,
        version: &str,
        archive: Bytes,
    ) -> Published {
        let (eco, digest) = (eco.kind(), sha256(&archive));
        let date = jiff::Timestamp::try_from(self.date)
            .unwrap()
            .strftime("%Y-%m-%dT%H:%M:%SZ")
            .to_string();
        let sums_path = format!("/{}/{name}_{version}_SHA256SUMS", eco.key());
        let path = match eco {
            Eco::Provider => {
                format!("/terraform/terraform-provider-{name}_{version}_{}.zip", PLATFORMS[0])
            }
            Eco::Celerity => {
                format!("/celerity/bluelink-provider-{name}_{version}_{}.zip", PLATFORMS[0])
            }
            _ => format!("/{}/{name}-{version}.tar.gz", eco.key()),
        };
        self.files.set(&path, Script::bytes(archive.clone()));
        let url = format!("{}{path}", self.files.url);
        let platforms = PLATFORMS.map(|platform| {
            platform.split_once('_').map(|(os, arch)| json!({"os": os, "arch": arch}))
        });
        let entry = match eco {
            Eco::Module => {
                self.locate_module(name, version, &format!("{url}?checksum=sha256:{digest}"));
                json!({"version": version})
            }
            Eco::Cozy => {
                let entry = json!({
                    "slug": name, "editor": "Acme", "type": "webapp", "version": version, "manifest": {"name": name, "screenshots": ["shots/one.png"]},
                    "created_at": date, "url": url, "size": archive.len().to_string(), "sha256": digest, "tar_prefix": "", "attachments": null,
                });
                self.api.set(&eco.offer_path(name, version), Script::json(&entry));
                entry
            }
            Eco::Influxdb => json!({
                "name": name, "version": version, "published_at": date, "description": "A test plugin", "triggers": ["process_writes"],
                "dependencies": {"database_version": ">=3.0.0"}, "hash": format!("sha256:{digest}"),
            }),
            _ => {
                self.sign(eco, name, version, &path, &digest, &sums_path);
                let (protocols, field) = if eco == Eco::Provider {
                    ("protocols", "platforms")
                } else {
                    ("supportedProtocols", "supportedPlatforms")
                };
                json!({"version": version, protocols: ["5.0"], field: platforms})
            }
        };
        self.add_entry(eco, name, version, entry);
        Published { archive, path, sums_path }
    }

    fn sign(
        &self,
        eco: Eco,
        name: &str,
        version: &str,
        first_path: &str,
        first_digest: &str,
        sums_path: &str,
    ) {
        let (mut sums, files) = (String::new(), &self.files.url);
        for platform in PLATFORMS {
            let (path, mut digest) =
                (first_path.replace(PLATFORMS[0], platform), first_digest.to_owned());
            if platform != PLATFORMS[0] {
                let other = zip(&[(
                    &format!("terraform-provider-{name}_v{version}"),
                    format!("{platform} {digest}").as_bytes(),
                )]);
                digest = sha256(&other);
                self.files.set(&path, Script::bytes(other));
            }
            let (filename, (os, arch)) =
                (path.rsplit('/').next().unwrap(), platform.split_once('_').unwrap());
            sums += &format!("{digest}  {filename}\n");
            let (archive, checksums, signature) = (
                format!("{files}{path}"),
                format!("{files}{sums_path}"),
                format!("{files}{sums_path}.sig"),
            );
            let answer = match eco {
                Eco::Provider => json!({
                    "protocols": ["5.0"], "os": os, "arch": arch, "filename": filename, "shasum": digest,
                    "download_url": archive, "shasums_url": checksums, "shasums_signature_url": signature,
                    "signing_keys": {"gpg_public_keys": [{"key_id": self.key.id(), "ascii_armor": self.key.armor()}]},
                }),
                _ => json!({
                    "supportedProtocols": ["5.0"], "os": os, "arch": arch, "filename": filename, "shasum": digest,
                    "downloadUrl": archive, "shasumsUrl": checksums, "shasumsSignatureUrl": signature,
                    "signingKeys": {"gpg": [{"keyId": self.key.id(), "publicKey": self.key.armor()}]},
                }),
            };
            self.api.set(
                &eco.offer_path(name, version).replace("linux/amd64", &format!("{os}/{arch}")),
                Script::json(&answer),
            );
        }
        self.files.set(&format!("{sums_path}.sig"), Script::bytes(self.key.sign(sums.as_bytes())));
        self.files.set(
            sums_path,
            Script::bytes(sums).header("last-modified", &httpdate::fmt_http_date(self.date)),
        );
    }

    /// Offers all that has been published so far under another namespace too.
    pub fn copy_to_namespace(&self, namespace: &str) {
        for path in self.api.paths().iter().filter(|path| path.contains("/acme/")) {
            self.api.set(&path.replace("/acme/", &format!("/{namespace}/")), self.api.script(path));
        }
    }

    /// Signs a release again under the present key, with its archives as they are.
    pub fn sign_again(&self, eco: Eco, name: &str, version: &str, published: &Published) {
        let Published { archive, path, sums_path } = published;
        self.sign(eco.kind(), name, version, path, &sha256(archive), sums_path);
    }

    /// Publishes a module whose source is at `location`.
    pub fn publish_module(&self, name: &str, version: &str, location: &str) {
        self.locate_module(name, version, location);
        self.add_entry(Eco::Module, name, version, json!({"version": version}));
    }

    fn locate_module(&self, name: &str, version: &str, location: &str) {
        self.api.set(
            &Eco::Module.offer_path(name, version),
            Script::status(204).header("x-terraform-get", location),
        );
    }

    pub fn add_entry(&self, eco: Eco, name: &str, version: &str, entry: Value) {
        self.edit_entries(eco, name, |versions| {
            match versions.iter_mut().find(|(known, _)| known == version) {
                Some(known) => known.1 = entry,
                None => versions.push((version.to_owned(), entry)),
            }
        });
    }

    pub fn edit_entries(
        &self,
        eco: Eco,
        name: &str,
        change: impl FnOnce(&mut Vec<(String, Value)>),
    ) {
        let key = (eco.kind(), name.to_owned());
        let mut entries = self.entries.lock();
        change(entries.entry(key.clone()).or_default());
        entries.retain(|other, versions| *other != key || !versions.is_empty());
        drop(entries);
        self.list(eco.kind(), name);
    }

    /// Removes a version, and with its last the whole name.
    pub fn withdraw(&self, eco: Eco, name: &str, version: &str) {
        if eco == Eco::Git {
            let repository = format!("acme/{name}");
            self.git.delete(&repository, &format!("refs/tags/v{version}"));
            if self.git.run(&repository, &["tag"]).is_empty() {
                std::fs::remove_dir_all(self.git.folder(&repository)).unwrap();
            }
            return;
        }
        if eco != Eco::Influxdb {
            self.api.remove_under(eco.offer_path(name, version).trim_end_matches("linux/amd64"));
        }
        for path in self.files.paths() {
            let is_its_own = [format!("{name}-{version}.tar"), format!("{name}_{version}_")]
                .iter()
                .any(|part| path.contains(part));
            if is_its_own
                && path.starts_with(&format!("/{}/", eco.key()))
                && (eco.key() != "terraform" || path.ends_with(".gz") == (eco == Eco::Module))
            {
                self.files.remove_under(&path);
            }
        }
        self.edit_entries(eco, name, |versions| versions.retain(|(known, _)| known != version));
    }

    fn list(&self, eco: Eco, name: &str) {
        let entries = self.entries.lock().clone();
        let versions = entries.get(&(eco, name.to_owned())).cloned().unwrap_or_default();
        let listed: Vec<&Value> = versions.iter().map(|(_, entry)| entry).collect();
        let document = match eco {
            Eco::Influxdb => {
                let plugins = entries
                    .iter()
                    .filter(|((kind, _), _)| *kind == eco)
                    .flat_map(|(_, versions)| versions)
                    .map(|(_, entry)| entry);
                json!({"index_schema_version": "2.1", "artifacts_url": format!("{}/influxdb", self.files.url), "plugins": plugins.collect::<Vec<_>>()})
            }
            _ if versions.is_empty() => return self.api.remove_under(&eco.list_path(name)),
            Eco::Module => json!({"modules": [{"versions": listed}]}),
            Eco::Cozy => {
                for (channel, excluded) in [("stable", "-"), ("beta", "-dev"), ("dev", " ")] {
                    let latest = versions.iter().rfind(|(version, _)| !version.contains(excluded));
                    self.api.set(
                        &format!("/registry/{name}/{channel}/latest"),
                        latest.map_or(Script::not_found(), |(_, entry)| Script::json(entry)),
                    );
                }
                cozy_app(name, &versions)
            }
            _ => json!({"versions": listed}),
        };
        self.api.set(&eco.list_path(name), Script::json(&document));
    }
}

fn cozy_app(slug: &str, versions: &[(String, Value)]) -> Value {
    let without = |excluded: &str| {
        versions
            .iter()
            .map(|(version, _)| version)
            .filter(|version| !version.contains(excluded))
            .collect::<Vec<_>>()
    };
    let first = &versions[0].1;
    json!({
        "slug": slug, "type": first["type"], "editor": first["editor"], "created_at": first["created_at"], "label": 3,
        "versions": {"has_versions": true, "stable": without("-"), "beta": without("-dev"), "dev": without(" ")},
        "latest_version": versions.iter().rfind(|(version, _)| !version.contains('-')).map(|(_, entry)| entry),
    })
}

/// The version entries that OpenTofu's registry would serve for one of its metadata files.
pub fn wire_versions(metadata: &Value) -> Vec<Value> {
    let entry = |version: &Value| {
        let platforms = version["targets"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|target| json!({"os": target["os"], "arch": target["arch"]}));
        json!({"version": version["version"], "protocols": version["protocols"], "platforms": platforms.collect::<Vec<_>>()})
    };
    metadata["versions"].as_array().unwrap().iter().map(entry).collect()
}
