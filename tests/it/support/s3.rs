//! An S3 server in this process, which can be made to fail, or to behave as GCS does.

#![expect(clippy::disallowed_methods, reason = "a bucket limits its writes in real time")]

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::service::Service;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use plugmirror::Clock;
use tokio::net::TcpListener;
use tokio::sync::{Notify, watch};

use super::memory_bucket::MemoryBucket;
use super::origin::Gate;
use super::soon;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Fault {
    #[default]
    None,
    HangsUp,
    /// Until the fault is changed, and then the bucket hangs up.
    NeverAnswers,
    RefusesParts,
}

/// Given a request's method and URI, says whether to refuse it.
pub type Picks = fn(&str, &str) -> bool;

#[derive(Default)]
struct State {
    refusal: Option<(Picks, u16, &'static str)>,
    fault: Fault,
    fault_ended: Gate,
    hold: Option<Hold>,
    requests: Vec<String>,
    was_asked: Arc<Notify>,
    keys: HashMap<String, String>,
    /// A file stops after this many bytes until the gate opens, and then perhaps breaks off.
    pause: Option<(usize, Gate, bool)>,
    /// For GCS: when each object was last written.
    writes: HashMap<String, Instant>,
}

/// Keeps requests from taking effect. See [`S3::hold`].
#[derive(Clone)]
pub struct Hold {
    picks: Picks,
    passes: usize,
    held: watch::Sender<usize>,
    released: Gate,
}

impl Hold {
    /// Waits until a request is being held.
    pub async fn reached(&self) {
        self.reached_by(1).await;
    }

    async fn reached_by(&self, requests: usize) {
        let mut held = self.held.subscribe();
        soon("the bucket holds a request", held.wait_for(|held| *held >= requests)).await.unwrap();
    }

    pub fn release(&self) {
        self.released.cancel();
    }
}

struct Keys(Arc<Mutex<State>>);

#[async_trait::async_trait]
impl s3s::auth::S3Auth for Keys {
    async fn get_secret_key(&self, id: &str) -> s3s::S3Result<s3s::auth::SecretKey> {
        let secret = self.0.lock().keys.get(id).cloned();
        secret.map(Into::into).ok_or_else(|| s3s::s3_error!(InvalidAccessKeyId))
    }
}

/// GCS's XML API is S3's, but for how it words conditions, and its one write a second to an object.
/// Returns whether the request is over that limit.
fn is_throttled_by_gcs<Body>(request: &mut http::Request<Body>, state: &Mutex<State>) -> bool {
    request.headers_mut().remove("authorization");
    let headers = request.headers_mut();
    match headers.remove("x-goog-if-generation-match") {
        Some(none) if none == "0" => headers.insert("if-none-match", "*".parse().unwrap()),
        Some(generation) => {
            let etag = format!("\"{}\"", generation.to_str().unwrap().trim_matches('"'));
            headers.insert("if-match", etag.parse().unwrap())
        }
        None => None,
    };
    if request.method() != "PUT" || request.uri().query().is_some() {
        return false;
    }
    let (writes, path) = (&mut state.lock().writes, request.uri().path());
    let is_too_soon = writes.get(path).is_some_and(|last| last.elapsed().as_secs() < 1);
    if !is_too_soon {
        writes.insert(path.to_owned(), Instant::now());
    }
    is_too_soon
}

async fn paused(
    answer: s3s::HttpResponse,
    (at, gate, cuts): (usize, Gate, bool),
) -> s3s::HttpResponse {
    let (head, body) = answer.into_parts();
    let mut start = BodyExt::collect(body).await.unwrap().to_bytes();
    let rest = start.split_off(at.min(start.len()));
    let rest = async move {
        gate.cancelled().await;
        if cuts { Err(std::io::Error::other("cut by the script")) } else { Ok(Frame::data(rest)) }
    };
    let frames = stream::iter([Ok(Frame::data(start))]).chain(stream::once(rest));
    http::Response::from_parts(head, s3s::Body::http_body_unsync(StreamBody::new(frames)))
}

#[derive(Clone)]
pub struct S3 {
    pub endpoint: String,
    is_gcs: bool,
    root: Arc<tempfile::TempDir>,
    /// Takes the place of the folder at `root`.
    memory: Option<Arc<MemoryBucket>>,
    state: Arc<Mutex<State>>,
}

pub const ACCESS_KEY: &str = "test-key-id";
pub const SECRET_KEY: &str = "test-secret-key";

fn refusal(status: u16, code: &str) -> s3s::HttpResponse {
    let body = s3s::Body::from(match code {
        "" => "<html>A load balancer's page</html>".to_owned(),
        _ => format!("<Error><Code>{code}</Code></Error>"),
    });
    http::Response::builder().status(status).body(body).unwrap()
}

impl S3 {
    pub async fn start() -> S3 {
        S3::listen(false, None).await
    }

    pub async fn as_gcs() -> S3 {
        S3::listen(true, None).await
    }

    /// A bucket that accepts any key, and can fail for each key in a different way.
    pub async fn in_memory(clock: &Clock) -> S3 {
        S3::listen(false, Some(Arc::new(MemoryBucket::new(clock)))).await
    }

    pub fn memory(&self) -> &MemoryBucket {
        self.memory.as_ref().unwrap()
    }

    async fn listen(is_gcs: bool, memory: Option<Arc<MemoryBucket>>) -> S3 {
        let state = Arc::<Mutex<State>>::default();
        state.lock().keys.insert(ACCESS_KEY.to_owned(), SECRET_KEY.to_owned());
        let root = Arc::new(tempfile::tempdir().unwrap());
        std::fs::create_dir(root.path().join("bucket")).unwrap();
        let mut service =
            s3s::service::S3ServiceBuilder::new(s3s_fs::FileSystem::new(root.path()).unwrap());
        if !is_gcs {
            service.set_auth(Keys(Arc::clone(&state)));
        }
        let (service, listener) =
            (service.build(), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let s3 = S3 {
            endpoint: format!("http://{}", listener.local_addr().unwrap()),
            is_gcs,
            root,
            memory: memory.clone(),
            state,
        };
        // s3s-fs checks and writes in two steps. Taking turns makes that atomic, as it is on S3.
        let (state, turn) = (Arc::clone(&s3.state), Arc::new(tokio::sync::Mutex::new(())));
        let answer = move |mut request: http::Request<hyper::body::Incoming>| {
            let (service, state, turn) = (service.clone(), Arc::clone(&state), Arc::clone(&turn));
            let memory = memory.clone();
            async move {
                let line = format!("{} {}", request.method(), request.uri());
                state.lock().requests.push(line.clone());
                state.lock().was_asked.notify_waiters();
                let fault = state.lock().fault;
                let fault_ended = state.lock().fault_ended.clone();
                match fault {
                    Fault::NeverAnswers => {
                        fault_ended.cancelled().await;
                        return Err("scripted");
                    }
                    Fault::HangsUp => return Err("scripted"),
                    Fault::RefusesParts if line.contains("partNumber=2") => return Err("scripted"),
                    _ => {}
                }
                let (method, uri) = (request.method().as_str(), request.uri().to_string());
                let key = percent_encoding::percent_decode_str(request.uri().path()).count();
                let scripted = state.lock().refusal.filter(|(picks, ..)| picks(method, &uri));
                if let Some((_, status, code)) = scripted {
                    return Ok(refusal(status, code));
                } else if key > "/bucket/".len() + 1024 {
                    return Ok(refusal(400, "KeyTooLongError"));
                }
                if is_gcs && is_throttled_by_gcs(&mut request, &state) {
                    return Ok(refusal(429, "SlowDown"));
                }
                let hold = state
                    .lock()
                    .hold
                    .as_mut()
                    .filter(|hold| (hold.picks)(request.method().as_str(), &uri))
                    .and_then(|hold| {
                        let is_held = hold.passes == 0;
                        hold.passes = hold.passes.saturating_sub(1);
                        is_held.then(|| hold.clone())
                    });
                if let Some(hold) = hold {
                    hold.held.send_modify(|held| *held += 1);
                    hold.released.cancelled().await;
                }
                if let Some(memory) = memory {
                    let (head, body) = request.into_parts();
                    let body = body.collect().await.map_err(|_| "cut short")?.to_bytes();
                    let answer = memory.answer(&http::Request::from_parts(head, body));
                    return Ok(answer.ok_or("scripted")?.map(s3s::Body::from));
                }
                let _turn = turn.lock().await;
                let mut answer =
                    Service::call(&service, request).await.map_err(|_| "s3s failed")?;
                // GCS names a version by its generation, for which the ETag stands in.
                if let Some(etag) = answer.headers().get("etag").filter(|_| is_gcs).cloned() {
                    answer.headers_mut().insert("x-goog-generation", etag);
                }
                let is_file = line.starts_with("GET") && line.contains("/files/");
                let pause = state.lock().pause.take_if(|_| is_file);
                Ok(match pause {
                    Some(pause) => paused(answer, pause).await,
                    None => answer,
                })
            }
        };
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).ok();
                let http = hyper::server::conn::http1::Builder::new();
                tokio::spawn(http.serve_connection(
                    TokioIo::new(stream),
                    hyper::service::service_fn(answer.clone()),
                ));
            }
        });
        s3
    }

    /// The `store` block. `more` is further keys of it.
    pub fn config(&self, more: &str) -> String {
        if self.is_gcs {
            let key = serde_json::json!({"gcs_base_url": self.endpoint, "disable_oauth": true, "client_email": "", "private_key": "", "private_key_id": ""});
            let options = format!("service_account_key: '{key}', allow_http: 'true'");
            return format!(
                "store: {{url: 'gs://bucket/mirror', options: {{{options}}}, {more}}}\n"
            );
        }
        let options = format!(
            "endpoint: '{}', region: test, access_key_id: {ACCESS_KEY}, secret_access_key: {SECRET_KEY}",
            self.endpoint
        );
        format!("store: {{url: 's3://bucket/mirror', options: {{{options}}}, {more}}}\n")
    }

    /// For GCS: lets every object be written again at once, as if a second had passed.
    pub fn end_write_limits(&self) {
        self.state.lock().writes.clear();
    }

    pub fn add_key(&self, id: &str, secret: &str) {
        self.state.lock().keys.insert(id.to_owned(), secret.to_owned());
    }

    pub fn remove_key(&self, id: &str) {
        self.state.lock().keys.remove(id);
    }

    /// Stops the next file that is read after `at` bytes, until `gate` opens. With `cuts` it then breaks off.
    pub fn pause_files(&self, at: usize, gate: Gate, cuts: bool) {
        self.state.lock().pause = Some((at, gate, cuts));
    }

    /// Also ends any refusal.
    pub fn fail(&self, fault: Fault) {
        let mut state = self.state.lock();
        (state.fault, state.refusal, state.hold) = (fault, None, None);
        std::mem::take(&mut state.fault_ended).cancel();
    }

    /// Lets `passes` of the requests that `picks` chooses through, and holds the rest until they are
    /// released. After [`S3::fail`] no further request is held.
    pub fn hold(&self, passes: usize, picks: Picks) -> Hold {
        let hold = Hold { picks, passes, held: watch::Sender::new(0), released: Gate::new() };
        self.state.lock().hold.insert(hold).clone()
    }

    /// Waits for a request whose `METHOD URI` is chosen by `picks`, and takes the requests so far.
    pub async fn wait_for(&self, picks: impl Fn(&str) -> bool) -> Vec<String> {
        let was_asked = Arc::clone(&self.state.lock().was_asked);
        loop {
            let next = was_asked.notified();
            if self.state.lock().requests.iter().any(|line| picks(line)) {
                return self.take_requests();
            }
            soon("the bucket is asked", next).await;
        }
    }

    /// Advances `clock` by `seconds` while `waiters` replicas poll a lease. One jump would time out
    /// their reads, so each second passes between two reads of each replica.
    pub async fn pass_time_for_waiters(&self, clock: &Clock, waiters: usize, seconds: u64) {
        let lease_read: Picks = |method, uri| method == "GET" && uri.contains("/leases/");
        for _ in 0..seconds {
            let hold = self.hold(0, lease_read);
            hold.reached_by(waiters).await;
            clock.advance(Duration::from_secs(1));
            hold.release();
        }
    }

    /// Runs `work` beside a bucket that [never answers](Fault::NeverAnswers). Each request advances
    /// `clock` just as far as a mirror waits: a read until it starts a probe, and a probe to its end.
    pub async fn timing_out<T>(&self, clock: &Clock, work: impl Future<Output = T>) -> T {
        let time_out = async {
            while self.state.lock().fault == Fault::NeverAnswers {
                let requests = self.wait_for(|_| true).await;
                let is_probe = requests.iter().any(|line| line.ends_with("/format.json"));
                clock.advance(Duration::from_millis(if is_probe { 1500 } else { 400 }));
            }
            std::future::pending().await
        };
        self.take_requests();
        tokio::select! {
            outcome = work => outcome,
            outcome = time_out => outcome,
        }
    }

    /// Answers the requests that `picks` chooses with this status and S3 error code.
    pub fn refuse(&self, status: u16, code: &'static str, picks: Picks) {
        self.state.lock().refusal = Some((picks, status, code));
    }

    /// `METHOD URI` of each request since the last call.
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.state.lock().requests)
    }

    /// Puts an object outside the mirror's prefix, and returns its URL.
    pub fn put(&self, key: &str, content: &[u8]) -> String {
        super::write(self.root.path().join("bucket").join(key), content);
        format!("{}/bucket/{key}", self.endpoint)
    }

    pub fn stored(&self, area: &str) -> Vec<PathBuf> {
        if let Some(memory) = &self.memory {
            let paths: Vec<_> =
                memory.contents().objects.keys().map(|key| format!("/{key}")).collect();
            let own = paths.into_iter().filter(|path| path.starts_with(&format!("/{area}/")));
            return own.map(PathBuf::from).collect();
        }
        super::files_under(&self.root.path().join("bucket/mirror").join(area))
    }
}
