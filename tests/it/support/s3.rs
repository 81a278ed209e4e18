//! An S3 server in this process, which can be made to fail.

use std::path::PathBuf;
use std::sync::Arc;

use hyper::service::Service;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpListener;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Fault {
    #[default]
    None,
    HangsUp,
    NeverAnswers,
    RefusesParts,
    /// Until the fault is changed.
    DelaysDeletes,
}

/// Given a request's method and URI, says whether to refuse it.
pub type Picks = fn(&str, &str) -> bool;

#[derive(Default)]
struct State {
    refusal: Option<(Picks, u16, &'static str)>,
    fault: Fault,
    requests: Vec<String>,
}

pub struct S3 {
    pub endpoint: String,
    root: tempfile::TempDir,
    state: Arc<Mutex<State>>,
}

pub const ACCESS_KEY: &str = "test-key-id";
pub const SECRET_KEY: &str = "test-secret-key";

fn refusal(status: u16, code: &str) -> s3s::HttpResponse {
    let body = s3s::Body::from(format!("<Error><Code>{code}</Code></Error>"));
    http::Response::builder().status(status).body(body).unwrap()
}

impl S3 {
    pub async fn start() -> S3 {
        let root = tempfile::tempdir().unwrap();
        std::fs::create_dir(root.path().join("bucket")).unwrap();
        let mut service =
            s3s::service::S3ServiceBuilder::new(s3s_fs::FileSystem::new(root.path()).unwrap());
        service.set_auth(s3s::auth::SimpleAuth::from_single(ACCESS_KEY, SECRET_KEY));
        let (service, listener) =
            (service.build(), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let s3 = S3 {
            endpoint: format!("http://{}", listener.local_addr().unwrap()),
            root,
            state: Arc::default(),
        };
        // s3s-fs checks and writes in two steps. Taking turns makes that atomic, as it is on S3.
        let (state, turn) = (Arc::clone(&s3.state), Arc::new(tokio::sync::Mutex::new(())));
        let answer = move |request: http::Request<hyper::body::Incoming>| {
            let (service, state, turn) = (service.clone(), Arc::clone(&state), Arc::clone(&turn));
            async move {
                let line = format!("{} {}", request.method(), request.uri());
                state.lock().requests.push(line.clone());
                let fault = state.lock().fault;
                match fault {
                    Fault::NeverAnswers => std::future::pending().await,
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
                while line.to_lowercase().contains("delete")
                    && state.lock().fault == Fault::DelaysDeletes
                {
                    tokio::time::sleep(std::time::Duration::from_millis(10)).await;
                }
                let _turn = turn.lock().await;
                Service::call(&service, request).await.map_err(|_| "s3s failed")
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
        let options = format!(
            "endpoint: '{}', region: test, access_key_id: {ACCESS_KEY}, secret_access_key: {SECRET_KEY}",
            self.endpoint
        );
        format!("store: {{url: 's3://bucket/mirror', options: {{{options}}}, {more}}}\n")
    }

    /// Also ends any refusal.
    pub fn fail(&self, fault: Fault) {
        let mut state = self.state.lock();
        (state.fault, state.refusal) = (fault, None);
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
        super::files_under(&self.root.path().join("bucket/mirror").join(area))
    }
}
