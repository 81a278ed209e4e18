//! A file from an HTTP server: retries, resumption, expired URLs and encodings.

use std::io::{Read, Seek};
use std::sync::Arc;

use http::{StatusCode, header};

use super::job::Job;
use crate::archive::expansion_limit;
use crate::artifacts::offer::{Location, Offer};
use crate::artifacts::spool::{Spool, spooled, too_large};
use crate::base::{Error, Result, blocking};
use crate::service::{Download, Freshness};
use crate::upstream::{CDN_LOOP, Request, Response, RetryPolicy};
use crate::verify::{Unverified, Verified};

/// An attempt that brings new bytes resets the count of failures, but not this overall limit.
const MAX_ATTEMPTS: u32 = 100;

pub struct Received {
    pub file: Unverified,
    /// Upstream said that the bytes are compressed, rightly or wrongly.
    encoding: Option<String>,
}

/// Gets a file that is served as it comes. Clients follow it while it arrives. `partial` has its
/// first bytes, if another process has brought those.
pub async fn verified(
    job: &Job,
    offer: &Offer,
    request: &Request,
    partial: Option<Spool>,
) -> Result<Verified> {
    let received = match partial {
        Some(spool) if spool.is_whole() => Received { file: spool.finish(), encoding: None },
        Some(spool) => download(job, offer, request, spool, true).await?,
        None => download(job, offer, request, new_spool(job, offer, true).await?, true).await?,
    };
    let is_zip = job.artifact.source.has_h1;
    let verified = offer.verify(&received.file, is_zip).await;
    if verified.is_err()
        && let Some(decoded) = decode(job, &received).await
    {
        return offer.verify(&decoded, is_zip).await.or(verified);
    }
    verified
}

/// Gets a file that another is built from.
pub async fn receive(job: &Job, offer: &Offer, request: &Request) -> Result<Received> {
    download(job, offer, request, new_spool(job, offer, false).await?, false).await
}

async fn new_spool(job: &Job, offer: &Offer, is_served: bool) -> Result<Spool> {
    Spool::new(&job.deps.store, &job.progress, is_served.then(|| job.work(offer))).await
}

/// With `is_served`, clients get these very bytes, and so may follow them.
async fn download(
    job: &Job,
    offer: &Offer,
    request: &Request,
    spool: Spool,
    is_served: bool,
) -> Result<Received> {
    let size = job.progress.borrow().size.filter(|_| spool.is_followed());
    let mut attempts = Attempts {
        job,
        offer,
        is_served,
        request: request.clone(),
        spool,
        size,
        encoding: None,
        may_use_range: true,
    };
    let (mut failures, mut furthest, mut is_new_link) = (0, 0, false);
    for attempt in 1.. {
        let Err(failure) = attempts.try_once().await else { break };
        let received = attempts.spool.received();
        if attempts.spool.is_followed() && received > furthest {
            (failures, furthest, is_new_link) = (0, received, false);
        }
        failures += 1;
        let error = match failure {
            AttemptError::Refused(error) if !is_new_link && attempt < MAX_ATTEMPTS => {
                attempts.request = new_link(job, offer).await.map_err(|why| why.about(error))?;
                is_new_link = true;
                continue;
            }
            AttemptError::Refused(error) | AttemptError::Other(error) => error,
        };
        if attempt >= MAX_ATTEMPTS
            || !RetryPolicy::DOWNLOAD.wait(job.lookup.clock(), &error, failures).await
        {
            return Err(match attempts.size {
                Some(size) => error.about(format!("expected {size} bytes, got {received}")),
                None => error,
            });
        }
        tracing::warn!(subject = %job.artifact, received, %error, "retrying a download");
    }
    Ok(Received { file: attempts.spool.finish(), encoding: attempts.encoding })
}

/// The bytes inside a `Content-Encoding`, if they do decode.
pub async fn decode(job: &Job, received: &Received) -> Option<Unverified> {
    let (file, encoding) = (Arc::clone(received.file.file()), received.encoding.clone()?);
    let store = Arc::clone(&job.deps.store);
    let limit = job.deps.config.limits.file.min(expansion_limit(received.file.size()));
    let decode = move |mut out: &std::fs::File| {
        (&*file).rewind()?;
        let decoder: Box<dyn Read> = match encoding.as_str() {
            "deflate" => Box::new(flate2::read::ZlibDecoder::new(&*file)),
            _ => Box::new(flate2::read::MultiGzDecoder::new(&*file)),
        };
        // A file that is cut at the limit goes on to fail its digest.
        std::io::copy(&mut decoder.take(limit), &mut out).map(drop)
    };
    let undecodable = |cause: std::io::Error| Error::upstream(cause.to_string());
    blocking(move || spooled(&store, |out| decode(out).map_err(undecodable))).await.ok()
}

/// Asks upstream for the URL again, in case the first one has expired.
async fn new_link(job: &Job, offer: &Offer) -> Result<Request> {
    let fresh = job.offers().to_download(Freshness::FetchedNow).await?;
    let is_same_file = (fresh.sha256, &fresh.source) == (offer.sha256, &offer.source);
    match &fresh.location {
        Some(Location::Http(request) | Location::Repack(request)) if is_same_file => {
            Ok((**request).clone())
        }
        _ => Err(Error::upstream("upstream replaced the file during its download; try again")),
    }
}

/// What one attempt at a file hands on to the next.
struct Attempts<'a> {
    job: &'a Job,
    offer: &'a Offer,
    is_served: bool,
    request: Request,
    spool: Spool,
    size: Option<u64>,
    encoding: Option<String>,
    may_use_range: bool,
}

enum AttemptError {
    /// The server refused the URL, which may be a signed one that has expired.
    Refused(Error),
    Other(Error),
}

impl From<Error> for AttemptError {
    fn from(error: Error) -> AttemptError {
        AttemptError::Other(error)
    }
}

fn worth_retrying(problem: String) -> AttemptError {
    Error::upstream(problem).transient().into()
}

impl Attempts<'_> {
    async fn try_once(&mut self) -> Result<(), AttemptError> {
        let Job { deps, download: Download { lookup, locks, .. }, artifact, .. } = self.job;
        // Only a followed file is sure to have a digest to check. Any other starts over, since
        // its two halves could come from two different files.
        let can_resume = self.spool.is_followed() && self.spool.received() > 0;
        let is_unused = !self.spool.is_followed() && self.spool.received() == 0;
        if !can_resume && !is_unused {
            self.spool = new_spool(self.job, self.offer, self.is_served).await?;
        }
        let have = self.spool.received();
        let mut request = Request { is_bulk: true, ..self.request.clone() }
            .with(header::ACCEPT_ENCODING, "identity")
            .with(CDN_LOOP, &lookup.passed_mirrors);
        if have > 0 && self.may_use_range {
            request = request.with(header::RANGE, &format!("bytes={have}-"));
        }
        let response = deps.client.send(&artifact.package.upstream, &request).await?;
        let link = response.link.clone();
        let skip = match response.status {
            StatusCode::OK => have,
            StatusCode::PARTIAL_CONTENT if have > 0 && range_start(&response) == Some(have) => 0,
            StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE if have > 0 => {
                self.may_use_range = false;
                return Err(worth_retrying(format!("{link} did not resume where asked")));
            }
            status => {
                let error = response.into_error(lookup.now()).await;
                let may_have_expired = matches!(status.as_u16(), 400 | 401 | 403 | 404 | 410)
                    && !error.code.is_policy();
                if may_have_expired {
                    return Err(AttemptError::Refused(error));
                }
                return Err(error.into());
            }
        };
        let limit = deps.config.limits.file;
        if have == 0 {
            self.begin(&response, limit)?;
        } else if response.encoding().is_some() {
            return Err(worth_retrying(format!("{link} changed its encoding when resuming")));
        }
        locks.announce(self.spool.number.filter(|_| self.spool.is_followed()));
        self.spool.append(response.body, skip, limit.min(self.size.unwrap_or(limit))).await?;
        if self.size.is_some_and(|size| self.spool.received() < size) {
            return Err(worth_retrying(format!("{link} stopped early")));
        }
        Ok(())
    }

    fn begin(&mut self, response: &Response, limit: u64) -> Result<()> {
        (self.size, self.encoding) = (response.content_length(), response.encoding());
        if self.size.is_some_and(|size| size > limit) {
            return Err(too_large(limit));
        }
        self.job.progress.send_modify(|progress| progress.size = self.size);
        // An encoded body is spooled whole, and then the digest decides which bytes were meant.
        if self.is_served && self.encoding.is_none() && !self.offer.unhashed {
            self.spool.let_clients_follow(self.offer.sha256, false);
        }
        Ok(())
    }
}

fn range_start(response: &Response) -> Option<u64> {
    let range = response.header(header::CONTENT_RANGE)?.strip_prefix("bytes ")?;
    range.split('-').next()?.trim().parse().ok()
}
