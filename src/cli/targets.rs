//! The arguments that tell `prefetch` and `export` which packages and projects to work on.

use std::path::PathBuf;

use clap::Args;
use clap::builder::BoolishValueParser;

use super::invocation::Failure;
use super::output;
use crate::base::{Kind, Reference, count, normal_host, printable};
use crate::client::plan::Assumption;
use crate::client::plan::planner::{Mode, PlanOptions};
use crate::client::project::{NotMirrored, Target};
use crate::ecosystems;
use crate::ecosystems::common::platforms::parse_platform;
use crate::ecosystems::common::{name_of, repository_of};
use crate::service::Name;

#[derive(Args)]
pub struct Targets {
    /// A reference such as terraform:hashicorp/aws@5.84.0, a .terraform.lock.hcl file, or a folder
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    /// May be repeated [default: this machine's for prefetch, all that are held for export]
    #[arg(long = "platform", value_name = "OS_ARCH", env = "PLUGMIRROR_PLATFORM", value_delimiter = ',', value_parser = parse_platform)]
    pub platforms: Vec<String>,
    /// The host of a project's addresses that name none [default: registry.terraform.io,
    /// registry.opentofu.org or both, by the tools that the project shows signs of]
    #[arg(long, value_name = "HOST", env = "PLUGMIRROR_DEFAULT_HOST", value_parser = |host: &str| normal_host(host).ok_or("not a host name"))]
    pub default_host: Option<String>,
    /// Do not search this folder for projects: a path, a name or a glob. May be repeated
    #[arg(long, value_name = "FOLDER")]
    exclude: Vec<String>,
    /// Beside each locked provider, take the newest version that fits, as `init -upgrade` does
    #[arg(long)]
    upgrade: bool,
    /// Exit 1 if a project names a source that cannot be mirrored
    #[arg(long, env = "PLUGMIRROR_STRICT", value_parser = BoolishValueParser::new())]
    pub strict: bool,
}

impl Targets {
    pub fn parse(&self) -> Result<Vec<Target>, Failure> {
        let kind_of = |text: &str| Kind::named(&ecosystems::kinds(), text.split_once(':')?.0);
        let target = |text: &String| match kind_of(text) {
            Some(_) => ecosystems::parse_reference(text).map(Target::Reference),
            None if PathBuf::from(text).exists() => Ok(Target::Path(text.into())),
            None => Err(format!(
                "`{text}` is neither a file or folder, nor a reference such as terraform:hashicorp/aws@5.84.0"
            )),
        };
        self.targets.iter().map(target).collect::<Result<_, _>>().map_err(Failure::Usage)
    }

    /// Whether the command may succeed although these sources cannot be mirrored.
    pub fn tolerates(&self, not_mirrored: &[NotMirrored]) -> bool {
        !self.strict || not_mirrored.is_empty()
    }

    pub fn options<'a>(&'a self, mode: Mode<'a>) -> PlanOptions<'a> {
        PlanOptions {
            mode,
            platforms: &self.platforms,
            default_host: self.default_host.as_deref(),
            exclude: &self.exclude,
            upgrades: self.upgrade,
        }
    }
}

/// The one package or repository that `reference` names. A glob is a usage error.
pub fn single_name(reference: &Reference) -> Result<Name, Failure> {
    let name = if reference.kind.is_repository() {
        repository_of(reference).map(|asked| asked.name)
    } else {
        name_of(ecosystems::packages(reference.kind)?, reference)
    };
    name.map_err(|error| Failure::Usage(error.to_string()))
}

/// Prints which registry hosts were assumed. Projects with the same host and reason share a line.
pub fn note_assumptions(assumed: &[Assumption]) {
    for alike in assumed.chunk_by(|a, b| (&a.host, &a.reason) == (&b.host, &b.reason)) {
        let [Assumption { host, reason, project }, others @ ..] = alike else { continue };
        let more = match others.len() {
            0 => String::new(),
            number => format!(" (and {})", count(number, "other project")),
        };
        let line = format!(
            "note: assumed {host} for {project}{more}, because {reason}; see --default-host"
        );
        output::note(printable(&line, 1000));
    }
}

/// The clause "N not mirrored" for a summary line, after `separator`. It is empty if N is 0.
pub fn count_not_mirrored(separator: &str, not_mirrored: &[NotMirrored]) -> String {
    match not_mirrored.len() {
        0 => String::new(),
        number => format!("{separator} {number} not mirrored"),
    }
}
