//! Asks an LFS server where one object is, by the batch API.

use std::collections::BTreeMap;

use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde::Deserialize;
use serde_json::json;

use crate::artifacts::{Location, Offer};
use crate::base::{Code, Error, Link};
use crate::config::Role;
use crate::documents::{Fetch, Miss};
use crate::git::lfs_pointer::Pointer;
use crate::upstream::git::Repository;
use crate::upstream::{Access, Request};

pub const MEDIA_TYPE: &str = "application/vnd.git-lfs+json";

#[derive(Deserialize)]
struct Answer {
    objects: Vec<Object>,
}

#[derive(Deserialize)]
struct Object {
    oid: String,
    actions: Option<Actions>,
    error: Option<Refusal>,
}

#[derive(Deserialize)]
struct Actions {
    download: Option<Action>,
}

/// A URL, and the headers that open it. `git-lfs-authenticate` answers in this form too.
#[derive(Deserialize)]
pub struct Action {
    pub href: String,
    header: Option<BTreeMap<String, String>>,
}

#[derive(Deserialize)]
struct Refusal {
    #[serde(default)]
    code: u16,
    #[serde(default)]
    message: String,
}

impl Action {
    /// `access`, with this action's headers for the origin of `link`. Without an `Authorization` of
    /// its own, a URL at the server's origin opens with the login that the server has just taken.
    pub fn access(&self, link: &Link, mut access: Access) -> Access {
        let header = |(name, value): (&String, &String)| {
            let mut value = HeaderValue::from_str(value).ok()?;
            value.set_sensitive(true);
            Some((name.parse::<HeaderName>().ok()?, value))
        };
        let mut headers: HeaderMap =
            self.header.iter().flatten().take(32).filter_map(header).collect();
        if let Some((server, login)) = access.headers.take()
            && server.reveal().origin() == link.reveal().origin()
            && !headers.contains_key(AUTHORIZATION)
        {
            headers.extend(login);
        }
        Access { headers: Some((link.clone(), headers)), ..access }
    }
}

pub async fn ask(fetch: &Fetch, endpoint: &Repository, pointer: Pointer) -> Result<Offer, Miss> {
    let is_parent = fetch.upstream().role == Role::Parent;
    let body = json!({"operation": "download", "transfers": ["basic"], "objects": [pointer]});
    let request = Request {
        method: Method::POST,
        body: body.to_string().into(),
        ..Request::json(endpoint.link.child(["objects", "batch"]), &endpoint.access)
    };
    // A parent explains a refusal in its own JSON if asked to.
    let accepted = if is_parent { "application/json" } else { MEDIA_TYPE };
    let page = fetch.get(request.with(ACCEPT, accepted).with(CONTENT_TYPE, MEDIA_TYPE)).await;
    let page = page.map_err(|miss| miss.never_absent("its LFS server"))?;
    let (answer, link) =
        page.parse(|answer: Answer, link: &Link| Ok((answer, link.clone()))).await?;
    let oid = pointer.oid.to_string();
    let object = answer.objects.into_iter().find(|object| object.oid.eq_ignore_ascii_case(&oid));
    let (actions, refusal) = object.map_or((None, None), |object| (object.actions, object.error));
    if let Some(Refusal { code, message }) = refusal {
        let said = format!("{link} answered {code} for it: {message}");
        if matches!(code, 404 | 410) {
            return Err(Miss::absent(crate::base::printable(&said, 500)));
        }
        let is_denial = is_parent && code == 403;
        let mut error = Error::new(if is_denial { Code::Denied } else { Code::Upstream }, said);
        error.needs_credential = matches!(code, 401 | 403) && !is_denial;
        return Err(error.into());
    }
    let action = actions.and_then(|actions| actions.download);
    let action =
        action.ok_or_else(|| Error::upstream(format!("{link} names no download for it")))?;
    let download = link.follow(&action.href)?;
    let access = action.access(&download, endpoint.access.clone());
    let location = Some(Location::http(Request::file(download, &access)));
    Ok(Offer { filename: oid, sha256: Some(pointer.oid), location, ..Offer::default() })
}
