//! Sends one request: follows redirects by hand, guarding and authenticating each hop.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method, StatusCode, header};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore, SemaphorePermit};
use url::Url;

use super::guard::{self, Class, Reach, Refused};
use super::pace::Paces;
use super::request::Request;
use super::transport::Transport;
use super::{Body, Health, Permits, Response};
use crate::base::{Clock, Code, Error, Link, Result, Secret, Time, causes, sources};
use crate::config::{Config, Credential, MAX_PERSONAL_UPSTREAMS, Upstream};
use crate::telemetry::Metrics;

/// The `concurrency` of an upstream that only a user's set-up names.
const USERS_CONCURRENCY: usize = 16;
const MAX_REDIRECTS: usize = 10;
const MAX_LARGE_DOCUMENTS: usize = 2;
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// The time allowed for a git repository and all its submodules together.
pub const CLONE_TIMEOUT: Duration = Duration::from_secs(600);
/// A parent that builds a module sends nothing until the clone is done.
const PARENT_TIMEOUT: Duration = CLONE_TIMEOUT;
/// The longest wait for a rate limit that a server's clients are made to sit through.
const MAX_RATE_LIMIT_WAIT: Duration = Duration::from_secs(1);
/// The same for a command, which has no older copy to serve and no client that could retry.
const MAX_COMMAND_RATE_LIMIT_WAIT: Duration = Duration::from_secs(20);

/// An OAuth2 access token.
pub struct Token {
    pub(super) value: Secret,
    pub(super) renew_at: Time,
}

pub(super) struct UpstreamState {
    health: Mutex<Health>,
    paces: Mutex<Paces>,
    document_slots: Arc<Semaphore>,
    large_document_slots: Arc<Semaphore>,
    write_slots: Arc<Semaphore>,
    download_slots: Semaphore,
    is_private: OnceCell<bool>,
    pub(super) token: tokio::sync::Mutex<Option<Token>>,
}

pub struct Client {
    pub(super) transport: Transport,
    states: Vec<UpstreamState>,
    /// Kept apart, since the user's set-up may reach an upstream that the mirror cannot, or the
    /// reverse.
    personal_states: Vec<UpstreamState>,
    offline: bool,
    /// For the S3 hosts that an upstream's `auth_hosts` name.
    pub(super) s3_keys: Option<super::s3::Keys>,
    /// How long an upstream counts as down after a failure, so that clients do not wait for it.
    pub cooldown: Duration,
    max_rate_limit_wait: Duration,
    pub(super) clock: Clock,
    metrics: Arc<Metrics>,
}

impl Client {
    pub fn new(config: &Config, clock: Clock, metrics: Arc<Metrics>) -> Client {
        let state = |concurrency: usize| UpstreamState {
            health: Mutex::default(),
            paces: Mutex::default(),
            document_slots: Arc::new(Semaphore::new(concurrency)),
            large_document_slots: Arc::new(Semaphore::new(MAX_LARGE_DOCUMENTS)),
            write_slots: Arc::new(Semaphore::new(concurrency)),
            download_slots: Semaphore::new(concurrency),
            is_private: OnceCell::new(),
            token: tokio::sync::Mutex::new(None),
        };
        let names: Vec<&str> = config.upstreams.iter().map(|upstream| &*upstream.name).collect();
        metrics.declare_upstreams(&names);
        let configured = config.upstreams.iter().map(|upstream| upstream.concurrency);
        let users_own = std::iter::repeat_n(USERS_CONCURRENCY, MAX_PERSONAL_UPSTREAMS);
        Client {
            transport: Transport::new(&config.egress),
            states: configured.clone().map(state).collect(),
            personal_states: configured.chain(users_own).map(state).collect(),
            offline: config.offline,
            s3_keys: super::s3::Keys::from_environment(&config.inputs.environment),
            cooldown: config.cache.ttl.min(Duration::from_secs(10)),
            max_rate_limit_wait: if config.inputs.is_for_command {
                MAX_COMMAND_RATE_LIMIT_WAIT
            } else {
                MAX_RATE_LIMIT_WAIT
            },
            clock,
            metrics,
        }
    }

    /// `upstream` must come from the configuration that this client was built for.
    pub(super) fn state(&self, upstream: &Upstream) -> &UpstreamState {
        let states = if upstream.is_personal { &self.personal_states } else { &self.states };
        &states[upstream.index]
    }

    /// The system's roots and the configured ones, for another program to trust.
    pub async fn roots_as_pem(&self) -> Result<String> {
        let roots = self.transport.roots().await?.iter();
        let blocks: Vec<_> =
            roots.map(|root| pem::Pem::new("CERTIFICATE", root.to_vec())).collect();
        Ok(pem::encode_many(&blocks))
    }

    pub fn health(&self, upstream: &Upstream) -> Health {
        self.state(upstream).health.lock().clone()
    }

    /// Carries what was known of `upstream`'s health over a reload of the configuration.
    pub fn inherit(&self, upstream: &Upstream, earlier: &Health) {
        *self.state(upstream).health.lock() = earlier.after_reload();
    }

    pub fn known_down(&self, upstream: &Upstream) -> Option<Error> {
        self.state(upstream).health.lock().known_down(self.clock.now())
    }

    /// Records how a whole lookup went.
    pub fn report(&self, upstream: &Upstream, failure: Option<&Error>) {
        let mut health = self.state(upstream).health.lock();
        health.record(failure, self.clock.now(), self.cooldown);
        self.metrics.upstream_is_up(&upstream.name, failure.is_none());
    }

    /// Sends the request, without retrying a failure. Any HTTP status is returned as `Ok`.
    pub async fn send(&self, upstream: &Upstream, request: &Request) -> Result<Response> {
        if self.offline && upstream.ecosystem.is_some() {
            let message = "the mirror is offline, and this needs an upstream";
            return Err(Error::new(Code::NotHeld, message));
        }
        if let Some(problem) = &upstream.credential_problem {
            return Err(super::misconfigured(problem));
        }
        if request.link.reveal().scheme() == "file" && upstream.url.reveal().scheme() == "file" {
            return open_local_file(&request.link).await;
        }
        // Anyone may send a publishing request, which is marked `anonymous`. Such requests have
        // their own slots, so that they cannot crowd out reads.
        let state = self.state(upstream);
        let slots = if request.anonymous { &state.write_slots } else { &state.document_slots };
        let slot =
            if request.is_bulk { None } else { Arc::clone(slots).acquire_owned().await.ok() };
        // Boxed, so that the many requests that may wait for a slot are small.
        let mut response = Box::pin(self.follow(upstream, request)).await?;
        let uses_token =
            matches!(upstream.credential, Some(Credential::OAuth2 { .. })) && !request.anonymous;
        if response.status == StatusCode::UNAUTHORIZED
            && uses_token
            && state.token.lock().await.take().is_some()
        {
            response = Box::pin(self.follow(upstream, request)).await?;
        }
        if request.is_file && super::personal::may_want_token(upstream, request, &response) {
            let as_document = Request { is_file: false, ..request.clone() };
            response = Box::pin(self.follow(upstream, &as_document)).await?;
        }
        Ok(Response { permits: Permits::new(slot, &state.large_document_slots), ..response })
    }

    pub async fn download_slot(&self, upstream: &Upstream) -> Option<SemaphorePermit<'_>> {
        self.state(upstream).download_slots.acquire().await.ok()
    }

    pub(super) async fn follow(&self, upstream: &Upstream, request: &Request) -> Result<Response> {
        let mut link = request.link.clone();
        let mut came_from = None;
        for _ in 0..=MAX_REDIRECTS {
            let response = self.hop(upstream, request, &link, came_from.as_ref()).await?;
            // An `anonymous` request carries a credential of its own in its headers or body. Its
            // redirects are not followed, so that the credential goes nowhere else.
            let follows =
                matches!(response.status.as_u16(), 301..=303 | 307 | 308) && !request.anonymous;
            let location = response.headers.get(header::LOCATION).filter(|_| follows);
            let Some(location) = location else { return Ok(response) };
            came_from = Some(link.reveal().clone());
            link = link.follow(&String::from_utf8_lossy(location.as_bytes()))?.with_login_of(&link);
        }
        Err(Error::upstream(format!("{} redirects more than {MAX_REDIRECTS} times", request.link)))
    }

    async fn hop(
        &self,
        upstream: &Upstream,
        request: &Request,
        link: &Link,
        came_from: Option<&Url>,
    ) -> Result<Response> {
        let url = link.reveal();
        let reach = match url.scheme() {
            _ if request.configured && came_from.is_none() => Reach::PublicOrPrivate,
            scheme @ ("ssh" | "git") => {
                return Err(refusal(link, &format!("the scheme `{scheme}` is not followed")));
            }
            _ => {
                self.check_egress(upstream, link, came_from, request.access.is_service(url)).await?
            }
        };
        let turn = self.wait_for_turn(upstream, url).await?;
        let mut outgoing = (self.transport.client_for(url, reach).await?)
            .request(request.method.clone(), url.clone())
            .headers(request.headers.clone());
        if !request.anonymous {
            let credential = self.credential_for(upstream, url, &request.access, request.is_file);
            outgoing = outgoing.headers(credential.await?);
        }
        if !matches!(request.method, Method::GET | Method::HEAD) {
            outgoing = outgoing
                .header(header::CONTENT_LENGTH, request.body.len())
                .body(request.body.clone());
        }
        let timeout = match request.method {
            _ if request.is_bulk && upstream.parent_url().is_some() => PARENT_TIMEOUT,
            Method::GET => READ_TIMEOUT.max(upstream.users.request_timeout),
            // A registry may download a published archive before it answers.
            _ => READ_TIMEOUT * 5,
        };
        let received = match self.clock.within(timeout, outgoing.send()).await {
            Some(Ok(received)) => Ok(received),
            Some(Err(cause)) => Err(self.transport_error(link, cause).await),
            None => Err(Error::timeout(format!("{link} did not answer within {timeout:?}"))),
        };
        let status = received.as_ref().ok().map(|received| received.status().as_u16());
        self.metrics.asked_upstream(&upstream.name, status);
        let mut received = received?;
        tracing::debug!(upstream = upstream.name, url = %link, status = received.status().as_u16(), "asked upstream");
        let mut response = Response {
            is_paced: false,
            status: received.status(),
            headers: std::mem::take(received.headers_mut()),
            link: link.clone(),
            is_from_parent: upstream.parent_url().is_some(),
            login_advice: super::personal::login_advice(upstream),
            body: self.body(upstream, link, received),
            permits: Permits::default(),
        };
        if matches!(response.status.as_u16(), 429 | 503) && !request.anonymous {
            self.note_refusal(upstream, &mut response, turn);
        }
        Ok(response)
    }

    /// Waits until the server's pace allows a request, and returns that time. Fails during a pause
    /// that the server has asked for, unless the pace waits that pause out.
    async fn wait_for_turn(&self, upstream: &Upstream, url: &Url) -> Result<Time> {
        let state = self.state(upstream);
        let now = self.clock.now();
        let turn = state.paces.lock().of(url).take_turn(now);
        if turn > now {
            self.clock.pause(turn.since(now)).await;
        }
        let refusal = state.health.lock().pending_refusal(url, turn.max(self.clock.now()));
        let Some(refusal) = refusal else { return Ok(turn) };
        state.paces.lock().of(url).give_back(turn);
        Err(refusal)
    }

    /// Learns from a 429 or a 503 how soon, and how fast, the server may be asked again.
    fn note_refusal(&self, upstream: &Upstream, response: &mut Response, turn: Time) {
        let (state, now) = (self.state(upstream), self.clock.now());
        let (url, wait) = (response.link.reveal(), response.asked_wait(now));
        let mut paces = state.paces.lock();
        paces.of(url).give_back(turn);
        response.is_paced = response.status == StatusCode::TOO_MANY_REQUESTS
            && wait.is_none_or(|wait| wait <= self.max_rate_limit_wait)
            && paces.of(url).slow_down(wait, now);
        drop(paces);
        state.health.lock().note_retry_after(url, &response.status_error(now), now);
    }

    /// Applies the egress guard to a hop, as far as that can be done before resolving its name.
    pub(super) async fn check_egress(
        &self,
        upstream: &Upstream,
        link: &Link,
        came_from: Option<&Url>,
        is_service: bool,
    ) -> Result<Reach> {
        let named = guard::check_url(upstream, link.reveal(), came_from, is_service)
            .map_err(|why| refusal(link, &why))?;
        let may_be_private = named || self.is_private(upstream).await;
        let reach = if may_be_private { Reach::PublicOrPrivate } else { Reach::Public };
        if let Some(address) = guard::literal_address(link.reveal()) {
            guard::check_address(address, reach).map_err(|why| refusal(link, &why))?;
        }
        Ok(reach)
    }

    /// Whether the upstream itself is at a private address. This is decided once, so that an
    /// upstream cannot gain access to private addresses later by changing its DNS.
    async fn is_private(&self, upstream: &Upstream) -> bool {
        let url = upstream.url.reveal();
        let decide = || async {
            let is_private = |address| guard::classify(address) == Class::Private;
            Ok::<_, std::io::Error>(match (guard::literal_address(url), url.host_str()) {
                (Some(address), _) => is_private(address),
                (None, Some(_)) if self.transport.proxy_for(url).is_some() => false,
                (None, Some(host)) => tokio::net::lookup_host((host, 0))
                    .await?
                    .all(|address| is_private(address.ip())),
                (None, None) => true,
            })
        };
        self.state(upstream).is_private.get_or_try_init(decide).await.is_ok_and(|private| *private)
    }

    fn body(&self, upstream: &Upstream, link: &Link, received: reqwest::Response) -> Body {
        let (clock, metrics) = (self.clock.clone(), Arc::clone(&self.metrics));
        let context = Arc::new((clock, metrics, upstream.name.clone(), link.clone()));
        let next = move |mut received: reqwest::Response| {
            let context = Arc::clone(&context);
            async move {
                let (clock, metrics, name, link) = &*context;
                let silent = || Error::timeout(format!("{link} sent nothing for {READ_TIMEOUT:?}"));
                let chunk =
                    clock.within(READ_TIMEOUT, received.chunk()).await.ok_or_else(silent)?;
                let chunk = chunk.map_err(|cause| {
                    let cause = causes(&cause.without_url());
                    Error::upstream(format!("{link} broke off: {cause}")).transient()
                })?;
                let Some(chunk) = chunk else { return Ok(None) };
                metrics.fetched(name, chunk.len());
                Ok(Some((chunk, received)))
            }
        };
        stream::try_unfold(received, next).boxed()
    }

    async fn transport_error(&self, link: &Link, cause: reqwest::Error) -> Error {
        let cause = cause.without_url();
        if let Some(Refused(why)) = sources(&cause).find_map(|source| source.downcast_ref()) {
            return refusal(link, why);
        }
        let route = self.transport.proxy_for(link.reveal()).map_or("", |_| " through the proxy");
        let problem = causes(&cause);
        let problem =
            self.transport.proxy_refusal(link.reveal(), &problem).await.unwrap_or(problem);
        let problem = problem
            .trim_start_matches("error sending request: ")
            .trim_start_matches("client error (Connect): ");
        if problem.contains("certificate") {
            return Error::upstream(format!(
                "TLS to {link}{route} failed: {problem}; if its CA is private, add it to `egress.ca_files`"
            ));
        }
        let code = if cause.is_timeout() { Code::Timeout } else { Code::Upstream };
        Error::new(code, format!("cannot reach {link}{route}: {problem}")).transient()
    }
}

pub(super) fn refusal(link: &Link, why: &str) -> Error {
    Error::new(Code::Egress, format!("will not fetch {link}: {why}"))
}

/// Only for an index that the operator gave as a `file:` URL, and the archives that it names.
async fn open_local_file(link: &Link) -> Result<Response> {
    let link = Link::api(link.reveal().clone());
    let shown = link.to_string();
    let failure =
        move |cause: std::io::Error| Error::upstream(format!("cannot read {shown}: {cause}"));
    let path =
        link.reveal().to_file_path().map_err(|()| refusal(&link, "it is not a local path"))?;
    let metadata = tokio::fs::metadata(&path).await.map_err(&failure)?;
    if !metadata.is_file() {
        return Err(refusal(&link, "it is not a regular file"));
    }
    let file = tokio::fs::File::open(path).await.map_err(&failure)?;
    let body =
        tokio_util::io::ReaderStream::with_capacity(file, 256 << 10).map_err(failure).boxed();
    let headers = HeaderMap::from_iter([(header::CONTENT_LENGTH, metadata.len().into())]);
    Ok(Response {
        status: StatusCode::OK,
        headers,
        link,
        is_from_parent: false,
        is_paced: false,
        login_advice: None,
        body,
        permits: Permits::default(),
    })
}
