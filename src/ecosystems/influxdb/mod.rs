//! InfluxDB 3 plugins: the upstreams' indexes merged into one, and the archives that it names.

mod dependencies;
mod index;
mod merged;

use serde_json::Value;

use super::{Call, Packages, Reply, no_route};
use crate::base::error::{Error, Result};
use crate::package::Name;
use index::PROTOCOL;

pub static PACKAGES: Packages = Packages {
    protocol: &PROTOCOL,
    name: |_, text| name(text),
    has_platforms: false,
    is_yanked: |listed| listed.fields.object().get("yanked") == Some(&Value::Bool(true)),
    companions: |_, lookup, release, _| Box::pin(async { dependencies::of(lookup, release) }),
};

fn name(text: &str) -> Result<Name> {
    match index::is_name(text) {
        true => Ok(Name::new(PROTOCOL.kind, None, text)),
        false => Err(Error::malformed(format!(
            "`{text}` is not a plugin name: a letter, then up to 63 letters, digits, `-` or `_`"
        ))),
    }
}

pub async fn answer(call: &Call<'_>, path: &[&str]) -> Result<Reply> {
    match *path {
        [_, "index.json"] => merged::answer(call).await,
        [_, "artifacts", filename] => {
            let misshapen = || Error::malformed(format!("`{filename}` is not NAME-VERSION.tar.gz"));
            let (plugin, version) = name_and_version(filename).ok_or_else(misshapen)?;
            let release =
                call.mirror.registry.release(&call.lookup, &name(plugin)?, version).await?;
            call.mirror
                .artifacts
                .open(&call.lookup, &release.artifact(""), None)
                .await
                .map(Reply::archive)
        }
        _ => Err(no_route(path, "the index is /influxdb/index.json")),
    }
}

/// Both may hold hyphens, but a name holds no dot: the version starts at the last hyphen before one.
fn name_and_version(filename: &str) -> Option<(&str, &str)> {
    let stem = filename.strip_suffix(".tar.gz")?;
    let (plugin, _) = stem.split_once('.')?.0.rsplit_once('-')?;
    Some((plugin, stem.get(plugin.len() + 1..).filter(|version| index::is_version(version))?))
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
