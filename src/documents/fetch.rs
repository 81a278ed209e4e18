//! What an ecosystem uses to fetch the parts of a document.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::{StatusCode, header};
use parking_lot::Mutex;

use super::absence::{self, Absence, Ruling, Sender};
use super::cached::Cached;
use super::page::Page;
use super::stored::Validators;
use crate::base::{Error, Result, Time};
use crate::config::{Role, Upstream};
use crate::service::{Freshness, Lookup, Package};
use crate::upstream::{CDN_LOOP, Client, RECHECK, RESERVED, Request, Response, RetryPolicy};

/// Enough for the head of a web page.
const MAX_PEEK_SIZE: usize = 256 << 10;

/// The ways in which loading a document ends without a new value.
pub enum Miss {
    Absent(Absence),
    Unchanged,
    Failed(Error),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Miss {
        Miss::Failed(error)
    }
}

impl Miss {
    /// For an absence that a successful response has shown.
    pub fn absent(text: impl Into<String>) -> Miss {
        Miss::Absent(Absence::new(text.into(), Sender::Registry))
    }

    /// Names requests of which a working upstream answers at least one, with a page that
    /// `is_genuine`. They are sent if a 404 may have come from something in front of the upstream.
    pub fn witnessed_by(
        self,
        witnesses: impl IntoIterator<Item = Request>,
        is_genuine: fn(&Page) -> bool,
    ) -> Miss {
        let Miss::Absent(how) = self else { return self };
        Miss::Absent(Absence { witnesses: witnesses.into_iter().collect(), is_genuine, ..how })
    }

    /// Makes the witnesses be asked even if the 404 is worded as the registry would word it.
    pub fn needing_witness(self) -> Miss {
        let Miss::Absent(how) = self else { return self };
        Miss::Absent(Absence { needs_witness: true, ..how })
    }

    /// Turns an absence into upstream's failure, for something that has to exist.
    pub fn never_absent(self, what: &str) -> Miss {
        let Miss::Absent(how) = self else { return self };
        Error::upstream(format!("{what} is missing: {}", how.text)).into()
    }
}

/// One attempt to load a document. Clones share what they learn.
#[derive(Clone)]
pub struct Fetch {
    /// For reading the documents that this one is found through, such as discovery.
    pub lookup: Lookup,
    pub package: Package,
    /// `limits.document`.
    pub max_document_size: u64,
    pub(super) client: Arc<Client>,
    pub(super) wanted: Freshness,
    pub(super) previous: Option<Arc<Cached>>,
    /// The response's validators, which the next refresh sends.
    pub(super) validators: Arc<Mutex<Validators>>,
}

impl Fetch {
    pub fn upstream(&self) -> &Arc<Upstream> {
        &self.package.upstream
    }

    /// The last good value of this document.
    pub fn previous<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        self.previous.as_ref()?.value()
    }

    /// For a document that is one request: a 304 ends the load as [`Miss::Unchanged`].
    pub async fn get_if_changed(&self, mut request: Request) -> Result<Page, Miss> {
        let needs_links = matches!(self.wanted, Freshness::WithLinks | Freshness::FetchedNow);
        let previous = self.previous.as_ref().filter(|cached| cached.value.is_some());
        if !needs_links && let Some(previous) = previous {
            // A date has whole seconds, and would hide a second change within one.
            let is_settled = |date: Time| date + Duration::from_secs(2) < previous.checked;
            let date = previous.validators.last_modified.as_ref();
            let settled_date = date.filter(|date| Time::parse_http(date).is_some_and(is_settled));
            request = match (&previous.validators.etag, settled_date) {
                (Some(etag), _) => request.with(header::IF_NONE_MATCH, etag),
                (None, Some(date)) => request.with(header::IF_MODIFIED_SINCE, date),
                (None, None) => request,
            };
        }
        let page = self.get(request).await?;
        let header = |name| page.header(name).filter(|value| value.len() < 1024).map(str::to_owned);
        *self.validators.lock() =
            Validators { etag: header(header::ETAG), last_modified: header(header::LAST_MODIFIED) };
        Ok(page)
    }

    /// Sends a request, and repeats it after a failure that may pass. Only 200 and 204 give a page.
    pub async fn get(&self, request: Request) -> Result<Page, Miss> {
        let encoding = if request.is_file { "identity" } else { "gzip" };
        let mut request = request
            .with(header::ACCEPT_ENCODING, encoding)
            .with(CDN_LOOP, &self.lookup.passed_mirrors);
        if self.wanted == Freshness::Recheck && self.upstream().parent_url().is_some() {
            request = request.with(RECHECK, "1");
        }
        let mut failures = 0;
        loop {
            match self.attempt(&request).await {
                Err(Miss::Failed(error)) => {
                    failures += 1;
                    if !RetryPolicy::BRIEF.wait(self.lookup.clock(), &error, failures).await {
                        return Err(error.into());
                    }
                }
                Ok(page) if self.upstream().role == Role::Parent && !request.is_file => {
                    return Ok(page.at_address_of(self.upstream()).await?);
                }
                outcome => return outcome,
            }
        }
    }

    /// Reads only the start of a response, whose body may be a whole archive.
    pub async fn peek(&self, request: Request) -> Result<Page> {
        let mut response = self.client.send(self.upstream(), &request).await?;
        if !response.status.is_success() {
            return Err(response.into_error(self.lookup.now()).await);
        }
        let mut start = Vec::new();
        while start.len() < MAX_PEEK_SIZE
            && let Some(chunk) = response.body.try_next().await?
        {
            start.extend_from_slice(&chunk);
        }
        Ok(Page::detached(response, start.into()))
    }

    /// Lets an absence stand, or turns it into the failure that it more likely is.
    pub(super) async fn confirm(&self, how: Absence) -> Miss {
        let previous = self.previous.as_ref();
        let existed = previous.is_some_and(|copy| copy.value.is_some() && copy.absence.is_none());
        let objection = match absence::judge(how.sender, existed) {
            Ruling::Absent if !how.needs_witness || how.sender == Sender::Mirror => None,
            Ruling::Absent | Ruling::AskWitness => self.ask_witnesses(&how).await.err(),
            Ruling::Failure => Some(Error::upstream(
                "it was there before, and a registry would word this differently",
            )),
        };
        let Some(objection) = objection else { return Miss::Absent(how) };
        let server = if self.package.name.kind.is_repository() { "git host" } else { "registry" };
        objection.about(format!("{}, which may not be the {server}'s own answer", how.text)).into()
    }

    async fn ask_witnesses(&self, how: &Absence) -> Result<()> {
        let mut outcome = Ok(());
        let is_genuine = how.is_genuine;
        let check = move |page: &mut Page| {
            let foreign = || Error::upstream("it is not what the registry serves there");
            is_genuine(page).then_some(()).ok_or_else(foreign)
        };
        for request in &how.witnesses {
            match self.get(request.clone()).await {
                Ok(page) => return page.interpret(check).await,
                Err(Miss::Failed(error)) => return Err(error),
                Err(_) => {
                    outcome = Err(Error::upstream(format!("{} is missing too", request.link)))
                }
            }
        }
        outcome
    }

    async fn not_found(&self, mut response: Response) -> Miss {
        let is_from_parent = response.is_from_parent;
        let is_from_a_mirror = response.is_from_a_mirror();
        // Only the registry protocols have a wording of their own for a 404.
        let is_registry = self.upstream().role == Role::Registry;
        let body = if is_registry { response.error_bytes().await } else { Bytes::new() };
        let is_worded = absence::is_worded_by_a_registry(&body)
            || (self.package.name.kind.is_repository()
                && absence::is_worded_by_a_git_host(&response.headers, &body));
        match absence::sender(&response.headers, is_worded, is_from_parent, is_from_a_mirror) {
            Some(sender) => {
                let text = format!("{} answered {}", response.link, response.status);
                let is_reserved = is_from_parent && response.headers.contains_key(RESERVED);
                Miss::Absent(Absence { is_reserved, ..Absence::new(text, sender) })
            }
            None => response.into_error(self.lookup.now()).await.into(),
        }
    }

    async fn attempt(&self, request: &Request) -> Result<Page, Miss> {
        let mut response = self.client.send(self.upstream(), request).await?;
        let is_conditional = request.headers.contains_key(header::IF_NONE_MATCH)
            || request.headers.contains_key(header::IF_MODIFIED_SINCE);
        match response.status {
            StatusCode::OK | StatusCode::NO_CONTENT if request.is_file => {
                let body = response.small_body().await?;
                Ok(Page::detached(response, body))
            }
            StatusCode::OK | StatusCode::NO_CONTENT => {
                Ok(Page::read(response, self.max_document_size).await?)
            }
            StatusCode::NOT_MODIFIED if is_conditional => Err(Miss::Unchanged),
            StatusCode::NOT_FOUND => Err(self.not_found(response).await),
            _ => Err(response.into_error(self.lookup.now()).await.into()),
        }
    }
}
