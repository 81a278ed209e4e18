use std::collections::BTreeSet;
use std::ffi::OsString;

use clap::Args;
use clap::builder::BoolishValueParser;

use super::invocation::{Exit, Invocation, lookup_in};
use super::output;
use super::progress::Bars;
use crate::base::Code;
use crate::client::exec::{self, exit_code};
use crate::client::plan::plan;
use crate::client::plan::planner::{Mode, PlanOptions};
use crate::client::project::Target;
use crate::mirror::Mirror;
use crate::service::Lookup;

/// Run a command against a private mirror, with no set-up
#[derive(Args)]
#[command(after_help = "\
Examples:
  plugmirror exec -- terraform init
  plugmirror exec --offline -- tofu init
  plugmirror exec -- terragrunt run --all init

Your CLI configuration and credentials stay in force, and the lock file comes out as it would without
a mirror. The command also gets PLUGMIRROR_URL and REGISTRY_INDEX_URL. Its exit code is passed on.")]
pub struct Arguments {
    /// Leave git alone: do not send its fetches through the mirror
    #[arg(long, env = "PLUGMIRROR_NO_GIT", value_parser = BoolishValueParser::new())]
    no_git: bool,
    /// Leave providers for the tool to unpack: do not link them into the project
    #[arg(long, env = "PLUGMIRROR_NO_LINK", value_parser = BoolishValueParser::new())]
    no_link: bool,
    /// The command and its arguments
    #[arg(value_name = "CMD", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub async fn run(arguments: Arguments, invocation: Invocation) -> Exit {
    let Arguments { no_git, no_link, command } = arguments;
    let context = invocation.context();
    let server = exec::listen(invocation.config).await?;
    let mirror = &server.mirror();
    let lookup = &lookup_in(mirror, &context)?;
    let progress = &Bars::default();
    let options = exec::ExecOptions {
        may_link: !no_link,
        mirrors_git: !no_git,
        progress,
        print: output::note,
    };
    let ended = exec::run(&server, lookup, &command, options).await?;
    server.shutdown().await;
    let status = match ended {
        Ok(status) => status,
        Err(cause) => return Ok(output::cannot_run(&command[0], &cause)),
    };
    if !status.success() && mirror.config.offline {
        list_missing(mirror, lookup, command).await;
    }
    Ok(exit_code(status))
}

/// Tells the user what an offline command lacked. The mirror's refusals do not show it all, because
/// a client never asks for a version that is not listed, so the project is read too.
async fn list_missing(mirror: &Mirror, lookup: &Lookup, command: Vec<OsString>) {
    let refusals = mirror.audit.refusals.recent();
    let not_held = refusals.into_iter().filter(|refusal| refusal.code == Code::NotHeld);
    let mut missing: BTreeSet<String> = not_held.map(|refusal| refusal.subject).collect();
    let platforms = &mirror.config.client_platforms;
    let options = PlanOptions::new(Mode::ListHeld, platforms);
    let plan = plan(mirror, lookup, options, &[Target::Command(command)]).await;
    for subject in plan.failures.iter().filter_map(|failure| failure.not_held.as_deref()) {
        // `name@1.0` from the plan replaces a bare `name` from a refusal.
        missing.retain(|vaguer| {
            !subject.strip_prefix(vaguer.as_str()).is_some_and(|rest| rest.starts_with(['@', ' ']))
        });
        missing.insert(subject.to_owned());
    }
    if !missing.is_empty() {
        output::note("plugmirror is offline, and does not hold:");
        missing.iter().for_each(|subject| output::note(format!("  {subject}")));
        output::note(format!(
            "Run `plugmirror prefetch --platform {}` with a network, or `plugmirror import` a bundle that has them. `plugmirror ls` shows what is held for other platforms.",
            platforms.join(" --platform ")
        ));
    }
}
