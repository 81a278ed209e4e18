//! Reads the body of a request, for the few routes that take one.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::sync::SemaphorePermit;

use super::site::Site;
use crate::base::{Code, Error, Result, gunzip};
use crate::ecosystems::common::{Audience, Route};

const BODY_TIMEOUT: Duration = Duration::from_secs(20);
/// A larger body needs one of the site's few permits, which bounds the memory that bodies take.
const MAX_SMALL_BODY_SIZE: usize = 100 << 10;

type LargeBodyPermit<'a> = Option<SemaphorePermit<'a>>;

/// Returns the body, and a permit if it is large. Hold the permit for as long as the body.
pub async fn read<'a>(
    site: &'a Site,
    headers: &HeaderMap,
    route: Route,
    mut body: Incoming,
) -> Result<(Bytes, LargeBodyPermit<'a>)> {
    if route.max_body_size == 0 {
        return Ok((Bytes::new(), None));
    }
    let incomplete = || Error::malformed("the body did not arrive whole");
    let mut whole = Vec::new();
    let mut permit = None;
    let receive = async {
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|_| incomplete())?.into_data().unwrap_or_default();
            whole.extend_from_slice(&data);
            check_size_and_reserve(site, route, whole.len(), &mut permit).await?;
        }
        Ok(())
    };
    site.mirror.clock.within(BODY_TIMEOUT, receive).await.ok_or_else(incomplete)??;
    // A publisher's body goes upstream as it came.
    let encoding =
        headers.get(header::CONTENT_ENCODING).filter(|_| route.audience != Audience::Publishers);
    let whole = Bytes::from(whole);
    if !encoding.is_some_and(|encoding| encoding == "gzip" || encoding == "x-gzip") {
        return Ok((whole, permit));
    }
    let broken = |cause| Error::malformed(format!("the body is broken gzip: {cause}"));
    // `gunzip` stops one byte past its limit. The small limit is tried first, so that a body is
    // inflated to a large size only while a permit is held.
    let mut plain = gunzip(whole.clone(), MAX_SMALL_BODY_SIZE as u64).await?.map_err(broken)?;
    if plain.len() > MAX_SMALL_BODY_SIZE {
        check_size_and_reserve(site, route, plain.len(), &mut permit).await?;
        plain = gunzip(whole, route.max_body_size as u64).await?.map_err(broken)?;
    }
    check_size_and_reserve(site, route, plain.len(), &mut permit).await?;
    Ok((plain, permit))
}

/// Fails if `size` is over the route's limit. Waits for a permit once `size` counts as large.
async fn check_size_and_reserve<'a>(
    site: &'a Site,
    route: Route,
    size: usize,
    permit: &mut LargeBodyPermit<'a>,
) -> Result<()> {
    if size > route.max_body_size {
        let message = format!("the body is larger than {} KiB", route.max_body_size >> 10);
        return Err(Error::new(Code::TooLarge, message));
    }
    if size > MAX_SMALL_BODY_SIZE && permit.is_none() {
        *permit = site.large_body_permits.acquire().await.ok();
    }
    Ok(())
}
