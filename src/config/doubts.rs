//! Finds rules and settings that are valid, but cannot do what they seem to. Whoever wrote one
//! believes that it is in force, so each gets a warning.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::yaml::{self, Text};
use super::{ConfigError, Context, DEFAULT_CONTEXT, Environment, Inputs, Listen, Upstream};
use crate::base::kind::Kind;
use crate::base::reference::Reference;
use crate::base::secret::authority;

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
    let mut doubts = Vec::new();
    // A command may have upstreams from its user's own set-up alone.
    if !inputs.is_for_command
        && written.clone().next().is_none()
        && contexts.values().all(|context| is_empty(context))
    {
        doubts.push(ConfigError::general(no_upstream(DEFAULT_CONTEXT)));
    }
    for (name, written) in written {
        let Some(context) = contexts.get(name.value.trim()) else { continue };
        // What `default` says counts in every context.
        let is_default = context.name == DEFAULT_CONTEXT;
        let ruled = contexts.values().filter(|other| is_default || other.name == context.name);
        let ruled: Vec<&Context> = ruled.map(AsRef::as_ref).collect();
        let policy = written.as_ref().and_then(|written| written.policy.as_ref());
        let only_lends_policy = policy.is_some() && !ruled.iter().all(|other| is_empty(other));
        // A command most likely acts in `default`, and need not hear of an unused context each time.
        if is_empty(context) && !only_lends_policy && (is_default || !inputs.is_for_command) {
            doubts.push(ConfigError::at(name, no_upstream(&context.name)));
        } else if let Some(policy) = policy {
            doubts.extend(of_policy(policy, &ruled, kinds));
        }
        for (ecosystem, list) in written.iter().flat_map(|written| &written.lists) {
            let entries = list.iter().flat_map(|list| list.0.iter().flatten());
            doubts.extend(of_upstreams(entries, &ecosystem.value, context));
        }
    }
    doubts
}

fn of_policy(policy: &yaml::Policy, ruled: &[&Context], kinds: &[Kind]) -> Vec<ConfigError> {
    let (allow, mut doubts) = (policy.allow.iter().flat_map(yaml::items), Vec::new());
    let mut doubt = |text: &Text, why: &dyn Fn(&Reference) -> Option<String>| {
        let Ok(rule) = Reference::parse(kinds, &text.value) else { return };
        let why = unmet(&rule)
            .or_else(|| unserved(&rule, ruled))
            .or_else(|| only_an_owner(&rule))
            .or_else(|| why(&rule));
        doubts.extend(why.map(|why| ConfigError::at(text, why)));
    };
    yaml::items(&policy.deny).iter().for_each(|text| doubt(text, &|_| None));
    allow.for_each(|text| doubt(text, &|rule| overruled(rule, ruled)));
    for text in yaml::items(&policy.approve) {
        doubt(text, &|rule| overruled(rule, ruled).or_else(|| needless_approval(rule, ruled)));
    }
    doubts
}

fn unmet(rule: &Reference) -> Option<String> {
    let range = rule.revisions.as_ref().map_or(Some(&rule.versions), |meant| meant.range())?;
    (!range.can_be_met()).then(|| {
        format!(
            "`{rule}` matches nothing: a comma means \"and\", and no version is all of `{range}`; write one rule for each version or range"
        )
    })
}

fn only_an_owner(rule: &Reference) -> Option<String> {
    (rule.kind.is_repository() && rule.is_whole() && !rule.name.contains(['/', '*', '?'])).then(|| {
        format!("`{rule}` names one repository, and not those of an owner or a group; for those, write `{rule}/*`")
    })
}

/// Whether the upstream answers for the host that the rule names, if it names one.
fn serves(upstream: &Upstream, rule: &Reference) -> bool {
    let Some(host) = rule.scope.as_deref().filter(|_| rule.kind.has_hosts()) else { return true };
    // An upstream that serves every host is no reason to take a plain word for one.
    let is_word = !host.contains(['.', ':', '*', '?']) && host != "localhost";
    let own = authority(upstream.url.reveal());
    (upstream.serves("*") && !is_word)
        || upstream.serves.iter().chain([&own]).any(|host| rule.matches_scope(host))
}

fn unserved(rule: &Reference, ruled: &[&Context]) -> Option<String> {
    let (kind, ecosystem) = (rule.kind.name(), rule.kind.ecosystem());
    let mut upstreams = ruled.iter().flat_map(|context| context.upstreams(ecosystem)).peekable();
    if upstreams.peek().is_none() {
        return Some(format!("there is no {ecosystem} upstream for `{rule}` to apply to"));
    }
    let host = rule.scope.as_deref().filter(|_| !upstreams.any(|one| serves(one, rule)))?;
    let rest = if rule.kind.is_repository() { "PATH" } else { &rule.name };
    Some(format!(
        "no upstream serves a host `{host}`, so `{rule}` matches nothing; for every host, write `{kind}:*/{rest}`"
    ))
}

/// Whether `wider` names every package that `rule` does. A glob in `rule` is read as a name.
fn names_all_of(wider: &Reference, rule: &Reference) -> bool {
    wider.matches_name(rule.kind, &rule.kind.normalise(&rule.name))
        && wider.matches_scope(rule.scope.as_deref().unwrap_or("*"))
}

fn overruled(rule: &Reference, ruled: &[&Context]) -> Option<String> {
    let denies = |denial: &&Reference| {
        let text = |one: &Reference| one.revisions.as_ref().map(ToString::to_string);
        let has_versions = match rule.versions.exact() {
            Some(version) => denial.versions.covers(&version),
            None => denial.is_whole() || (text(denial).is_some() && text(denial) == text(rule)),
        };
        has_versions && names_all_of(denial, rule)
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
    if ruled.iter().all(|context| context.policy.min_age.is_zero()) {
        Some(format!("approving `{rule}` does nothing, because there is no `min_age`"))
    } else {
        (!ruled.iter().any(may_allow)).then(|| {
            format!("approving `{rule}` does nothing, because it is not on the allow list")
        })
    }
}

/// A context's own entries come first in its hierarchy, in the order in which they are written.
fn of_upstreams<'a>(
    entries: impl Iterator<Item = &'a yaml::UpstreamEntry>,
    ecosystem: &str,
    context: &Context,
) -> Vec<ConfigError> {
    let (hierarchy, mut doubts) = (context.upstreams(ecosystem), Vec::new());
    for (position, (entry, upstream)) in entries.zip(hierarchy).enumerate() {
        let mut doubt = |message: String| doubts.push(ConfigError::at(entry, message));
        if upstream.next_on_error && position + 1 == hierarchy.len() {
            doubt("`on_error: next` does nothing, because no upstream comes after this one".into());
        }
        let can_own =
            |glob: &Reference| glob.kind.ecosystem() == ecosystem && serves(upstream, glob);
        for glob in upstream.owns.iter().filter(|glob| !can_own(glob)) {
            doubt(format!(
                "`owns` protects nothing with `{glob}`, which this upstream does not serve"
            ));
        }
    }
    doubts
}

pub fn of_settings(
    document: &yaml::Document,
    listen: &Listen,
    environment: &Environment,
) -> Vec<ConfigError> {
    let mut doubts = Vec::new();
    if let Some(tls) = document.tls.as_ref().filter(|_| listen.https.is_none()) {
        doubts.push(ConfigError::at(tls, "`tls` does nothing, because `listen` has no `https`"));
    }
    let names_a_proxy = |(name, value): (&str, &str)| {
        !value.is_empty()
            && ["http_proxy", "https_proxy", "all_proxy"].contains(&&*name.to_lowercase())
    };
    if let Some(yaml::Egress { proxy: None, no_proxy: Some(list), .. }) = &document.egress
        && !environment.iter().any(names_a_proxy)
    {
        doubts.push(ConfigError::at(list, "`no_proxy` does nothing, because no proxy is set"));
    }
    if let Some(yaml::Egress { proxy: Some(proxy), no_proxy, .. }) = &document.egress
        && yaml::items(no_proxy).iter().any(|entry| entry.value.trim() == "*")
    {
        doubts.push(ConfigError::at(proxy, "`proxy` does nothing, because `no_proxy` has `*`"));
    }
    let cap = document.store.as_ref().and_then(|store| store.max_size.as_ref());
    if let Some(cap) = cap.filter(|_| document.offline == Some(true)) {
        let message = "`max_size` does nothing, because nothing is evicted offline; use `plugmirror purge --unused-for`";
        doubts.push(ConfigError::at(cap, message));
    }
    doubts
}
