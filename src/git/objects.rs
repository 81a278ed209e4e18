//! Asks git which objects a local repository has, and how they are related.

use std::collections::BTreeSet;
use std::fmt::Display;

use crate::base::Result;
use crate::upstream::git::Git;

/// The object id that git finds for each of `names`, if it finds one.
pub async fn look_up(
    git: &Git,
    names: impl IntoIterator<Item = impl Display>,
) -> Result<Vec<Option<String>>> {
    let names = lines(names);
    if names.is_empty() {
        return Ok(Vec::new());
    }
    // Asking for the type makes git check that the object exists.
    let format = "--batch-check=found %(objectname) %(objecttype)";
    let output = git.run_on(&["cat-file", format, "--buffer"], names.as_bytes()).await?;
    let id = |line: &str| Some(line.strip_prefix("found ")?.split_once(' ')?.0.to_owned());
    Ok(String::from_utf8_lossy(&output).lines().map(id).collect())
}

/// The subset of `ids` that git has.
pub async fn present(
    git: &Git,
    ids: impl IntoIterator<Item = impl Display>,
) -> Result<BTreeSet<String>> {
    Ok(look_up(git, ids).await?.into_iter().flatten().collect())
}

/// The subset of `ids` that none of `tips` leads to.
pub async fn unreachable(
    git: &Git,
    ids: &[String],
    tips: impl IntoIterator<Item = impl Display>,
) -> Result<Vec<String>> {
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    let arguments = ["rev-list", "--objects", "--no-object-names", "--filter=tree:0", "--stdin"];
    let output = git.run_on(&arguments, range(ids, tips).as_bytes()).await?;
    let output = String::from_utf8_lossy(&output);
    let listed: BTreeSet<&str> = output.lines().collect();
    Ok(ids.iter().filter(|id| listed.contains(id.as_str())).cloned().collect())
}

/// git's notation for all that `included` leads to, less what `excluded` leads to.
pub fn range(
    included: impl IntoIterator<Item = impl Display>,
    excluded: impl IntoIterator<Item = impl Display>,
) -> String {
    lines(included) + &lines(excluded.into_iter().map(|id| format!("^{id}")))
}

/// Each item on a line of its own, as git reads lists.
pub fn lines(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| format!("{item}\n")).collect()
}
