//! Warns of rules and settings that are valid but have no effect, since their author believes them
//! to be in force. A check of a rule returns the warning's text, or `None` if the rule is fine.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::yaml::{self, Text};
use super::{ConfigError, Context, DEFAULT_CONTEXT, Environment, Inputs, Listen, Upstream};
use crate::base::{Kind, Reference, authority};

type Contexts = BTreeMap<String, Arc<Context>>;

pub fn of_contexts(
    document: &yaml::Document,
    contexts: &Contexts,
    kinds: &[Kind],
    inputs: &Inputs,
) -> Vec<ConfigError> {
    let is_empty = |context: &Context| {
        inputs.ecosystems.iter().all(|ecosystem| context.upstreams(ecosystem.name).is_empty())
    };
    let no_upstream = |name: &str| {
        format!(
            "the context `{name}` has no upstream, so it serves nothing; with `contexts`, the public registries count only if they are listed"
        )
    };
    let written = document.contexts.iter().flatten().flat_map(|named| &named.0);
    let mut warnings = Vec::new();
    // A command needs no configured upstream, since the user's own set-up may supply some.
    let has_no_context = written.clone().next().is_none();
    if !inputs.is_for_command && has_no_context && contexts.values().all(|one| is_empty(one)) {
        warnings.push(ConfigError::general(no_upstream(DEFAULT_CONTEXT)));
    }
    for (name, written) in written {
        let Some(context) = contexts.get(name.value.trim()) else { continue };
        // The policy of `default` is inherited, so its rules are checked against every context.
        let is_default = context.name == DEFAULT_CONTEXT;
        let ruled = contexts.values().filter(|other| is_default || other.name == context.name);
        let ruled: Vec<&Context> = ruled.map(AsRef::as_ref).collect();
        let policy = written.as_ref().and_then(|written| written.policy.as_ref());
        let only_passes_on_policy = policy.is_some() && !ruled.iter().all(|other| is_empty(other));
        // A command usually runs in `default`, so it does not warn of other empty contexts.
        if is_empty(context) && !only_passes_on_policy && (is_default || !inputs.is_for_command) {
            warnings.push(ConfigError::at(name, no_upstream(&context.name)));
        } else if let Some(policy) = policy {
            warnings.extend(of_policy(policy, &ruled, kinds));
        }
        for (ecosystem, list) in written.iter().flat_map(|written| &written.lists) {
            let entries = list.iter().flat_map(|list| list.0.iter().flatten());
            warnings.extend(of_upstreams(entries, &ecosystem.value, context));
        }
    }
    warnings
}

/// `ruled` holds the contexts that the policy applies to.
fn of_policy(policy: &yaml::Policy, ruled: &[&Context], kinds: &[Kind]) -> Vec<ConfigError> {
    let mut warnings = Vec::new();
    let mut check = |text: &Text, extra_check: &dyn Fn(&Reference) -> Option<String>| {
        let Ok(rule) = Reference::parse(kinds, &text.value) else { return };
        let why = impossible_range(&rule)
            .or_else(|| no_matching_upstream(&rule, ruled))
            .or_else(|| owner_without_glob(&rule))
            .or_else(|| extra_check(&rule));
        warnings.extend(why.map(|why| ConfigError::at(text, why)));
    };
    yaml::items(&policy.deny).iter().for_each(|text| check(text, &|_| None));
    let allow = policy.allow.iter().flat_map(yaml::items);
    allow.for_each(|text| check(text, &|rule| overruled(rule, ruled)));
    for text in yaml::items(&policy.approve) {
        check(text, &|rule| overruled(rule, ruled).or_else(|| needless_approval(rule, ruled)));
    }
    warnings
}

fn impossible_range(rule: &Reference) -> Option<String> {
    let range = rule.revisions.as_ref().map_or(Some(&rule.versions), |refs| refs.range())?;
    (!range.is_satisfiable()).then(|| {
        format!(
            "`{rule}` matches nothing: a comma means \"and\", and no version is all of `{range}`; write one rule for each version or range"
        )
    })
}

fn owner_without_glob(rule: &Reference) -> Option<String> {
    (rule.kind.is_repository() && rule.is_whole() && !rule.name.contains(['/', '*', '?'])).then(|| {
        format!("`{rule}` names one repository, and not those of an owner or a group; for those, write `{rule}/*`")
    })
}

/// Whether the upstream serves the host in the rule. A rule without a host fits every upstream.
fn serves(upstream: &Upstream, rule: &Reference) -> bool {
    let Some(host) = rule.scope.as_deref().filter(|_| rule.kind.has_hosts()) else { return true };
    // A dotless word such as `hashicorp` is probably a namespace, so `serves: *` does not match it.
    let is_word = !host.contains(['.', ':', '*', '?']) && host != "localhost";
    let url_host = authority(upstream.url.reveal());
    (upstream.serves("*") && !is_word)
        || upstream.serves.iter().chain([&url_host]).any(|host| rule.matches_scope(host))
}

fn no_matching_upstream(rule: &Reference, ruled: &[&Context]) -> Option<String> {
    let kind = rule.kind.name();
    let ecosystem = rule.kind.ecosystem();
    let mut upstreams = ruled.iter().flat_map(|context| context.upstreams(ecosystem)).peekable();
    if upstreams.peek().is_none() {
        return Some(format!("there is no {ecosystem} upstream for `{rule}` to apply to"));
    }
    let host = rule.scope.as_deref().filter(|_| !upstreams.any(|one| serves(one, rule)))?;
    let rest = if rule.kind.has_any_depth() { "PATH" } else { &rule.name };
    Some(format!(
        "no upstream serves a host `{host}`, so `{rule}` matches nothing; for every host, write `{kind}:*/{rest}`"
    ))
}

/// Whether `wider` matches every package that `rule` does. Globs in `rule` are taken literally.
fn names_all_of(wider: &Reference, rule: &Reference) -> bool {
    wider.matches_name(rule.kind, &rule.kind.normalise(&rule.name))
        && wider.matches_scope(rule.scope.as_deref().unwrap_or("*"))
}

/// Finds an `allow` or `approve` rule that a `deny` rule cancels in every context of `ruled`.
fn overruled(rule: &Reference, ruled: &[&Context]) -> Option<String> {
    let denies = |denial: &&Reference| {
        let refs = |of: &Reference| of.revisions.as_ref().map(ToString::to_string);
        let covers_versions = match rule.versions.exact() {
            Some(version) => denial.versions.covers(&version),
            None => denial.is_whole() || (refs(denial).is_some() && refs(denial) == refs(rule)),
        };
        covers_versions && names_all_of(denial, rule)
    };
    let denials = ruled.iter().map(|context| context.policy.deny.iter().find(denies));
    let denial = denials.collect::<Option<Vec<_>>>()?.pop()?;
    Some(format!("`{rule}` does nothing, because `{denial}` is denied, and `deny` wins"))
}

fn needless_approval(rule: &Reference, ruled: &[&Context]) -> Option<String> {
    let may_allow = |context: &&Context| {
        let name = rule.kind.normalise(&rule.name);
        let mut allowed = context.policy.allow.iter().flatten();
        context.policy.allow.is_none()
            || rule.is_glob()
            || allowed.any(|allowed| allowed.matches_name(rule.kind, &name))
    };
    let reason = if ruled.iter().all(|context| context.policy.min_age.is_zero()) {
        "there is no `min_age`"
    } else if !ruled.iter().any(may_allow) {
        "it is not on the allow list"
    } else {
        return None;
    };
    Some(format!("approving `{rule}` does nothing, because {reason}"))
}

/// `entries` pair up with the start of the hierarchy, where a context's own upstreams are in order.
fn of_upstreams<'a>(
    entries: impl Iterator<Item = &'a yaml::UpstreamEntry>,
    ecosystem: &str,
    context: &Context,
) -> Vec<ConfigError> {
    let hierarchy = context.upstreams(ecosystem);
    let mut warnings = Vec::new();
    for (position, (entry, upstream)) in entries.zip(hierarchy).enumerate() {
        let mut warn = |message: String| warnings.push(ConfigError::at(entry, message));
        if upstream.next_on_error && position + 1 == hierarchy.len() {
            warn("`on_error: next` does nothing, because no upstream comes after this one".into());
        }
        let can_own =
            |glob: &Reference| glob.kind.ecosystem() == ecosystem && serves(upstream, glob);
        for glob in upstream.owns.iter().filter(|glob| !can_own(glob)) {
            warn(format!(
                "`owns` protects nothing with `{glob}`, which this upstream does not serve"
            ));
        }
    }
    warnings
}

pub fn of_settings(
    document: &yaml::Document,
    listen: &Listen,
    environment: &Environment,
) -> Vec<ConfigError> {
    let mut warnings = Vec::new();
    if let Some(tls) = document.tls.as_ref().filter(|_| listen.https.is_none()) {
        warnings.push(ConfigError::at(tls, "`tls` does nothing, because `listen` has no `https`"));
    }
    let names_a_proxy = |(name, value): (&str, &str)| {
        !value.is_empty()
            && ["http_proxy", "https_proxy", "all_proxy"].contains(&&*name.to_lowercase())
    };
    if let Some(yaml::Egress { proxy: None, no_proxy: Some(list), .. }) = &document.egress
        && !environment.iter().any(names_a_proxy)
    {
        warnings.push(ConfigError::at(list, "`no_proxy` does nothing, because no proxy is set"));
    }
    if let Some(yaml::Egress { proxy: Some(proxy), no_proxy, .. }) = &document.egress
        && yaml::items(no_proxy).iter().any(|entry| entry.value.trim() == "*")
    {
        warnings.push(ConfigError::at(proxy, "`proxy` does nothing, because `no_proxy` has `*`"));
    }
    let cap = document.store.as_ref().and_then(|store| store.max_size.as_ref());
    if let Some(cap) = cap.filter(|_| document.offline == Some(true)) {
        let message = "`max_size` does nothing, because nothing is evicted offline; use `plugmirror gc --unused-for`";
        warnings.push(ConfigError::at(cap, message));
    }
    warnings
}
