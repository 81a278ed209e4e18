//! Builds each context's effective hierarchy and policy, from its own settings and `default`'s.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::error::unknown;
use super::upstream::Upstreams;
use super::values::{self, Checked, Reader, each, optional, read};
use super::yaml::{self, entry_for};
use super::{ConfigError, Context, DEFAULT_CONTEXT, Policy, Upstream};
use crate::base::{Kind, Reference, Secret};

/// The top-level `registries` block is Cozy's own format, so it lists Cozy upstreams.
const ECOSYSTEM_OF_REGISTRIES: &str = "cozy";

/// The upstreams as written, by ecosystem.
type Lists<'a> = BTreeMap<&'a str, &'a [yaml::UpstreamEntry]>;

/// Maps each host name to the context that it selects.
type TakenHosts = BTreeMap<String, String>;

/// A context as written, before it inherits from `default`.
#[derive(Default)]
struct Draft<'a> {
    written: Option<&'a yaml::Context>,
    lists: Lists<'a>,
    parent: Option<&'a yaml::UpstreamEntry>,
}

pub fn validate(
    document: &yaml::Document,
    parent_flag: Option<&Secret>,
    upstreams: &mut Upstreams,
    reader: &mut Reader,
) -> Checked<BTreeMap<String, Arc<Context>>> {
    let parent_flag = parent_flag.map(|url| entry_for(url.reveal()));
    let entries = |urls: &[&str]| urls.iter().copied().map(entry_for).collect();
    let public = reader.ecosystems.iter().map(|one| (one.name, entries(one.public_upstreams)));
    let public: Vec<(&str, yaml::Upstreams)> = public.collect();

    let mut drafts = drafts(document, reader)?;
    let mut default = drafts.remove(DEFAULT_CONTEXT).unwrap_or_default();
    if let Some((top, _)) = document.parent.as_ref().zip(default.parent) {
        return Err(ConfigError::at(top, "`parent` is set both here and in the context `default`"));
    }
    default.parent = parent_flag.as_ref().or(default.parent).or(document.parent.as_ref());
    if document.contexts.is_none() && document.registries.is_none() && default.parent.is_none() {
        default.lists =
            public.iter().map(|(ecosystem, list)| (*ecosystem, list.as_slice())).collect();
    }

    let mut hosts = BTreeMap::new();
    let default = Arc::new(build(DEFAULT_CONTEXT, &default, None, &mut hosts, upstreams, reader)?);
    let mut contexts = BTreeMap::from([(DEFAULT_CONTEXT.to_owned(), Arc::clone(&default))]);
    for (name, draft) in drafts {
        let context = build(&name, &draft, Some(&default), &mut hosts, upstreams, reader)?;
        contexts.insert(name, Arc::new(context));
    }
    Ok(contexts)
}

fn lists<'a>(written: &'a yaml::Context, reader: &Reader) -> Checked<Lists<'a>> {
    let names: Vec<&str> = reader.ecosystems.iter().map(|ecosystem| ecosystem.name).collect();
    let mut lists = Lists::new();
    for (key, value) in &written.lists {
        if !names.contains(&key.value.as_str()) {
            let valid = [&yaml::CONTEXT_KEYS[..], &names].concat();
            return Err(ConfigError::at(key, unknown("key", &key.value, &valid)));
        }
        if let Some(yaml::MaybeUpstreams(list)) = value {
            let list = list.as_ref().ok_or_else(|| ConfigError::at(key, yaml::EXPECTED_A_LIST))?;
            lists.insert(&key.value, list);
        }
    }
    Ok(lists)
}

fn drafts<'a>(
    document: &'a yaml::Document,
    reader: &Reader,
) -> Checked<BTreeMap<String, Draft<'a>>> {
    let mut drafts: BTreeMap<String, Draft> = BTreeMap::new();
    for (name, written) in document.contexts.iter().flatten().flat_map(|named| &named.0) {
        let draft = drafts.entry(read(name, context_name)?).or_default();
        let Some(written) = written else { continue };
        draft.lists = lists(written, reader)?;
        draft.parent = written.parent.as_ref();
        draft.written = Some(written);
    }
    let Some(registries) = &document.registries else { return Ok(drafts) };
    let by_context: Vec<(String, &[yaml::UpstreamEntry])> = match &registries.value {
        None => Vec::new(),
        Some(yaml::Registries::List(list)) => vec![(DEFAULT_CONTEXT.to_owned(), list)],
        Some(yaml::Registries::ByContext(named)) => {
            let mut lists = Vec::new();
            for (name, list) in &named.0 {
                lists.push((read(name, context_name)?, list.as_deref().unwrap_or_default()));
            }
            lists
        }
    };
    for (name, list) in by_context {
        let lists = &mut drafts.entry(name.clone()).or_default().lists;
        if lists.insert(ECOSYSTEM_OF_REGISTRIES, list).is_some() {
            let message = format!(
                "the context `{name}` has Cozy upstreams both here and under `contexts`; keep one"
            );
            return Err(ConfigError::at(registries, message));
        }
    }
    Ok(drafts)
}

fn context_name(name: &str) -> Result<String, String> {
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if !plain || name.is_empty() || name.starts_with('.') || name.len() > 100 {
        let allowed = "letters, digits, `-`, `_` and `.`";
        return Err(format!("`{name}` cannot name a context; use {allowed}"));
    }
    Ok(name.to_owned())
}

/// `default` is `None` while the `default` context itself is built.
fn build(
    name: &str,
    draft: &Draft,
    default: Option<&Context>,
    taken_hosts: &mut TakenHosts,
    upstreams: &mut Upstreams,
    reader: &mut Reader,
) -> Checked<Context> {
    let empty = yaml::Context::default();
    let written = draft.written.unwrap_or(&empty);
    let inherited = default.filter(|_| written.inherit.unwrap_or(true));
    let mut hierarchies = BTreeMap::new();
    for &ecosystem in reader.ecosystems {
        let mut hierarchy: Vec<Arc<Upstream>> = Vec::new();
        let listed = draft.lists.get(ecosystem.name).copied().unwrap_or_default();
        let listed = listed.iter().map(|entry| (entry, false));
        for (entry, is_parent) in listed.chain(draft.parent.map(|parent| (parent, true))) {
            hierarchy.push(upstreams.add(ecosystem, is_parent, entry, reader)?);
        }
        hierarchy.extend_from_slice(inherited.map_or(&[], |from| from.upstreams(ecosystem.name)));
        let mut seen = std::collections::BTreeSet::new();
        hierarchy.retain(|upstream| seen.insert((upstream.index, upstream.serves.clone())));
        hierarchies.insert(ecosystem.name, hierarchy);
    }
    let base_policy = default.map(|default| default.policy.clone()).unwrap_or_default();
    Ok(Context {
        name: name.to_owned(),
        hosts: each(&written.hosts, |host| take_host(host, name, taken_hosts))?,
        policy: policy(&written.policy, &reader.kinds(), base_policy)?,
        request_timeout: std::time::Duration::ZERO,
        hierarchies,
    })
}

fn take_host(text: &str, context: &str, taken: &mut TakenHosts) -> Result<String, String> {
    let host = values::host(text)?;
    match taken.insert(host.clone(), context.to_owned()).filter(|other| other != context) {
        Some(other) => Err(format!("the host {host} already selects the context `{other}`")),
        None => Ok(host),
    }
}

/// Extends the inherited `policy`: `deny` and `approve` add to it, `allow` and `min_age` replace.
fn policy(written: &Option<yaml::Policy>, kinds: &[Kind], mut policy: Policy) -> Checked<Policy> {
    let Some(written) = written else { return Ok(policy) };
    let rule = |text: &str| Reference::parse(kinds, text);
    policy.deny.extend(each(&written.deny, rule)?);
    policy.approve.extend(each(&written.approve, rule)?);
    if let Some(allow) = &written.allow {
        policy.allow = Some(each(allow, rule)?);
    }
    policy.min_age = optional(&written.min_age, values::duration)?.unwrap_or(policy.min_age);
    Ok(policy)
}
