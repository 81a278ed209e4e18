//! Handles one request: finds its context, authenticates it, and then sends a cached response or
//! else asks the route's ecosystem.

use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{Method, Request, Response};
use hyper::body::Incoming;
use tracing::Instrument;

use super::auth::PathToken;
use super::body::Body;
use super::connection::Connection;
use super::contexts::{self, ClientAccess, Contexts};
use super::delivery::Delivery;
use super::exchange::{Exchange, Resolved};
use super::locate::{self, Located};
use super::request_id::RequestId;
use super::responses::{self, PreparedResponse};
use super::site::Site;
use super::{errors, files, pages, request_body};
use crate::base::{Code, Error, Result};
use crate::ecosystems;
use crate::ecosystems::common::{
    Audience, Call, Document, Reply, Route, Urls, asks_for_json, no_route, path_token,
};
use crate::service::Freshness;
use crate::telemetry::{Outcome, Series};
use crate::upstream::{BASE, CDN_LOOP, RECHECK};

pub async fn handle(
    site: Arc<Site>,
    connection: &Arc<Connection>,
    request: Request<Incoming>,
) -> Response<Body> {
    let started = site.mirror.clock.instant();
    let (request, body) = request.into_parts();
    let mut resolved = Resolved::default();
    // Only a trusted proxy may choose the id, or a client could pass for another in the log.
    let is_proxied = locate::is_trusted(&site.mirror.config, connection.peer.ip());
    let sent = is_proxied.then(|| RequestId::from_proxy(&request.headers)).flatten();
    let id = sent.unwrap_or_else(RequestId::random);
    let exchange = Exchange { mirror: &site.mirror, connection, request: &request, id: &id };
    let handler = RequestHandler { site: &site, exchange };
    let (response, outcome) = match handler.respond(body, &mut resolved).await {
        Ok((response, outcome)) => (response, Some(outcome)),
        Err(error) => {
            exchange.audit_refusal(&resolved, &error);
            let response = errors::response(&error);
            let in_text = wants_text(&request, resolved.series.ecosystem);
            (if in_text { errors::as_text(response, &error) } else { response }, None)
        }
    };
    let metrics = &site.mirror.metrics;
    let took = site.mirror.clock.elapsed(started);
    metrics.answered(resolved.series, response.status().as_u16(), outcome, took);
    // HEAD drops the body but keeps the headers, so `Content-Length` is the same as for GET.
    let mut response =
        if request.method == Method::HEAD { response.map(|_| Body::empty()) } else { response };
    if let Some((outcome, size)) = outcome.zip(response.body().size_in_memory()) {
        metrics.served(resolved.series, outcome, size);
    }
    id.add_to(response.headers_mut());
    response
}

/// Whether a refusal must be plain text. The route may start anywhere in the path, because the
/// request may have failed before its prefix was parsed.
fn wants_text(request: &Parts, ecosystem: Option<usize>) -> bool {
    let segments: Vec<&str> = request.uri.path().split('/').take(64).collect();
    let routes = (0..segments.len())
        .filter_map(|start| ecosystems::route(&request.method, &segments[start..]));
    let mut routes =
        routes.filter(|(position, _)| ecosystem.is_none_or(|known| known == *position));
    routes.next().is_some_and(|(_, route)| route.refuses_in_text)
        && !asks_for_json(&request.headers)
}

#[derive(Clone, Copy)]
struct RequestHandler<'a> {
    site: &'a Site,
    exchange: Exchange<'a>,
}

impl RequestHandler<'_> {
    async fn respond(
        self,
        body: Incoming,
        resolved: &mut Resolved,
    ) -> Result<(Response<Body>, Outcome)> {
        let (site, Exchange { connection, request, id, .. }) = (self.site, self.exchange);
        let (path, in_path) = path_token::split(request.uri.path());
        let segments = locate::segments(&path)?;
        let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
        let config = &site.mirror.config;
        let mut located = locate::locate(config, connection, request, &segments)?;
        let found = ecosystems::route(&request.method, located.path);
        let mut route = found.map_or(Route::DOCUMENT, |(_, route)| route);
        let users_key = in_path.as_ref().filter(|_| route.takes_path_token);
        let users_context = users_key.and_then(|key| site.mirror.users_contexts.get(key));
        if let Some((key, context)) = users_key.zip(users_context.as_ref()) {
            // With the key in the base URL, file links carry it too, and this user's cached
            // responses are kept apart from all others.
            located.base += &path_token::prefix(key.reveal());
            located.context = context;
            // Time out a second before the client does, so that the client gets the reason.
            let timeout = context.request_timeout.saturating_sub(Duration::from_secs(1));
            route.time_limit = route.time_limit.max(timeout);
        }
        let ecosystem = found.map(|(position, _)| position);
        resolved.series = Series { ecosystem, is_file: route.is_file };
        resolved.context = Some(Arc::clone(located.context));
        if located.path == [contexts::ACCESS_ROUTE] && request.method == Method::GET {
            return Box::pin(self.describe_access(&located.context.name)).await;
        }
        let mut grant = None;
        if let Some(auth) = site.auth.as_ref().filter(|_| route.audience == Audience::Clients) {
            let in_path = in_path.as_ref().map(|token| PathToken {
                token,
                ecosystem: ecosystem.filter(|_| route.takes_path_token),
            });
            grant = auth.admit(self.exchange, in_path, &located, &mut resolved.who).await?;
        }
        if route.max_body_size == 0 && !matches!(request.method, Method::GET | Method::HEAD) {
            let message =
                format!("{} is not allowed here; the mirror answers GET and HEAD", request.method);
            return Err(Error::new(Code::MethodNotAllowed, message));
        }

        if located.path == [contexts::ROUTE] {
            let others = Contexts::seen_from(config, &located.context.name, grant.as_deref());
            let response = responses::uncached(Document::json(&others)?, request);
            return Ok((Box::pin(response).await?, Outcome::Hit));
        }

        let is_reusable =
            !route.is_file && route.max_body_size == 0 && !request.headers.contains_key(RECHECK);
        let query = request.uri.query().filter(|_| route.reads_query).unwrap_or_default();
        let key = is_reusable.then(|| responses::key(&located, query, resolved.who.as_deref()));
        if let Some(cached) = key.as_ref().and_then(|key| site.responses.get(key, &site.mirror)) {
            let response = cached.respond(request, Outcome::Hit, connection.spans.get()).await?;
            return Ok((response, Outcome::Hit));
        }
        let _permit = site.request_permits.try_acquire().map_err(|_| {
            let message =
                "too many requests are waiting; try again shortly, or raise `limits.connections`";
            Error::new(Code::Overloaded, message)
        })?;
        // A cached response pays neither for this large future, which is boxed, nor for the span.
        Box::pin(self.ask_ecosystem(located, route, query, key, body, resolved))
            .instrument(id.span())
            .await
    }

    async fn describe_access(self, context: &str) -> Result<(Response<Body>, Outcome)> {
        let mut access =
            ClientAccess { needs_token: self.site.auth.is_some(), instead: Vec::new() };
        if let Some(auth) = &self.site.auth {
            access.instead = auth.contexts_instead(self.exchange, context).await?;
        }
        let response = responses::uncached(Document::json(&access)?, self.exchange.request);
        Ok((response.await?, Outcome::Hit))
    }

    async fn ask_ecosystem(
        self,
        located: Located<'_>,
        route: Route,
        query: &str,
        key: Option<String>,
        body: Incoming,
        resolved: &mut Resolved,
    ) -> Result<(Response<Body>, Outcome)> {
        let site = self.site;
        let request = self.exchange.request;
        let passed = request.headers.get_all(CDN_LOOP).iter();
        let passed: Vec<&str> = passed.filter_map(|value| value.to_str().ok()).collect();
        let mut lookup =
            site.mirror.lookup(located.context, route.time_limit, &passed.join(","))?;
        if request.headers.contains_key(RECHECK) {
            lookup = lookup.with_freshness(Freshness::Recheck);
        }
        let sign = match (&site.auth, &resolved.who) {
            (Some(auth), Some(who)) => Some(auth.signer(&lookup, who).await?),
            _ => None,
        };
        let (body, _body_permit) = request_body::read(site, &request.headers, route, body).await?;
        let call = Call {
            mirror: &site.mirror,
            lookup,
            urls: Urls { base: located.base, sign },
            method: &request.method,
            query,
            headers: &request.headers,
            body,
        };
        let ecosystem =
            resolved.series.ecosystem.and_then(|position| ecosystems::ALL.get(position));
        let reply = match ecosystem {
            Some(ecosystem) => match ecosystems::answer(ecosystem, &call, located.path).await {
                Err(_) if site.mirror.artifacts.pins().recheck(&call.lookup).await => {
                    ecosystems::answer(ecosystem, &call, located.path).await
                }
                reply => reply,
            },
            None if located.path.is_empty() => Ok(Reply::Document(pages::setup(&call).await)),
            None => {
                let path = self.exchange.loggable_path();
                let hint = "the page at / shows how to set up each client";
                Err(no_route(&[path.trim_start_matches('/')], hint))
            }
        };
        resolved.subject = call.lookup.trace.subject();
        let outcome = call.lookup.trace.outcome();
        match reply? {
            Reply::File(reader, media_type) => {
                files::respond(self.exchange, reader, media_type, outcome, resolved).await
            }
            Reply::Stream { media_type, size, chunks } => {
                let delivery = Delivery::new(self.exchange, resolved, None, outcome, size);
                Ok((files::stream(media_type, chunks, delivery), outcome))
            }
            Reply::Document(mut document) => {
                if site.mirror.config.public_url.is_some() {
                    document.headers.extend(call.urls.base.parse().map(|base| (BASE, base)));
                }
                let refusal = document.refusal.take();
                if let Some(refusal) = &refusal {
                    self.exchange.audit_refusal(resolved, refusal);
                }
                let validity = call.lookup.validity(site.mirror.config.cache.ttl);
                let prepared =
                    PreparedResponse::new(document, validity, site.auth.is_some()).await?;
                let response = prepared.respond(request, outcome, None).await?;
                if let Some(key) = key.filter(|_| refusal.is_none()) {
                    site.responses.insert(key, prepared, &site.mirror);
                }
                Ok((response, outcome))
            }
        }
    }
}
