//! A view is a throwaway local repository. It borrows the objects in the store's packs, and has
//! the refs that one context may see.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::ops::Deref;
use std::sync::Arc;

use bytes::Bytes;

use super::advertisement::Advertisement;
use super::dependencies::Dependencies;
use super::held_refs::HeldRefs;
use super::lfs_pointer::{self, LfsFiles};
use super::objects::{self, lines};
use super::packs::{LocalCopy, Packs};
use super::ref_list::RefList;
use super::tree::{self, SYMLINK_MODE, TreeItem};
use super::visible_refs::{RefFilter, VisibleRefs};
use crate::base::revision::{BRANCHES, is_object_id, version_tag};
use crate::base::{Code, Error, Link, Result, Text, TextMap, Time, blocking};
use crate::registry::RefPolicy;
use crate::store::Scratch;
use crate::upstream::Access;
use crate::upstream::git::{Git, MAX_OUTPUT_SIZE, Repository};
use crate::verify::Digest;

/// What a layout weighs without its refs. This is more than it takes of memory, so that
/// `cache.memory` also limits the number of folders on the disk.
const MIN_LAYOUT_SIZE: usize = 32 << 10;

pub struct View {
    pub held: Arc<HeldRefs>,
    pub(super) layout: Arc<Layout>,
    /// What upstream has just listed, unless it cannot be asked.
    pub(super) advertised: Option<Arc<Advertisement>>,
}

impl Deref for View {
    type Target = Layout;

    fn deref(&self) -> &Layout {
        &self.layout
    }
}

/// The part of a view that is cached. The list of refs is cached apart, once for all contexts.
pub struct Layout {
    pub policy: RefPolicy,
    pub(super) visible: VisibleRefs,
    pub(super) git: Git,
    /// Two layouts with the same id give the same replies, so cached replies are keyed by it.
    pub(super) id: Digest,
    /// The [`HeldRefs::state`] that this was made from.
    pub(super) state: String,
    pub(super) since: Time,
    /// The keys are the ids of the visible refs.
    pub(super) tips: TextMap,
    /// The ids of the refs that policy withholds.
    withheld: Vec<String>,
    pub(super) packs: Packs,
    _folder: Scratch,
}

/// A file in a commit's tree.
pub enum Entry {
    File(Bytes),
    Link(String),
}

/// What `prefetch` needs to know of a commit's tree.
pub struct Tree {
    /// The tree's symbolic links and the files that were wanted, by path.
    pub entries: BTreeMap<String, Entry>,
    /// The folder and the repository of each submodule.
    pub submodules: Result<Vec<(String, Repository)>>,
}

impl Layout {
    /// `inputs` is a text that differs whenever the policy, the list of refs or the packs do.
    pub(super) async fn make(
        deps: &Dependencies,
        policy: RefPolicy,
        LocalCopy { held, packs }: LocalCopy,
        inputs: &str,
    ) -> Result<Layout> {
        let list = &held.list;
        let (mut git, _folder) =
            deps.scratch_repository(u64::MAX, list.has_sha256(), packs.folders()).await?;
        // Protocol 0 needs this to fetch a submodule. `View::admit_wants` checks each id first.
        git.set("uploadpack.allowAnySHA1InWant", "true");
        let _permit = deps.process_permit().await?;
        let mut present = None;
        if !packs.is_complete || list.has_gaps {
            let ids = list.objects().into_iter().chain(list.peeled.values());
            present = Some(objects::present(&git, ids).await?);
        }
        let is_lost = |id: &str| present.as_ref().is_some_and(|present| !present.contains(id));
        // A clone without its default branch would succeed, and install an empty module.
        if list.upstream.refs.objects().any(is_lost) {
            let reason = "it was evicted, and upstream no longer has it";
            return Err(deps.documents.not_found(&policy.package.name, reason));
        }
        let filter = RefFilter { policy: &policy, list };
        let mut visible = filter.apply(deps.clock.now(), is_lost);
        let refused = visible.withheld.values().filter(|(_, why)| why.code.is_policy());
        let withheld: Vec<_> =
            refused.map(|(id, _)| id.clone()).filter(|id| !is_lost(id)).collect();
        let named = list.commits.iter().filter(|(id, commit)| commit.is_named && !is_lost(id));
        let named: Vec<String> = named.map(|(id, _)| id.clone()).collect();
        let named = objects::unreachable(&git, &named, visible.refs.values()).await?;
        // A clone fetches only what its branches and tags lead to.
        let kept = admit_unreachable(&git, &filter, &withheld, named).await?.into_iter();
        visible
            .refs
            .append(kept.map(|id| (format!("{BRANCHES}plugmirror-kept/{id}"), id)).collect());
        // The clone of an empty repository takes the name of its first branch from here.
        let unborn = visible.refs.is_empty().then_some("refs/heads/main");
        git.set_refs(visible.head.as_deref().or(unborn), packed_refs(list, &visible.refs)).await?;
        let head = visible.head.as_deref().filter(|head| is_object_id(head));
        let tips = visible.refs.values().chain(head).map(|id| (id, "")).collect();
        let id = Digest::of(format!("{inputs} {:?}", visible.until));
        let (state, since) = (held.state(), deps.clock.now());
        Ok(Layout { id, state, since, policy, visible, git, tips, withheld, packs, _folder })
    }

    /// Roughly the memory that the layout takes.
    pub(super) fn size(&self) -> usize {
        // A withheld ref has a message of its own.
        let withheld: usize = self.visible.withheld.keys().map(|name| 2 * name.len() + 600).sum();
        MIN_LAYOUT_SIZE + self.visible.refs.size() + self.tips.size() + withheld
    }
}

impl View {
    /// The version tags, held other refs and commit id prefixes that policy denies, for a child mirror to deny too.
    pub fn denied(&self) -> BTreeSet<String> {
        let denied = self.visible.withheld.iter().filter(|(_, (_, why))| why.code == Code::Denied);
        let tags = denied.filter_map(|(name, _)| version_tag(name).map(str::to_owned));
        let by_parent = self.held.list.upstream.denied.iter().cloned();
        let others = self.held.list.other_refs.iter();
        let others = others.filter(|(name, id)| self.admit_other_ref(name, id).is_err());
        let tags = tags.chain(others.map(|(name, _)| name.to_owned()));
        tags.chain(self.policy.denied_commits()).chain(by_parent).collect()
    }

    /// Refuses objects that policy keeps from this context, and returns those that are not held.
    ///
    /// An object may be unreachable, since the client may have read the refs before a force-push.
    pub(super) async fn admit_wants(
        &self,
        deps: &Dependencies,
        wants: &[String],
    ) -> Result<Vec<String>> {
        let others: Vec<_> =
            wants.iter().filter(|id| !self.tips.contains_key(id)).cloned().collect();
        if others.is_empty() {
            return Ok(others);
        }
        let (policy, list) = (&self.policy, &self.held.list);
        let filter = RefFilter { policy, list };
        for id in &others {
            policy.admit_commit(id)?;
            filter.admit_by_parent(id, id)?;
        }
        let _permit = deps.process_permit().await?;
        let present = objects::present(&self.git, &others).await?;
        let (present, missing): (Vec<_>, Vec<_>) =
            others.into_iter().partition(|id| present.contains(id));
        if self.withheld.is_empty() {
            return Ok(missing);
        }
        let unreachable = objects::unreachable(&self.git, &present, self.tips.keys()).await?;
        let admitted =
            admit_unreachable(&self.git, &filter, &self.withheld, unreachable.clone()).await?;
        let Some(id) = unreachable.into_iter().find(|id| !admitted.contains(id)) else {
            return Ok(missing);
        };
        let mut refused = self.visible.withheld.values().filter(|(_, why)| why.code.is_policy());
        let own = refused.find(|(other, _)| *other == id || list.commit_of(other) == id);
        if let Some((_, refusal)) = own {
            return Err(refusal.clone());
        }
        let (name, context) = (&policy.package.name, &policy.context.name);
        let reason = format!("no ref that the context `{context}` admits leads to it");
        Err(Error::new(Code::Denied, format!("{name}@{id} is denied: {reason}")))
    }

    /// The commit that git takes `revision` for, such as an abbreviated id.
    pub(super) async fn find_commit(&self, revision: &str) -> Result<Option<String>> {
        if revision.contains(char::is_control) {
            return Ok(None);
        }
        let found = objects::look_up(&self.git, &[format!("{revision}^{{commit}}")]).await?;
        Ok(found.into_iter().flatten().next())
    }

    /// Relative submodule URLs are resolved against `url`.
    pub async fn read_tree(
        &self,
        commit: &str,
        url: &Link,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<Tree> {
        let (mut files, submodules) = tree::list(&self.git, commit).await?;
        files.retain(|item| item.mode == SYMLINK_MODE || is_wanted(&item.path));
        let git = self.git.clone();
        let failure = |cause: io::Error| Error::upstream(cause.to_string());
        let entries = blocking(move || read_entries(&git, &files).map_err(failure)).await?;
        let parent = Repository::at(url.clone(), Access::default());
        let submodules = tree::locate_submodules(&self.git, commit, &parent, &submodules).await;
        Ok(Tree { entries, submodules })
    }

    pub async fn lfs_files(&self, commit: &str) -> Result<LfsFiles> {
        lfs_pointer::files_of(&self.git, commit, &tree::list(&self.git, commit).await?.0).await
    }

    /// The commit that a clone checks out first, if this context may see it.
    pub fn default_commit(&self) -> Option<&str> {
        let head = self.visible.head.as_deref()?;
        Some(self.visible.refs.get(head).map_or(head, Text::as_str))
    }
}

/// Which of the `ids` policy admits, given that no visible ref leads to them. A commit that one of
/// the `withheld` leads to is withheld too, unless an `allow` rule names the commit.
async fn admit_unreachable(
    git: &Git,
    filter: &RefFilter<'_>,
    withheld: &[String],
    mut ids: Vec<String>,
) -> Result<Vec<String>> {
    let is_withheld = |id: &String| withheld.iter().any(|other| filter.list.commit_of(other) == id);
    ids.retain(|id| filter.admit(id, id).is_ok() && !is_withheld(id));
    if withheld.is_empty() || ids.is_empty() {
        return Ok(ids);
    }
    // Only for a commit can git tell cheaply which refs lead to it.
    let names: Vec<String> = ids.iter().map(|id| format!("{id}^{{commit}}")).collect();
    let commits = objects::look_up(git, &names).await?;
    ids.retain(|id| commits.iter().flatten().any(|commit| commit == id));
    let unrelated = objects::unreachable(git, &ids, withheld).await?;
    ids.retain(|id| unrelated.contains(id) || filter.policy.allows_commit(id));
    Ok(ids)
}

/// Reads `files` into memory. Blocks.
pub(super) fn read_entries(git: &Git, files: &[TreeItem]) -> io::Result<BTreeMap<String, Entry>> {
    let (mut entries, mut capacity) = (BTreeMap::new(), MAX_OUTPUT_SIZE);
    tree::read_files(git, files, |file, content| {
        let mut bytes = Vec::new();
        capacity -= content.take(capacity).read_to_end(&mut bytes)? as u64;
        let entry = match file.mode.as_str() {
            _ if capacity == 0 => return Err(io::Error::other("its files are too large to read")),
            SYMLINK_MODE => Entry::Link(String::from_utf8_lossy(&bytes).into_owned()),
            _ => Entry::File(bytes.into()),
        };
        entries.insert(file.path.clone(), entry);
        Ok(())
    })?;
    Ok(entries)
}

/// The file in which git keeps refs. With each tag's commit in it, git need not read the tag.
fn packed_refs(list: &RefList, refs: &TextMap) -> String {
    let entry = |(name, id): (&str, &str)| match list.peeled.get(id) {
        Some(commit) => format!("{id} {name}\n^{}", commit.as_str()),
        None => format!("{id} {name}"),
    };
    let mut text = lines(refs.iter().map(entry));
    text.insert_str(0, "# pack-refs with: peeled fully-peeled sorted \n");
    text
}
