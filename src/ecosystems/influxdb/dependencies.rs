//! A plugin's dependencies on other plugins, each of which names the index that it is in.

use std::collections::HashSet;

use serde_json::Value;
use url::Url;

use super::index;
use super::plugin::{ECOSYSTEM_NAME, PLUGIN};
use crate::base::json::Object;
use crate::base::{Error, Reference, Result, version};
use crate::registry::Release;
use crate::service::Lookup;

/// The URL without credentials, query or fragment, for comparing index URLs.
fn comparable(url: &Url) -> String {
    format!("{}://{}{}", url.scheme(), crate::base::authority(url), url.path())
}

pub fn index_urls(lookup: &Lookup) -> HashSet<String> {
    let upstreams = lookup.context.upstreams(ECOSYSTEM_NAME);
    upstreams.iter().map(|upstream| comparable(index::link(upstream).reveal())).collect()
}

fn is_from_upstream(dependency: &Value, upstream_urls: &HashSet<String>) -> bool {
    let url = dependency["index_url"].as_str().and_then(|url| Url::parse(url).ok());
    url.is_some_and(|url| upstream_urls.contains(&comparable(&url)))
}

/// Points the entry's dependencies at the mirror's index, `own_url`, if they name an upstream's.
pub fn rewrite(entry: &mut Object, upstream_urls: &HashSet<String>, own_url: &str) {
    let listed = entry.get_mut("dependencies").and_then(|all| all.get_mut("plugins"));
    let Some(Value::Array(dependencies)) = listed else { return };
    // Dependencies of one name in two upstreams become the same once both point at the mirror.
    // Clients reject the whole index over a repeated dependency, so only the first is kept.
    let mut seen = HashSet::new();
    dependencies.retain_mut(|dependency| {
        if !is_from_upstream(dependency, upstream_urls) {
            return true;
        }
        dependency["index_url"] = own_url.into();
        seen.insert(PLUGIN.normalise(dependency["name"].as_str().unwrap_or_default()))
    });
}

/// The plugins that a release depends on. Fails if one is in an index that is not an upstream.
pub fn references(lookup: &Lookup, release: &Release) -> Result<Vec<Reference>> {
    let entry = Value::Object(release.entry.fields.object());
    let upstream_urls = index_urls(lookup);
    let reference = |dependency: &Value| {
        let name = dependency["name"].as_str().unwrap_or("*");
        if !is_from_upstream(dependency, &upstream_urls) {
            return Err(Error::not_found(format!(
                "it depends on {name} from an index that is no upstream of this context"
            )));
        }
        let range = cargo_range(dependency["version"].as_str().unwrap_or("*"));
        Reference::of_kind(PLUGIN, &format!("{name}@{range}")).map_err(Error::upstream)
    };
    entry["dependencies"]["plugins"].as_array().into_iter().flatten().map(reference).collect()
}

/// Translates Cargo's range syntax, where a bare version means `^`, and `^0.2` stops before 0.3.
fn cargo_range(range: &str) -> String {
    let term = |term: &str| {
        let bound = term.trim().trim_start_matches('^').trim();
        let numbers = bound.split(['-', '+']).next().unwrap_or_default().split('.').count();
        match version::parse(bound) {
            Some(parsed) if parsed.major > 0 || numbers == 1 => format!("^{bound}"),
            Some(parsed) if parsed.minor > 0 || numbers == 2 => format!("~{bound}"),
            _ => bound.to_owned(),
        }
    };
    range.split(',').map(term).collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cargo_ranges_keep_their_meaning() {
        assert_eq!(cargo_range("1.2"), "^1.2");
        assert_eq!(cargo_range("^0.2.1"), "~0.2.1");
        assert_eq!(cargo_range("0.0.3"), "0.0.3");
        assert_eq!(cargo_range(">=1.0.0, <2.0.0"), ">=1.0.0,<2.0.0");
    }
}
