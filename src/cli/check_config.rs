use clap::Args;
use serde_json::{Value, json};

use super::invocation::{Exit, Invocation, exit};
use super::output::{self, Format};
use super::probe::{self, Finding};
use crate::base::json::Object;
use crate::base::{Reference, roughly};
use crate::config::{Config, Context, EcosystemSettings, HostGlobs, Role, Signatures, Upstream};

/// Validate the configuration, and print each context's effective hierarchy
#[derive(Args)]
#[command(
    after_help = "Examples:\n  plugmirror check-config --config plugmirror.yaml\n  plugmirror check-config --probe"
)]
pub struct Arguments {
    /// Try each upstream, git, the proxy, the store and each issuer for real; exits 1 if any fails
    #[arg(long)]
    probe: bool,
    #[command(flatten)]
    format: Format,
}

pub async fn run(Arguments { probe, format }: Arguments, invocation: Invocation) -> Exit {
    let config = &invocation.config;
    let contexts: Object = (config.contexts.values())
        .filter(|context| invocation.covers(context))
        .map(|context| (context.name.clone(), describe_context(config, context).into()))
        .collect();
    let access = config.auth.as_ref().map_or("open".to_owned(), |auth| {
        let tokens = (auth.tokens.iter())
            .map(|token| format!("token {} ({})", token.name, token.grant.0.join(", ")));
        let issuers = (auth.oidc.iter())
            .map(|issuer| format!("oidc {} ({})", issuer.issuer, issuer.grant.0.join(", ")));
        tokens.chain(issuers).collect::<Vec<_>>().join("; ")
    });
    let store = config.store.place.to_string();
    let mut described =
        json!({"store": store, "offline": config.offline, "access": access, "contexts": contexts});
    let findings = if probe { probe::run(invocation).await? } else { Vec::new() };
    if probe {
        described["probes"] = json!(findings);
    }
    if format.json {
        output::json(&described);
    } else if probe {
        print_findings(&findings);
    } else {
        print_summary(&described);
    }
    exit(findings.iter().all(|finding| finding.ok))
}

fn print_summary(described: &Value) {
    let offline = if described["offline"] == true { " (offline)" } else { "" };
    output::line("The configuration is valid.");
    output::line(format!("store: {}{offline}", plain(&described["store"])));
    output::line(format!("access: {}", plain(&described["access"])));
    for (name, context) in described["contexts"].as_object().into_iter().flatten() {
        output::print(format!("\ncontext {name}\n"));
        for (key, value) in context.as_object().into_iter().flatten() {
            let upstreams = value.as_array().filter(|items| items.iter().all(Value::is_object));
            let has_upstreams = upstreams.is_some_and(|list| !list.is_empty());
            let shown = if has_upstreams { String::new() } else { plain(value) };
            output::line(format!("  {key}: {shown}").trim_end());
            for (position, upstream) in upstreams.into_iter().flatten().enumerate() {
                let settings =
                    upstream.as_object().into_iter().flatten().filter(|(key, _)| *key != "url");
                let settings: Vec<String> =
                    settings.map(|(key, value)| format!("{key}: {}", plain(value))).collect();
                let url = plain(&upstream["url"]);
                output::line(format!("    {}. {url}  ({})", position + 1, settings.join("; ")));
            }
        }
    }
}

fn print_findings(findings: &[Finding]) {
    for Finding { subject, ok, detail } in findings {
        output::line(format!("{:6} {subject}: {detail}", if *ok { "ok" } else { "FAILED" }));
    }
    output::line(match findings.iter().filter(|finding| !finding.ok).count() {
        0 => "The configuration is valid, and every probe passed. Files often come from further hosts: prefetch a release to try those.".to_owned(),
        failed => format!("The configuration is valid, but {failed} of {} probes failed.", findings.len()),
    });
}

/// Formats a JSON value for people: no quotes, and lists joined by commas.
fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => "none".to_owned(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

fn references(list: &[Reference]) -> Value {
    list.iter().map(ToString::to_string).collect()
}

/// Builds a JSON object, without the fields that are null, false or an empty list.
fn object<const N: usize>(fields: [(&str, Value); N]) -> Object {
    let is_set = |value: &Value| !value.is_null() && *value != json!([]) && *value != json!(false);
    let set = fields.into_iter().filter(|(_, value)| is_set(value));
    set.map(|(key, value)| (key.to_owned(), value)).collect()
}

fn describe_context(config: &Config, context: &Context) -> Object {
    let policy = &context.policy;
    let mut described = object([
        ("hosts", json!(context.hosts)),
        ("deny", references(&policy.deny)),
        ("min_age", json!((!policy.min_age.is_zero()).then(|| roughly(policy.min_age)))),
        ("approve", references(&policy.approve)),
    ]);
    described.extend(policy.allow.as_ref().map(|allow| ("allow".to_owned(), references(allow))));
    for ecosystem in config.ecosystems() {
        let upstreams = (context.upstreams(ecosystem.name).iter())
            .map(|upstream| Value::from(describe_upstream(ecosystem, upstream)));
        described.insert(ecosystem.name.to_owned(), upstreams.collect());
    }
    described
}

fn describe_upstream(ecosystem: &EcosystemSettings, upstream: &Upstream) -> Object {
    let globs = |hosts: &HostGlobs| hosts.0.iter().map(ToString::to_string).collect();
    let allowed = |hosts: &HostGlobs| if hosts.0.is_empty() { "none".into() } else { globs(hosts) };
    let rule = |rule| if rule == Signatures::Required { "required" } else { "if_present" };
    let auth = upstream.credential.as_ref().map(|credential| format!("{} ***", credential.kind()));
    let ssh_key = upstream.ssh.iter().flatten().next().map(|ssh| ssh.key.display().to_string());
    object([
        ("url", upstream.url.to_string().trim_end_matches('/').into()),
        ("name", json!(upstream.name)),
        ("parent", json!(upstream.role == Role::Parent)),
        ("protocol", json!((upstream.role == Role::NetworkMirror).then_some("network_mirror"))),
        ("serves", json!(ecosystem.upstream_keys.contains(&"serves").then_some(&upstream.serves))),
        ("auth", json!(auth)),
        ("auth_hosts", globs(&upstream.auth_hosts)),
        ("download_hosts", upstream.download_hosts.as_ref().map_or(Value::Null, allowed)),
        ("owns", references(&upstream.owns)),
        ("on_error", json!(upstream.next_on_error.then_some("next"))),
        ("on_change", json!(upstream.accepts_changes.then_some("accept"))),
        ("signatures", json!(upstream.signatures.map(rule))),
        ("trusted_keys", json!(upstream.trusted_keys)),
        ("publish", json!(upstream.publish)),
        ("ssh", json!(ssh_key)),
    ])
}
