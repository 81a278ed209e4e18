//! The routes of the index, its archives and their files.

use http::Method;

use super::plugin::{is_version, name};
use super::{merged, raw_files};
use crate::base::{Error, Result};
use crate::ecosystems::common::{Call, Reply, Route, no_route};

pub fn route(_: &Method, path: &[&str]) -> Option<Route> {
    let route = match path {
        ["influxdb", "artifacts" | "repo", ..] => Route::FILE,
        ["influxdb", ..] => Route::DOCUMENT,
        _ => return None,
    };
    Some(Route { takes_path_token: true, ..route })
}

pub async fn answer(call: &Call<'_>, path: &[&str]) -> Result<Reply> {
    match *path {
        [_, "index.json"] => merged::answer(call).await,
        [_, "artifacts", filename] => {
            let malformed = || Error::malformed(format!("`{filename}` is not NAME-VERSION.tar.gz"));
            let (plugin, version) = name_and_version(filename).ok_or_else(malformed)?;
            let file = call.artifact(&name(plugin)?, version, "").await?;
            call.mirror.artifacts.open(&call.lookup, &file, None).await.map(Reply::archive)
        }
        // An index has no owners, so the `OWNER` of a `gh:` path is ignored.
        [_, "repo", _owner, plugin, ref file @ ..] if !file.is_empty() => {
            raw_files::answer(call, plugin, file).await
        }
        _ => Err(no_route(
            path,
            "the index is /influxdb/index.json, and a file /influxdb/repo/OWNER/NAME/FILE",
        )),
    }
}

/// Splits `NAME-VERSION.tar.gz`. Both parts may hold hyphens, but a name holds no dot, so the
/// version starts after the last hyphen before the first dot.
fn name_and_version(filename: &str) -> Option<(&str, &str)> {
    let stem = filename.strip_suffix(".tar.gz")?;
    let (plugin, _) = stem.split_once('.')?.0.rsplit_once('-')?;
    Some((plugin, stem.get(plugin.len() + 1..).filter(|version| is_version(version))?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn file_names_split_where_the_version_starts() {
        assert_eq!(name_and_version("a-1-2.0.0-rc-1.2+b.tar.gz"), Some(("a-1", "2.0.0-rc-1.2+b")));
        for bad in ["a.tar.gz", "a-1.0.tar.gz", "a-1.0.0.zip", "1.0.0.tar.gz"] {
            assert_eq!(name_and_version(bad), None, "{bad}");
        }
    }
}
