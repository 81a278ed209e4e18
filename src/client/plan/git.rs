//! Fetches a git source as a clone would: the repository, and then its submodules.

use std::collections::BTreeMap;

use url::Url;

use super::planner::Planner;
use crate::base::{Link, Reference, Result, Secret, authority};
use crate::client::project::NotMirrored;
use crate::ecosystems::git::rules;
use crate::git::names::{self, REPOSITORY};
use crate::git::places::Places;
use crate::git::{Asked, Entry, SubmoduleWalk};
use crate::upstream::git::user::{Rewrite, Settings};

/// The scheme of a source that is a reference, and so has a served host and a path already.
const REFERENCE: &str = "reference";

#[derive(Clone)]
pub struct Source {
    /// As git is given it.
    pub url: Url,
    /// `None` is HEAD.
    pub revision: Option<String>,
}

impl Source {
    pub fn of_reference(reference: &Reference) -> Option<Source> {
        let host = reference.scope.as_ref().filter(|_| reference.kind == REPOSITORY)?;
        let url = Url::parse(&format!("{REFERENCE}://{host}/{}", reference.name)).ok()?;
        Some(Source { url, revision: reference.revisions.as_ref().map(ToString::to_string) })
    }

    /// `None` if no upstream serves it.
    fn asked(&self, places: &Places, own: &[Rewrite]) -> Option<Result<Asked>> {
        let (url, is_reference) = (self.url.as_str(), self.url.scheme() == REFERENCE);
        let (host, path) = match is_reference {
            true => (authority(&self.url), self.url.path().to_owned()),
            false => rules::locate(places, own, url)?,
        };
        let users_url =
            if is_reference { url.replacen(REFERENCE, "https", 1) } else { url.to_owned() };
        Some(
            names::name_in_url(&host, &path)
                .map(|name| Asked { name, users_url: Some(Secret::new(users_url)) }),
        )
    }

    fn not_mirrored(&self, file: &str, reason: String, remedy: String) -> NotMirrored {
        let source = self.url.as_str().replacen(&format!("{REFERENCE}://"), "git:", 1);
        NotMirrored { file: file.to_owned(), source, reason, remedy }
    }
}

/// What to tell a user whose source is at a host that the context does not serve.
pub fn unserved(file: &str, url: &str) -> NotMirrored {
    let host =
        crate::upstream::git::parse_url(url).ok().and_then(|url| url.host_str().map(str::to_owned));
    let host = host.unwrap_or_else(|| "its host".to_owned());
    NotMirrored {
        file: file.to_owned(),
        source: url.to_owned(),
        reason: format!("no git upstream of this context serves it at {host}"),
        remedy:
            "add its base URL to the context's `git` list, or its host to an upstream's `serves`"
                .to_owned(),
    }
}

/// Plans a repository and its submodules. Gives the files for which `is_wanted` holds and all
/// symbolic links, by path, those in submodules too. On `None` the plan has the reason, and `file`
/// as the place that names the source.
pub async fn read_source(
    planner: &Planner<'_>,
    source: &Source,
    file: &str,
    is_wanted: fn(&str) -> bool,
) -> Option<BTreeMap<String, Entry>> {
    let places =
        planner.step(async |lookup| Ok(planner.mirror.repositories.places(lookup).await)).await?;
    let settings = Settings::read(&planner.mirror.config.inputs.environment).await;
    let own = settings.unwrap_or_default().rewrites("insteadof");
    let mut all = BTreeMap::new();
    let mut walk = SubmoduleWalk::new((source.clone(), file.to_owned()));
    while let Some((folder, (source, file))) =
        planner.note(walk.advance().map_err(|error| error.about(file)))?
    {
        match read_one(planner, (&places, &own), &source, &file, is_wanted).await {
            Some((entries, submodules)) => {
                all.extend(
                    entries.into_iter().map(|(path, entry)| (format!("{folder}{path}"), entry)),
                );
                walk.add(&folder, submodules);
            }
            None if folder.is_empty() => return None,
            None => {}
        }
    }
    Some(all)
}

/// Gives each submodule with its folder, and the file that names it.
async fn read_one(
    planner: &Planner<'_>,
    (places, own): (&Places, &[Rewrite]),
    source: &Source,
    file: &str,
    is_wanted: fn(&str) -> bool,
) -> Option<(BTreeMap<String, Entry>, Vec<(String, (Source, String))>)> {
    let Some(asked) = source.asked(places, own) else {
        planner.not_mirrored(unserved(file, source.url.as_str()));
        return None;
    };
    let asked = planner.note(asked.map_err(|error| error.about(file)))?;
    let resolved = planner.repository(&asked, source.revision.as_deref()).await?;
    let (view, subject) = (&resolved.view, format!("{}@{}", asked.name, resolved.revision));
    let url = Link::redacted(source.url.clone());
    let read = async |_: &_| {
        let tree = view.read_tree(&resolved.commit, &url, is_wanted).await;
        tree.map_err(|error| error.about(&subject))
    };
    let tree = planner.step(read).await?;
    if tree.has_lfs_pointers {
        let reason = "some of its files are in Git LFS, and the mirror holds only their pointers";
        let remedy = "if the module needs those files, commit them to git or use `exec --no-git`";
        planner.not_mirrored(source.not_mirrored(file, reason.to_owned(), remedy.to_owned()));
    }
    let submodules = tree.submodules.unwrap_or_else(|error| {
        let remedy = "give the submodule an https or ssh URL".to_owned();
        planner.not_mirrored(source.not_mirrored(file, error.to_string(), remedy));
        Vec::new()
    });
    let submodules = submodules.into_iter().map(|(folder, repository)| {
        let source =
            Source { url: repository.link.reveal().clone(), revision: repository.revision };
        (folder, (source, format!("{subject}: .gitmodules")))
    });
    Some((tree.entries, submodules.collect()))
}
