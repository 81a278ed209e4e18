//! Where a run's CLI configuration sends the tool for a provider. Everything here blocks.

use std::path::{Path, PathBuf};

use url::Url;

use crate::base::reference::{Reference, normal_host};
use crate::base::secret::Secret;
use crate::base::text;
use crate::client::exec::runs::Run;
use crate::client::exec::terraform::installation::{patterns, url_of};
use crate::client::user::files::{self, CONFIG_VARIABLE, entries, name_of};
use crate::client::user::settings::Settings;
use crate::client::user::syntax::{Body, Node, field};
use crate::client::user::tokens;
use crate::ecosystems::common::path_token;

const PROJECTS_PLUGINS: &str = "terraform.d/plugins";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Registry,
    /// With `trusts_all` OpenTofu locks every hash that the mirror lists.
    NetworkMirror {
        trusts_all: bool,
    },
}

/// A way that may lead to the private mirror. It does if that knows the key.
#[derive(Clone)]
pub struct Route {
    pub key: Secret,
    pub protocol: Protocol,
}

pub struct Routes {
    settings: Settings,
    default_host: String,
    project: PathBuf,
    /// The folders that the tool takes providers from if it has no `provider_installation`.
    implied: Vec<PathBuf>,
}

fn key_in(url: &Url) -> Option<Secret> {
    path_token::split(url.path()).1
}

impl Routes {
    pub fn read(run: &Run, project: &Path, default_host: &str) -> Option<Routes> {
        let file = run.environment.path(CONFIG_VARIABLE).filter(|file| file.is_file())?;
        let mut settings = Settings::default();
        settings.add(&file, &text::read_file(&file));
        let mut implied = files::implied_mirrors(&run.environment, &run.tool);
        implied.extend([&run.working_folder, project].map(|top| top.join(PROJECTS_PLUGINS)));
        let (default_host, project) = (default_host.to_owned(), project.to_owned());
        Some(Routes { settings, default_host, project, implied })
    }

    /// The token that the tool will send for each host.
    pub fn tokens(&self, run: &Run) -> Vec<(String, Secret)> {
        let in_blocks = self.settings.tokens.clone().into_iter();
        let in_blocks = in_blocks.filter_map(|(host, token)| Some((host, token?)));
        tokens::in_variables(&run.environment).into_iter().chain(in_blocks).collect()
    }

    /// The keys in the `host` blocks, which is how modules are asked for.
    pub fn keys_for_modules(&self) -> Vec<Secret> {
        self.settings.hosts.keys().filter_map(|host| self.key_for(host, "modules.v1")).collect()
    }

    fn key_for(&self, host: &str, service: &str) -> Option<Secret> {
        key_in(&Url::parse(self.settings.hosts.get(host)?.get(service)?.as_str()?).ok()?)
    }

    /// Gives `None` if the tool may take the provider from anywhere else too.
    pub fn of_provider(&self, provider: &Reference) -> Option<Route> {
        let host = provider.scope.as_deref()?;
        let direct = || {
            Some(Route { key: self.key_for(host, "providers.v1")?, protocol: Protocol::Registry })
        };
        let Some(methods) = &self.settings.installation else {
            return direct().filter(|_| !self.implied.iter().any(|folder| has(folder, provider)));
        };
        let mut routes = Vec::new();
        for (kind, body) in methods.iter().filter(|(_, body)| self.takes(body, provider)) {
            match kind.as_str() {
                "direct" => routes.push(direct()?),
                "network_mirror" => {
                    let trusts_all = field(body, "trust_all_hashes").map(Node::to_json);
                    let trusts_all = trusts_all.is_some_and(|value| value != false);
                    let protocol = Protocol::NetworkMirror { trusts_all };
                    routes.push(Route { key: key_in(&url_of(body)?)?, protocol });
                }
                "filesystem_mirror"
                    if !has(&self.project.join(field(body, "path")?.text()?), provider) => {}
                "dev_overrides" if !body.iter().any(|(name, _)| self.fits(name, provider)) => {}
                _ => return None,
            }
        }
        routes.pop().filter(|_| routes.is_empty())
    }

    fn takes(&self, method: &Body, provider: &Reference) -> bool {
        let (include, exclude) = (patterns(method, "include"), patterns(method, "exclude"));
        let any_fits = |patterns: &[String]| patterns.iter().any(|one| self.fits(one, provider));
        (include.is_empty() || any_fits(&include)) && !any_fits(&exclude)
    }

    fn fits(&self, pattern: &str, provider: &Reference) -> bool {
        let (host, namespace, kind) = match pattern.split('/').collect::<Vec<_>>()[..] {
            [host, namespace, kind] => (host, namespace, kind),
            [namespace, kind] => (self.default_host.as_str(), namespace, kind),
            _ => return false,
        };
        let mut parts = [namespace, kind].into_iter().zip(provider.name.split('/'));
        (host == "*" || normal_host(host) == provider.scope)
            && parts.all(|(wanted, own)| wanted == "*" || wanted.eq_ignore_ascii_case(own))
    }
}

/// Whether a folder of providers has any version of this one.
fn has(folder: &Path, provider: &Reference) -> bool {
    let hosts = entries(folder).into_iter();
    let mut found: Vec<PathBuf> =
        hosts.filter(|host| normal_host(&name_of(host)) == provider.scope).collect();
    for part in provider.name.split('/') {
        let inside = found.iter().flat_map(|folder| entries(folder));
        found = inside.filter(|path| name_of(path).eq_ignore_ascii_case(part)).collect();
    }
    !found.is_empty()
}
