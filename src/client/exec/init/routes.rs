//! Works out from a run's CLI configuration how the tool will fetch each provider, and whether the
//! request will go to the private mirror. Everything here blocks.

use std::path::{Path, PathBuf};

use url::Url;

use crate::base::{Reference, Secret, normal_host, read_text_file};
use crate::client::exec::runs::ToolRun;
use crate::client::exec::terraform::installation::{patterns, url_of};
use crate::client::user::files::{self, CONFIG_VARIABLE, entries, name_of};
use crate::client::user::settings::CliSettings;
use crate::client::user::syntax::{CliValue, Fields, field};
use crate::client::user::tokens;
use crate::ecosystems::common::path_token;

const PROJECT_PLUGIN_FOLDER: &str = "terraform.d/plugins";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum InstallMethod {
    Registry,
    /// With `trusts_all` OpenTofu locks every hash that the mirror lists.
    NetworkMirror {
        trusts_all: bool,
    },
}

/// How the tool will request a provider. `key` is the path token in the URL: the request goes to
/// this private mirror only if the mirror knows that key.
#[derive(Clone)]
pub struct ProviderRoute {
    pub key: Secret,
    pub method: InstallMethod,
}

pub struct Routes {
    settings: CliSettings,
    default_host: String,
    project: PathBuf,
    /// The folders that the tool takes providers from if it has no `provider_installation`.
    implied: Vec<PathBuf>,
}

fn key_in(url: &Url) -> Option<Secret> {
    path_token::split(url.path()).1
}

impl Routes {
    pub fn read(run: &ToolRun, project: &Path, default_host: &str) -> Option<Routes> {
        let file = run.environment.path(CONFIG_VARIABLE).filter(|file| file.is_file())?;
        let mut settings = CliSettings::default();
        settings.add(&file, &read_text_file(&file));
        let mut implied = files::implied_mirrors(&run.environment, &run.tool);
        implied.extend([&run.working_folder, project].map(|top| top.join(PROJECT_PLUGIN_FOLDER)));
        let (default_host, project) = (default_host.to_owned(), project.to_owned());
        Some(Routes { settings, default_host, project, implied })
    }

    /// The token that the tool will send for each host.
    pub fn tokens(&self, run: &ToolRun) -> Vec<(String, Secret)> {
        let in_blocks = self.settings.tokens.clone().into_iter();
        let in_blocks = in_blocks.filter_map(|(host, token)| Some((host, token?)));
        tokens::in_variables(&run.environment).into_iter().chain(in_blocks).collect()
    }

    /// The path tokens in the `modules.v1` URLs of the `host` blocks.
    pub fn keys_for_modules(&self) -> impl Iterator<Item = Secret> {
        self.settings.hosts.keys().filter_map(|host| self.key_for(host, "modules.v1"))
    }

    fn key_for(&self, host: &str, service: &str) -> Option<Secret> {
        key_in(&Url::parse(self.settings.hosts.get(host)?.get(service)?.as_str()?).ok()?)
    }

    /// The provider's only route. Returns `None` if the tool could also get the provider elsewhere.
    pub fn of_provider(&self, provider: &Reference) -> Option<ProviderRoute> {
        let host = provider.scope.as_deref()?;
        let direct = || {
            let key = self.key_for(host, "providers.v1")?;
            Some(ProviderRoute { key, method: InstallMethod::Registry })
        };
        let lacks_it = |folder: &PathBuf| !has_provider(folder, provider);
        let Some(methods) = &self.settings.installation else {
            return direct().filter(|_| self.implied.iter().all(lacks_it));
        };
        let mut routes = Vec::new();
        for (kind, body) in methods.iter().filter(|(_, body)| self.includes(body, provider)) {
            match kind.as_str() {
                "direct" => routes.push(direct()?),
                "network_mirror" => {
                    let trusts_all = field(body, "trust_all_hashes").map(CliValue::to_json);
                    let trusts_all = trusts_all.is_some_and(|value| value != false);
                    let method = InstallMethod::NetworkMirror { trusts_all };
                    routes.push(ProviderRoute { key: key_in(&url_of(body)?)?, method });
                }
                "filesystem_mirror"
                    if lacks_it(&self.project.join(field(body, "path")?.text()?)) => {}
                "dev_overrides" if !body.iter().any(|(name, _)| self.matches(name, provider)) => {}
                _ => return None,
            }
        }
        routes.pop().filter(|_| routes.is_empty())
    }

    fn includes(&self, method: &Fields, provider: &Reference) -> bool {
        let is_in = |list| patterns(method, list).iter().any(|each| self.matches(each, provider));
        (patterns(method, "include").is_empty() || is_in("include")) && !is_in("exclude")
    }

    fn matches(&self, pattern: &str, provider: &Reference) -> bool {
        let (host, namespace, kind) = match pattern.split('/').collect::<Vec<_>>()[..] {
            [host, namespace, kind] => (host, namespace, kind),
            [namespace, kind] => (self.default_host.as_str(), namespace, kind),
            _ => return false,
        };
        let mut parts = [namespace, kind].into_iter().zip(provider.name.split('/'));
        (host == "*" || normal_host(host) == provider.scope)
            && parts.all(|(wanted, actual)| wanted == "*" || wanted.eq_ignore_ascii_case(actual))
    }
}

/// Whether a filesystem mirror has any version of `provider`.
fn has_provider(folder: &Path, provider: &Reference) -> bool {
    let hosts = entries(folder).into_iter();
    let mut found: Vec<PathBuf> =
        hosts.filter(|host| normal_host(&name_of(host)) == provider.scope).collect();
    for part in provider.name.split('/') {
        let inside = found.iter().flat_map(|folder| entries(folder));
        found = inside.filter(|path| name_of(path).eq_ignore_ascii_case(part)).collect();
    }
    !found.is_empty()
}
