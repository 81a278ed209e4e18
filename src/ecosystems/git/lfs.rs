//! The download half of the Git LFS protocol, below a repository's `info/lfs/objects`.

use futures_util::{StreamExt, stream};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::artifacts::Artifact;
use crate::base::{Code, Error, Result, json};
use crate::ecosystems::common::{Call, Document, Reply, asks_for_json};
use crate::git::GitRequest;
use crate::git::lfs::{MEDIA_TYPE, Pointer};
use crate::verify::Digest;

/// git-lfs asks for 100 at a time, unless it is configured otherwise.
const MAX_OBJECTS: usize = 1000;
const MAX_CONCURRENT_OFFERS: usize = 8;

#[derive(Deserialize)]
struct Batch {
    operation: String,
    objects: Vec<Pointer>,
}

/// Says where each object is. `folder` is the request's path without its last segment.
pub async fn batch(call: &Call<'_>, request: &GitRequest, folder: &[&str]) -> Result<Reply> {
    let (status, body, refusal) = match locate_all(call, request, folder).await {
        Ok(objects) => (StatusCode::OK, json!({"transfer": "basic", "objects": objects}), None),
        Err(error) if asks_for_json(call.headers) => return Err(error),
        // git-lfs prints this message. It would take a 403 for a bad login, and ask for another.
        Err(error) => {
            let body = json!({"message": format!("plugmirror: {error}")});
            (StatusCode::UNPROCESSABLE_ENTITY, body, Some(error))
        }
    };
    Ok(Reply::Document(Document { status, refusal, ..Document::new(MEDIA_TYPE, body.to_string()) }))
}

async fn locate_all(call: &Call<'_>, request: &GitRequest, folder: &[&str]) -> Result<Vec<Value>> {
    let malformed = |error| Error::malformed(format!("the body is no LFS batch request: {error}"));
    let Batch { operation, objects } = json::parse(&call.body).map_err(malformed)?;
    if operation != "download" {
        let host = request.name.scope();
        let message = format!("the mirror is read-only, so push LFS files to {host} itself");
        return Err(Error::new(Code::Denied, message));
    }
    if objects.len() > MAX_OBJECTS {
        let message =
            format!("a batch may have {MAX_OBJECTS} objects; lower `lfs.transfer.batchSize`");
        return Err(Error::malformed(message));
    }
    let server = &call.mirror.repositories.lfs_server(&call.lookup, request).await?;
    let locate = |pointer: Pointer| async move {
        let Pointer { oid, size } = pointer;
        let Err(error) = Box::pin(check(call, &server.artifact(pointer))).await else {
            let href = call.urls.file(&[folder, &[&oid.to_string(), &size.to_string()]].concat());
            let actions = json!({"download": {"href": href}});
            return json!({"oid": oid, "size": size, "authenticated": true, "actions": actions});
        };
        tracing::warn!(context = call.lookup.context.name, %error, "cannot serve an LFS object");
        let code = if error.needs_credential { 401 } else { error.code.status().as_u16() };
        let error = json!({"code": code, "message": format!("plugmirror: {error}")});
        json!({"oid": oid, "size": size, "error": error})
    };
    Ok(stream::iter(objects).map(locate).buffered(MAX_CONCURRENT_OFFERS).collect().await)
}

/// git-lfs shows the reason for a refusal in a batch, but retries a failed download for long.
async fn check(call: &Call<'_>, object: &Artifact) -> Result<()> {
    let (artifacts, lookup) = (&call.mirror.artifacts, &call.lookup);
    if !call.mirror.config.offline {
        let is_held = artifacts.is_held(lookup, object).await;
        return if is_held { Ok(()) } else { call.describe(object).await.map(drop) };
    }
    for one in [object].into_iter().chain(object.source.personal.as_deref()) {
        if artifacts.is_held(lookup, one).await {
            return Ok(());
        }
    }
    Err(call.mirror.documents.not_found(object, ""))
}

pub async fn download(
    call: &Call<'_>,
    request: &GitRequest,
    oid: &str,
    size: &str,
) -> Result<Reply> {
    let pointer =
        Digest::parse(oid).zip(size.parse().ok()).map(|(oid, size)| Pointer { oid, size });
    let malformed = || Error::malformed("an LFS object is at info/lfs/objects/SHA256/SIZE");
    let server = call.mirror.repositories.lfs_server(&call.lookup, request).await?;
    let object = server.artifact(pointer.ok_or_else(malformed)?);
    let reader = call.mirror.artifacts.open(&call.lookup, &object, None).await?;
    Ok(Reply::File(reader, |_| "application/octet-stream"))
}
