//! Reads the tree of a registry module whose location is in git, and judges it by policy.
//!
//! A repository that the context serves is read through its git upstream, under its tag pins and
//! `deny` rules, and from its packs if they have the commit. Any other repository is read from the
//! location's own URL. Either way, only the one commit is fetched.

use std::sync::Arc;

use async_trait::async_trait;

use super::connection::Connection;
use super::dependencies::Dependencies;
use super::lfs::{self, LfsFiles, LfsServer};
use super::names::name_in_url;
use super::owner::{self, Found, GitRequest};
use super::ref_list::{RefList, TagPin};
use super::revisions::expected_list;
use super::tree::{self, SubmoduleWalk};
use super::url_map::{UrlMap, split_url};
use super::visible_refs::{ChosenRef, RefFilter};
use super::{HeldRefs, Repositories, fetch, objects, packs, rereleases};
use crate::archive::Tree;
use crate::artifacts::{
    Artifact, GitService, LfsFile, ModuleTree, Pin, SourceCommit, replace_pointer,
};
use crate::base::revision::{BRANCHES, version_of, version_tag};
use crate::base::{Code, Error, Result, Secret};
use crate::config::{Context, Upstream};
use crate::documents::Known;
use crate::registry::{admit_ref, candidates};
use crate::service::{Freshness, Lookup, Package};
use crate::store::Scratch;
use crate::upstream::git::{CLONE_TIMEOUT, Git, Repository, is_commit, public_address};

/// A throwaway local repository that has one commit of a module.
struct Checkout {
    git: Git,
    /// The object that the revision names: the commit, or an annotated tag.
    id: String,
    commit: String,
    /// The served repository that the commit came from, if it came from one.
    owner: Option<Found>,
    /// Keeps the repository, and the packs that it borrows, on the disk.
    _files: (Scratch, packs::Packs),
}

#[async_trait]
impl GitService for Repositories {
    async fn admit(&self, lookup: &Lookup, commits: &[SourceCommit]) -> Result<()> {
        let url_map = self.url_map(lookup).await;
        let context = with_deny_rules_only(&lookup.context);
        commits.iter().try_for_each(|commit| admit(&context, &url_map, commit))
    }

    async fn read_module(
        &self,
        lookup: &Lookup,
        module: &Artifact,
        source: &Repository,
        pin: Option<&Pin>,
        tree: Tree,
    ) -> Result<ModuleTree> {
        let pinned = pin.and_then(|pin| pin.source.as_deref()).filter(|id| is_commit(id));
        let has_lfs = |pin: &Pin| pin.offer.commits.iter().any(|commit| commit.has_lfs_files);
        let keeps_pointers = pin.is_some_and(|pin| !has_lfs(pin));
        let read = async move {
            let mut lookup = lookup.detached(CLONE_TIMEOUT);
            lookup.context = with_deny_rules_only(&lookup.context);
            let url_map = self.url_map(&lookup).await;
            let mut built = ModuleTree { tree, commits: Vec::new(), lfs_files: Vec::new() };
            let mut walk = SubmoduleWalk::new(source.clone());
            while let Some((folder, source)) = walk.advance()? {
                let is_root = folder.is_empty();
                let about = |error: Error| {
                    if is_root { error } else { error.about(format!("submodule {folder}")) }
                };
                let reader = ModuleReader {
                    deps: &self.deps,
                    // Each repository gets its own brief wait for upstream's refs.
                    lookup: &lookup.detached(CLONE_TIMEOUT),
                    url_map: &url_map,
                    module,
                    source: &source,
                    pinned: pinned.filter(|_| is_root),
                };
                let checkout = Box::pin(reader.read(&mut built.commits)).await.map_err(about)?;
                let copy =
                    tree::copy(&checkout.git, &checkout.commit, &source, &folder, built.tree);
                let submodules;
                (built.tree, submodules) = copy.await.map_err(about)?;
                if !keeps_pointers {
                    let add = reader.add_lfs_files(&checkout, &folder, built);
                    built = Box::pin(add).await.map_err(about)?;
                }
                walk.add(&folder, submodules);
            }
            Ok(built)
        };
        let late = || format!("git took more than {CLONE_TIMEOUT:?} over {}", source.link);
        lookup.clock().within(CLONE_TIMEOUT, read).await.ok_or_else(|| Error::timeout(late()))?
    }
}

/// `allow` and `min_age` have judged the module already, and do not judge its repository again.
fn with_deny_rules_only(context: &Context) -> Arc<Context> {
    let mut context = context.clone();
    context.policy.allow = None;
    context.policy.min_age = Default::default();
    Arc::new(context)
}

/// Refuses a commit that a rule denies at any upstream which could own its repository.
fn admit(context: &Context, url_map: &UrlMap, commit: &SourceCommit) -> Result<()> {
    // A parent that cannot be asked may serve hosts that the map lacks.
    let at_unknown_host = || {
        let (host, path) = split_url(&commit.repository)?;
        name_in_url(&host, path).ok().filter(|_| !url_map.served.hosts.contains_key(&host))
    };
    let Some(name) = url_map.name_of(&commit.repository).or_else(at_unknown_host) else {
        return Ok(());
    };
    let ids: Vec<&str> = commit.ids.iter().map(String::as_str).collect();
    let admit = |package| admit_ref(context, package, &[], Some((&commit.revision, &ids)));
    candidates(context, &name).iter().try_for_each(admit)
}

/// Reads one repository of a module: the root, or a submodule.
struct ModuleReader<'a> {
    deps: &'a Arc<Dependencies>,
    lookup: &'a Lookup,
    url_map: &'a UrlMap,
    module: &'a Artifact,
    source: &'a Repository,
    /// The commit in the module's own pin, which wins over a tag's pin.
    pinned: Option<&'a str>,
}

impl ModuleReader<'_> {
    /// Also adds what has been read to `commits`, for the module's pin.
    async fn read(&self, commits: &mut Vec<SourceCommit>) -> Result<Checkout> {
        let mut record = SourceCommit::of(self.source);
        let mut source = self.source.clone();
        source.revision = self.pinned.map(str::to_owned).or(source.revision);
        admit(&self.lookup.context, self.url_map, &record)?;
        let (checkout, found) = match self.url_map.name_of(&record.repository) {
            None => (self.checkout(&source, None).await?, None),
            Some(name) => {
                // A registry must not be able to send the user's git over plain HTTP.
                let url = Some(source.link.reveal()).filter(|url| url.scheme() == "ssh");
                let url = Secret::new(url.map_or(&*record.repository, |url| url.as_str()));
                let request =
                    GitRequest { name, users_url: self.registry().is_personal.then_some(url) };
                self.read_served(&request, source, &mut record).await?
            }
        };
        record.ids = vec![checkout.id.clone(), checkout.commit.clone()];
        record.ids.dedup();
        admit(&self.lookup.context, self.url_map, &record)?;
        // A rule may deny the repository under the name that its host redirects to.
        let names = found.iter().flat_map(Found::other_names);
        let addresses = names.map(|other| self.url_map.address_of(&other.name));
        let renamed = addresses.map(|repository| SourceCommit { repository, ..record.clone() });
        commits.extend([record.clone()].into_iter().chain(renamed));
        Ok(checkout)
    }

    async fn read_served(
        &self,
        request: &GitRequest,
        mut source: Repository,
        record: &mut SourceCommit,
    ) -> Result<(Checkout, Option<Found>)> {
        let ModuleReader { deps, lookup, .. } = self;
        let found = match owner::find(deps, lookup, request).await {
            Ok(found) => found,
            Err(error) => return Ok((self.fall_back(&source, error).await?, None)),
        };
        let package = &found.package;
        let (policy, list) = (found.policy(lookup), expected_list(&found, lookup.now()));
        rereleases::raise_alarms(deps, lookup, package, &list).await;
        let filter = RefFilter { policy: &policy, list: &list };
        let chosen = self.find_ref(&filter).transpose()?;
        if let Some((ChosenRef { name, id }, steps)) = &chosen {
            record.revision = name.clone();
            source.revision = Some(self.pinned.map_or(format!("{id}{steps}"), str::to_owned));
            source.prefers_branch = false;
        }
        // A parent leaves a denied tag out of its list, so no ref has been found for that tag.
        filter.admit(&record.revision, record.ids.first().map_or("", String::as_str))?;
        let checkout = match self.checkout(&source, Some(&found)).await {
            Ok(checkout) => {
                let upstream = is_private(package, record).then(|| package.upstream.name.clone());
                record.upstreams.extend(upstream);
                checkout
            }
            Err(error) => self.fall_back(&source, error).await?,
        };
        if let Some(tag) = self.tag_at(&list, &checkout.commit).filter(|_| chosen.is_none()) {
            record.revision = tag.to_owned();
        }
        filter.admit(&record.revision, &checkout.id)?;
        filter.admit(&record.revision, &checkout.commit)?;
        if let Some((chosen, "")) = &chosen
            && let Some(tag) = version_tag(&chosen.name)
            && let Some(pin) = list.pins.get(tag).filter(|pin| pin.id == checkout.id)
            && !found.held.list.pins.contains_key(tag)
        {
            self.pin_tag(&found, tag, pin, &checkout.commit).await?;
        }
        Ok((checkout, Some(found)))
    }

    /// The ref that the location starts from, and the steps after it, such as `~1`.
    fn find_ref(&self, filter: &RefFilter<'_>) -> Option<Result<(ChosenRef, &str)>> {
        let revision = self.source.revision.as_deref().unwrap_or("HEAD");
        let (start, steps) = revision.split_at(revision.find(['~', '^']).unwrap_or(revision.len()));
        let visible = (!is_commit(start)).then(|| filter.apply(self.lookup.now(), |_| false))?;
        let branch = format!("{BRANCHES}{start}");
        let is_branch = self.source.prefers_branch && visible.refs.contains_key(&branch);
        let chosen = visible.find(filter.list, Some(if is_branch { &branch } else { start }))?;
        Some(chosen.map(|chosen| (chosen, steps)))
    }

    /// The version tag that a commit goes by. Of several, the module's own version is preferred.
    fn tag_at<'a>(&self, list: &'a RefList, commit: &str) -> Option<&'a str> {
        let refs = list.upstream.refs.ids.iter().filter(|(_, id)| list.commit_of(id) == commit);
        let tags = refs.filter_map(|(name, _)| Some((name, version_of(version_tag(name)?)?.1)));
        let is_own = |version: &str| version.trim_start_matches('v') == self.module.version;
        tags.max_by_key(|(_, version)| is_own(version)).map(|(name, _)| name)
    }

    /// Pins a tag whose commit is in no pack, so that a later clone agrees with the module.
    async fn pin_tag(&self, found: &Found, tag: &str, pin: &TagPin, commit: &str) -> Result<()> {
        let pin = TagPin { date: pin.pinned, ..pin.clone() };
        let add = |list: &mut RefList| list.pin_without_pack(tag, pin.clone(), commit);
        let agrees = HeldRefs::edit(&self.deps.store, &found.held.name, add).await;
        self.deps.note_change(&found.package);
        // A store that fails does not keep a module from its clients.
        if agrees.inspect_err(|error| self.deps.store.note_failure(error)).unwrap_or(true) {
            return Ok(());
        }
        Err(Error::upstream(format!("the tag {tag} has just been pinned elsewhere; try again")))
    }

    /// Tries the location's own URL after the git upstream has failed with `error`. The registry
    /// may have a credential that the git upstream lacks. Without one, an outage is final.
    async fn fall_back(&self, source: &Repository, error: Error) -> Result<Checkout> {
        let (registry, url) = (self.registry(), source.link.reveal());
        let has_own_means = registry.credential.is_some()
            || registry.is_personal
            || !url.scheme().starts_with("http")
            || !url.username().is_empty();
        let is_outage = error.transient || error.code == Code::Timeout;
        if error.code.is_policy() || error.is_reserved || (is_outage && !has_own_means) {
            return Err(error);
        }
        self.checkout(source, None).await.map_err(|direct| {
            if error.code.is_absence() { direct.about(error) } else { error.about(direct) }
        })
    }

    /// Gets the commit from the packs or the upstream of `owner`, or else from the URL of `source`.
    async fn checkout(&self, source: &Repository, owner: Option<&Found>) -> Result<Checkout> {
        match self.checkout_as(source, owner, false).await {
            // Only `git clone` takes on its origin's hash algorithm by itself.
            Err(error) if error.to_string().contains("mismatched algorithms") => {
                self.checkout_as(source, owner, true).await
            }
            outcome => outcome,
        }
    }

    async fn checkout_as(
        &self,
        source: &Repository,
        owner: Option<&Found>,
        has_sha256: bool,
    ) -> Result<Checkout> {
        let ModuleReader { deps, lookup, .. } = self;
        let no_list = RefList::default();
        let list = owner.map_or(&no_list, |found| &found.held.list);
        let packs = packs::open(deps, list, None).await?;
        let (limit, has_sha256) = (deps.config.limits.file, has_sha256 || list.has_sha256());
        let (git, scratch) = deps.scratch_repository(limit, has_sha256, packs.folders()).await?;
        let revision = source.revision.as_deref().unwrap_or("HEAD");
        let mut ids = if packs.usable.is_empty() { None } else { peel(&git, revision).await? };
        if ids.is_none() {
            let mut connection = match owner {
                None => {
                    Connection::to_location(deps, lookup, self.registry(), source, &git).await?
                }
                Some(found) => found.remote(deps, lookup).connect(&git).await?,
            };
            ids = peel(&git, fetch::one_commit(&mut connection, source).await?).await?;
        }
        let unknown = || Error::upstream(format!("{} has no revision `{revision}`", source.link));
        let (id, commit) = ids.ok_or_else(unknown)?;
        Ok(Checkout { git, id, commit, owner: owner.cloned(), _files: (scratch, packs) })
    }

    /// Replaces the LFS pointers below `folder` with their files, as a clone with git-lfs does.
    async fn add_lfs_files(
        &self,
        Checkout { git, commit, owner, .. }: &Checkout,
        folder: &str,
        mut built: ModuleTree,
    ) -> Result<ModuleTree> {
        let ModuleReader { deps, module, source, .. } = self;
        let LfsFiles { files, other_server } =
            lfs::files_of(git, commit, &tree::list(git, commit).await?.0).await?;
        let is_own =
            |server: &String| self.url_map.is_own_lfs_server(server, source.link.reveal().as_str());
        let other_server = other_server.filter(|server| !is_own(server));
        let owner = owner.clone().filter(|_| other_server.is_none());
        let is_served = owner.is_some();
        let server = match owner {
            Some(found) => LfsServer::of(deps, found),
            None => LfsServer::of_location(deps, &module.package, source, other_server.as_deref())?,
        };
        for (file, pointer) in files {
            let lookup = &self.lookup.detached(CLONE_TIMEOUT);
            let about = |error: Error| {
                let error = error.about(format!("its LFS file {}", file.path));
                // The module exists, so its client must not be told that it is absent.
                if error.code.is_absence() { Error::upstream(error.to_string()) } else { error }
            };
            let (path, permissions) =
                ([folder.as_bytes(), &file.raw_path].concat(), file.permissions());
            if is_served {
                let reader = deps.artifacts.open(lookup, &server.artifact(pointer), None).await;
                let content = reader.map_err(about)?.into_verified_file().await.map_err(about)?;
                built.tree = replace_pointer(built.tree, path, permissions, content).await?;
            } else {
                let known =
                    server.read_offer(&lookup.with_freshness(Freshness::WithLinks), pointer).await;
                let offer = known.and_then(Known::certain).map_err(about)?;
                let offer =
                    offer.ok_or_else(|| about(Error::upstream("its LFS server lacks it")))?;
                built.lfs_files.push(LfsFile { path, permissions, offer });
            }
            built.commits.last_mut().into_iter().for_each(|last| last.has_lfs_files = true);
        }
        Ok(built)
    }

    fn registry(&self) -> &Upstream {
        &self.module.package.upstream
    }
}

/// Whether the git upstream may have served content that the repository's public URL would not.
fn is_private(Package { upstream, .. }: &Package, commit: &SourceCommit) -> bool {
    upstream.credential.is_some()
        || upstream.ssh.is_some()
        || !commit.repository.starts_with(&public_address(&upstream.url.child([""])))
}

/// The object that `revision` names and its commit, if `git` has both.
async fn peel(git: &Git, revision: &str) -> Result<Option<(String, String)>> {
    let names = [revision.to_owned(), format!("{revision}^{{commit}}")];
    let mut ids = objects::look_up(git, &names).await?.into_iter().flatten();
    Ok(ids.next().zip(ids.next()))
}
