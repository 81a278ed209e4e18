//! How commands and policy name packages: `KIND:[HOST/]NAME[@CONSTRAINT]`. A name of any depth
//! always has its host, and a repository has refs in place of versions: `git:HOST/PATH[@REF]`.

use std::fmt;

use wildmatch::WildMatch;

use super::kind::{Kind, Scope};
use super::revision::Revisions;
use super::version::Constraint;

/// In an address, this host means "whichever upstream has the package".
pub const ANY_HOST: &str = "-";

/// The canonical form of a host: lower case, punycode, and no `:443`. `None` if it is invalid.
pub fn normal_host(text: &str) -> Option<String> {
    // Unicode's mapping can make a name longer, drop letters or bring in punctuation. So the result
    // is accepted only if it passes the same checks and maps to itself.
    map_host(text).filter(|host| map_host(host).as_ref() == Some(host))
}

fn map_host(text: &str) -> Option<String> {
    let plain = |c: char| c.is_alphanumeric() || "-._:[]".contains(c);
    if text.len() > 255 || text.starts_with(['.', ':']) || !text.chars().all(plain) {
        return None;
    }
    let url = url::Url::parse(&format!("https://{text}/")).ok()?;
    Some(super::secret::authority(&url))
}

/// Whether `text` can be one segment of a name of any depth. Some servers drop a final dot or
/// space, or all that follows a `;`, and such a spelling would get round a rule.
pub fn is_path_segment(text: &str) -> bool {
    let is_plain = |c: char| c.is_alphanumeric() || "-_.~+ &()[]{}!,=".contains(c);
    (1..=255).contains(&text.len())
        && text.chars().all(is_plain)
        && !text.starts_with(' ')
        && !text.ends_with(['.', ' '])
}

/// The kind that the user probably meant, if `host` is a plain word and so hardly a host.
fn likelier_kind(kind: Kind, host: &str) -> Option<&'static str> {
    let is_plain_word =
        !host.contains(['.', ':', '*', '?']) && ![ANY_HOST, "localhost"].contains(&host);
    match kind.0.scope {
        Scope::Host { mistaken_for, .. } if is_plain_word => mistaken_for,
        _ => None,
    }
}

/// A package name, or a glob of names, with the versions that it selects.
#[derive(Clone, Debug)]
pub struct Reference {
    pub kind: Kind,
    /// The host or the Cozy space before the name, if the reference has either.
    pub scope: Option<String>,
    /// The name as written. [`Reference::matches_name`] compares its normalised form.
    pub name: String,
    pub versions: Constraint,
    /// The refs that a reference to a repository selects, in place of `versions`.
    pub revisions: Option<Box<Revisions>>,
    scope_glob: Option<WildMatch>,
    name_globs: Vec<WildMatch>,
}

impl Reference {
    /// Reads a reference to any of `kinds`.
    pub fn parse(kinds: &[Kind], text: &str) -> Result<Reference, String> {
        let parts = text.trim().split_once(':');
        if let Some((prefix, rest)) = parts
            && let Some(kind) = Kind::named(kinds, prefix)
        {
            return Reference::of_kind(kind, rest);
        }
        let prefixes: Vec<String> = kinds.iter().map(|kind| format!("{}:", kind.name())).collect();
        let example = kinds.first().map(|kind| kind.usage()).unwrap_or_default();
        let prefixes = super::text::listed(&prefixes, "or");
        Err(format!("`{text}` does not start with {prefixes}; write one like {example}"))
    }

    /// Reads what follows `KIND:`.
    pub fn of_kind(kind: Kind, text: &str) -> Result<Reference, String> {
        if kind.has_any_depth() {
            return Reference::of_path(kind, text);
        }
        let (address, versions) = match text.split_once('@') {
            Some((address, versions)) => (address.trim(), versions.parse()?),
            None => (text.trim(), Constraint::default()),
        };
        let syntax_error =
            || format!("`{}:{text}` does not have the form {}", kind.name(), kind.usage());
        let mut segments: Vec<&str> = address.split('/').collect();
        let starts_with_host = kind.has_hosts()
            && segments.len() > 1
            && segments.first().is_some_and(|first| first.contains(['.', ':']));
        let takes_scope = !matches!(kind.0.scope, Scope::None);
        let scope = (starts_with_host || (takes_scope && segments.len() > kind.depth()))
            .then(|| segments.remove(0));
        // A final `*` stands for all remaining segments, as in `terraform:*`.
        if segments.last() == Some(&"*") && segments.len() < kind.depth() {
            segments.resize(kind.depth(), "*");
        }
        let plain = |segment: &&str| {
            !segment.is_empty()
                && segment.chars().all(|c| c.is_alphanumeric() || "-_.*?".contains(c))
        };
        if segments.len() != kind.depth() || !segments.iter().all(plain) {
            return Err(syntax_error());
        }
        let scope = match scope {
            Some(glob) if glob.contains(['*', '?']) => Some(glob.to_lowercase()),
            Some(word) if let Some(other) = likelier_kind(kind, word) => {
                let mistake = syntax_error();
                return Err(format!("{mistake}; if it is a {other}, write {other}:{text}"));
            }
            Some(host) => Some(normal_host(host).ok_or_else(syntax_error)?),
            None => None,
        };
        Ok(Reference {
            kind,
            scope_glob: scope.as_deref().map(WildMatch::new),
            scope,
            name_globs: segments.iter().map(|glob| WildMatch::new(&kind.normalise(glob))).collect(),
            name: segments.join("/"),
            versions,
            revisions: None,
        })
    }

    fn of_path(kind: Kind, text: &str) -> Result<Reference, String> {
        // The text is not quoted, because a URL that was pasted here may hold a password.
        let syntax_error =
            || format!("a `{}:` reference has the form {}", kind.name(), kind.usage());
        let (address, wanted) = text.split_once('@').unwrap_or((text, "*"));
        let address = address.trim().trim_end_matches('/');
        let (host, path) = address.split_once('/').unwrap_or((address, ""));
        let path = if address == "*" { "*" } else { path };
        let is_part = |part: &str| is_path_segment(&part.replace(['*', '?'], "x"));
        if !path.split('/').all(is_part) {
            return Err(syntax_error());
        }
        let is_glob = host.contains(['*', '?']);
        let scope = if is_glob {
            host.to_lowercase()
        } else {
            normal_host(host).ok_or_else(syntax_error)?
        };
        let (versions, revisions) = match wanted.trim() {
            "*" => (Constraint::default(), None),
            _ if kind.is_repository() => (Constraint::default(), Some(Box::new(wanted.parse()?))),
            _ => (wanted.parse()?, None),
        };
        Ok(Reference {
            kind,
            scope_glob: Some(WildMatch::new(&scope)),
            scope: Some(scope),
            name_globs: kind.normalise(path).split('/').map(WildMatch::new).collect(),
            name: path.to_owned(),
            versions,
            revisions,
        })
    }

    /// Whether the reference covers all versions and refs of its packages.
    pub fn is_whole(&self) -> bool {
        self.versions.is_any() && self.revisions.is_none()
    }

    pub fn is_glob(&self) -> bool {
        self.name.contains(['*', '?'])
            || self.scope.as_ref().is_some_and(|s| s.contains(['*', '?']))
    }

    /// `name` must be normalised, and have no scope.
    pub fn matches_name(&self, kind: Kind, name: &str) -> bool {
        let depth = name.split('/').count();
        let glob_depth = self.name_globs.len();
        // Where names have any depth, a final `*` stands for any number of segments.
        let ends_in_star = kind.has_any_depth() && self.name.rsplit('/').next() == Some("*");
        self.kind == kind
            && (depth == glob_depth || (ends_in_star && depth > glob_depth))
            && name.split('/').zip(&self.name_globs).all(|(segment, glob)| glob.matches(segment))
    }

    /// A reference without a host or space matches every scope.
    pub fn matches_scope(&self, scope: &str) -> bool {
        self.scope_glob.as_ref().is_none_or(|glob| glob.matches(scope))
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:", self.kind.name())?;
        if let Some(scope) = &self.scope {
            let port = if likelier_kind(self.kind, scope).is_some() { ":443" } else { "" };
            write!(out, "{scope}{port}/")?;
        }
        out.write_str(&self.name)?;
        if !self.versions.is_any() {
            write!(out, "@{}", self.versions)?;
        }
        self.revisions.iter().try_for_each(|revisions| write!(out, "@{revisions}"))
    }
}
