//! git's smart HTTP protocol, read-only, at `/git/HOST/PATH`.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use futures_util::StreamExt;
use http::{HeaderName, HeaderValue, Method};

use super::lfs;
use crate::base::{Code, Error, Result, Secret};
use crate::ecosystems::common::{Call, Document, Reply, Route, asks_for_json, no_route};
use crate::git::names::{self, ECOSYSTEM_NAME};
use crate::git::{Answer, GitRequest, Rpc};
use crate::registry::NOT_ALLOWED;
use crate::service::{Freshness, Name};
use crate::upstream::WITHHELD;
use crate::upstream::git::CLONE_TIMEOUT;
use crate::upstream::git::wire::{PROTOCOL, packet};

/// Carries the mirror's key for its own command, and the start of the URL that git was given. Any
/// user of the machine can reach the port, but without the key they get no private repository.
pub const USER: HeaderName = HeaderName::from_static("plugmirror-user");

/// Each redirect's URL has this separator and a number after its host. That makes the URLs
/// distinct, so that git can be given a different header for each.
pub const REDIRECT_SEPARATOR: char = '~';

const UPLOAD: &str = "git-upload-pack";
const RECEIVE: &str = "git-receive-pack";
const RESULT: &str = "application/x-git-upload-pack-result";
/// Large enough for a `want` of every ref that a repository may have.
const MAX_BODY_SIZE: usize = 8 << 20;
const MAX_BATCH_SIZE: usize = 256 << 10;

/// git waits as long as it takes, and the first request for a repository waits for all of it.
const REFS: Route = Route {
    time_limit: CLONE_TIMEOUT,
    reads_query: true,
    max_body_size: 64 << 10,
    refuses_in_text: true,
    ..Route::DOCUMENT
};

pub fn route(_: &Method, path: &[&str]) -> Option<Route> {
    match path {
        [ECOSYSTEM_NAME, "hosts.json"] => Some(Route::DOCUMENT),
        [ECOSYSTEM_NAME, .., UPLOAD] => {
            Some(Route { is_file: true, max_body_size: MAX_BODY_SIZE, ..REFS })
        }
        [ECOSYSTEM_NAME, .., "info", "lfs", "objects", "batch"] => {
            Some(Route { max_body_size: MAX_BATCH_SIZE, ..REFS })
        }
        [ECOSYSTEM_NAME, .., "info", "lfs", "objects", _, _] => Some(Route::FILE),
        [ECOSYSTEM_NAME, ..] => Some(REFS),
        _ => None,
    }
}

pub async fn answer(call: &Call<'_>, path: &[&str]) -> Result<Reply> {
    let request = |host: &str, segments: &[&str]| {
        let name = names::name(host.split(REDIRECT_SEPARATOR).next().unwrap_or(host), segments)?;
        call.lookup.trace.set_subject(name.to_string(), None);
        Ok::<_, Error>(GitRequest { users_url: users_url(call, &name), name })
    };
    let (repositories, service) = (&call.mirror.repositories, call.parameter("service"));
    let is_read = matches!(*call.method, Method::GET | Method::HEAD);
    match (path, service.as_deref()) {
        ([_, "hosts.json"], _) => Reply::json(&repositories.url_map(&call.lookup).await.served),
        ([_, host, segments @ .., "info", "refs"], Some(UPLOAD)) if is_read => {
            advertise_refs(call, &request(host, segments)?).await
        }
        ([_, host, segments @ .., "info", "denied.json"], _) if is_read => {
            let lookup = &call.lookup.with_freshness(Freshness::AnyAge);
            Reply::json(&repositories.open(lookup, &request(host, segments)?).await?.denied())
        }
        ([_, host, segments @ .., UPLOAD], _) if call.method == Method::POST => {
            upload(call, &request(host, segments)?).await
        }
        ([_, host, segments @ .., "info", "refs"], Some(RECEIVE))
        | ([_, host, segments @ .., RECEIVE], _) => {
            let message = format!(
                "the mirror is read-only, so it takes no push; push to {} itself, with a `pushInsteadOf` rule or under `plugmirror exec --no-git`",
                request(host, segments)?.name.scope()
            );
            Err(Error::new(Code::Denied, message))
        }
        ([_, host, segments @ .., "info", "lfs", "objects", "batch"], _) => {
            let folder = path.split_last().map_or(path, |(_, folder)| folder);
            Box::pin(lfs::batch(call, &request(host, segments)?, folder)).await
        }
        ([_, host, segments @ .., "info", "lfs", "objects", oid, size], _) => {
            Box::pin(lfs::download(call, &request(host, segments)?, oid, size)).await
        }
        ([.., "info", "refs"] | [.., UPLOAD], _) => Err(Error::malformed(
            "the mirror speaks only git's smart protocol: GET info/refs?service=git-upload-pack, and then POST git-upload-pack",
        )),
        _ => Err(no_route(path, "a repository is cloned from /git/HOST/PATH")),
    }
}

fn is_v2(call: &Call<'_>) -> bool {
    let offered = call.headers.get(PROTOCOL).and_then(|value| value.to_str().ok());
    offered.is_some_and(|text| text.split(':').any(|part| part == "version=2"))
}

/// The first request of every clone. It is the only one whose refusal git shows by itself, so the
/// repository is fetched here, even though protocol 2 asks for no refs yet.
async fn advertise_refs(call: &Call<'_>, request: &GitRequest) -> Result<Reply> {
    let (repositories, lookup) = (&call.mirror.repositories, &call.lookup);
    let view = repositories.open(lookup, request).await;
    let view = view.map_err(|error| suggest_narrower_rules(call, request, error))?;
    let denies = !view.denied().is_empty();
    let rpc = Rpc { is_v2: is_v2(call), body: None };
    let Answer::Whole(body) = repositories.answer(lookup, request, view, rpc).await? else {
        return Err(Error::internal("git has answered a request for refs with a pack"));
    };
    let media_type = "application/x-git-upload-pack-advertisement";
    let mut document = Document { is_verbatim: true, ..Document::new(media_type, body) };
    document.headers.extend(denies.then(|| (WITHHELD, HeaderValue::from_static("denied.json"))));
    Ok(Reply::Document(document))
}

/// The printed rules take over whole hosts, so an `allow` list also meets a developer's own pulls.
fn suggest_narrower_rules(call: &Call<'_>, request: &GitRequest, error: Error) -> Error {
    let is_from_set_up = request.users_url.is_none() && !asks_for_json(call.headers);
    if !is_from_set_up || !error.to_string().contains(NOT_ALLOWED) {
        return error;
    }
    error.followed_by(format!(
        "to reach it directly, send only your modules' repositories here, with `plugmirror client-config git --only {}/PREFIX`",
        request.name.scope()
    ))
}

async fn upload(call: &Call<'_>, request: &GitRequest) -> Result<Reply> {
    // The advertisement has just asked upstream. Asking again could only change the refs mid-clone.
    let lookup = &call.lookup.with_freshness(Freshness::AnyAge);
    let view = call.mirror.repositories.open(lookup, request).await?;
    let rpc = Rpc { is_v2: is_v2(call), body: Some(call.body.clone()) };
    match call.mirror.repositories.answer(lookup, request, view, rpc).await {
        Ok(Answer::Whole(body)) => Ok(Reply::verbatim(RESULT, body)),
        Ok(Answer::Pack(mut pack)) => {
            let size = pack.started().await?;
            let chunks = pack.into_stream(0..u64::MAX).boxed();
            Ok(Reply::Stream { media_type: RESULT, size, chunks })
        }
        Err(error) if error.code != Code::Malformed && !asks_for_json(call.headers) => {
            Ok(in_band(error))
        }
        Err(error) => Err(error),
    }
}

/// After its first request git shows only an HTTP error's status, but it prints an `ERR` packet.
fn in_band(refusal: Error) -> Reply {
    let document = Document::new(RESULT, packet(&format!("ERR plugmirror: {refusal}\n")));
    Reply::Document(Document { is_verbatim: true, refusal: Some(refusal), ..document })
}

/// The URL that git was given for `name`, if the request comes from this mirror's own command.
fn users_url(call: &Call<'_>, name: &Name) -> Option<Secret> {
    let mut parts = call.headers.get(USER)?.to_str().ok()?.split('.');
    call.mirror.users_contexts.get(&Secret::new(parts.next()?.to_owned()))?;
    let start = String::from_utf8(BASE64.decode(parts.next()?).ok()?).ok()?;
    let space = if start.contains("://") { "%20" } else { " " };
    let path = name.spelling.replace(' ', space);
    Some(Secret::new(format!("{start}{}", path.get(parts.next()?.parse::<usize>().ok()?..)?)))
}
