//! Classifies the `source` of a module call, a Terragrunt unit or a stack's component as a local
//! path, a registry module, a git repository, or something that the mirror cannot serve.

use std::path::{Path, PathBuf};

use url::Url;

use super::problems::Problems;
use super::vfs::VfsPath;
use super::{constraints, generic_host};
use crate::base::{Kind, Reference, Secret, authority};
use crate::ecosystems::common::{ClientConstraint, VersionPicker, Wanted};
use crate::ecosystems::terraform::address::{MODULE, PROVIDER};
use crate::ecosystems::terraform::location::Parts;
use crate::hcl::Value;
use crate::upstream::git;

const MOVE_THE_MODULE: &str =
    "move the module to a registry or a git repository, or copy it into the project";

/// The program that reads a source. Each accepts some forms that the others do not.
#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Terraform,
    OpenTofu,
    /// Terragrunt, in a unit's `terraform` block.
    Unit,
    /// Terragrunt, in a stack's `unit` or `stack` block.
    Component,
}

#[derive(Clone)]
pub enum RemotePackage {
    Registry(Wanted),
    Git(GitSource),
}

#[derive(Clone)]
pub struct GitSource {
    pub url: Url,
    /// `None` is the default branch.
    pub revision: Option<String>,
    /// The URL exactly as git will receive it, which is what git's `insteadOf` rules match.
    pub raw_url: Secret,
}

/// A reference to a module in a package that has to be fetched.
#[derive(Clone)]
pub struct ModuleCall {
    pub package: RemotePackage,
    /// The module's folder within the package: the part of the source after `//`.
    pub subdir: String,
    /// The file that contains the call.
    pub file: String,
    /// A map of the values that the module's variables are given.
    pub arguments: Value,
    /// Terragrunt itself fetches a `tfr://` source; the tool fetches every other registry module.
    pub is_tfr: bool,
}

pub enum ParsedSource {
    Local(String),
    Remote(Box<ModuleCall>),
}

/// A source and its version constraint, as written in `file`.
pub struct SourceText<'a> {
    pub text: &'a str,
    pub version: Option<&'a str>,
    pub file: &'a str,
    /// The registry for an address that names no host.
    pub default_host: &'a str,
}

impl GitSource {
    /// Whether this is a repository on disk, which the client clones without a network.
    pub fn is_local(&self) -> bool {
        self.url.scheme() == "file"
    }
}

/// The git folder of the working tree or bare repository in `folder`. Blocks.
pub fn git_dir_in(folder: &Path) -> Option<PathBuf> {
    let is_bare = folder.join("HEAD").is_file() && folder.join("objects").is_dir();
    Some(folder.join(".git")).filter(|inner| inner.exists()).or(is_bare.then(|| folder.to_owned()))
}

impl RemotePackage {
    /// A cache key: two packages with the same key have the same files. The key includes the URL's
    /// scheme, because a host may be served under one scheme and not under another.
    pub fn key(&self) -> String {
        match self {
            RemotePackage::Registry(_) => self.name(),
            RemotePackage::Git(git) => format!("{} over {}", self.name(), git.url.scheme()),
        }
    }

    /// The package's name in messages.
    pub fn name(&self) -> String {
        match self {
            RemotePackage::Registry(module) => module.to_string(),
            RemotePackage::Git(GitSource { url, revision, .. }) => {
                let path = url.path().trim_end_matches('/').trim_end_matches(".git");
                let revision = revision.as_ref().map(|revision| format!("@{revision}"));
                format!("git:{}{path}{}", authority(url), revision.unwrap_or_default())
            }
        }
    }
}

impl SourceText<'_> {
    /// Like [`SourceText::classify`], for a source in `folder`, which may name a repository on disk.
    pub fn classify_in(
        &self,
        folder: &VfsPath,
        dialect: Dialect,
        problems: &mut Problems,
    ) -> Option<ParsedSource> {
        self.local_repository(folder, dialect).or_else(|| self.classify(dialect, problems))
    }

    /// Reads `git::file:///PATH`, `git::/PATH` and, for Terragrunt alone, `git::../PATH`.
    fn local_repository(&self, folder: &VfsPath, dialect: Dialect) -> Option<ParsedSource> {
        let parts = Some(Parts::of(self.text)).filter(|parts| parts.getter == "git")?;
        let is_terragrunt = matches!(dialect, Dialect::Unit | Dialect::Component);
        let path = match Url::parse(parts.address) {
            Ok(url) => url.to_file_path().ok().filter(|_| url.scheme() == "file")?,
            Err(_) if is_terragrunt || parts.address.starts_with('/') => parts.address.into(),
            Err(_) => return None,
        };
        // A fetched module has no path on disk, and so cannot lead to the user's repositories.
        let mut on_disk = folder.join(path).disk_paths().into_iter();
        let url = Url::from_file_path(on_disk.find(|path| git_dir_in(path).is_some())?).ok()?;
        let revision = parts.non_empty("ref");
        if revision.as_deref().is_some_and(|revision| !git::is_expression(revision)) {
            return None;
        }
        let repository = GitSource { raw_url: Secret::new(url.as_str()), url, revision };
        Some(self.call(RemotePackage::Git(repository), parts.subdir))
    }

    /// Returns `None`, and adds the reason to `problems`, if the source is invalid or not mirrored.
    fn classify(&self, dialect: Dialect, problems: &mut Problems) -> Option<ParsedSource> {
        let is_terragrunt = matches!(dialect, Dialect::Unit | Dialect::Component);
        let mut parts = Parts::of(self.text);
        if dialect == Dialect::Unit {
            // Terragrunt treats `https://github.com/o/r` like the shorthand `github.com/o/r`.
            let bare =
                ["https://", "http://"].iter().find_map(|start| parts.address.strip_prefix(start));
            let bare = bare.filter(|bare| parts.getter.is_empty() && is_shorthand(bare, true));
            parts.address = bare.unwrap_or(parts.address);
        }
        let Parts { getter, address, .. } = parts;
        let scheme = address.split_once("://").map_or("", |(scheme, _)| scheme);
        let is_plain = getter.is_empty() && scheme.is_empty();
        let is_git = match (getter, scheme) {
            ("git", _) => true,
            ("", "") => is_shorthand(address, is_terragrunt) || address.starts_with("git@"),
            ("", "ssh") => is_terragrunt,
            ("", "https" | "http") => dialect == Dialect::Component && address.ends_with(".git"),
            _ => false,
        };
        let is_bucket =
            [".amazonaws.com/", "googleapis.com/"].iter().any(|host| address.contains(host));
        let is_relative =
            ["./", "../", ".\\", "..\\"].iter().any(|start| self.text.starts_with(start));
        let is_address = match Vec::from_iter(address.split('/'))[..] {
            [namespace, _, _] => !namespace.contains('.'),
            [host, _, _, _] => !host.is_empty(),
            _ => false,
        };

        if is_git {
            self.in_git(&parts, dialect, problems)
        } else if is_relative || (is_terragrunt && is_plain && !is_bucket) {
            Some(ParsedSource::Local(self.text.replace('\\', "/")))
        } else if is_terragrunt && (getter, scheme) == ("", "file") {
            let path = address.trim_start_matches("file://");
            Some(ParsedSource::Local(format!("{path}{}", parts.subdir)))
        } else if dialect == Dialect::Unit && (getter, scheme) == ("", "tfr") {
            let address = address.trim_start_matches("tfr://").trim_matches('/');
            let module = match parts.option("version").filter(|version| !version.is_empty()) {
                // Terragrunt requests exactly this version, without reading the list of versions.
                Some(version) => self.reference(MODULE, address, &version).map(Wanted::from),
                None => self.module(address, dialect),
            };
            Some(self.call(RemotePackage::Registry(problems.record(module)?), parts.subdir))
        } else if is_plain
            && is_address
            && !is_bucket
            && !self.text.starts_with('/')
            && !self.text.contains('?')
            && !address.contains('@')
        {
            let module = problems.record(self.module(address, dialect))?;
            Some(self.call(RemotePackage::Registry(module), parts.subdir))
        } else {
            let mut remedy = MOVE_THE_MODULE;
            let reason = match if getter.is_empty() { scheme } else { getter } {
                "http" | "https" => "it is the URL of an archive",
                "" if is_bucket => "it is in a bucket",
                "" if address.starts_with("gitlab.com/") => {
                    remedy = "write it as git::https://gitlab.com/GROUP/PROJECT.git";
                    "only Terragrunt knows this shorthand"
                }
                "" => "it is no registry address, git URL or relative path",
                other => &format!("the mirror does not serve `{other}` sources"),
            };
            problems.cannot_mirror(self.file, self.text, reason, remedy);
            None
        }
    }

    fn call(&self, package: RemotePackage, subdir: &str) -> ParsedSource {
        let call = ModuleCall::new(package, subdir, self.file);
        let is_tfr = self.text.trim_start().starts_with("tfr://");
        ParsedSource::Remote(Box::new(ModuleCall { is_tfr, ..call }))
    }

    fn module(&self, address: &str, dialect: Dialect) -> Result<Wanted, String> {
        let pick = match dialect {
            Dialect::OpenTofu => constraints::pick_module_as_opentofu,
            Dialect::Terraform => constraints::pick_module_as_terraform,
            Dialect::Unit | Dialect::Component => constraints::pick_module_as_terragrunt,
        };
        self.wanted(MODULE, address, pick)
    }

    /// Reads the text as a provider's address.
    pub fn provider(&self) -> Result<Wanted, String> {
        self.wanted(PROVIDER, self.text, constraints::pick_provider)
    }

    fn wanted(&self, kind: Kind, address: &str, pick: VersionPicker) -> Result<Wanted, String> {
        let text = self.version.unwrap_or_default().trim().to_owned();
        if !constraints::is_valid(&text, kind == PROVIDER) {
            return Err(format!(
                "in {}: `{text}` is not a version or constraint that {address} can have; write one like `1.2.3`, `~> 1.2` or `>= 1.0, < 2.0`",
                self.file
            ));
        }
        let reference = self.reference(kind, address, "*")?;
        Ok(Wanted { reference, constraint: Some(ClientConstraint { text, pick }) })
    }

    fn reference(&self, kind: Kind, address: &str, versions: &str) -> Result<Reference, String> {
        if address.contains('@') {
            return Err(format!("in {}: an address in a registry cannot have an `@`", self.file));
        }
        let has_host = address.split('/').count() > kind.depth();
        let (host, name) =
            address.split_once('/').filter(|_| has_host).unwrap_or((self.default_host, address));
        // `Reference` refuses a one-word host such as `localhost` unless the host has a port.
        let port = if kind == PROVIDER && !host.contains(['.', ':']) { ":443" } else { "" };
        Reference::of_kind(kind, &format!("{host}{port}/{name}@{versions}"))
            .map_err(|problem| format!("in {}: {problem}", self.file))
    }

    fn in_git(
        &self,
        parts: &Parts<'_>,
        dialect: Dialect,
        problems: &mut Problems,
    ) -> Option<ParsedSource> {
        let mut refuse =
            |reason: &str, remedy| problems.cannot_mirror(self.file, self.text, reason, remedy);
        if parts.option("sshkey").is_some() {
            let remedy = "take that out, and give the key to the git upstream as `ssh`";
            refuse("it carries an `sshkey`", remedy);
            return None;
        }
        // The repository is still fetched, so that it is stored once the user rewrites the source.
        if parts.address.starts_with("bitbucket.org/") && dialect != Dialect::Terraform {
            let remedy = "write it as git::https://bitbucket.org/OWNER/REPOSITORY.git";
            refuse("for this shorthand the client first asks api.bitbucket.org", remedy);
        }
        let revision = parts.option("ref").filter(|revision| !revision.is_empty());
        if revision.as_deref().is_some_and(|revision| !git::is_revision(revision)) {
            refuse("its `ref` is not the name of a branch, tag or commit", "name one of those");
            return None;
        }
        let (raw_url, folder) = raw_url(parts, dialect);
        let url = git::parse_url(&raw_url)
            .map_err(|reason| refuse(&reason, "write it as git::https://HOST/PATH"))
            .ok()?;
        let repository = GitSource { url, revision, raw_url: Secret::new(raw_url) };
        let subdir = format!("{folder}/{}", parts.subdir.trim_matches('/'));
        Some(self.call(RemotePackage::Git(repository), &subdir))
    }
}

impl ModuleCall {
    /// Moves a module at `localterraform.com` to `host`.
    pub fn resolve_generic_host(&mut self, host: Option<&str>) {
        if let RemotePackage::Registry(module) = &mut self.package {
            generic_host::resolve(&mut module.reference, host);
        }
    }

    /// A call that gives the module no arguments.
    pub fn new(package: RemotePackage, subdir: &str, file: &str) -> ModuleCall {
        let subdir = subdir.trim_matches('/').to_owned();
        let arguments = Value::map::<String>([]);
        ModuleCall { package, subdir, file: file.to_owned(), arguments, is_tfr: false }
    }
}

fn is_shorthand(address: &str, is_terragrunt: bool) -> bool {
    let host = address.split_once('/').map_or("", |(host, _)| host);
    matches!(host, "github.com" | "bitbucket.org") || (is_terragrunt && host == "gitlab.com")
}

/// The URL that the tool passes to git, and any folder after a shorthand's `host/owner/repository`.
fn raw_url<'a>(parts: &Parts<'a>, dialect: Dialect) -> (String, &'a str) {
    let address = parts.address;
    if is_shorthand(address, true) {
        let end = address.match_indices('/').nth(2).map_or(address.len(), |(end, _)| end);
        let (repository, folder) = address.split_at(end);
        return (format!("https://{}.git", repository.trim_end_matches(".git")), folder);
    }
    // The scp form `git@host:path` becomes an `ssh://` URL, except after `git::` in a stack.
    let is_rewritten =
        !address.contains("://") && (dialect != Dialect::Component || parts.getter.is_empty());
    match address.split_once(':').filter(|(host, _)| is_rewritten && host.starts_with("git@")) {
        Some((host, path)) => (format!("ssh://{host}/{}", path.trim_start_matches('/')), ""),
        None => (address.to_owned(), ""),
    }
}

#[cfg(test)]
mod tests {
    use super::Dialect::*;
    use super::*;

    fn read(dialect: Dialect, text: &str) -> String {
        let mut problems = Problems::default();
        let source = SourceText { text, version: None, file: "main.tf", default_host: "r.example" };
        let source = match source.classify(dialect, &mut problems) {
            Some(ParsedSource::Local(path)) => format!("local {path}"),
            Some(ParsedSource::Remote(call)) => match call.package {
                RemotePackage::Registry(module) => format!("{module} [{}]", call.subdir),
                RemotePackage::Git(GitSource { raw_url, revision, .. }) => {
                    let revision = revision.unwrap_or_default();
                    format!("{} {revision} [{}]", raw_url.reveal(), call.subdir)
                }
            },
            None => String::new(),
        };
        let reasons = problems.not_mirrored.into_iter().map(|source| source.reason);
        problems.mistakes.into_iter().chain(reasons).fold(source, |all, next| all + "!" + &next)
    }

    #[test]
    fn sources_resolve_as_in_each_dialect() {
        for (dialect, text, expected) in [
            (
                Terraform,
                "git::https://G.example:443/r//a/b?ref=x%2F1&depth=1",
                "https://G.example:443/r x/1 [a/b]",
            ),
            (Terraform, "git::ssh://me@g.example:2222/r.git", "ssh://me@g.example:2222/r.git  []"),
            (Terraform, "git@g.example:o/r.git//a?ref=v1", "ssh://git@g.example/o/r.git v1 [a]"),
            (OpenTofu, "git::git@g.example:/o/r", "ssh://git@g.example/o/r  []"),
            (Component, "git::git@g.example:o/r", "git@g.example:o/r  []"),
            (Terraform, "github.com/o/r/a//b?ref=x/1", "https://github.com/o/r.git x/1 [a/b]"),
            (Terraform, "git::github.com/o/r.git", "https://github.com/o/r.git  []"),
            (Terraform, "bitbucket.org/o/r", "https://bitbucket.org/o/r.git  []"),
            (Terraform, "gitlab.com/o/n/aws", "module:gitlab.com/o/n/aws []"),
            (Terraform, "o/n/aws//modules/a", "module:r.example/o/n/aws [modules/a]"),
            (Terraform, "o/n/aws//a@b", "module:r.example/o/n/aws [a@b]"),
            (Terraform, "..\\lib", "local ../lib"),
            (Unit, "gitlab.com/o/r//a", "https://gitlab.com/o/r.git  [a]"),
            (Unit, "https://github.com/o/r?ref=v1", "https://github.com/o/r.git v1 []"),
            (Unit, "ssh://git@g.example/r", "ssh://git@g.example/r  []"),
            (Component, "https://g.example/r.git//a", "https://g.example/r.git  [a]"),
            (Unit, "tfr:///o/n/aws//a?version=1.0.0", "module:r.example/o/n/aws@1.0.0 [a]"),
            (Unit, "tfr://h.example/o/n/aws", "module:h.example/o/n/aws []"),
            (Unit, "modules/n/aws", "local modules/n/aws"),
            (Unit, "file:///srv/modules//a", "local /srv/modules//a"),
        ] {
            assert_eq!(read(dialect, text), expected, "{text}");
        }
    }

    #[test]
    fn unmirrored_sources_give_a_reason() {
        for (dialect, text, reason) in [
            (Terraform, "https://f.example/m.zip", "archive"),
            (Terraform, "https://github.com/o/r", "archive"),
            (Terraform, "s3::https://s3.example/b/m.zip", "`s3`"),
            (Unit, "b.s3.amazonaws.com/a/b/m.zip", "bucket"),
            (OpenTofu, "oci://r.example/m", "`oci`"),
            (Terraform, "tfr:///o/n/aws", "`tfr`"),
            (Terraform, "gitlab.com/o/r", "only Terragrunt"),
            (Terraform, "git@g.example:r?sshkey=KEY", "`sshkey`"),
            (OpenTofu, "bitbucket.org/o/r", "api.bitbucket.org"),
            (Unit, "https://bitbucket.org/o/r", "api.bitbucket.org"),
            (Terraform, "git::https://g.example/r?ref=--upload-pack=x", "`ref`"),
            (Terraform, "git::file:///srv/r.git", "git over `file`"),
            (Unit, "tfr:///o/n", "does not have the form"),
        ] {
            let result = read(dialect, text);
            let (_, problems) = result.split_once('!').unwrap_or_default();
            assert!(problems.contains(reason), "{text}: {result}");
        }
    }
}
