//! Reads the body of a request, for the few routes that take one.

use std::io::Read;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::sync::SemaphorePermit;

use super::site::Site;
use crate::base::blocking;
use crate::base::error::{Code, Error, Result};
use crate::ecosystems::common::{Audience, Route};

const BODY_TIMEOUT: Duration = Duration::from_secs(20);
/// A larger body needs one of the site's few places for those, which bounds the memory they take.
const USUAL_SIZE: usize = 100 << 10;

type Room<'a> = Option<SemaphorePermit<'a>>;

/// Gives the body, and its place among the large ones. Keep that for as long as the body is kept.
pub async fn read<'a>(
    site: &'a Site,
    headers: &HeaderMap,
    route: Route,
    mut body: Incoming,
) -> Result<(Bytes, Room<'a>)> {
    if route.largest_body == 0 {
        return Ok((Bytes::new(), None));
    }
    let not_whole = || Error::malformed("the body did not arrive whole");
    let (mut whole, mut room) = (Vec::new(), None);
    let receive = async {
        while let Some(frame) = body.frame().await {
            whole.extend_from_slice(
                &frame.map_err(|_| not_whole())?.into_data().unwrap_or_default(),
            );
            make_room(site, route, whole.len(), &mut room).await?;
        }
        Ok(())
    };
    site.mirror.clock.within(BODY_TIMEOUT, receive).await.ok_or_else(not_whole)??;
    // A publisher's body goes upstream as it came.
    let encoding =
        headers.get(header::CONTENT_ENCODING).filter(|_| route.audience != Audience::Publishers);
    let whole = Bytes::from(whole);
    if !encoding.is_some_and(|encoding| encoding == "gzip" || encoding == "x-gzip") {
        return Ok((whole, room));
    }
    let mut plain = gunzip(whole.clone(), USUAL_SIZE).await?;
    if plain.len() > USUAL_SIZE {
        make_room(site, route, plain.len(), &mut room).await?;
        plain = gunzip(whole, route.largest_body).await?;
    }
    make_room(site, route, plain.len(), &mut room).await?;
    Ok((plain, room))
}

async fn make_room<'a>(
    site: &'a Site,
    route: Route,
    size: usize,
    room: &mut Room<'a>,
) -> Result<()> {
    if size > route.largest_body {
        let message = format!("the body is larger than {} KiB", route.largest_body >> 10);
        return Err(Error::new(Code::TooLarge, message));
    }
    if size > USUAL_SIZE && room.is_none() {
        *room = site.large_bodies.acquire().await.ok();
    }
    Ok(())
}

/// Stops one byte past `limit`.
async fn gunzip(compressed: Bytes, limit: usize) -> Result<Bytes> {
    blocking(move || {
        let (decoder, mut plain) = (flate2::read::MultiGzDecoder::new(&compressed[..]), Vec::new());
        let read = decoder.take(limit as u64 + 1).read_to_end(&mut plain);
        read.map(|_| plain.into())
            .map_err(|cause| Error::malformed(format!("the body is broken gzip: {cause}")))
    })
    .await
}
