//! Verifies and serves releases that have a checksum file and an OpenPGP signature of that file, as
//! Terraform providers and Celerity plugins do.

use httpdate::fmt_http_date;

use super::call::{Call, Document, Reply};
use crate::artifacts::{Artifact, Location, Offer};
use crate::base::json::{Json, Object};
use crate::base::{Error, Link, Result, blocking, is_file_name};
use crate::documents::{Fetch, Miss};
use crate::upstream::Request;
use crate::verify::openpgp::{armored_signature, binary_signature};
use crate::verify::{Digest, Evidence, SigningKey};

/// The limit on a release's signing keys together, since each pin stores them. Real keys take a few
/// kilobytes.
const MAX_KEYS_SIZE: usize = 1 << 20;

const CHECKSUMS: &str = "SHA256SUMS";
const SIGNATURE: &str = "SHA256SUMS.sig";
const ARMORED_SIGNATURE: &str = "SHA256SUMS.asc";

/// Upstream's description of one archive, as parsed and not yet verified.
pub struct UnverifiedOffer {
    pub filename: String,
    pub sha256: Option<Digest>,
    pub archive: Link,
    pub checksums: Option<Link>,
    pub signature: Option<Link>,
    pub keys: Vec<SigningKey>,
    /// The response's other fields. Clients are served these, so they must hold no upstream URL.
    pub details: Object,
    /// The signature may be ASCII-armoured. It is converted to binary before it is verified.
    pub takes_armored_signature: bool,
}

/// Removes the URL in `field` from a response and resolves it against `base`. Empty means none.
pub fn take_link(response: &mut Object, field: &str, base: &Link) -> Result<Option<Link>> {
    let value = response.shift_remove(field);
    let url = value.as_ref().and_then(|value| value.as_str()).filter(|url| !url.is_empty());
    url.map(|url| base.follow(url)).transpose()
}

/// The error for a response in which a required field is missing or malformed.
pub fn invalid_field(field: &str) -> Error {
    Error::upstream(format!("it has no valid `{field}`"))
}

/// Reads one entry of a response's key list. `field` holds the ASCII-armoured key.
pub fn signing_key(mut entry: Object, field: &str) -> SigningKey {
    let armor = entry.shift_remove(field).and_then(|armor| Some(armor.as_str()?.to_owned()));
    SigningKey { armor: armor.unwrap_or_default(), fields: Json::of(&entry) }
}

impl UnverifiedOffer {
    /// Fetches the checksum file and its signature, and checks the signature against the keys and
    /// the digest against the checksum file. `request` builds the request for each download.
    pub async fn verify(
        self,
        fetch: &Fetch,
        subject: String,
        request: impl Fn(Link) -> Request,
    ) -> Result<Offer, Miss> {
        let UnverifiedOffer { filename, sha256, checksums, signature, keys, .. } = self;
        if !is_file_name(&filename) {
            let message = format!("upstream's `filename` is not a plain file name: `{filename}`");
            return Err(Error::upstream(message).into());
        }
        let get = async |link: Option<Link>| match link {
            Some(link) => fetch.get(request(link)).await.map(Some),
            None => Ok(None),
        };
        let (checksums, signature) = tokio::join!(get(checksums), get(signature));
        let checksums = checksums.map_err(|miss| miss.never_absent("the checksum file"))?;
        let signature = match signature {
            // A missing signature is no error if there is no key to check it against.
            Err(Miss::Absent(_)) if keys.is_empty() => None,
            signature => signature.map_err(|miss| miss.never_absent("the signature"))?,
        };
        let modified = checksums.as_ref().and_then(|page| page.modified());
        let mut evidence = match (checksums, sha256) {
            (Some(page), _) => Evidence {
                checksums: page.body,
                signature: signature.map(|page| page.body).unwrap_or_default(),
                keys,
                signers: Vec::new(),
            },
            (None, Some(digest)) if keys.is_empty() => Evidence::unsigned(&filename, digest),
            (None, _) => return Err(Error::verification("upstream names no checksum file").into()),
        };
        let key_size = |key: &SigningKey| key.armor.len() + key.fields.text().len();
        if evidence.keys.iter().map(key_size).sum::<usize>() > MAX_KEYS_SIZE {
            return Err(Error::upstream("its signing keys are larger than 1 MiB").into());
        }
        let now = fetch.lookup.now();
        let location = Some(Location::http(request(self.archive)));
        let offer = blocking(move || {
            if self.takes_armored_signature {
                evidence.signature = binary_signature(&evidence.signature).into();
            }
            let evidence = evidence.verified(&subject, now)?;
            let sha256 = Some(evidence.digest_of(&filename, sha256)?);
            Ok(Offer {
                filename,
                sha256,
                evidence: Some(evidence),
                modified,
                details: Json::of(&self.details),
                location,
                ..Offer::default()
            })
        });
        Ok(offer.await?)
    }
}

/// The mirror's URLs for an archive, its checksum file and its signature, which share a folder.
pub struct ReleaseUrls {
    pub archive: String,
    pub checksums: String,
    pub signature: String,
    pub armored_signature: String,
}

impl ReleaseUrls {
    pub fn new(call: &Call<'_>, folder: &[&str], filename: &str) -> ReleaseUrls {
        let url = |name: &str| call.urls.file(&[folder, &[name]].concat());
        ReleaseUrls {
            archive: url(filename),
            checksums: url(CHECKSUMS),
            signature: url(SIGNATURE),
            armored_signature: url(ARMORED_SIGNATURE),
        }
    }
}

pub fn is_evidence_file(filename: &str) -> bool {
    [CHECKSUMS, SIGNATURE, ARMORED_SIGNATURE].contains(&filename)
}

/// Serves the archive, checksum file or signature that one of the [`ReleaseUrls`] points to.
pub async fn serve(call: &Call<'_>, file: &Artifact, filename: &str) -> Result<Reply> {
    let artifacts = &call.mirror.artifacts;
    if !is_evidence_file(filename) {
        return artifacts.open(&call.lookup, file, Some(filename)).await.map(Reply::archive);
    }
    let described = artifacts.describe(&call.lookup, file).await?;
    let synthesised = || Some(Evidence::unsigned(&described.offer.filename, described.sha256()?));
    let evidence = described.offer.evidence.clone().or_else(synthesised);
    let evidence = evidence.ok_or_else(|| {
        Error::not_found(format!("{file} has no checksum file until its archive is held"))
    })?;
    Ok(match filename {
        CHECKSUMS => {
            // A child mirror takes the release's date from this file's `Last-Modified`.
            let entry = file.source.listed.as_ref().filter(|entry| !entry.initial);
            let first_seen = entry.map(|entry| entry.first_seen);
            let earliest = described.offer.modified.into_iter().chain(first_seen).min();
            let date = earliest.and_then(|date| fmt_http_date(date.into()).try_into().ok());
            let mut document = Document::new("text/plain; charset=utf-8", evidence.checksums);
            document.headers.extend(date.map(|date| (http::header::LAST_MODIFIED, date)));
            Reply::Document(Document { is_verbatim: true, ..document })
        }
        SIGNATURE => Reply::verbatim("application/octet-stream", evidence.signature),
        _ => Reply::verbatim("application/pgp-signature", armored_signature(&evidence.signature)),
    })
}
