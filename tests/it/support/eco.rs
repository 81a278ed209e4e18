//! The ways to install something, and what each calls a package.

/// The address host under which the mirror serves a registry's providers and modules.
pub const HOST: &str = "registry.test";
/// A way to install something through the mirror.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Eco {
    Provider,
    NetworkMirror,
    Module,
    Celerity,
    Bluelink,
    Cozy,
    Influxdb,
    Git,
}

impl Eco {
    /// One for each kind of package that has a file for each release.
    pub const KINDS: [Eco; 5] =
        [Eco::Provider, Eco::Module, Eco::Celerity, Eco::Cozy, Eco::Influxdb];

    pub fn kind(self) -> Eco {
        match self {
            Eco::NetworkMirror => Eco::Provider,
            Eco::Bluelink => Eco::Celerity,
            other => other,
        }
    }

    /// Its list in a context.
    pub fn key(self) -> &'static str {
        match self.kind() {
            Eco::Celerity => "celerity",
            Eco::Cozy => "cozy",
            Eco::Influxdb => "influxdb",
            Eco::Git => "git",
            _ => "terraform",
        }
    }

    pub fn reference(self, name: &str) -> String {
        match self.kind() {
            Eco::Provider => format!("terraform:{HOST}/acme/{name}"),
            Eco::Module => format!("module:{HOST}/acme/{name}/aws"),
            Eco::Celerity => format!("celerity:acme/{name}"),
            Eco::Git => format!("git:{HOST}/acme/{name}"),
            _ => format!("{}:{name}", self.key()),
        }
    }

    /// Where the origin lists a package's versions.
    pub fn list_path(self, name: &str) -> String {
        match self.kind() {
            Eco::Provider => format!("/v1/providers/acme/{name}/versions"),
            Eco::Module => format!("/v1/modules/acme/{name}/aws/versions"),
            Eco::Celerity => format!("/v1/plugins/acme/{name}/versions"),
            Eco::Cozy => format!("/registry/{name}"),
            Eco::Git => format!("/acme/{name}.git/info/refs"),
            _ => "/index.json".to_owned(),
        }
    }

    /// Where the origin describes a version's file, for `linux_amd64` if it has platforms.
    pub fn offer_path(self, name: &str, version: &str) -> String {
        match self.kind() {
            Eco::Provider => format!("/v1/providers/acme/{name}/{version}/download/linux/amd64"),
            Eco::Module => format!("/v1/modules/acme/{name}/aws/{version}/download"),
            Eco::Celerity => format!("/v1/plugins/acme/{name}/{version}/package/linux/amd64"),
            Eco::Cozy => format!("/registry/{name}/{version}"),
            _ => "/index.json".to_owned(),
        }
    }
}
