//! An HTTP server that plays a script, and remembers what it was asked.

#![expect(
    clippy::disallowed_methods,
    reason = "an origin imitates a network, which is slow in real time"
)]

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use http::{HeaderMap, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::pki::Authority;
use super::soon;

/// Holds something back until a test calls `cancel`.
pub type Gate = CancellationToken;

#[derive(Clone, Default)]
pub struct Script {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Bytes,
    /// Before the headers.
    pub hold: Option<Gate>,
    /// After this many bytes of the body.
    pub pause: Option<(usize, Gate)>,
    pub cut_after: Option<usize>,
    pub bytes_per_second: Option<u64>,
    pub ignores_range: bool,
    pub is_chunked: bool,
}

impl Script {
    pub fn status(status: u16) -> Script {
        Script { status, ..Script::default() }
    }

    pub fn bytes(body: impl Into<Bytes>) -> Script {
        Script { body: body.into(), ..Script::status(200) }
    }

    pub fn json(value: &serde_json::Value) -> Script {
        Script::bytes(value.to_string()).header("content-type", "application/json")
    }

    /// A 404 as a registry words it.
    pub fn not_found() -> Script {
        Script { status: 404, ..Script::json(&serde_json::json!({"error": "not found"})) }
    }

    /// The 404s of things that stand in front of a registry.
    pub fn ingress_404s() -> [Script; 4] {
        let gateway = serde_json::json!({"message": "no Route matched with those values"});
        [
            Script::html(404),
            Script::bytes("default backend - 404"),
            Script::json(&gateway),
            Script::status(404),
        ]
        .map(|script| Script { status: 404, ..script })
    }

    pub fn html(status: u16) -> Script {
        Script { status, ..Script::bytes("<html>Sorry</html>") }.header("content-type", "text/html")
    }

    pub fn redirect(url: &str) -> Script {
        Script::status(302).header("location", url)
    }

    pub fn silence() -> Script {
        Script { hold: Some(Gate::new()), ..Script::status(200) }
    }

    pub fn header(mut self, name: &str, value: &str) -> Script {
        self.headers.retain(|(known, _)| known != name);
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }
}

#[derive(Clone, Debug)]
pub struct Asked {
    pub method: String,
    pub path: String,
    pub query: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Asked {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        url::form_urlencoded::parse(self.query.as_bytes())
            .find(|(key, _)| key == name)
            .map(|(_, value)| value.into_owned())
    }
}

type Handler = Arc<dyn Fn(&Asked) -> Option<Script> + Send + Sync>;

#[derive(Default)]
struct State {
    outage: Option<Script>,
    delay: Option<Duration>,
    once: HashMap<String, VecDeque<Script>>,
    handlers: Vec<Handler>,
    routes: HashMap<String, Script>,
    asked: Vec<Asked>,
    connections: usize,
    was_asked: Arc<Notify>,
}

#[derive(Clone)]
pub struct Origin {
    pub url: String,
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
    stopped: CancellationToken,
    _stop_on_drop: Arc<DropGuard>,
}

impl Origin {
    pub async fn start() -> Origin {
        Origin::listen(None).await
    }

    pub async fn listen(authority: Option<&Authority>) -> Origin {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, tls) = (listener.local_addr().unwrap(), authority.map(Authority::acceptor));
        let (state, stopped, dropped) =
            (Arc::<Mutex<State>>::default(), CancellationToken::new(), CancellationToken::new());
        let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
        let origin = Origin {
            url,
            address,
            state: Arc::clone(&state),
            stopped: stopped.clone(),
            _stop_on_drop: Arc::new(dropped.clone().drop_guard()),
        };
        // A stopped origin keeps its port and hangs up at once, so that no other test can get the port.
        tokio::spawn(dropped.clone().run_until_cancelled_owned(async move {
            while let Ok((stream, _)) = listener.accept().await {
                state.lock().connections += 1;
                stream.set_nodelay(true).ok();
                let (state, tls) = (Arc::clone(&state), tls.clone());
                let serve = async move {
                    let service = hyper::service::service_fn(move |request| {
                        answer(Arc::clone(&state), request)
                    });
                    let http = hyper::server::conn::http1::Builder::new();
                    match tls {
                        Some(tls) => http
                            .serve_connection(TokioIo::new(tls.accept(stream).await.ok()?), service)
                            .await
                            .ok(),
                        None => http.serve_connection(TokioIo::new(stream), service).await.ok(),
                    }
                };
                tokio::spawn(
                    dropped.clone().run_until_cancelled_owned(
                        stopped.clone().run_until_cancelled_owned(serve),
                    ),
                );
            }
        }));
        origin
    }

    pub fn stop(&self) {
        self.stopped.cancel();
    }

    pub fn set(&self, path: &str, script: Script) {
        self.state.lock().routes.insert(path.to_owned(), script);
    }

    #[track_caller]
    pub fn script(&self, path: &str) -> Script {
        self.state
            .lock()
            .routes
            .get(path)
            .unwrap_or_else(|| panic!("the origin has no {path}"))
            .clone()
    }

    pub fn paths(&self) -> Vec<String> {
        self.state.lock().routes.keys().cloned().collect()
    }

    pub fn edit(&self, path: &str, change: impl FnOnce(&mut Script)) {
        let mut script = self.script(path);
        change(&mut script);
        self.set(path, script);
    }

    pub fn edit_json(&self, path: &str, change: impl FnOnce(&mut serde_json::Value)) {
        self.edit(path, |script| {
            let mut value = serde_json::from_slice(&script.body).unwrap();
            change(&mut value);
            script.body = value.to_string().into();
        });
    }

    pub fn remove_under(&self, prefix: &str) {
        self.state.lock().routes.retain(|path, _| !path.starts_with(prefix));
    }

    /// Plays before whatever `path` would otherwise answer.
    pub fn once(&self, path: &str, script: Script) {
        self.state.lock().once.entry(path.to_owned()).or_default().push_back(script);
    }

    /// Asked before the routes, the latest first.
    pub fn handle(&self, handler: impl Fn(&Asked) -> Option<Script> + Send + Sync + 'static) {
        self.state.lock().handlers.insert(0, Arc::new(handler));
    }

    pub fn require(&self, header: &'static str, value: &str) {
        let value = value.to_owned();
        self.handle(move |asked| {
            (asked.header(header) != Some(&value)).then(|| Script::status(401))
        });
    }

    /// Every path answers this, until it is called with `None`.
    pub fn outage(&self, script: Option<Script>) {
        self.state.lock().outage = script;
    }

    /// Makes every answer this much later, as from far away.
    pub fn delay(&self, delay: Duration) {
        self.state.lock().delay = Some(delay);
    }

    /// What this origin would answer. It counts as a request to it.
    pub fn script_for(&self, asked: &Asked) -> Script {
        choose(&self.state, asked)
    }

    pub fn asked(&self) -> Vec<Asked> {
        self.state.lock().asked.clone()
    }

    pub fn asked_for(&self, path: &str) -> Vec<Asked> {
        self.asked().into_iter().filter(|asked| asked.path == path).collect()
    }

    pub fn hits(&self, path: &str) -> usize {
        self.asked_for(path).len()
    }

    /// Waits until `count` requests that `picks` chooses have come.
    pub async fn wait_for(&self, count: usize, picks: impl Fn(&Asked) -> bool) {
        let was_asked = Arc::clone(&self.state.lock().was_asked);
        loop {
            let next = was_asked.notified();
            if self.asked().into_iter().filter(&picks).count() >= count {
                return;
            }
            soon("the origin is asked", next).await;
        }
    }

    /// Waits until `path` has been asked for.
    pub async fn wait_for_hit(&self, path: &str) {
        self.wait_for(1, |asked| asked.path == path).await;
    }

    pub fn connections(&self) -> usize {
        self.state.lock().connections
    }

    pub fn forget_requests(&self) {
        let mut state = self.state.lock();
        (state.asked, state.connections) = (Vec::new(), 0);
    }
}

fn choose(state: &Mutex<State>, asked: &Asked) -> Script {
    let (scripted, handlers, route) = {
        let mut state = state.lock();
        state.asked.push(asked.clone());
        state.was_asked.notify_waiters();
        let scripted =
            state.outage.clone().or_else(|| state.once.get_mut(&asked.path)?.pop_front());
        (scripted, state.handlers.clone(), state.routes.get(&asked.path).cloned())
    };
    scripted
        .or_else(|| handlers.iter().find_map(|handler| handler(asked)))
        .or(route)
        .unwrap_or_else(Script::not_found)
}

async fn answer(
    state: Arc<Mutex<State>>,
    request: http::Request<Incoming>,
) -> io::Result<Response<UnsyncBoxBody<Bytes, io::Error>>> {
    let (request, body) = request.into_parts();
    let asked = Asked {
        method: request.method.to_string(),
        path: request.uri.path().to_owned(),
        query: request.uri.query().unwrap_or_default().to_owned(),
        headers: request.headers,
        body: body.collect().await.map_err(io::Error::other)?.to_bytes(),
    };
    let mut script = choose(&state, &asked);
    let delay = state.lock().delay;
    if let Some(delay) = delay {
        tokio::time::sleep(delay).await;
    }
    if let Some(gate) = &script.hold {
        gate.cancelled().await;
    }
    let etag =
        script.headers.iter().find(|(name, _)| name == "etag").map(|(_, value)| value.as_str());
    if etag.is_some() && asked.header("if-none-match") == etag {
        script = Script::status(304);
    }
    let from = asked
        .header("range")
        .and_then(|range| range.strip_prefix("bytes=")?.strip_suffix('-')?.parse::<usize>().ok());
    if let Some(from) = from
        .filter(|&from| script.status == 200 && !script.ignores_range && from < script.body.len())
    {
        let size = script.body.len();
        script = Script { status: 206, body: script.body.slice(from..), ..script }
            .header("content-range", &format!("bytes {from}-{}/{size}", size - 1));
    }
    let mut response = Response::builder().status(script.status);
    for (name, value) in &script.headers {
        response = response.header(name, value.as_bytes());
    }
    if !script.is_chunked && !matches!(script.status, 204 | 304) {
        response = response.header("content-length", script.body.len());
    }
    let chunks =
        stream::try_unfold((script, 0, Instant::now()), |(script, sent, started)| async move {
            if let Some((_, gate)) = script.pause.as_ref().filter(|(at, _)| *at == sent) {
                gate.cancelled().await;
            }
            if script.cut_after == Some(sent) {
                // Time for what was sent to leave the server's buffer.
                tokio::time::sleep(Duration::from_millis(50)).await;
                return Err(io::Error::other("cut by the script"));
            }
            if let Some(rate) = script.bytes_per_second {
                tokio::time::sleep_until(
                    started + Duration::from_secs_f64(sent as f64 / rate as f64),
                )
                .await;
            }
            let stops = [
                script.cut_after,
                script.pause.as_ref().map(|(at, _)| *at),
                Some(script.body.len()),
                Some(sent + (256 << 10)),
            ];
            let end = stops
                .into_iter()
                .flatten()
                .filter(|&stop| stop > sent)
                .min()
                .filter(|_| sent < script.body.len());
            Ok(end.map(|end| (Frame::data(script.body.slice(sent..end)), (script, end, started))))
        });
    response.body(StreamBody::new(chunks).boxed_unsync()).map_err(io::Error::other)
}
