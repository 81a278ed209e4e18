//! A registry and a git host under names of their own, for clients that treat loopback specially.
//!
//! Only a scripted proxy knows where those names are, and it connects to nothing else. So a client
//! works without a mirror too, and cannot leave loopback.

use std::collections::BTreeMap;

use super::tool;
use crate::support::archives::tar_gz;
use crate::support::git::GitServer;
use crate::support::pki::Authority;
use crate::support::process::{Ran, binary};
use crate::support::proxy::Proxy;
use crate::support::*;

pub const REGISTRY: &str = "registry.corp.test";
pub const GIT: &str = "git.corp.test";

pub struct Company {
    pub registry: Registry,
    pub git: GitServer,
    pub proxy: Proxy,
    ca: String,
}

pub fn needs_provider() -> String {
    format!(
        "terraform {{\n  required_providers {{\n    demo = {{ source = \"{REGISTRY}/acme/demo\" }}\n  }}\n}}\n"
    )
}

pub fn call(name: &str, source: &str) -> String {
    format!("module \"{name}\" {{\n  source = \"{source}\"\n}}\n")
}

pub fn unit(source: &str) -> String {
    format!("terraform {{\n  source = \"{source}\"\n}}\n")
}

impl Company {
    /// Its registry has the provider `acme/demo`, and a module `acme/vpc/aws` that needs it. Its git
    /// host has the same module in `acme/vpc`.
    pub async fn start() -> Company {
        let authority = Authority::new("the company");
        let origin = async || Origin::listen(Some(&authority)).await;
        let (registry, git) =
            (Registry::on(origin().await, origin().await), GitServer::on(origin().await));
        let proxy = Proxy::start(&[
            (&format!("{REGISTRY}:443"), registry.api.address),
            (&format!("{GIT}:443"), git.origin.address),
        ])
        .await;
        registry.publish(Eco::Provider, "demo", "1.0.0", "one");
        git.commit("acme/vpc", "v1.0.0", &[("main.tf", &needs_provider())]);
        let company = Company { registry, git, proxy, ca: authority.pem() };
        company
            .publish("vpc", &[("main.tf", &needs_provider()), ("sub/main.tf", &needs_provider())]);
        company
    }

    pub fn publish(&self, module: &str, files: &[(&str, &str)]) {
        let files: Vec<_> = files.iter().map(|(path, text)| (*path, text.as_bytes())).collect();
        self.registry.publish_archive(Eco::Module, module, "1.0.0", tar_gz(&files));
    }

    /// A mirror's configuration and store. `top` and `context` are further keys at those levels.
    pub fn mirror(&self, top: &str, context: &str) -> Cli {
        let cli = self.trusting(Cli::new("contexts: {}"));
        let registry = format!("{{url: '{}', serves: [{REGISTRY}]}}", self.registry.api.url);
        let git = format!("{{url: '{}', serves: [{GIT}]}}", self.git.origin.url);
        cli.configure(&format!(
            "{top}\negress: {{ca_files: [ca.pem]}}\ncontexts: {{default: {{terraform: [{registry}], git: [{git}], {context}}}}}"
        ));
        cli
    }

    fn trusting(&self, cli: Cli) -> Cli {
        let ca = cli.write("ca.pem", &self.ca);
        cli.with("SSL_CERT_FILE", &ca).with("GIT_SSL_CAINFO", &ca)
    }

    /// A new user, with these files in the folder `project`.
    pub fn user(&self, files: &[(&str, String)]) -> User {
        let cli = self.trusting(Cli::new("contexts: {}"));
        for (path, text) in files {
            cli.write(&format!("project/{path}"), text);
        }
        // Terragrunt's provider cache downloads to a fixed path in the temporary folder, so tests
        // that shared the folder would delete each other's archives.
        let temporary = cli.write("tmp/.keep", "");
        let cli = cli.with("TMPDIR", temporary.parent().unwrap());
        let variables = [
            ("HTTPS_PROXY", self.proxy.url.as_str()),
            ("NO_PROXY", "127.0.0.1"),
            ("TG_TF_DEFAULT_REGISTRY_HOST", REGISTRY),
            ("TG_PROVIDER_CACHE_REGISTRY_NAMES", REGISTRY),
            ("TG_WORKING_DIR", "project"),
            ("TG_NON_INTERACTIVE", "true"),
            ("TG_NO_COLOR", "true"),
            ("GIT_TERMINAL_PROMPT", "0"),
            // The scripted proxy hangs up on a client that first asks how to log in.
            ("GIT_HTTP_PROXY_AUTHMETHOD", "basic"),
        ];
        User(variables.into_iter().fold(cli, |cli, (name, value)| cli.with(name, value)))
    }

    /// How many connections the company's hosts have had, from anyone.
    pub fn connections(&self) -> usize {
        let origins = [&self.registry.api, &self.registry.files, &self.git.origin];
        origins.map(Origin::connections).into_iter().sum()
    }

    /// How many requests have reached the company's hosts without the mirror.
    pub fn past_the_mirror(&self) -> usize {
        let is_mirrors = |agent: &str| agent.contains("plugmirror");
        let downloads = self.registry.files.asked();
        let direct =
            downloads.iter().filter(|asked| !asked.header("user-agent").is_some_and(is_mirrors));
        self.proxy.seen().len() + direct.count()
    }
}

pub struct User(pub Cli);

impl User {
    pub async fn run(&self, command: &[&str]) -> Ran {
        tool(&self.0, command[0], &command[1..]).await
    }

    pub async fn exec(&self, mirror: &Cli, flags: &[&str], command: &[&str]) -> Ran {
        let config = mirror.config_file();
        let exec = [binary(), "exec", "--config", config.to_str().unwrap()];
        self.run(&[&exec, flags, &["--"], command].concat()).await
    }

    /// The project's sources, lock files and installed modules, by path.
    pub fn tree(&self) -> BTreeMap<String, String> {
        let top = self.0.path("project");
        let mut tree = BTreeMap::new();
        for file in files_under(&top) {
            let path = file.strip_prefix(&top).unwrap().to_str().unwrap();
            let mut parts: Vec<&str> = path.split('/').collect();
            // These hold the paths and ports of one run, or how a module came rather than what it is.
            let is_bookkeeping = |part: &&str| {
                [".git", "providers", "modules.json", ".terraformrc", ".tgmanifest"].contains(part)
                    || (part.starts_with(".terragrunt-") && part.ends_with("-manifest"))
                    || [".terragrunt-source-version", ".terragrunt-init-required"].contains(part)
            };
            if parts.iter().any(is_bookkeeping) {
                continue;
            }
            // The two folders below the cache are named by hashes, one of them of the user's path.
            if let Some(cache) = parts.iter().position(|part| *part == ".terragrunt-cache") {
                parts.drain(cache + 1..cache + 3);
            }
            tree.insert(parts.join("/"), std::fs::read_to_string(&file).unwrap());
        }
        assert!(
            tree.keys().any(|path| path.ends_with(".terraform.lock.hcl")),
            "nothing was installed"
        );
        tree
    }
}
