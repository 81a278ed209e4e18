mod terraform_config;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::IsTerminal;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, ExitStatus};
use std::sync::Arc;

use clap::Args;
use futures_util::{StreamExt, stream};
use rustix::process::{Pid, Signal, getpgrp, kill_process};
use tokio::process::Command;
use tokio::signal::unix::SignalKind;

use super::prefetch::{Mode, Planner, Target, Targets};
use super::serve::{catch, local_url};
use super::{Exit, Setting, lookup_in, output};
use crate::base::blocking;
use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::config::{DEFAULT_CONTEXT, Listen};
use crate::ecosystems::terraform::{self, setup};
use crate::lookup::Lookup;
use crate::mirror::Mirror;
use crate::server::Server;

/// Run a command against a private mirror, with no set-up
#[derive(Args)]
#[command(after_help = "\
Examples:
  plugmirror exec -- terraform init
  plugmirror exec --offline -- tofu init

Your CLI configuration and credentials stay in force, and the lock file comes out as it would without
a mirror. The command also gets PLUGMIRROR_URL and REGISTRY_INDEX_URL. Its exit code is passed on.")]
pub struct Arguments {
    /// The command and its arguments
    #[arg(value_name = "CMD", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub async fn run(Arguments { command }: Arguments, setting: Setting) -> Exit {
    let (context, mut config) = (setting.context(), setting.config);
    let any_port = Some(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)));
    config.listen = Listen { http: any_port, https: None, admin: None };
    (config.auth, config.tls, config.public_url) = (None, None, None);
    config.trusted_proxies.clear();
    config.client_platforms = vec![Targets::here()];
    let mut server = Server::listen(config, Clock::default()).await?;
    let mirror = &server.mirror();
    let lookup = &lookup_in(mirror, &context)?;
    // A context that is chosen by `Host` could otherwise claim the loopback address.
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
    let is_tofu =
        Path::new(&program).file_name().is_some_and(|name| name.to_string_lossy().contains("tofu"));
    let mut child = Command::new(&program);
    child
        .args(arguments)
        .env("PLUGMIRROR_URL", &url)
        .env("REGISTRY_INDEX_URL", format!("{url}/influxdb/index.json"));

    let served = terraform::hosts(mirror, lookup).await;
    if served.hosts.is_empty() && (is_tofu || program.to_string_lossy().contains("terra")) {
        tracing::warn!(
            context,
            "this context has no Terraform upstream, so the command goes past the mirror; see --context"
        );
    }
    let mut additions = terraform_config::Additions {
        hosts: setup::host_blocks(mirror, lookup, served.hosts, &url).await,
        unsigned: served.unsigned,
        network_mirror: String::new(),
    };
    if !additions.unsigned.is_empty() {
        let roots = server.add_private_https(folder.path()).await?;
        additions.network_mirror =
            format!("{}/terraform/mirror/", base("https", server.https_address()));
        child.env("SSL_CERT_FILE", roots);
    }
    let (environment, path) =
        (mirror.config.source.environment.clone(), folder.path().join("cli.tfrc"));
    child.env("TF_CLI_CONFIG_FILE", &path);
    blocking(move || terraform_config::write(&path, &environment, is_tofu, additions)).await?;

    let ended = supervise(child).await;
    server.shutdown().await;
    let status = match ended {
        Ok(status) => status,
        Err(cause) => {
            output::note(format!("error: cannot run {}: {cause}", program.display()));
            // As a shell would.
            return Ok(ExitCode::from(if cause.kind() == std::io::ErrorKind::NotFound {
                127
            } else {
                126
            }));
        }
    };
    if !status.success() && mirror.config.offline {
        list_missing(mirror, lookup, arguments, is_tofu).await;
    }
    Ok(ExitCode::from(
        status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
    ))
}

/// Runs the command, and passes on the signals that would otherwise end only the mirror.
async fn supervise(mut command: Command) -> std::io::Result<ExitStatus> {
    let listen = |signal: Signal| -> Result<_> {
        let mut caught = catch(SignalKind::from_raw(signal.as_raw()))?;
        Ok(stream::poll_fn(move |context| caught.poll_recv(context)).map(move |()| signal))
    };
    let signals =
        [Signal::INT, Signal::TERM, Signal::HUP, Signal::QUIT, Signal::USR1, Signal::USR2]
            .map(listen);
    let mut signals = stream::select_all(
        signals.into_iter().collect::<Result<Vec<_>>>().map_err(std::io::Error::other)?,
    );
    let mut child = command.spawn()?;
    let pid = child.id().and_then(|id| Pid::from_raw(id.cast_signed()));
    loop {
        tokio::select! {
            status = child.wait() => return status,
            Some(signal) = signals.next() => {
                // The terminal has sent its Ctrl-C to the command too, and a second makes Terraform abort.
                let came_from_terminal = matches!(signal, Signal::INT | Signal::QUIT) && is_in_foreground();
                pid.filter(|_| !came_from_terminal).map(|pid| kill_process(pid, signal));
            }
        }
    }
}

fn is_in_foreground() -> bool {
    let terminal = std::fs::File::open("/dev/tty");
    terminal.is_ok_and(|terminal| {
        terminal.is_terminal() && rustix::termios::tcgetpgrp(&terminal) == Ok(getpgrp())
    })
}

/// A client never asks for a version that is not listed, so the project is looked at too.
async fn list_missing(
    mirror: &Arc<Mirror>,
    lookup: &Lookup,
    arguments: &[OsString],
    is_tofu: bool,
) {
    let refusals = mirror.refusals.recent();
    let mut missing: BTreeSet<String> = refusals
        .into_iter()
        .filter(|refusal| refusal.code == Code::NotHeld)
        .map(|refusal| refusal.subject)
        .collect();
    let folder = arguments
        .iter()
        .find_map(|argument| argument.to_str()?.strip_prefix("-chdir="))
        .map_or(".".into(), PathBuf::from);
    let mut targets = Targets::default();
    targets.platforms.push(Targets::here());
    targets.default_host = is_tofu.then(|| terraform::PUBLIC_HOSTS[1].to_owned());
    let plan = Planner::new(mirror, lookup, Mode::Survey, &targets)
        .run(vec![Target::Project(folder)])
        .await;
    let not_held = plan.failures.iter().filter(|failure| failure.code == Code::NotHeld.name());
    for subject in not_held.filter_map(|failure| Some(failure.error.split_once(" is not held")?.0))
    {
        missing.retain(|vaguer| {
            !subject.strip_prefix(vaguer.as_str()).is_some_and(|rest| rest.starts_with(['@', ' ']))
        });
        missing.insert(subject.to_owned());
    }
    if !missing.is_empty() {
        output::note("plugmirror is offline, and does not hold:");
        missing.iter().for_each(|subject| output::note(format!("  {subject}")));
        output::note(
            "Run `plugmirror prefetch` with a network, or `plugmirror import` a bundle that has them.",
        );
    }
}
