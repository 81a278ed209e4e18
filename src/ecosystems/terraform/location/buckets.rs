//! Translates S3 and Google Cloud Storage locations into plain HTTP downloads.

use std::sync::Arc;

use url::Url;

use super::syntax::{ModuleSource, Parts, names_an_archive, web_url};
use crate::base::{Link, Secret};
use crate::upstream::s3::{Keys, S3Access};

pub const GCS_HOST: &str = "storage.googleapis.com";

fn object_url(parts: &Parts<'_>) -> Result<Url, String> {
    let scheme = if parts.address.contains("://") { "" } else { "https://" };
    let url = web_url(Url::parse(&format!("{scheme}{}", parts.address)))?;
    let why = "it is a folder in a bucket, and only an archive there is supported";
    if names_an_archive(parts, &url) { Ok(url) } else { Err(why.to_owned()) }
}

pub fn s3(parts: &Parts<'_>) -> Result<ModuleSource, String> {
    let mut url = object_url(parts)?;
    let option = |name| parts.non_empty(name);
    if let Some(version) = option("version") {
        url.query_pairs_mut().append_pair("versionId", &version);
    }
    let region = region_in(url.host_str().unwrap_or_default()).or_else(|| option("region"));
    let secret = |name| option(name).map(Secret::new);
    let keys = secret("aws_access_key_id").zip(secret("aws_access_key_secret"));
    let keys = keys.map(|(id, key)| Keys { id, secret: key, token: secret("aws_access_token") });
    let region = region.unwrap_or_else(|| "us-east-1".to_owned());
    let s3 = Some(Arc::new(S3Access { object: Link::redacted(url.clone()), region, keys }));
    Ok(ModuleSource::Archive { url, checksum: parts.checksum()?, may_be_pointer: false, s3 })
}

/// The region in a host like `[BUCKET.]s3-REGION.amazonaws.com` or `s3.REGION.amazonaws.com`.
fn region_in(host: &str) -> Option<String> {
    let own = host.strip_suffix(".cn").unwrap_or(host).strip_suffix(".amazonaws.com")?;
    let last = own.rsplit('.').next().filter(|last| *last != "s3")?;
    Some(last.strip_prefix("s3-").unwrap_or(last).to_owned())
}

/// Parses `https://www.googleapis.com/storage/VERSION/BUCKET/OBJECT[#GENERATION]`.
pub fn gcs(parts: &Parts<'_>) -> Result<ModuleSource, String> {
    let named = object_url(parts)?;
    let is_google = named.host_str().is_some_and(|host| host.ends_with(".googleapis.com"));
    let object = named.path().splitn(4, '/').nth(3).filter(|_| is_google);
    let object = object.ok_or("it is not the address of an object in Google Cloud Storage")?;
    let mut url = web_url(Url::parse(&format!("https://{GCS_HOST}/{object}")))?;
    if let Some(generation) = named.fragment() {
        url.query_pairs_mut().append_pair("generation", generation);
    }
    Ok(ModuleSource::Archive { url, checksum: parts.checksum()?, may_be_pointer: false, s3: None })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_style_of_host_names_its_region() {
        for host in ["s3-eu-west-1", "b.s3-eu-west-1", "b.s3.eu-west-1", "s3.eu-west-1"] {
            assert_eq!(region_in(&format!("{host}.amazonaws.com")).as_deref(), Some("eu-west-1"));
        }
        assert_eq!((region_in("b.s3.amazonaws.com"), region_in("minio.example")), (None, None));
    }
}
