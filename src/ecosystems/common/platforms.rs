//! Platforms, for the ecosystems that have one archive for each. A variant is `OS_ARCH`.

use serde_json::{Value, json};

use super::Packages;
use crate::artifacts::Artifact;
use crate::base::json::{self, Json, Object};
use crate::base::{Code, Error, Result};
use crate::mirror::Mirror;
use crate::registry::{Release, ReleaseList};
use crate::service::{Lookup, VersionEntry};

/// The platforms that are installed most often, in the order in which to try them.
pub const COMMON: [&str; 5] =
    ["linux_amd64", "linux_arm64", "darwin_arm64", "darwin_amd64", "windows_amd64"];

pub fn variant(os: &str, arch: &str) -> Result<String> {
    let is_valid = |part: &str| {
        (1..=32).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_alphanumeric())
    };
    if !is_valid(os) || !is_valid(arch) {
        return Err(Error::malformed(format!("`{os}_{arch}` is not a platform like linux_amd64")));
    }
    Ok(format!("{os}_{arch}").to_lowercase())
}

pub fn parse_platform(text: &str) -> Result<String> {
    let malformed = || Error::malformed(format!("`{text}` is not a platform like linux_amd64"));
    let (os, arch) = text.split_once(['_', '/']).ok_or_else(malformed)?;
    variant(os, arch)
}

pub fn os_and_arch(variant: &str) -> (&str, &str) {
    variant.split_once('_').unwrap_or((variant, ""))
}

/// The platforms under `field` in a version's entry, the common ones first.
pub fn listed(listed: &VersionEntry, field: &str) -> Vec<String> {
    let entry = listed.fields.object();
    let platforms = entry.get(field).and_then(Value::as_array).into_iter().flatten();
    in_order(platforms.filter_map(|platform| {
        variant(platform.get("os")?.as_str()?, platform.get("arch")?.as_str()?).ok()
    }))
}

/// The limit on one release's platforms. No real release has a quarter as many.
const MAX_PLATFORMS: usize = 128;

/// Sorts platforms with the common ones first, and drops duplicates and any beyond the limit.
pub fn in_order(platforms: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut platforms: Vec<String> = platforms.into_iter().collect();
    let rank = |platform: &str| COMMON.iter().position(|common| *common == platform);
    platforms.sort_by_cached_key(|name| (rank(name).unwrap_or(COMMON.len()), name.clone()));
    platforms.dedup();
    platforms.truncate(MAX_PLATFORMS);
    platforms
}

/// Extends a "not found" error for one platform with the platforms that upstream does list, and a
/// "not held" error with the platforms that are pinned. Other errors are returned unchanged.
pub async fn mention_other_platforms(
    mirror: &Mirror,
    lookup: &Lookup,
    kind: &Packages,
    file: &Artifact,
    error: Error,
) -> Error {
    let Some(entry) = file.source.listed.as_ref().filter(|_| kind.protocol.kind.has_platforms())
    else {
        return error;
    };
    let fields = kind.protocol.free_fields.iter();
    let (verb, mut others): (_, Vec<_>) = match error.code {
        Code::NotFound => ("exists", fields.flat_map(|field| listed(entry, field)).collect()),
        Code::NotHeld => {
            let pinned = mirror.artifacts.pins().variants(lookup, &file.package).await;
            ("is held", pinned.unwrap_or_default().get(&file.version).cloned().unwrap_or_default())
        }
        _ => return error,
    };
    others.retain(|variant| *variant != file.variant);
    if others.is_empty() {
        return error;
    }
    error.followed_by(format!("it {verb} for {}", others.join(", ")))
}

pub fn first_listed(entry: &VersionEntry, field: &str) -> String {
    listed(entry, field).into_iter().next().unwrap_or_else(|| COMMON[0].to_owned())
}

/// A release's entry in the version list, with `field` corrected to the platforms that the mirror
/// can serve: upstream's plus the pinned ones, or only the pinned ones if upstream can supply none.
pub fn entry(list: &ReleaseList, release: &Release, field: &str) -> Json {
    let held = list.held(release);
    let fields = &release.entry.fields;
    if held.is_empty() {
        return fields.clone();
    }
    let is_only_held = list.is_only_held(release);
    let offered = if is_only_held { Vec::new() } else { listed(&release.entry, field) };
    // If upstream lists no platforms, any may exist, so the held ones must not be shown as all.
    if !is_only_held && (offered.is_empty() || held.iter().all(|held| offered.contains(held))) {
        return fields.clone();
    }
    let all = in_order(offered.into_iter().chain(held.iter().cloned()));
    let pairs = all.iter().map(|variant| os_and_arch(variant));
    let platforms = pairs.map(|(os, arch)| json!({"os": os, "arch": arch}));
    fields.edit(|entry: &mut Object| drop(entry.insert(field.to_owned(), platforms.collect())))
}

/// Fails if the response's `os` or `arch` differs from the platform that was requested.
pub fn check_answer(response: &Object, variant: &str) -> Result<()> {
    let (os, arch) = os_and_arch(variant);
    for (field, asked) in [("os", os), ("arch", arch)] {
        let given = json::string(response, field);
        if let Some(given) = given.filter(|given| !given.eq_ignore_ascii_case(asked)) {
            return Err(Error::upstream(format!("its `{field}` is {given}, not {asked}")));
        }
    }
    Ok(())
}

/// This machine's platform, as Go names it.
pub fn of_this_machine() -> String {
    let os = if std::env::consts::OS == "macos" { "darwin" } else { std::env::consts::OS };
    let arch = match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        "x86" => "386",
        other => other,
    };
    format!("{os}_{arch}")
}
