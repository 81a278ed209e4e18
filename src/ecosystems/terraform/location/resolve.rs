//! Follows the location that a registry names to the repository or archive that holds the module.

use http::HeaderName;

use super::parse::parse;
use super::relink::relink;
use super::syntax::{Checksum, ModuleLocation, ModuleSource};
use super::{checksum, pointer};
use crate::archive::Layout;
use crate::artifacts::{Location, Offer, SourceCommit};
use crate::base::{Error, Link, Result, blocking, decode_text};
use crate::documents::{Fetch, Miss};
use crate::upstream::{Access, Request, git};
use crate::verify::NamedDigest;

pub const TERRAFORM_GET: HeaderName = HeaderName::from_static("x-terraform-get");
/// The limit on a chain of pointers, which is Terraform's own limit.
const MAX_POINTERS: usize = 11;

/// A module's location, as a registry's response names it.
pub struct NamedLocation {
    pub text: String,
    /// The URL of that response, against which a relative location is resolved.
    pub base: Link,
    /// The registry asks for its own credential to be sent to the archive's host.
    pub gets_credential: bool,
}

fn unusable(why: String) -> Error {
    Error::upstream(format!("its source cannot be mirrored: {why}"))
}

/// Returns an offer that says how to build the archive, and the module's folder in that archive.
pub async fn resolve(
    fetch: &Fetch,
    named: &NamedLocation,
    mut access: Access,
) -> Result<(Offer, String), Miss> {
    let ModuleLocation { mut source, subdir } =
        parse(&named.text, named.base.reveal()).map_err(unusable)?;
    if let (ModuleSource::Archive { url, .. }, true) = (&source, named.gets_credential) {
        access.entitled = Some(Link::redacted(url.clone()));
    }
    let mut inner = String::new();
    for followed in 0.. {
        let Some(next) = follow_pointer(fetch, &source, &access).await? else { break };
        if followed == MAX_POINTERS {
            let why = format!("it leads through more than {MAX_POINTERS} pointers");
            return Err(unusable(why).into());
        }
        (source, inner) = (next.source, joined(&next.subdir, &inner));
    }
    let (wrapper, subdir) = wrapper_and_subdir(&source, &inner, &subdir);
    let offer = match source {
        ModuleSource::Git { url, revision, is_shallow, ssh_key } => {
            let commit = revision.as_deref().filter(|revision| git::is_commit(revision));
            let id = commit.map(str::to_lowercase);
            // A shallow clone tries its `ref` as a branch first, and a checkout tries a tag first.
            let prefers_branch = is_shallow && revision.is_some();
            let link = Link::redacted(url);
            let repository = git::Repository { link, revision, access, prefers_branch, ssh_key };
            Offer {
                source: id,
                commits: vec![SourceCommit::of(&repository)],
                wrapper: Some(wrapper).filter(|glob| !glob.is_empty()),
                location: Some(Location::Git(Box::new(repository), relink)),
                ..Offer::default()
            }
        }
        ModuleSource::Archive { url, checksum, s3, .. } => {
            let archive = Link::redacted(url);
            let digest = match checksum {
                Some(Checksum::File(file)) => {
                    Some(listed_digest(fetch, file, &archive, &access).await?)
                }
                Some(Checksum::Digest(digest)) => Some(digest),
                None => None,
            };
            let request = Request::file(archive, &Access { s3, ..access });
            Offer {
                source: digest.map(|digest| digest.to_string()),
                wrapper: Some(wrapper),
                location: Some(Location::Repack(Box::new(request))),
                ..Offer::default()
            }
        }
    };
    Ok((Offer { layout: Layout::AsInstalled, ..offer }, subdir))
}

/// A URL that does not look like an archive may point to the real location, in a header or a page.
async fn follow_pointer(
    fetch: &Fetch,
    source: &ModuleSource,
    access: &Access,
) -> Result<Option<ModuleLocation>> {
    let ModuleSource::Archive { url, may_be_pointer: true, .. } = source else { return Ok(None) };
    let link = Link::redacted(url.clone()).with_query("terraform-get", "1");
    let page = fetch.peek(Request::file(link, access)).await?;
    blocking(move || {
        let next = page.text_of(TERRAFORM_GET).or_else(|| pointer::location_in(&page.body));
        next.map(|next| parse(&next, page.link.reveal()).map_err(unusable)).transpose()
    })
    .await
}

async fn listed_digest(
    fetch: &Fetch,
    file: Link,
    archive: &Link,
    access: &Access,
) -> Result<NamedDigest, Miss> {
    let page = fetch.get(Request::file(file.clone(), access)).await;
    let page = page.map_err(|miss| miss.never_absent("its checksum file"))?;
    let listed = decode_text(&page.body).unwrap_or_else(|_| String::from_utf8_lossy(&page.body));
    let unlisted =
        || Error::verification(format!("the checksum file at {file} does not list its archive"));
    Ok(checksum::find(&listed, file.reveal(), archive.reveal()).ok_or_else(unlisted)?)
}

fn joined(first: &str, second: &str) -> String {
    format!("{first}/{second}").trim_matches('/').to_owned()
}

/// Returns the folder that becomes the archive's root, and the module's path from that root.
/// `inner` is the subdirectory that pointers name, and clients install nothing outside it. `outer`
/// is the subdirectory that the registry names, and clients install its surroundings too. Clients
/// expand no glob in the mirror's location, so a leading glob becomes part of the root.
fn wrapper_and_subdir(source: &ModuleSource, inner: &str, outer: &str) -> (String, String) {
    let (first, rest) = outer.split_once('/').unwrap_or((outer, ""));
    // A repository is kept whole if possible, because its symlinks may leave the subdirectory.
    let is_root = inner.contains('*') || matches!(source, ModuleSource::Archive { .. });
    match (is_root, first.contains('*')) {
        (_, true) => (joined(inner, first), rest.to_owned()),
        (true, false) => (inner.to_owned(), outer.to_owned()),
        (false, false) => (String::new(), joined(inner, outer)),
    }
}
