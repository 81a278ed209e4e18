//! Validates one upstream entry of the configuration file.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;
use serde_saphyr::Spanned;
use url::Url;
use wildmatch::WildMatch;

use super::model::{Credential, HostGlobs, PERSONAL_SUFFIX, Role, Signatures, Ssh, Upstream};
use crate::base::{Kind, Link, Reference, Secret, authority, listed, normal_host};
use crate::config::ConfigError;
use crate::config::ecosystem::{EcosystemSettings, WEB_SCHEMES};
use crate::config::values::{
    self, Checked, Reader, choice, each, optional, read, required, switch,
};
use crate::config::yaml::{self, Either};

/// `ecosystem` is `None` for a service that is not a registry, such as an OIDC issuer.
pub fn validate(
    ecosystem: Option<&EcosystemSettings>,
    is_parent: bool,
    entry: &yaml::UpstreamEntry,
    reader: &mut Reader,
) -> Checked<Upstream> {
    let short;
    let written = match &entry.value {
        Either::Full(written) => written,
        Either::Short(url) => {
            let url = Some(Spanned::new(url.clone(), entry.referenced, entry.defined));
            short = yaml::Upstream { url, ..yaml::Upstream::default() };
            &short
        }
    };
    check_keys_apply(written, ecosystem, is_parent, reader)?;
    let own_ecosystem = ecosystem.filter(|_| !is_parent);
    let schemes = own_ecosystem.map_or(WEB_SCHEMES, |ecosystem| ecosystem.schemes);
    let mut url = read(required(&written.url, "url", entry)?, |text| values::url(text, schemes))?;
    if let Some(ecosystem) = ecosystem {
        (ecosystem.normalise_url)(&mut url);
    }
    let credential = match (&written.auth, take_credential(&mut url)) {
        (Some(auth), Some(_)) => {
            let message = "the URL holds a user name too; keep one credential";
            return Err(ConfigError::at(auth, message));
        }
        (Some(auth), None) => {
            let credential = credential(auth, reader);
            Some(reader.defer(credential)?)
        }
        (None, from_url) => from_url.map(Ok),
    };
    let ssh = written.ssh.as_ref().map(|ssh| ssh_files(ssh, reader));
    let protocols = [("registry", Role::Registry), ("network_mirror", Role::NetworkMirror)];
    let default_role = if is_parent { Role::Parent } else { Role::Registry };
    let role = choice(&written.protocol, &protocols)?.unwrap_or(default_role);
    let rules = [("required", Signatures::Required), ("if_present", Signatures::IfPresent)];
    let default_name = format!("{}{}", authority(&url), url.path().trim_end_matches('/'));
    let upstream = Upstream {
        index: 0,
        is_personal: false,
        users: Default::default(),
        name: optional(&written.name, name)?.unwrap_or(default_name),
        serves: serves(&written.serves, role, &url)?,
        services: written.services.as_ref().map(|named| services(named, role, &url)).transpose()?,
        url: Link::api(url),
        auth_hosts: host_globs(&written.auth_hosts)?,
        download_hosts: written.download_hosts.as_ref().map(host_globs).transpose()?,
        owns: each(&written.owns, |glob| owned(glob, own_ecosystem, &reader.kinds()))?.concat(),
        next_on_error: switch(&written.on_error, "fail", "next")?,
        accepts_changes: switch(&written.on_change, "keep", "accept")?,
        signatures: choice(&written.signatures, &rules)?,
        allows_unhashed: switch(&written.hashes, "required", "if_present")?,
        trusted_keys: each(written.trusted_keys.as_ref().unwrap_or(&None), fingerprint)?,
        publish: written.publish.as_ref().is_some_and(|publish| publish.value),
        ssh: ssh.map(|ssh| reader.defer(ssh)).transpose()?,
        concurrency: optional(&written.concurrency, values::count)?.unwrap_or(16),
        ecosystem: ecosystem.map(|ecosystem| ecosystem.name),
        role,
        credential_problem: credential.clone().and_then(Result::err),
        credential: credential.and_then(Result::ok),
    };
    let needs_signature =
        upstream.signatures == Some(Signatures::Required) || !upstream.trusted_keys.is_empty();
    let conflict = if upstream.url.reveal().scheme() == "ssh" && upstream.credential.is_some() {
        "an ssh upstream takes no `auth` and no password; give it an `ssh` key"
    } else if written.trusted_keys.is_some() && upstream.trusted_keys.is_empty() {
        "`trusted_keys` names no key; list one, or remove it"
    } else if upstream.allows_unhashed && role != Role::NetworkMirror {
        "`hashes: if_present` needs `protocol: network_mirror`; a registry always gives a hash"
    } else if role == Role::NetworkMirror && needs_signature {
        "a network mirror has no signatures, so this would refuse everything"
    } else {
        return Ok(upstream);
    };
    Err(ConfigError::at(entry, conflict))
}

/// Refuses a key that this upstream would ignore, since the operator believes it to be in force.
fn check_keys_apply(
    written: &yaml::Upstream,
    ecosystem: Option<&EcosystemSettings>,
    is_parent: bool,
    reader: &Reader,
) -> Checked<()> {
    fn line<T>(value: &Option<Spanned<T>>) -> Option<u64> {
        value.as_ref().map(|value| value.referenced.line())
    }
    // Each key, its line, and whether a parent takes it. A parent is an upstream of every
    // ecosystem, so no single ecosystem's `upstream_keys` can decide that.
    let keys = [
        ("serves", line(&written.serves), true),
        ("protocol", line(&written.protocol), false),
        ("services", line(&written.services), false),
        ("ssh", line(&written.ssh), false),
        ("signatures", line(&written.signatures), true),
        ("hashes", line(&written.hashes), false),
        ("trusted_keys", written.trusted_keys.as_ref().and_then(line), true),
        ("publish", line(&written.publish), true),
    ];
    for (key, line, suits_a_parent) in keys {
        let takes_it = |ecosystem: &EcosystemSettings| ecosystem.upstream_keys.contains(&key);
        let applies = if is_parent { suits_a_parent } else { ecosystem.is_some_and(takes_it) };
        if let Some(line) = line.filter(|_| !applies) {
            let takers = reader.ecosystems.iter().filter(|ecosystem| takes_it(ecosystem));
            let titles: Vec<String> = takers.map(|ecosystem| ecosystem.title.to_owned()).collect();
            let message = format!("`{key}` applies to {} upstreams only", listed(&titles, "and"));
            return Err(ConfigError::on_line(line, message));
        }
    }
    Ok(())
}

/// Removes the user and password from a URL. `--parent` and some clients' settings put them there.
fn take_credential(url: &mut Url) -> Option<Credential> {
    // The user in an ssh URL is the account to log in to. It is not a secret, and stays.
    let has_account = url.scheme() == "ssh";
    if (url.username().is_empty() || has_account) && url.password().is_none() {
        return None;
    }
    let decode = |part: &str| Secret::new(percent_decode_str(part).decode_utf8_lossy());
    let username = decode(url.username());
    let password = decode(url.password().unwrap_or_default());
    url.set_username("").and(url.set_password(None)).ok()?;
    Some(Credential::Basic { username, password })
}

fn name(text: &str) -> Result<String, String> {
    if text.is_empty() || text.len() > 200 || text.contains(char::is_control) {
        return Err("an upstream's name is 1 to 200 printable characters".to_owned());
    }
    if text.ends_with(PERSONAL_SUFFIX) {
        return Err(format!(
            "the mirror reserves names that end in `{PERSONAL_SUFFIX}`; choose another"
        ));
    }
    Ok(text.to_owned())
}

fn serves(written: &Option<yaml::Texts>, role: Role, url: &Url) -> Checked<Vec<String>> {
    let host = |text: &str| if text == "*" { Ok(text.to_owned()) } else { values::host(text) };
    match written {
        Some(list) if list.value.is_empty() => Err(ConfigError::at(list, "`serves` names no host")),
        Some(_) => each(written, host),
        // A package address names a host without its ssh port.
        None if url.scheme() == "ssh" => {
            Ok(url.host_str().and_then(normal_host).into_iter().collect())
        }
        None if role == Role::Registry => Ok(normal_host(&authority(url)).into_iter().collect()),
        // No package address names a mirror's own host, so by default a mirror serves every host.
        None => Ok(vec!["*".to_owned()]),
    }
}

/// Validates `services`. A relative URL there is resolved against the upstream's `url`.
fn services(
    written: &Spanned<yaml::Services>,
    role: Role,
    url: &Url,
) -> Checked<BTreeMap<&'static str, Link>> {
    if role == Role::NetworkMirror {
        let message = "a network mirror has no `services`; its `url` is all";
        return Err(ConfigError::at(written, message));
    }
    let base = Link::api(url.clone()).child([""]);
    let resolve = |text: &str| {
        let url = base.reveal().join(text);
        let url = url.map_err(|cause| format!("this is not a valid URL: {cause}"))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(
                "a service's URL takes no user or password; use the upstream's `auth`".into()
            );
        }
        if (url.scheme(), base.reveal().scheme()) == ("http", "https") {
            return Err("an https upstream cannot have a service over plain http".to_owned());
        }
        values::web_url(url.as_str()).map(Link::api)
    };
    let yaml::Services { providers, modules } = &written.value;
    let mut services = BTreeMap::new();
    for (name, text) in [("providers.v1", providers), ("modules.v1", modules)] {
        services.extend(optional(text, resolve)?.map(|link| (name, link)));
    }
    if services.is_empty() {
        return Err(ConfigError::at(written, "`services` needs `providers.v1` or `modules.v1`"));
    }
    Ok(services)
}

/// Parses one entry of `owns`. A glob without `KIND:` applies to every kind of the ecosystem whose
/// names have as many segments. For a parent, the kinds of all ecosystems are tried.
fn owned(
    glob: &str,
    ecosystem: Option<&EcosystemSettings>,
    all_kinds: &[Kind],
) -> Result<Vec<Reference>, String> {
    let has_kind =
        glob.split_once(':').is_some_and(|(kind, _)| Kind::named(all_kinds, kind).is_some());
    // Any glob fits a name of any depth, so a parent owns such a name only with `KIND:`.
    let others = Vec::from_iter(all_kinds.iter().copied().filter(|kind| !kind.has_any_depth()));
    let kinds = ecosystem.map_or(&others[..], |ecosystem| ecosystem.kinds);
    let readings: Vec<Result<Reference, String>> = if has_kind {
        vec![Reference::parse(all_kinds, glob)]
    } else {
        kinds.iter().map(|&kind| bare_glob(kind, glob)).collect()
    };
    let valid: Vec<Reference> = readings.iter().flatten().cloned().collect();
    match readings.into_iter().next() {
        Some(Err(problem)) if valid.is_empty() => Err(problem),
        _ if glob.contains('@') => Err("`owns` takes names without versions".to_owned()),
        _ => Ok(valid),
    }
}

/// Parses a glob without `KIND:`. A name of any depth may omit its host here, which means `*`.
fn bare_glob(kind: Kind, glob: &str) -> Result<Reference, String> {
    let has_host = glob.split_once('/').is_some_and(|(first, _)| first.contains(['.', ':']));
    let any_host = if kind.has_any_depth() && !has_host { "*/" } else { "" };
    Reference::of_kind(kind, &format!("{any_host}{glob}"))
}

fn fingerprint(text: &str) -> Result<String, String> {
    let digits = text.trim_start_matches("0x").replace([' ', ':'], "").to_uppercase();
    if !matches!(digits.len(), 40 | 64) || !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(format!(
            "`{text}` is not a full key fingerprint (40 or 64 hex digits); short key IDs can be forged"
        ));
    }
    Ok(digits)
}

fn ssh_files(ssh: &Spanned<yaml::Ssh>, reader: &mut Reader) -> Checked<Ssh> {
    Ok(Ssh {
        key: reader.existing_file(required(&ssh.value.key, "key", ssh)?)?,
        known_hosts: reader.existing_file(required(&ssh.value.known_hosts, "known_hosts", ssh)?)?,
    })
}

pub fn credential(auth: &Spanned<yaml::Credential>, reader: &mut Reader) -> Checked<Credential> {
    let yaml::Credential { bearer, basic, header, api_key, oauth2 } = &auth.value;
    Ok(match (bearer, basic, header, api_key, oauth2) {
        (Some(token), None, None, None, None) => Credential::Bearer(reader.secret(token)?),
        (None, Some(basic), None, None, None) => Credential::Basic {
            username: reader.secret(required(&basic.value.username, "username", basic)?)?,
            password: reader.secret(required(&basic.value.password, "password", basic)?)?,
        },
        (None, None, Some(header), None, None) => Credential::Header {
            name: read(required(&header.value.name, "name", header)?, |name| {
                name.parse().map_err(|_| format!("`{name}` is not a header name"))
            })?,
            value: reader.secret(required(&header.value.value, "value", header)?)?,
        },
        (None, None, None, Some(key), None) => Credential::ApiKey(reader.secret(key)?),
        (None, None, None, None, Some(oauth2)) => {
            let yaml::OAuth2 { client_id, client_secret, token_url } = &oauth2.value;
            Credential::OAuth2 {
                client_id: reader.secret(required(client_id, "client_id", oauth2)?)?,
                client_secret: reader.secret(required(client_secret, "client_secret", oauth2)?)?,
                token_url: optional(token_url, values::web_url)?.map(Link::api),
            }
        }
        _ => {
            let message = "`auth` takes exactly one of bearer, basic, header, api_key and oauth2";
            return Err(ConfigError::at(auth, message));
        }
    })
}

fn host_globs(list: &Option<yaml::Texts>) -> Checked<HostGlobs> {
    let advice = "write a host name or a glob such as *.example.com, without a scheme or path";
    let glob = |text: &str| {
        let is_valid = !text.is_empty() && !text.contains(['/', '@', ' ']);
        if is_valid { Ok(WildMatch::new(&text.to_lowercase())) } else { Err(advice.to_owned()) }
    };
    each(list, glob).map(HostGlobs)
}
