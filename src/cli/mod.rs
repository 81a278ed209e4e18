//! The command line: one file for each command.

mod check_config;
mod client_config;
mod exec;
mod explain;
mod export;
mod gc;
mod import;
mod invocation;
mod ls;
mod other_mirror;
mod output;
mod prefetch;
mod probe;
mod progress;
mod purge;
mod serve;
mod shim;
mod targets;
mod verify;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{Args, CommandFactory, Parser, Subcommand};
use futures_util::future::LocalBoxFuture;

use crate::base::tasks::Tasks;
use crate::base::{Clock, Error, Secret};
use crate::config::{Config, Environment, Inputs};
use crate::ecosystems;
use crate::telemetry::logs;
use invocation::{Exit, Failure, Invocation, exit};

const EXAMPLES: &str = "\
Examples:
  plugmirror exec -- terraform init        one command through a private mirror
  plugmirror serve                         a mirror of the public registries on 127.0.0.1
  plugmirror prefetch .                    fill the cache for the projects in this folder
  plugmirror export --output bundle.tar    pack the cache, to `import` it elsewhere

Exit codes: 0 success, 1 failure, 2 a usage or configuration error.";

/// A verifying pull-through mirror for Terraform/OpenTofu, Celerity/Bluelink, Cozy and InfluxDB 3 plugins
#[derive(Parser)]
#[command(name = "plugmirror", version, after_help = EXAMPLES, max_term_width = 100)]
struct CommandLine {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
#[command(next_help_heading = "Options for every command")]
struct Common {
    /// The YAML configuration [default: the public registries]
    #[arg(long, global = true, value_name = "FILE", env = "PLUGMIRROR_CONFIG")]
    config: Option<PathBuf>,
    /// Where the store and the local CA are [default: the user's cache folder]
    #[arg(long, global = true, value_name = "DIR", env = "PLUGMIRROR_DATA_DIR")]
    data_dir: Option<PathBuf>,
    /// Use only what is held, and contact no upstream
    #[arg(long, global = true, env = "PLUGMIRROR_OFFLINE", value_parser = BoolishValueParser::new())]
    offline: bool,
    /// Another plugmirror to pull everything from; a token goes in as https://:TOKEN@HOST
    #[arg(long, global = true, value_name = "URL", env = "PLUGMIRROR_PARENT")]
    #[arg(hide_env_values = true)]
    parent: Option<String>,
    /// The context to act in [default: default]
    #[arg(long, global = true, value_name = "NAME", env = "PLUGMIRROR_CONTEXT")]
    context: Option<String>,
    /// How to write logs [default: text]
    #[arg(long, global = true, value_name = "FORMAT", env = "PLUGMIRROR_LOG_FORMAT", value_parser = ["text", "json"])]
    log_format: Option<String>,
    /// How much to log [default: info for serve, else warn or less]
    #[arg(long, global = true, value_name = "LEVEL", env = "PLUGMIRROR_LOG_LEVEL", value_parser = ["error", "warn", "info", "debug", "trace"])]
    log_level: Option<String>,
}

#[derive(Subcommand)]
enum Command {
    Serve(serve::Arguments),
    Exec(exec::Arguments),
    ClientConfig(client_config::Arguments),
    CheckConfig(check_config::Arguments),
    Prefetch(prefetch::Arguments),
    Export(export::Arguments),
    Import(import::Arguments),
    Ls(ls::Arguments),
    Explain(explain::Arguments),
    Verify(verify::Arguments),
    Gc(gc::Arguments),
    Purge(purge::Arguments),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(plugmirror completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
    /// Write the manual pages to a folder
    #[command(hide = true)]
    Man {
        folder: PathBuf,
    },
}

/// Runs the `plugmirror` command with this process's arguments.
pub fn run() -> ExitCode {
    if let Some(code) = shim::run() {
        return code;
    }
    report(dispatch(CommandLine::parse()))
}

fn report(exit: Exit) -> ExitCode {
    let (code, message) = match exit {
        Ok(code) => return code,
        Err(Failure::Usage(message)) => (2, message),
        Err(Failure::Failed(error)) => (1, error.to_string()),
    };
    output::note(format!("error: {message}"));
    ExitCode::from(code)
}

fn dispatch(CommandLine { command, common }: CommandLine) -> Exit {
    let default_log_level = match &command {
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut CommandLine::command(), "plugmirror", &mut script);
            output::print(String::from_utf8_lossy(&script));
            return exit(true);
        }
        Command::Man { folder } => {
            let failed =
                |cause| Error::store(format!("cannot write in {}: {cause}", folder.display()));
            clap_mangen::generate_to(CommandLine::command(), folder).map_err(failed)?;
            return exit(true);
        }
        Command::Serve(_) => "info",
        // Clients hide the bodies of error responses, so only the log explains a failure.
        Command::Exec(_) | Command::ClientConfig(_) => "warn",
        // The other commands report every failure themselves, so logs would only repeat it.
        _ => "off",
    };
    let serving = if let Command::Serve(arguments) = &command { Some(arguments) } else { None };
    let config = Config::load(Inputs {
        ecosystems: ecosystems::settings(),
        file: common.config,
        environment: Environment::capture(),
        data_dir: common.data_dir,
        offline: common.offline,
        parent: common.parent.filter(|url| !url.is_empty()).map(Secret::new),
        is_for_command: !matches!(command, Command::Serve(_) | Command::CheckConfig(_)),
        listen: serving.map(serve::Arguments::listen).unwrap_or_default(),
        shutdown_timeout: serving.and_then(|arguments| arguments.shutdown_timeout),
    })?;
    // With `client-config --url`, the context is another mirror's, and need not be configured here.
    let is_remote = matches!(&command, Command::ClientConfig(arguments) if arguments.url.is_some());
    if let Some(name) = common.context.as_deref().filter(|_| !is_remote) {
        config.context(name).map_err(Failure::Usage)?;
    }
    let configured_level = serving.and(config.log.level.as_deref());
    let level = common.log_level.as_deref().or(configured_level).unwrap_or(default_log_level);
    let logs_json = common.log_format.map_or(config.log.json, |format| format == "json");
    let _logs = logs::init(logs_json, level, serving.is_none());

    let mut warnings: Vec<String> = config.warnings.iter().map(ToString::to_string).collect();
    if config.inputs.file.is_none() && !is_remote && Path::new("plugmirror.yaml").is_file() {
        let unread =
            "plugmirror.yaml is not read unless you name it with --config or PLUGMIRROR_CONFIG";
        warnings.push(unread.to_owned());
    }
    for warning in warnings {
        match command {
            Command::Serve(_) => tracing::warn!("{warning}"),
            _ => output::warning(warning),
        }
    }

    let invocation = Invocation::new(config, common.context);
    let runtime = runtime(&invocation.config)
        .map_err(|cause| Error::internal(format!("cannot start threads: {cause}")))?;
    let ended = runtime.block_on(start(command, invocation));
    // All real work has been awaited, but a DNS lookup may still hang in the background.
    runtime.shutdown_timeout(Duration::from_millis(200));
    ended
}

fn start(command: Command, invocation: Invocation) -> LocalBoxFuture<'static, Exit> {
    match command {
        Command::Serve(_) => Box::pin(serve::run(invocation)),
        Command::Exec(arguments) => Box::pin(exec::run(arguments, invocation)),
        Command::ClientConfig(arguments) => Box::pin(client_config::run(arguments, invocation)),
        Command::CheckConfig(arguments) => Box::pin(check_config::run(arguments, invocation)),
        Command::Prefetch(arguments) => Box::pin(prefetch::run(arguments, invocation)),
        Command::Export(arguments) => Box::pin(export::run(arguments, invocation)),
        Command::Import(arguments) => Box::pin(import::run(arguments, invocation)),
        Command::Ls(arguments) => Box::pin(ls::run(arguments, invocation)),
        Command::Explain(arguments) => Box::pin(explain::run(arguments, invocation)),
        Command::Verify(arguments) => Box::pin(verify::run(arguments, invocation)),
        Command::Gc(arguments) => Box::pin(gc::run(arguments, invocation)),
        Command::Purge(arguments) => Box::pin(purge::run(arguments, invocation)),
        Command::Completions { .. } | Command::Man { .. } => Box::pin(async { exit(true) }),
    }
}

/// For tests: runs a command in this process, on `clock`. `config` takes the place of the options
/// that every command has. Returns whether the command succeeded, and what it printed.
pub async fn run_command(arguments: &[&str], mut config: Config, clock: Clock) -> (bool, String) {
    let command = match CommandLine::try_parse_from(["plugmirror"].iter().chain(arguments)) {
        Ok(line) => line.command,
        Err(error) => return (false, error.to_string()),
    };
    config.inputs.is_for_command = true;
    let work = start(command, Invocation { config, named_context: None, clock });
    let tasks = Tasks::new();
    let outcome = output::capture(tasks.scope(async { report(work.await) })).await;
    tasks.stop().await;
    (outcome.0 == ExitCode::SUCCESS, outcome.1)
}

fn runtime(config: &Config) -> std::io::Result<tokio::runtime::Runtime> {
    // On one core, the multi-threaded scheduler adds overhead and gains nothing.
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    // Each download, and each copy from a bucket, keeps one thread for as long as it runs.
    builder.max_blocking_threads(384 + 2 * config.limits.fills).enable_all().build()
}
