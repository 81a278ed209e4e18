//! Asks an upstream for a repository's refs. The answer is a document like any other, so it is
//! cached, shared and served stale in the same way.

use std::collections::BTreeSet;
use std::sync::Arc;

use http::{Method, header};
use serde::{Deserialize, Serialize};

use super::dependencies::Dependencies;
use super::held_refs::{HeldRefs, repository_name};
use super::ref_list::Listing;
use super::remote::{self, Remote};
use crate::base::revision::TAGS;
use crate::base::{Code, Error, Link, Result, Secret, TextMap, blocking_limited};
use crate::config::{Credential, PERSONAL_SUFFIX, Role};
use crate::documents::{Fetch, Known, Miss, Page, REFS};
use crate::service::{Lookup, Package, Remembered};
use crate::store::{Key, PinName};
use crate::upstream::git::ref_discovery_request;
use crate::upstream::git::wire::{self, RefDiscovery, Refs};
use crate::upstream::{Access, Request, WITHHELD};

#[derive(Serialize, Deserialize)]
pub struct Advertisement {
    /// The path as upstream wants it: in its own letter case, and with or without `.git`.
    pub spelling: String,
    /// Upstream refuses its token as a bearer token, and takes it as a password.
    pub token_as_password: bool,
    pub listing: Listing,
    /// The commit of each annotated tag, by the tag's id. This is upstream's word, not yet checked.
    #[serde(default)]
    pub peeled: TextMap,
    /// The refs of pull requests and the like, which are fetched only when a client asks for them.
    #[serde(default, skip_serializing_if = "TextMap::is_empty")]
    pub other_refs: TextMap,
    /// The list in protocol 0, which has every ref, is over `limits.document`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    needs_protocol_2: bool,
}

impl Advertisement {
    fn new(remote: &Remote<'_>, mut listing: Listing) -> Advertisement {
        Advertisement {
            spelling: remote.spelling.to_owned(),
            token_as_password: remote.token_as_password,
            peeled: std::mem::take(&mut listing.refs.peeled),
            other_refs: std::mem::take(&mut listing.refs.others),
            listing,
            needs_protocol_2: false,
        }
    }
}

/// An upstream's last successful request. Repeating it shows whether a doubtful 404 is genuine.
struct Witness(Request);

pub async fn read(
    deps: &Arc<Dependencies>,
    lookup: &Lookup,
    package: &Package,
    users_url: Option<&Secret>,
) -> Result<Known<Advertisement>> {
    let (own, users_url) = (Arc::clone(deps), users_url.cloned());
    let load = |fetch: Fetch| async move { Box::pin(load(&own, &fetch, users_url.as_ref())).await };
    deps.documents.read(lookup, package, REFS, load).await
}

/// The paths to try, starting with the one that upstream last answered to. Most hosts take a path
/// with or without `.git`, but some insist on one or the other.
fn spellings(known: Option<&str>, written: &str, normal: &str) -> Vec<String> {
    let other = |path: &str| path.strip_suffix(".git").map_or(format!("{path}.git"), str::to_owned);
    let written = [written.to_owned(), other(written), normal.to_owned(), other(normal)];
    let all = known.map(str::to_owned).into_iter().chain(written);
    let mut seen = BTreeSet::new();
    all.filter(|path| seen.insert(path.clone())).collect()
}

async fn load(
    deps: &Dependencies,
    fetch: &Fetch,
    users_url: Option<&Secret>,
) -> Result<Advertisement, Miss> {
    let (package, upstream) = (&fetch.package, fetch.upstream());
    let previous = fetch.previous::<Advertisement>();
    let known = previous.as_ref().map(|previous| previous.spelling.as_str());
    let mut spellings = spellings(known, &package.name.spelling, &package.name.path);
    // A parent tries the other spellings itself, and each try with the user's git may prompt.
    if upstream.role == Role::Parent || upstream.is_personal {
        spellings.truncate(1);
    }
    let token_as_password = previous.is_some_and(|previous| previous.token_as_password);
    let mut outcome = Err(Miss::absent(""));
    for spelling in &spellings {
        let lookup = &fetch.lookup;
        let remote = Remote { deps, lookup, package, spelling, token_as_password, users_url };
        let needs_git = upstream.is_personal || upstream.url.reveal().scheme() == "ssh";
        outcome = if needs_git { by_git(&remote).await } else { by_http(fetch, remote).await };
        if !matches!(outcome, Err(Miss::Absent(_))) {
            break;
        }
    }
    match outcome {
        // A 404 without a git host's wording counts only while another repository is still there.
        Err(Miss::Absent(how)) if how.is_unmarked() => {
            let Some(witness) = deps.memory.get::<Witness>(&witness_key(fetch)) else {
                return Err(Error::upstream(format!(
                    "{}, which may not be the git host's own answer: it is not worded as one; check the path, and the upstream's URL",
                    how.text
                )).into());
            };
            let is_genuine = |page: &Page| wire::read_ref_discovery(&page.body).is_ok();
            Err(Miss::Absent(how).witnessed_by([witness.0.clone()], is_genuine))
        }
        outcome => outcome,
    }
}

fn witness_key(fetch: &Fetch) -> Key {
    Key::raw(format!("witness {}", fetch.upstream().lane()))
}

async fn by_git(remote: &Remote<'_>) -> Result<Advertisement, Miss> {
    let (git, _scratch) = remote.deps.scratch_repository(u64::MAX, false, Vec::new()).await?;
    let mut connection = remote.connect(&git).await?;
    let _slot = remote.deps.client.download_slot(&remote.package.upstream).await;
    let arguments = ["-c", "protocol.version=0", "ls-remote", "--symref", "--", "origin"];
    let is_parent = remote::users_parent(remote.package, remote.users_url).is_some();
    let output =
        connection.run(&arguments, "").await.map_err(|error| classify(error, is_parent))?;
    let refs =
        blocking_limited(move || Refs::of_lines(output.split(|&byte| byte == b'\n'))).await?;
    let denied = if is_parent { unlisted_tags(remote, &refs).await? } else { BTreeSet::new() };
    Ok(Advertisement::new(remote, Listing { refs, denied, ..Listing::default() }))
}

/// The pinned tags that `refs` lack. A plugmirror goes on listing a tag that upstream has deleted,
/// so it leaves out only what it withholds.
async fn unlisted_tags(remote: &Remote<'_>, refs: &Refs) -> Result<BTreeSet<String>> {
    let own = repository_name(remote.package);
    let shared = own.upstream.trim_end_matches(PERSONAL_SUFFIX).to_owned();
    let mut tags = BTreeSet::new();
    // A personal copy starts with the pins of the shared one.
    for name in [PinName { upstream: shared, ..own.clone() }, own] {
        let pins = Box::pin(HeldRefs::read(&remote.deps.store, &name)).await?.list.pins;
        tags.extend(
            pins.keys().filter(|tag| !refs.ids.contains_key(&format!("{TAGS}{tag}"))).cloned(),
        );
    }
    Ok(tags)
}

/// Tells a missing repository and a parent's denial from other failures, by git's message.
fn classify(error: Error, is_parent: bool) -> Miss {
    let said = error.to_string().to_lowercase();
    if is_parent && said.contains("plugmirror: ") && said.contains(" is denied") {
        return Error::new(Code::Denied, error.to_string()).into();
    }
    let signs =
        ["does not appear to be a git repository", "repository not found", "could not be found"];
    let is_absent = signs.iter().any(|sign| said.contains(sign));
    if is_absent { Miss::absent(error.to_string()) } else { error.into() }
}

/// Over HTTP the mirror asks for the refs itself. That spares each recheck a process and a new
/// connection, and shows the status, which git would hide. It asks in protocol 0, where one GET
/// lists the refs. Protocol 2 needs a POST too, which GitHub throttles.
async fn by_http(fetch: &Fetch, mut remote: Remote<'_>) -> Result<Advertisement, Miss> {
    let (link, upstream) = (remote::link(remote.package, remote.spelling), fetch.upstream());
    let is_parent = upstream.role == Role::Parent;
    let first = |token_as_password: bool| {
        let access = Access { token_as_password, ..Access::default() };
        // A parent explains a refusal in JSON if asked to, and may first have to fetch.
        Request { is_bulk: is_parent, ..ref_discovery_request(&link, &access) }
            .with(header::ACCEPT, if is_parent { "application/json, */*" } else { "*/*" })
    };
    let mut needs_protocol_2 =
        fetch.previous::<Advertisement>().is_some_and(|previous| previous.needs_protocol_2);
    let list = |token_as_password: bool, is_protocol_2: bool| {
        let mut request = first(token_as_password);
        if !is_protocol_2 {
            request.headers.remove(wire::PROTOCOL);
        }
        fetch.get(request)
    };
    let mut page = list(remote.token_as_password, needs_protocol_2).await;
    if matches!(&page, Err(Miss::Failed(error)) if error.needs_credential && !is_parent)
        && matches!(upstream.credential, Some(Credential::Bearer(_)))
    {
        remote.token_as_password = !remote.token_as_password;
        page = list(remote.token_as_password, needs_protocol_2).await;
    }
    if matches!(&page, Err(Miss::Failed(error)) if error.is_too_large && !needs_protocol_2) {
        needs_protocol_2 = true;
        page = list(remote.token_as_password, needs_protocol_2).await;
    }
    let page = page?;
    let first = first(remote.token_as_password);
    let request = |link| Request { link, ..first.clone() };
    let mut denied = BTreeSet::new();
    if is_parent && page.header(WITHHELD).is_some() {
        let list = fetch.get(request(page.link.follow("denied.json")?)).await;
        let list = list.map_err(|miss| miss.never_absent("its list of what is denied"))?;
        denied = list.parse(|denied: BTreeSet<String>, _: &_| Ok(denied)).await?;
    }
    // Later requests go to the URL that the first request was redirected to.
    let (beside, moved_to) = (page.link.clone(), moved_to(remote.package, &page.link));
    let refs = match parse(page, wire::read_ref_discovery).await? {
        RefDiscovery::Refs(refs) => refs,
        RefDiscovery::Capabilities(body) => {
            let ask = request(beside.follow("../git-upload-pack")?)
                .with(header::CONTENT_TYPE, "application/x-git-upload-pack-request");
            let page = fetch.get(Request { method: Method::POST, body: body.into(), ..ask }).await;
            let page = page.map_err(|miss| miss.never_absent("its list of refs"))?;
            parse(page, wire::read_refs).await?
        }
        RefDiscovery::RefsWithoutHead(mut refs) => {
            let page = fetch.get(request(beside.follow("../HEAD")?)).await;
            let body = page.map_err(|miss| miss.never_absent("its HEAD"))?.body;
            refs.set_head(Some(String::from_utf8_lossy(&body).trim().trim_start_matches("ref: ")));
            refs
        }
    };
    let witness = Remembered::new(&Arc::new(Witness(first)), 512);
    remote.deps.memory.remember(witness_key(fetch), witness);
    Ok(Advertisement {
        needs_protocol_2,
        ..Advertisement::new(&remote, Listing { refs, moved_to, denied })
    })
}

async fn parse<T: Send + 'static>(page: Page, read: fn(&[u8]) -> Result<T>) -> Result<T> {
    let (is_small, link) = (page.body.len() < 4096, page.link.clone());
    let parsed =
        if is_small { read(&page.body) } else { blocking_limited(move || read(&page.body)).await };
    parsed.map_err(|error| error.about(format!("bad answer from {link}")))
}

/// The repository's new path, if its first request was redirected within the same upstream.
fn moved_to(package: &Package, answered: &Link) -> Option<String> {
    let (base, url) = (package.upstream.url.reveal(), answered.reveal());
    let path = url.path().strip_prefix(base.path().trim_end_matches('/'))?.strip_prefix('/')?;
    let path = percent_encoding::percent_decode_str(path.strip_suffix("/info/refs")?);
    let path = package.name.kind.normalise(&path.decode_utf8().ok()?);
    let is_own = package.upstream.role == Role::Registry && url.origin() == base.origin();
    (is_own && path != package.name.path).then_some(path)
}
