//! How commands and policy name packages: `KIND:[HOST/]NAME[@CONSTRAINT]`.

use std::fmt;
use std::str::FromStr;

use wildmatch::WildMatch;

use super::version::Constraint;

/// The address host that stands for "whichever upstream has it".
pub const ANY_HOST: &str = "-";

/// A list of upstreams in a context.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ecosystem {
    Terraform,
    Celerity,
    Cozy,
    Influxdb,
}

impl Ecosystem {
    pub const ALL: [Ecosystem; 4] =
        [Ecosystem::Terraform, Ecosystem::Celerity, Ecosystem::Cozy, Ecosystem::Influxdb];

    pub fn name(self) -> &'static str {
        match self {
            Ecosystem::Terraform => "terraform",
            Ecosystem::Celerity => "celerity",
            Ecosystem::Cozy => "cozy",
            Ecosystem::Influxdb => "influxdb",
        }
    }
}

/// A kind of package. Terraform's ecosystem has two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Provider,
    Module,
    Celerity,
    Cozy,
    Influxdb,
}

impl Kind {
    pub const ALL: [Kind; 5] =
        [Kind::Provider, Kind::Module, Kind::Celerity, Kind::Cozy, Kind::Influxdb];

    fn describe(self) -> (&'static str, Ecosystem, &'static str) {
        match self {
            Kind::Provider => ("terraform", Ecosystem::Terraform, "NAMESPACE/TYPE"),
            Kind::Module => ("module", Ecosystem::Terraform, "NAMESPACE/NAME/SYSTEM"),
            Kind::Celerity => ("celerity", Ecosystem::Celerity, "NAMESPACE/NAME"),
            Kind::Cozy => ("cozy", Ecosystem::Cozy, "SLUG"),
            Kind::Influxdb => ("influxdb", Ecosystem::Influxdb, "NAME"),
        }
    }

    pub fn name(self) -> &'static str {
        self.describe().0
    }

    pub fn named(name: &str) -> Option<Kind> {
        Kind::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(name))
    }

    pub fn ecosystem(self) -> Ecosystem {
        self.describe().1
    }

    /// Whether the segment that may precede a name is an address host. For Cozy it is a space.
    pub fn has_hosts(self) -> bool {
        self.ecosystem() == Ecosystem::Terraform
    }

    /// The host of an address that names none.
    pub fn default_host(self) -> Option<&'static str> {
        self.has_hosts().then_some("registry.terraform.io")
    }

    /// Whether one answer covers all of an upstream's packages.
    pub fn has_index(self) -> bool {
        matches!(self, Kind::Cozy | Kind::Influxdb)
    }

    /// Takes a stored name apart into its scope, if it has one, and the package's own name.
    pub fn split_scope(self, stored: &str) -> (Option<&str>, &str) {
        match stored.split_once('/') {
            Some((scope, name)) if name.split('/').count() == self.depth() => (Some(scope), name),
            _ => (None, stored),
        }
    }

    /// How many segments a name has.
    pub fn depth(self) -> usize {
        self.describe().2.split('/').count()
    }

    /// The one spelling under which a name is cached and judged.
    pub fn normalise(self, name: &str) -> String {
        match self {
            Kind::Influxdb => name.to_lowercase().replace('-', "_"),
            _ => name.to_lowercase(),
        }
    }

    fn usage(self) -> String {
        let scope = match self {
            Kind::Provider | Kind::Module => "[HOST/]",
            Kind::Cozy => "[SPACE/]",
            Kind::Celerity | Kind::Influxdb => "",
        };
        format!("{}:{scope}{}[@VERSION]", self.name(), self.describe().2)
    }
}

/// A host as Terraform identifies it: lower case, punycode, and no `:443`.
pub fn normal_host(text: &str) -> Option<String> {
    // Unicode's mapping can make a name longer, drop letters or bring in punctuation.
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

/// Three plain words are far more often a module than a provider on a host without a dot.
fn reads_as_module(kind: Kind, scope: &str) -> bool {
    kind == Kind::Provider
        && !scope.contains(['.', ':', '*', '?'])
        && ![ANY_HOST, "localhost"].contains(&scope)
}

/// A package name, or a glob of names, with the versions that are meant.
#[derive(Clone, Debug)]
pub struct Reference {
    pub kind: Kind,
    /// The address host, or the Cozy space.
    pub scope: Option<String>,
    /// As written; [`Reference::matches_name`] ignores the spelling.
    pub name: String,
    pub versions: Constraint,
    scope_glob: Option<WildMatch>,
    name_globs: Vec<WildMatch>,
}

impl Reference {
    /// Reads what follows `KIND:`.
    pub fn of_kind(kind: Kind, text: &str) -> Result<Reference, String> {
        let (address, versions) = match text.split_once('@') {
            Some((address, versions)) => (address.trim(), versions.parse()?),
            None => (text.trim(), Constraint::default()),
        };
        let misshapen =
            || format!("`{}:{text}` does not have the form {}", kind.name(), kind.usage());
        let mut segments: Vec<&str> = address.split('/').collect();
        let starts_with_host = kind.has_hosts()
            && segments.len() > 1
            && segments.first().is_some_and(|first| first.contains(['.', ':']));
        let takes_scope = kind.has_hosts() || kind == Kind::Cozy;
        let scope = (starts_with_host || (takes_scope && segments.len() > kind.depth()))
            .then(|| segments.remove(0));
        // A final `*` stands for all that is left, as in `terraform:*`.
        if segments.last() == Some(&"*") && segments.len() < kind.depth() {
            segments.resize(kind.depth(), "*");
        }
        let plain = |segment: &&str| {
            !segment.is_empty()
                && segment.chars().all(|c| c.is_alphanumeric() || "-_.*?".contains(c))
        };
        if segments.len() != kind.depth() || !segments.iter().all(plain) {
            return Err(misshapen());
        }
        let scope = match scope {
            Some(glob) if glob.contains(['*', '?']) => Some(glob.to_lowercase()),
            Some(word) if reads_as_module(kind, word) => {
                return Err(format!("{}; if it is a module, write module:{text}", misshapen()));
            }
            Some(host) => Some(normal_host(host).ok_or_else(misshapen)?),
            None => None,
        };
        Ok(Reference {
            kind,
            scope_glob: scope.as_deref().map(WildMatch::new),
            scope,
            name_globs: segments.iter().map(|glob| WildMatch::new(&kind.normalise(glob))).collect(),
            name: segments.join("/"),
            versions,
        })
    }

    pub fn is_glob(&self) -> bool {
        self.name.contains(['*', '?'])
            || self.scope.as_ref().is_some_and(|s| s.contains(['*', '?']))
    }

    /// `name` is normalised and has no scope.
    pub fn matches_name(&self, kind: Kind, name: &str) -> bool {
        self.kind == kind
            && name.split('/').count() == self.name_globs.len()
            && name.split('/').zip(&self.name_globs).all(|(segment, glob)| glob.matches(segment))
    }

    /// A reference without a host or space matches every one.
    pub fn matches_scope(&self, scope: &str) -> bool {
        self.scope_glob.as_ref().is_none_or(|glob| glob.matches(scope))
    }
}

impl FromStr for Reference {
    type Err = String;

    fn from_str(text: &str) -> Result<Reference, String> {
        let parts = text.trim().split_once(':');
        match parts.and_then(|(kind, rest)| Some((Kind::named(kind)?, rest))) {
            Some((kind, rest)) => Reference::of_kind(kind, rest),
            None => Err(format!(
                "`{text}` does not start with terraform:, module:, celerity:, cozy: or influxdb:; write one like terraform:hashicorp/aws@5.84.0"
            )),
        }
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:", self.kind.name())?;
        if let Some(scope) = &self.scope {
            let port = if reads_as_module(self.kind, scope) { ":443" } else { "" };
            write!(out, "{scope}{port}/")?;
        }
        out.write_str(&self.name)?;
        if !self.versions.is_any() {
            write!(out, "@{}", self.versions)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: &str, kind: Kind, scope: &str, name: &str) -> bool {
        let reference: Reference = pattern.parse().unwrap();
        reference.matches_name(kind, name) && reference.matches_scope(scope)
    }

    #[test]
    fn globs_match_segment_by_segment() {
        let aws =
            |pattern| matches(pattern, Kind::Provider, "registry.terraform.io", "hashicorp/aws");
        for pattern in [
            "terraform:*",
            "terraform:*/hashicorp/*",
            "terraform:HashiCorp/AWS",
            "terraform:Registry.Terraform.io:443/*",
            "terraform:*.terraform.io/hashi*/a?s",
        ] {
            assert!(aws(pattern), "{pattern}");
        }
        for pattern in
            ["module:*", "terraform:other.example/*", "terraform:*/hashicorp", "terraform:aws/*"]
        {
            assert!(!aws(pattern), "{pattern}");
        }
        assert!(matches("influxdb:Mad-Check", Kind::Influxdb, "", "mad_check"));
        assert!(matches("cozy:drive", Kind::Cozy, "selfhosted", "drive"));
    }

    #[test]
    fn a_misshapen_reference_shows_the_form() {
        for text in ["terraform:aws", "module:a/b", "celerity:h/a/b", "cozy:", "influxdb:a b"] {
            assert!(text.parse::<Reference>().unwrap_err().contains("the form"), "{text}");
        }
        assert!("npm:left-pad".parse::<Reference>().unwrap_err().contains("does not start with"));
    }
}
