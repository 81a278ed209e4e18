//! A module of the user's own registry that only their tool can fetch.
//!
//! `exec` caches a registry that no upstream lists, just because the user is logged in to it. That
//! must not cost them a module, so such a location is handed to the tool.

use serde::{Deserialize, Serialize};

use crate::artifacts::{Artifact, Description, Location};
use crate::base::error::Result;
use crate::base::secret::{Secret, masked_source};
use crate::documents::Fetch;
use crate::ecosystems::common::Call;
use crate::ecosystems::terraform::location::{GCS_HOST, parse};
use crate::ecosystems::terraform::modules::{ask_location, named_location};
use crate::service::lookup::Freshness;

#[derive(Serialize, Deserialize)]
struct Named {
    /// Like any download URL, it is never stored.
    #[serde(skip)]
    text: Option<Secret>,
    is_known_kind: bool,
}

/// The location as the registry names it, if it is of a kind that the mirror does not fetch, or in
/// a bucket for which the tool may have credentials that the mirror cannot use.
pub async fn location(
    call: &Call<'_>,
    file: &Artifact,
    described: &Result<Description>,
) -> Option<Secret> {
    let (mirror, listed) = (call.mirror, file.source.listed.clone()?);
    let is_unlisted = file.package.upstream.users.is_users_place && !mirror.config.offline;
    let is_in_bucket = match described.as_ref().map(|found| (&found.pin, &found.offer.location)) {
        Ok((None, Some(Location::Repack(request)))) => match &request.access.s3 {
            Some(s3) => s3.keys.is_none() && !mirror.client.has_s3_keys(),
            None => {
                let url = request.link.reveal();
                url.host_str() == Some(GCS_HOST)
                    && url.query_pairs().all(|(key, _)| key == "generation")
            }
        },
        _ => false,
    };
    if !is_unlisted || !(is_in_bucket || described.is_err()) {
        return None;
    }
    let documents = mirror.documents.clone();
    let load = |fetch: Fetch| async move {
        let (page, _) = ask_location(&documents, &fetch, &listed).await?;
        let (text, link, _) = named_location(page).await?;
        Ok(Named {
            is_known_kind: parse(&text, link.reveal()).is_ok(),
            text: Some(Secret::new(text)),
        })
    };
    let (lookup, name) =
        (call.lookup.with_freshness(Freshness::WithLinks), format!("{}/named", file.version));
    let named = mirror.documents.read(&lookup, &file.package, &name, load).await.ok()?.value?;
    let text = named.text.clone().filter(|_| is_in_bucket || !named.is_known_kind)?;
    tracing::warn!(
        "{file} is not mirrored, because only the tool can fetch {}",
        masked_source(text.reveal())
    );
    Some(text)
}
