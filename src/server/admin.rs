//! The admin listener: probes, metrics and the status pages. It changes nothing.

use http::{Method, Request, Response};
use hyper::body::Incoming;
use tracing::Instrument;

use super::body::Body;
use super::request_id::RequestId;
use super::site::Site;
use super::state::ServerState;
use super::{errors, pages, responses};
use crate::base::{Code, Error, Result};
use crate::ecosystems::common::Document;
use crate::mirror::Mirror;

const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

pub async fn handle(state: &ServerState, request: Request<Incoming>) -> Response<Body> {
    let (request, _) = request.into_parts();
    let respond = async { responses::uncached(document(state, &request).await?, &request).await };
    let id = RequestId::random();
    let mut response =
        respond.instrument(id.span()).await.unwrap_or_else(|error| errors::response(&error));
    id.add_to(response.headers_mut());
    response.headers_mut().remove(errors::CACHE_STATUS);
    if request.method == Method::HEAD { response.map(|_| Body::empty()) } else { response }
}

async fn document(state: &ServerState, request: &http::request::Parts) -> Result<Document> {
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return Err(Error::new(Code::MethodNotAllowed, "the admin listener is read-only"));
    }
    let site = state.site.load_full();
    match request.uri.path() {
        "/readyz" if state.draining.is_cancelled() => {
            Err(Error::new(Code::Overloaded, "the mirror is shutting down"))
        }
        "/healthz" => Ok(Document::new(PLAIN_TEXT, "ok\n")),
        "/readyz" => readiness(&site).await,
        "/metrics" => Ok(metrics(&site.mirror).await),
        "/" => Ok(pages::status(&site.mirror, request.uri.query().unwrap_or_default()).await),
        _ => Err(Error::not_found("the admin listener has /, /healthz, /readyz and /metrics")),
    }
}

/// Upstreams and the bucket are ignored, because a replica is useful without them. A replica is
/// unready while it cannot verify the links that other replicas sign, or would serve unpinned files.
async fn readiness(Site { auth, mirror, .. }: &Site) -> Result<Document> {
    if let Some(auth) = auth {
        auth.check_readiness().await?;
    }
    match mirror.store.write_problem(mirror.config.offline).await {
        Some(problem) if problem.is_grave => Err(problem.error),
        Some(problem) => Ok(Document::new(PLAIN_TEXT, format!("degraded: {}\n", problem.error))),
        None => Ok(Document::new(PLAIN_TEXT, "ok\n")),
    }
}

async fn metrics(mirror: &Mirror) -> Document {
    mirror.store.write_problem(mirror.config.offline).await;
    mirror.store.refresh_size_metric().await;
    let alarms = mirror.artifacts.alarms().standing(mirror.clock.now()).await;
    for upstream in &mirror.config.upstreams {
        let standing = alarms.iter().filter(|(name, _)| name.upstream == upstream.name).count();
        mirror.metrics.set_alarms(&upstream.name, standing);
    }
    Document::new("text/plain; version=0.0.4; charset=utf-8", mirror.metrics.render())
}
