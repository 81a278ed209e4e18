use clap::Args;
use serde_json::json;

use super::invocation::{Exit, Invocation, exit};
use super::ls;
use super::output::{self, Format};
use super::targets::single_name;
use crate::artifacts::Artifact;
use crate::base::revision::Revisions;
use crate::base::version::Constraint;
use crate::base::{Error, Reference, Result, Secret, roughly};
use crate::client::project::Target;
use crate::client::user::context::as_user;
use crate::ecosystems::common::platforms::{self, parse_platform};
use crate::ecosystems::common::{choose, repository_of};
use crate::ecosystems::{git, packages};
use crate::maintenance::inventory;
use crate::mirror::Mirror;
use crate::service::{Lookup, Name, Step};
use crate::upstream::git::user::Settings;

/// Show how a name resolves, upstream by upstream, and why
#[derive(Args)]
#[command(after_help = "\
Examples:
  plugmirror explain terraform:hashicorp/aws@5.84.0
  plugmirror explain cozy:drive --context team-a --offline

It asks upstreams as a client's request would, and downloads no archive. Exits 1 if the name does not resolve.")]
pub struct Arguments {
    #[arg(value_name = "REF", value_parser = crate::ecosystems::parse_reference)]
    reference: Reference,
    /// The platform to check a provider or Bluelink plugin for [default: this machine's]
    #[arg(long, value_name = "OS_ARCH", value_parser = parse_platform)]
    platform: Option<String>,
    #[command(flatten)]
    format: Format,
}

/// Checks everything that a download would check, except the archive's bytes.
async fn check_servable(mirror: &Mirror, lookup: &Lookup, file: &Artifact) -> Result<()> {
    let described = mirror.artifacts.describe(lookup, file).await?;
    let Some(pin) = described.pin else { return Ok(()) };
    let is_held = mirror.artifacts.has_file(&pin).await?;
    let not_offered = "it was evicted, and upstream does not offer it now";
    match described.current {
        _ if is_held => Ok(()),
        Some(offer) if pin.contradiction(&offer).is_none() => Ok(()),
        Some(_) => Err(Error::verification(format!(
            "{file} was evicted, and upstream now offers other bytes; see `plugmirror purge`"
        ))),
        None => Err(mirror.documents.not_found(file, not_offered)),
    }
}

/// How a reference resolves.
struct Explanation {
    /// Why policy withholds each of the versions that the reference covers.
    withheld: Vec<String>,
    steps: Vec<Step>,
    resolved: Result<Resolved>,
}

struct Resolved {
    subject: String,
    version: String,
    upstream: String,
}

async fn of_release(
    mirror: &Mirror,
    lookup: &Lookup,
    name: &Name,
    reference: &Reference,
    platform: Option<String>,
) -> Result<Explanation> {
    let kind = packages(reference.kind)?;
    let withheld = Box::pin(mirror.registry.withheld(lookup, name)).await.unwrap_or_default();
    let withheld = withheld.iter().filter(|(version, _)| reference.versions.covers(version));
    let chosen = choose(mirror, lookup, kind, &reference.clone().into()).await;
    let steps = lookup.trace.steps();
    let platform = platform.unwrap_or_else(platforms::of_this_machine);
    let variant = if kind.protocol.kind.has_platforms() { platform.as_str() } else { "" };
    let resolve = async {
        let file = chosen?.artifact(variant);
        if let Err(error) = check_servable(mirror, lookup, &file).await {
            return Err(
                platforms::mention_other_platforms(mirror, lookup, kind, &file, error).await
            );
        }
        let upstream = file.package.upstream.name.clone();
        Ok(Resolved { subject: file.to_string(), upstream, version: file.version })
    };
    let resolved = Box::pin(resolve).await;
    let withheld = withheld.map(|(_, why)| why.to_string()).collect();
    Ok(Explanation { withheld, steps, resolved })
}

async fn of_repository(
    mirror: &Mirror,
    lookup: &Lookup,
    reference: &Reference,
) -> Result<Explanation> {
    let mut asked = repository_of(reference)?;
    let settings = Settings::read(&mirror.config.inputs.environment).await.unwrap_or_default();
    let (rewrites, host) = (settings.rewrites("insteadof"), asked.name.scope());
    let rewrite =
        |url: &Secret| git::rules::users_url(&mirror.config, &rewrites, host, url.reveal());
    asked.users_url = asked.users_url.as_ref().map(rewrite).map(Secret::new);
    let refs = reference.revisions.as_deref();
    let outlook = mirror.repositories.preview(lookup, &asked, refs.map(Revisions::as_str)).await;
    let withheld = outlook.iter().flat_map(|outlook| &outlook.withheld);
    let withheld =
        withheld.filter(|(name, id, _)| refs.is_none_or(|refs| refs.covers(name, &[id])));
    let withheld = withheld.map(|(_, _, why)| why.to_string()).collect();
    let resolved = outlook.and_then(|outlook| outlook.choice).map(|(version, upstream)| Resolved {
        subject: format!("{}@{version}", asked.name),
        version,
        upstream,
    });
    Ok(Explanation { withheld, steps: lookup.trace.steps(), resolved })
}

pub async fn run(arguments: Arguments, invocation: Invocation) -> Exit {
    let Arguments { reference, platform, format } = arguments;
    let name = single_name(&reference)?;
    let (mirror, lookup) = &invocation.open_existing().await?;
    let (lookup, warnings) =
        &as_user(mirror, lookup, &[Target::Reference(reference.clone())]).await;
    warnings.iter().for_each(output::warning);
    let Explanation { withheld, mut steps, resolved } = if reference.kind.is_repository() {
        Box::pin(of_repository(mirror, lookup, &reference)).await?
    } else {
        Box::pin(of_release(mirror, lookup, &name, &reference, platform)).await?
    };
    // Upstreams that the lookup did not reach get a row too, and rows follow the hierarchy.
    let hierarchy = lookup.context.upstreams(name.kind.ecosystem());
    for upstream in hierarchy {
        if steps.iter().all(|step| step.upstream != upstream.name) {
            let answer = if name.at(upstream).is_empty() {
                format!("does not serve {}", name.scope())
            } else {
                "not asked".to_owned()
            };
            steps.push(Step { upstream: upstream.name.clone(), answer, checked: None });
        }
    }
    steps.sort_by_key(|step| hierarchy.iter().position(|upstream| upstream.name == step.upstream));
    let checked = |step: &Step| step.checked.filter(|time| *time != Default::default());
    let age = |step: &Step| checked(step).map(|time| lookup.now().since(time));
    let mut any_version = reference.clone();
    any_version.versions = Constraint::default();
    any_version.scope = name.scope.clone();
    let pins = ls::select(mirror, lookup, Some(any_version), true).await?;
    let alarms = mirror.artifacts.alarms().standing(lookup.now()).await.into_iter();
    let rereleases: Vec<String> =
        alarms.filter(|(name, _)| pins.contains(name)).map(|(_, alarm)| alarm.reason).collect();
    let held = inventory::describe(mirror, pins).await?;
    let policy = match &resolved {
        Err(error) if error.code.is_policy() => error.to_string(),
        _ if withheld.is_empty() => "no rule stands in the way".to_owned(),
        _ => "some versions are held back".to_owned(),
    };
    let result = match &resolved {
        Ok(Resolved { subject, upstream, .. }) => format!("resolves to {subject} from {upstream}"),
        Err(error) => format!("{} {}: {error}", error.code.status().as_u16(), error.code.name()),
    };

    if format.json {
        let step = |step: &Step| json!({"upstream": step.upstream, "answer": step.answer, "age_seconds": age(step).map(|age| age.as_secs())});
        output::json(&json!({
            "reference": reference.to_string(),
            "context": lookup.context.name,
            "offline": mirror.config.offline,
            "upstreams": steps.iter().map(step).collect::<Vec<_>>(),
            "policy": policy,
            "withheld": withheld,
            "rereleases": rereleases,
            "held": held,
            "version": resolved.as_ref().ok().map(|resolved| &resolved.version),
            "error": resolved.as_ref().err().map(|error| error.code.name()),
            "result": result,
        }));
        return exit(resolved.is_ok());
    }
    let offline = if mirror.config.offline { ", offline" } else { "" };
    output::print(format!("{reference} in the context {}{offline}\n\n", lookup.context.name));
    let row = |step: &Step| {
        [step.upstream.clone(), age(step).map(roughly).unwrap_or_default(), step.answer.clone()]
    };
    output::table(["UPSTREAM", "AGE", "ANSWER"], steps.iter().map(row));
    output::print("\n");
    output::line(format!("Policy: {policy}"));
    for reason in withheld.iter().filter(|reason| **reason != policy) {
        output::line(format!("  {reason}"));
    }
    rereleases.iter().for_each(|reason| output::line(format!("Re-release: {reason}")));
    if held.is_empty() {
        output::line("Held: nothing");
    } else {
        output::line("Held:");
        ls::print_items(&held);
    }
    output::print("\n");
    output::line(format!("Result: {result}"));
    exit(resolved.is_ok())
}
