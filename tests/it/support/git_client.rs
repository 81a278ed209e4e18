//! The real git, as a client of the mirror.

use std::collections::BTreeMap;
use std::path::Path;

use http::Method;

use super::client::{Asking, Client, Got, list_path};
use super::git::UPLOAD;
use super::process::{Ran, finish, variable};
use super::{Eco, HOST};

impl Client {
    pub fn repository(&self, name: &str) -> String {
        format!("{}/git/{HOST}/acme/{name}.git", self.base)
    }

    /// Runs git in `folder`, with this client's headers and no other set-up.
    pub async fn git(&self, folder: &Path, arguments: &[&str]) -> Ran {
        let mut command = tokio::process::Command::new(&*super::process::GIT);
        command.current_dir(folder).env_clear().env("PATH", variable("PATH").unwrap());
        command
            .envs([("GIT_CONFIG_NOSYSTEM", "1"), ("GIT_TERMINAL_PROMPT", "0")])
            .kill_on_drop(true);
        for (name, value) in &self.headers {
            command.args(["-c", &format!("http.extraHeader={name}: {value}")]);
        }
        finish(command.args(arguments).stdin(std::process::Stdio::null())).await
    }

    /// The commit of each branch and tag, by its full name. A refusal comes as JSON.
    pub async fn refs(&self, name: &str) -> Asking<BTreeMap<String, String>> {
        let listing = self.with("accept", "application/json").get(&list_path(Eco::Git, name)).await;
        let text = listing.ok()?.text();
        let entry = |line: &str| {
            let (id, name) = line.split('\0').next()?.rsplit_once(' ')?;
            let name = name.strip_prefix("refs/")?.trim_end_matches("^{}");
            Some((format!("refs/{name}"), id[id.len() - 40..].to_owned()))
        };
        Ok(text.lines().filter_map(entry).collect())
    }

    /// The file `payload` in a shallow clone of the ref with this full name.
    ///
    /// git makes a refusal's status hard to read, so each is first asked for as a child mirror
    /// would. That the list lacks the ref, for no stated reason, counts as a 404.
    pub async fn clone_payload(&self, name: &str, full_name: &str) -> Asking<Vec<u8>> {
        if !self.refs(name).await?.contains_key(full_name) {
            let prefix = format!("ref-prefix {full_name}\n");
            let ask = format!("0014command=ls-refs\n0001{:04x}{prefix}0000", prefix.len() + 4);
            let client = self.with("accept", "application/json").with("git-protocol", "version=2");
            let got = client
                .send(Method::POST, &format!("{}/{UPLOAD}", self.repository(name)), &ask)
                .await;
            return Err(Box::new(Got { status: 404, ..got.ok()? }));
        }
        let (folder, short) =
            (tempfile::tempdir().unwrap(), full_name.splitn(3, '/').last().unwrap());
        let clone =
            ["clone", "--quiet", "--depth=1", "--branch", short, &self.repository(name), "."];
        self.git(folder.path(), &clone).await.expect(0);
        Ok(std::fs::read(folder.path().join("payload")).unwrap())
    }
}
