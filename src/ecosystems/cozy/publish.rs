//! Forwards publishing requests to the context's `publish` upstream, with the publisher's token.

use std::sync::Arc;

use http::{HeaderValue, Method, header};

use super::slug::{ECOSYSTEM_NAME, name};
use super::{apps, channel, upstream};
use crate::base::json::{self, Object};
use crate::base::{Code, Error, Result};
use crate::documents::Page;
use crate::ecosystems::common::{Call, Document, Reply};
use crate::service::{Name, Package};
use crate::upstream::Request;

pub fn is_route(method: &Method, path: &[&str]) -> bool {
    matches!(
        (method.as_str(), path),
        ("POST", [] | [_])
            | ("PATCH", [_])
            | (
                "PUT",
                ["maintenance", _, "activate" | "deactivate"] | ["pending", _, _, "approval"]
            )
            | ("GET" | "HEAD", ["pending"] | ["pending", _, _])
            | ("DELETE", ["pending", _, _])
    )
}

/// Forwards the request. A successful write expires the cached lists and the affected app.
pub async fn forward(call: &Call<'_>, whole_space: &Name, path: &[&str]) -> Result<Reply> {
    let Call { mirror, lookup, .. } = call;
    let space = whole_space.scope.as_deref();
    let context = &lookup.context.name;
    let upstreams = lookup.context.upstreams(ECOSYSTEM_NAME);
    let Some(upstream) = upstreams.iter().find(|upstream| upstream.publish) else {
        let message = format!(
            "the context `{context}` has no Cozy upstream with `publish: true`, so there is nowhere to publish to"
        );
        return Err(Error::new(Code::MethodNotAllowed, message));
    };
    if mirror.config.offline {
        let message = "the mirror is offline, so it cannot publish";
        return Err(Error::new(Code::MethodNotAllowed, message));
    }
    let affected_app = match *path {
        ["pending"] if call.method.is_safe() => None,
        ["pending", slug, version, ..] => {
            channel::requested(version).and(name(space, slug)).map(Some)?
        }
        ["maintenance", slug, _] | [slug] => Some(name(space, slug)?),
        _ => json::parse::<Object>(&call.body)
            .ok()
            .and_then(|body| name(space, json::string(&body, "slug")?).ok()),
    };
    // Only `Authorization: Token …` is forwarded. Any other scheme would be the client's credential
    // for the mirror, which must not reach upstream.
    let has_token_scheme = |value: &&HeaderValue| {
        value.as_bytes().get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"Token "))
    };
    let token = call.headers.get(header::AUTHORIZATION).filter(has_token_scheme);
    let mut token = token.cloned().ok_or_else(|| {
        let message = "publishing needs the registry's own token, as `Authorization: Token …`";
        Error::new(Code::Unauthenticated, message)
    })?;
    token.set_sensitive(true);

    let source = Package { name: whole_space.clone(), upstream: Arc::clone(upstream) };
    let mut request = upstream::request(&source, path);
    request.link = url::form_urlencoded::parse(call.query.as_bytes())
        .fold(request.link, |link, (name, value)| link.with_query(&name, &value));
    request.headers.insert(header::AUTHORIZATION, token);
    let content_type = call.headers.get(header::CONTENT_TYPE).cloned();
    request.headers.extend(content_type.map(|value| (header::CONTENT_TYPE, value)));
    let method = if call.method == Method::HEAD { Method::GET } else { call.method.clone() };
    let request = Request { method, body: call.body.clone(), ..request };
    let page = mirror.documents.forward(lookup, upstream, request).await?;
    if page.status.is_redirection() {
        return Err(Error::upstream(format!(
            "{} redirects the request, and a token is not sent on; give the upstream its final URL",
            page.link
        )));
    }

    let status = page.status;
    let mut body = page.body.clone();
    let is_json = page.header(header::CONTENT_TYPE).is_some_and(|kind| kind.contains("json"));
    if page.status.is_success() && !call.method.is_safe() {
        mirror.documents.expire(&source).await?;
        if let Some(name) = affected_app {
            body = with_mirror_url(call, &name, page).await.unwrap_or(body);
            mirror.documents.expire(&Package { name, ..source }).await?;
        }
    }
    let document =
        Document::new(if is_json { "application/json" } else { "text/plain; charset=utf-8" }, body);
    // This response must not be cached.
    lookup.trace.expire_at(lookup.now());
    Ok(Reply::Document(Document { status, ..document }))
}

/// Upstream's response about a published version, with `url` pointing at the mirror. That URL is
/// not signed, because permission to publish is not permission to download from the mirror.
async fn with_mirror_url(call: &Call<'_>, name: &Name, page: Page) -> Option<bytes::Bytes> {
    let slug = name.path.clone();
    let offer = page.parse(move |response, link| upstream::parse_version(response, link, &slug));
    let offer = offer.await.ok()?;
    let url =
        call.urls.api(&apps::tarball_path(name, &upstream::version_of(&offer), &offer.filename));
    let edited = offer.details.edit(|version| drop(version.insert("url".to_owned(), url.into())));
    Some(edited.text().to_owned().into())
}
