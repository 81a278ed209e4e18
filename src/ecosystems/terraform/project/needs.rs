//! What a configuration needs, with its local modules followed.

use std::collections::BTreeSet;

use super::module::{Module, Requirement};
use crate::base::kind::Kind;
use crate::base::reference::Reference;
use crate::ecosystems::common::NotMirrored;
use crate::ecosystems::terraform::address::{MODULE, PROVIDER};

/// What a configuration needs, with its local modules followed.
#[derive(Default)]
pub struct Needs {
    pub providers: Vec<Reference>,
    /// Each with the `//subdirectory` that is called.
    pub modules: Vec<(Reference, String)>,
    /// Sources that the client fetches by itself, past the mirror.
    pub not_mirrored: Vec<NotMirrored>,
    pub mistakes: Vec<String>,
    pub root: String,
    /// The folders that were reached, the root included.
    pub folders: BTreeSet<String>,
}

/// Resolves `path` relative to `folder`. The result has `/` between its parts.
fn join(folder: &str, path: &str) -> String {
    let mut parts: Vec<&str> = Vec::new();
    for part in folder.split('/').chain(path.split(['/', '\\'])) {
        match part {
            ".." if parts.last().is_some_and(|last| *last != "..") => drop(parts.pop()),
            "" | "." => {}
            _ => parts.push(part),
        }
    }
    format!("{}{}", if folder.starts_with('/') { "/" } else { "" }, parts.join("/"))
}

impl Needs {
    /// Follows local module calls from `root`. `read` gives a folder's configuration files, and
    /// addresses without a host get `default_host`. Blocks.
    pub fn gather(
        root: &str,
        default_host: &str,
        mut read: impl FnMut(&str) -> Result<Vec<(String, Vec<u8>)>, String>,
    ) -> Needs {
        let (mut needs, mut pending) =
            (Needs { root: join(root, ""), ..Needs::default() }, vec![join(root, "")]);
        while let Some(folder) = pending.pop() {
            if needs.folders.len() >= 10_000 || !needs.folders.insert(folder.clone()) {
                continue;
            }
            let files = read(&folder).unwrap_or_else(|problem| {
                needs.mistakes.push(problem);
                Vec::new()
            });
            let module = Module::parse(files, default_host, &mut needs.mistakes);
            for (name, Requirement { source, version, .. }) in module.providers {
                let source = source.unwrap_or_else(|| name.clone());
                let source =
                    if source.contains('/') { source } else { format!("hashicorp/{source}") };
                if source != "hashicorp/terraform" && !source.starts_with("terraform.io/builtin/") {
                    let provider = needs.reference(
                        PROVIDER,
                        &source,
                        version.as_deref(),
                        default_host,
                        &folder,
                    );
                    needs.providers.extend(provider);
                }
            }
            for Requirement { source, version, file } in module.calls.into_values() {
                let source = source.unwrap_or_default();
                let (address, subdir) = source.split_once("//").unwrap_or((&source, ""));
                let is_address = matches!(address.split('/').count(), 3 | 4)
                    && !source.contains("::")
                    && !source.contains(['?', '@', '$']);
                let is_shorthand =
                    ["github.com/", "bitbucket.org/"].iter().any(|host| source.starts_with(host));
                if ["./", "../", ".\\", "..\\"].iter().any(|start| source.starts_with(start)) {
                    pending.push(join(&folder, &source));
                } else if is_address && !is_shorthand && !source.starts_with('/') {
                    let module =
                        needs.reference(MODULE, address, version.as_deref(), default_host, &folder);
                    needs.modules.extend(module.map(|module| (module, subdir.to_owned())));
                } else {
                    needs.not_mirrored.push(NotMirrored {
                        file,
                        source,
                        reason: "it is not from a registry".to_owned(),
                        remedy: "publish the module in a registry, or copy it into the project"
                            .to_owned(),
                    });
                }
            }
        }
        needs
    }

    fn reference(
        &mut self,
        kind: Kind,
        source: &str,
        version: Option<&str>,
        default_host: &str,
        folder: &str,
    ) -> Option<Reference> {
        let host = if source.split('/').count() > kind.depth() {
            String::new()
        } else {
            format!("{default_host}/")
        };
        let version = version.filter(|version| !version.trim().is_empty()).unwrap_or("*");
        let reference = Reference::of_kind(kind, &format!("{host}{source}@{version}"));
        reference.map_err(|problem| self.mistakes.push(format!("in {folder}: {problem}"))).ok()
    }
}
