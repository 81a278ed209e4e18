mod choice;
mod lock;
mod planner;
mod progress;
mod projects;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use tokio::signal::unix::SignalKind;

pub use choice::{choose, name_of};
pub use planner::{Mode, Planner};

use super::serve::catch;
use super::{Exit, Failure, Format, Setting, exit, output};
use crate::base::kind::Kind;
use crate::base::reference::{Reference, normal_host};
use crate::base::text::count;
use crate::ecosystems;
use crate::ecosystems::common::platforms::parse_platform;
use crate::maintenance::upkeep;

/// Fill the store from references, lock files and Terraform projects
#[derive(Args)]
#[command(mut_arg("targets", |targets| targets.required(true)), after_help = "\
Examples:
  plugmirror prefetch .
  plugmirror prefetch .terraform.lock.hcl --platform linux_amd64 --platform darwin_arm64
  plugmirror prefetch 'terraform:hashicorp/aws@~> 5.0' cozy:drive influxdb:downsampler

What it fetches is never evicted. Exits 1 if anything is missing, or contradicts a lock file.")]
pub struct Arguments {
    #[command(flatten)]
    targets: Targets,
    #[command(flatten)]
    format: Format,
}

#[derive(Args, Default)]
pub struct Targets {
    /// A reference such as terraform:hashicorp/aws@5.84.0, a .terraform.lock.hcl file, or a folder
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    /// May be repeated [default: this machine's for prefetch, all that are held for export]
    #[arg(long = "platform", value_name = "OS_ARCH", env = "PLUGMIRROR_PLATFORM", value_delimiter = ',', value_parser = parse_platform)]
    pub platforms: Vec<String>,
    /// The host of a project's addresses that name none [default: registry.terraform.io, or
    /// registry.opentofu.org where the lock file or a .tofu file points to OpenTofu]
    #[arg(long, value_name = "HOST", env = "PLUGMIRROR_DEFAULT_HOST", value_parser = |host: &str| normal_host(host).ok_or("not a host name"))]
    pub default_host: Option<String>,
}

pub enum Target {
    Reference(Reference),
    /// A lock file, or a folder with every project in it and below it.
    Path(PathBuf),
    /// The one project in this folder.
    Project(PathBuf),
}

impl Targets {
    pub fn parse(&self) -> Result<Vec<Target>, Failure> {
        let target = |text: &String| match text
            .split_once(':')
            .and_then(|(kind, _)| Kind::named(&ecosystems::kinds(), kind))
        {
            Some(_) => ecosystems::parse_reference(text).map(Target::Reference),
            None if PathBuf::from(text).exists() => Ok(Target::Path(text.into())),
            None => Err(format!(
                "`{text}` is neither a file or folder, nor a reference such as terraform:hashicorp/aws@5.84.0"
            )),
        };
        self.targets.iter().map(target).collect::<Result<_, _>>().map_err(Failure::Usage)
    }

    /// This machine's platform, as Go names it.
    pub fn here() -> String {
        let os = if std::env::consts::OS == "macos" { "darwin" } else { std::env::consts::OS };
        let arch = match std::env::consts::ARCH {
            "x86_64" => "amd64",
            "aarch64" => "arm64",
            "x86" => "386",
            other => other,
        };
        format!("{os}_{arch}")
    }
}

pub async fn run(Arguments { mut targets, format }: Arguments, setting: Setting) -> Exit {
    let parsed = targets.parse()?;
    for target in &parsed {
        if let Target::Reference(reference) = target {
            name_of(reference).map_err(|error| Failure::Usage(error.to_string()))?;
        }
    }
    if targets.platforms.is_empty() {
        targets.platforms.push(Targets::here());
    }
    let (mirror, lookup) = &setting.open().await?;
    // git runs in a process group of its own, which only an orderly exit ends.
    let (mut interrupt, mut terminate) =
        (catch(SignalKind::interrupt())?, catch(SignalKind::terminate())?);
    let plan = tokio::select! {
        plan = Planner::new(mirror, lookup, Mode::Fetch, &targets).run(parsed) => plan,
        _ = interrupt.recv() => return Ok(ExitCode::from(130)),
        _ = terminate.recv() => return Ok(ExitCode::from(143)),
    };
    let downloaded: Vec<_> = plan.files.iter().filter(|file| file.downloaded).collect();
    upkeep::finish(mirror).await;
    if !downloaded.is_empty() {
        upkeep::announce_change(mirror).await?;
    }
    plan.warnings.iter().for_each(|warning| output::note(format!("warning: {warning}")));
    if format.json {
        output::json(&plan);
    } else {
        plan.failures.iter().for_each(|failure| output::line(format!("FAILED {}", failure.error)));
        output::line(format!(
            "Downloaded {} ({}); {} already held, {} failed.",
            count(downloaded.len(), "file"),
            output::size(downloaded.iter().map(|file| file.size).sum()),
            plan.files.len() - downloaded.len(),
            plan.failures.len(),
        ));
    }
    exit(plan.failures.is_empty())
}
