use std::collections::BTreeSet;
use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use clap::Args;
use clap::builder::BoolishValueParser;
use futures_util::FutureExt;

use super::child::{cannot_run, exit_code};
use super::output;
use super::runs::{Switches, run_command};
use super::serve::local_url;
use super::session::{Exit, Session, lookup_in};
use crate::base::blocking;
use crate::base::clock::Clock;
use crate::base::error::{Code, Error};
use crate::config::{DEFAULT_CONTEXT, Listen};
use crate::ecosystems;
use crate::ecosystems::common::planner::{Mode, Options};
use crate::ecosystems::common::{Destination, Launch, PrivateHttps, Target, platforms};
use crate::mirror::Mirror;
use crate::server::Server;
use crate::service::lookup::Lookup;
use crate::upstream::users_proxy::exempt_mirror;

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

pub async fn run(Arguments { no_git, no_link, command }: Arguments, session: Session) -> Exit {
    let (context, mut config) = (session.context(), session.config);
    let any_port = Some(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)));
    config.listen = Listen { http: any_port, https: None, admin: None };
    (config.auth, config.tls, config.public_url) = (None, None, None);
    config.trusted_proxies.clear();
    config.client_platforms = vec![platforms::of_this_machine()];
    let server = Server::listen(config, Clock::default()).await?;
    let mirror = &server.mirror();
    let lookup = &lookup_in(mirror, &context)?;
    // If any context has `hosts`, the URL names the context in its path. Otherwise a context that
    // lists the loopback address as its host would get the requests.
    let is_plain = context == DEFAULT_CONTEXT
        && mirror.config.contexts.values().all(|context| context.hosts.is_empty());
    let base = |scheme, address: Option<SocketAddr>| {
        let origin = address.map(|address| local_url(scheme, address)).unwrap_or_default();
        if is_plain { origin } else { format!("{origin}/c/{context}") }
    };
    let url = base("http", server.http_address());

    let folder = tempfile::Builder::new()
        .prefix("plugmirror-")
        .tempdir()
        .map_err(|cause| Error::store(format!("cannot make a temporary folder: {cause}")))?;
    let (program, arguments) = command
        .split_first()
        .map_or((OsString::new(), &[][..]), |(program, rest)| (program.clone(), rest));
    let mut child = Command::new(&program);
    child.args(arguments).env("PLUGMIRROR_URL", &url);
    {
        let https = async {
            let (address, roots) = server.add_private_https(folder.path()).await?;
            Ok(PrivateHttps { base: base("https", address), roots })
        };
        let start_proxy = |what| server.add_proxy(folder.path(), what).boxed_local();
        let common = exempt_mirror(&mirror.config.inputs.environment);
        child.envs(common.iter().cloned());
        let (own, environment) = (command.clone(), mirror.config.inputs.environment.clone());
        let sources = blocking(move || Ok(ecosystems::remote_sources(&own, &environment))).await?;
        let launch = Launch {
            sources: &sources,
            to: Destination::new(mirror, lookup, &url),
            command: &command,
            folder: folder.path(),
            https: https.boxed_local().shared(),
            start_proxy: &start_proxy,
            common: &common,
        };
        let skipped = no_git.then_some("git");
        for ecosystem in ecosystems::ALL.iter().filter(|one| Some(one.settings.name) != skipped) {
            child.envs((ecosystem.prepare_command)(&launch).await?);
        }
    }

    let switches = Switches { may_link: !no_link, mirrors_git: !no_git };
    let ended = run_command((mirror, lookup), child, folder.path(), switches).await;
    server.shutdown().await;
    let status = match ended {
        Ok(status) => status,
        Err(cause) => return Ok(cannot_run(&program, &cause)),
    };
    if !status.success() && mirror.config.offline {
        list_missing(mirror, lookup, command).await;
    }
    Ok(exit_code(status))
}

/// Tells the user what an offline command lacked. The mirror's refusals do not show it all, because
/// a client never asks for a version that is not listed, so the project is read too.
async fn list_missing(mirror: &Mirror, lookup: &Lookup, command: Vec<OsString>) {
    let refusals = mirror.refusals.recent();
    let mut missing: BTreeSet<String> = refusals
        .into_iter()
        .filter(|refusal| refusal.code == Code::NotHeld)
        .map(|refusal| refusal.subject)
        .collect();
    let platforms = &mirror.config.client_platforms;
    let options = Options { mode: Mode::Survey, platforms, default_host: None };
    let plan = ecosystems::plan(mirror, lookup, options, &[Target::Command(command)]).await;
    for subject in plan.failures.iter().filter_map(|failure| failure.not_held.as_deref()) {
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
