//! A stray is a commit that is held, but that no ref in a view leads to.

use std::collections::BTreeSet;

use super::packs::{self, lines};
use super::ref_list::RefList;
use super::shown::Viewer;
use crate::base::Result;
use crate::registry::allows_commit;
use crate::upstream::git::Git;

/// Those of `ids` that none of `tips` leads to.
pub async fn among(
    git: &Git,
    ids: &[String],
    tips: impl IntoIterator<Item = &String>,
) -> Result<Vec<String>> {
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    let range = lines(ids.iter().cloned().chain(tips.into_iter().map(|id| format!("^{id}"))));
    let arguments = ["rev-list", "--objects", "--no-object-names", "--filter=tree:0", "--stdin"];
    let output = git.run_on(&arguments, range.as_bytes()).await?;
    let output = String::from_utf8_lossy(&output);
    let listed: BTreeSet<&str> = output.lines().collect();
    Ok(ids.iter().filter(|id| listed.contains(id.as_str())).cloned().collect())
}

/// Those of the `strays` that policy admits. `barred` are the ids of the refs that it withholds.
/// What only they lead to is withheld with them, unless an `allow` rule names it.
pub async fn admitted(
    git: &Git,
    viewer: &Viewer<'_>,
    (list, barred): (&RefList, &[String]),
    mut strays: Vec<String>,
) -> Result<Vec<String>> {
    let is_barred = |id: &String| barred.iter().any(|other| list.commit_of(other) == id);
    strays.retain(|id| viewer.admit(list, id, id).is_ok() && !is_barred(id));
    if barred.is_empty() || strays.is_empty() {
        return Ok(strays);
    }
    // Only of a commit can git tell cheaply which refs lead to it.
    let names: Vec<String> = strays.iter().map(|id| format!("{id}^{{commit}}")).collect();
    let commits = packs::look_up(git, &names).await?;
    strays.retain(|id| commits.iter().flatten().any(|(commit, _)| commit == id));
    let apart = among(git, &strays, barred).await?;
    strays.retain(|id| apart.contains(id) || allows_commit(viewer.context, viewer.package, id));
    Ok(strays)
}
