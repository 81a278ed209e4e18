//! Getting a file's bytes from upstream: retries, resumption, expired URLs and encodings.

use std::io::{Read, Seek};
use std::sync::Arc;
use std::time::Duration;

use http::{StatusCode, header};

use super::fill::Filling;
use super::spool::{Spool, spooled, too_large};
use super::{Location, Need, Offer};
use crate::base::blocking;
use crate::base::error::{Error, Result};
use crate::store::Content;
use crate::upstream::{CDN_LOOP, Request, Response, backoff};
use crate::verify::Digest;

/// In a row, without a new byte.
const MOST_FAILURES: u32 = 4;
const MOST_ATTEMPTS: u32 = 100;
const LONGEST_PAUSE: Duration = Duration::from_secs(20);

/// A download that has ended. Its digest has not been judged yet.
pub struct Received {
    pub content: Content,
    /// Upstream said that the bytes are compressed, rightly or wrongly.
    pub encoding: Option<String>,
}

struct Transfer<'a> {
    filling: &'a Filling,
    request: Request,
    /// The digest that clients are promised, if they may follow the bytes as they come.
    live: Option<Option<Digest>>,
    spool: Spool,
    size: Option<u64>,
    encoding: Option<String>,
    may_use_range: bool,
}

enum Setback {
    /// A signed URL may simply have expired.
    Refused(Error),
    Other(Error),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Setback {
        Setback::Other(error)
    }
}

impl Filling {
    /// With `is_served`, clients get these very bytes, and so may follow them.
    pub async fn transfer(
        &self,
        offer: &Offer,
        request: &Request,
        is_served: bool,
    ) -> Result<Received> {
        let shared = self.lookup.shared();
        let mut transfer = Transfer {
            filling: self,
            request: request.clone(),
            live: is_served.then_some(offer.sha256),
            spool: Spool::new(&shared.store, &self.progress).await?,
            size: None,
            encoding: None,
            may_use_range: true,
        };
        let (mut failures, mut furthest, mut is_new_link) = (0, 0, false);
        for attempt in 1.. {
            let Err(setback) = transfer.attempt().await else { break };
            if transfer.spool.is_live && transfer.spool.received > furthest {
                (failures, furthest, is_new_link) = (0, transfer.spool.received, false);
            }
            failures += 1;
            let error = match setback {
                Setback::Refused(error) if !is_new_link && attempt < MOST_ATTEMPTS => {
                    transfer.request =
                        self.renew_link(offer).await.map_err(|renewal| renewal.about(error))?;
                    is_new_link = true;
                    continue;
                }
                Setback::Refused(error) | Setback::Other(error) => error,
            };
            let pause = error.retry_after.unwrap_or_default() + backoff(failures);
            if !error.transient
                || failures >= MOST_FAILURES
                || attempt >= MOST_ATTEMPTS
                || pause > LONGEST_PAUSE
            {
                return Err(match transfer.size {
                    Some(size) => error
                        .about(format!("expected {size} bytes, got {}", transfer.spool.received)),
                    None => error,
                });
            }
            tracing::warn!(subject = %self.file, received = transfer.spool.received, %error, "retrying a download");
            shared.clock.sleep(pause).await;
        }
        Ok(Received { content: transfer.spool.finish(), encoding: transfer.encoding })
    }

    async fn renew_link(&self, offer: &Offer) -> Result<Request> {
        let fresh = self.current_offer(Need::Fresh).await?;
        match &fresh.location {
            Some(Location::Http(request, _))
                if (fresh.sha256, &fresh.source) == (offer.sha256, &offer.source) =>
            {
                Ok((**request).clone())
            }
            _ => Err(Error::upstream("upstream replaced the file during its download; try again")),
        }
    }

    /// The bytes inside a `Content-Encoding`, if they do decode.
    pub async fn decoded(&self, received: &Received) -> Option<Content> {
        let (file, encoding) = (Arc::clone(&received.content.file), received.encoding.clone()?);
        let (store, limit) =
            (Arc::clone(&self.lookup.shared().store), self.lookup.config().limits.file);
        let limit = limit.min(crate::archive::expansion_limit(received.content.size));
        let decode = move |mut out: &std::fs::File| {
            (&*file).rewind()?;
            let decoder: Box<dyn Read> = match encoding.as_str() {
                "deflate" => Box::new(flate2::read::ZlibDecoder::new(&*file)),
                _ => Box::new(flate2::read::MultiGzDecoder::new(&*file)),
            };
            // One that is cut at the limit fails its digest.
            std::io::copy(&mut decoder.take(limit), &mut out).map(drop)
        };
        let undecodable = |cause: std::io::Error| Error::upstream(cause.to_string());
        blocking(move || spooled(&store, |out| decode(out).map_err(undecodable))).await.ok()
    }
}

impl Transfer<'_> {
    async fn attempt(&mut self) -> Result<(), Setback> {
        let Filling { lookup, file, progress, .. } = self.filling;
        // Without a digest to check, two halves could come from two different files.
        if !self.spool.is_live && self.spool.received > 0 {
            self.spool = Spool::new(&lookup.shared().store, progress).await?;
        }
        let have = self.spool.received;
        let mut request = Request { is_bulk: true, ..self.request.clone() }
            .with(header::ACCEPT_ENCODING, "identity")
            .with(CDN_LOOP, &lookup.passed);
        if have > 0 && self.may_use_range {
            request = request.with(header::RANGE, &format!("bytes={have}-"));
        }
        let response = lookup.mirror.client.send(&file.package.upstream, &request).await?;
        let skip = match response.status {
            StatusCode::OK => have,
            StatusCode::PARTIAL_CONTENT if have > 0 && range_start(&response) == Some(have) => 0,
            StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE if have > 0 => {
                self.may_use_range = false;
                return Err(Error::upstream(format!(
                    "{} did not resume where asked",
                    response.link
                ))
                .transient()
                .into());
            }
            status => {
                let error = response.into_error(lookup.now()).await;
                let may_be_expired = matches!(status.as_u16(), 400 | 401 | 403 | 404 | 410)
                    && !error.code.is_policy();
                return Err(if may_be_expired {
                    Setback::Refused(error)
                } else {
                    Setback::Other(error)
                });
            }
        };
        let limit = lookup.config().limits.file;
        if !self.spool.is_live || have == 0 {
            self.begin(&response, limit)?;
        } else if response.encoding().is_some() {
            return Err(Error::upstream(format!(
                "{} changed its encoding when resuming",
                response.link
            ))
            .transient()
            .into());
        }
        let link = response.link.clone();
        self.spool.append(response.body, skip, limit.min(self.size.unwrap_or(limit))).await?;
        match self.size {
            Some(size) if self.spool.received < size => {
                Err(Error::upstream(format!("{link} stopped early")).transient().into())
            }
            _ => Ok(()),
        }
    }

    fn begin(&mut self, response: &Response, limit: u64) -> Result<()> {
        (self.size, self.encoding, self.spool.is_live) =
            (response.content_length(), response.encoding(), false);
        if self.size.is_some_and(|size| size > limit) {
            return Err(too_large(limit));
        }
        self.filling.progress.send_modify(|progress| progress.size = self.size);
        // An encoded body is spooled whole, and the digest decides which bytes were meant.
        if let Some(sha256) = self.live.filter(|_| self.encoding.is_none()) {
            self.spool.go_live(sha256);
        }
        Ok(())
    }
}

fn range_start(response: &Response) -> Option<u64> {
    response
        .header(header::CONTENT_RANGE)?
        .strip_prefix("bytes ")?
        .split('-')
        .next()?
        .trim()
        .parse()
        .ok()
}
