//! The certificate authority that serves HTTPS when the operator supplies no certificate.
//!
//! The CA is name-constrained to the mirror's own names, so trusting it opens no other site. When a
//! name is added, the CA certificate is issued again under the same key. Each configured host name
//! has its own leaf certificate, so a client that trusts an older copy of the CA can still reach
//! the names which that copy covers.

use std::collections::BTreeSet;
use std::error::Error as StdError;
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, CidrSubnet, DnType, ExtendedKeyUsagePurpose,
    GeneralSubtree, IsCa, Issuer, KeyPair, KeyUsagePurpose, NameConstraints, PublicKeyData,
};
use rustls::sign::CertifiedKey;
use time::{Duration, OffsetDateTime};

use super::certificates::Certificates;
use crate::base::{Error, Result, Time};
use crate::config::Config;
use crate::store::{Inherit, create_folders, inherit};
use crate::verify::Digest;

type CaResult<T> = std::result::Result<T, Box<dyn StdError>>;

pub fn ca_file(data_dir: &Path) -> PathBuf {
    data_dir.join("tls/ca.pem")
}

/// Issues certificates for the mirror's names, and creates the CA at `path` if needed. Blocks.
pub fn issue(config: &Config, path: &Path, now: Time) -> Result<Certificates> {
    try_issue(path, &names(config), now).map_err(|cause| {
        Error::internal(format!("cannot set up the local CA at {}: {cause}; give `tls` a certificate, or delete that folder to start a new CA", path.display()))
    })
}

/// A CA for one command, as PEM, and its one certificate for all of `names`. The CA's key is never
/// written, and is forgotten on return, so it can sign nothing else. Blocks.
pub fn throwaway(names: &BTreeSet<String>, now: Time) -> Result<(String, Certificates)> {
    let attempt = || -> CaResult<_> {
        let key = KeyPair::generate()?;
        let today = OffsetDateTime::from_unix_timestamp(now.seconds())?;
        let title = format!("plugmirror throwaway CA {:.12}", Digest::of(key.der_bytes()));
        // A constraint binds only the kinds of name that it lists, so list a DNS name and an IP.
        let permitted = names.iter().cloned().chain(["invalid".into(), "0.0.0.0".into()]).collect();
        let authority = authority(&title, &permitted, today)?;
        let pem = authority.self_signed(&key)?.pem();
        let default = leaf(names.iter().cloned().collect(), &Issuer::new(authority, key), today)?;
        Ok((pem, Certificates { default, by_name: Default::default() }))
    };
    attempt().map_err(|cause| Error::internal(format!("cannot make a throwaway CA: {cause}")))
}

fn names(config: &Config) -> BTreeSet<String> {
    let host = |authority: &String| {
        Some(url::Url::parse(&format!("https://{authority}")).ok()?.host_str()?.to_owned())
    };
    let contexts = config.contexts.values().flat_map(|context| &context.hosts).filter_map(host);
    let public = config.public_url.as_ref().and_then(|url| url.host_str().map(str::to_owned));
    let bound = config.listen.https.map(|address| address.ip()).filter(|ip| !ip.is_unspecified());
    let loopback = ["localhost", "127.0.0.1", "::1"].map(str::to_owned).into_iter();
    let all = loopback.chain(contexts).chain(public).chain(bound.map(|ip| ip.to_string()));
    all.map(|name| name.trim_matches(['[', ']']).to_owned()).collect()
}

fn try_issue(path: &Path, names: &BTreeSet<String>, now: Time) -> CaResult<Certificates> {
    let key_path = path.with_extension("key");
    let names_path = path.with_extension("names");
    if !key_path.exists() {
        // Another process may be creating the key too. The first one written stays, and both
        // processes read that one back below.
        let new_key = staged(&key_path, &KeyPair::generate()?.serialize_pem(), 0o600)?;
        new_key.persist_noclobber(&key_path).ok();
    }
    let key = KeyPair::from_pem(&std::fs::read_to_string(&key_path)?)?;
    let title = format!("plugmirror local CA {:.12}", Digest::of(key.der_bytes()));
    let recorded = std::fs::read_to_string(&names_path).unwrap_or_default();
    let recorded = recorded.strip_prefix(&title).unwrap_or_default();
    let covered: BTreeSet<String> = recorded.split_whitespace().map(str::to_owned).collect();
    let all: BTreeSet<String> = covered.union(names).cloned().collect();

    let today = OffsetDateTime::from_unix_timestamp(now.seconds())?;
    let authority = authority(&title, &all, today)?;
    if all != covered || !path.exists() {
        staged(path, &authority.self_signed(&key)?.pem(), 0o644)?.persist(path)?;
        let lines: String = all.iter().map(|name| format!("{name}\n")).collect();
        staged(&names_path, &format!("{title}\n{lines}"), 0o644)?.persist(&names_path)?;
        if !covered.is_empty() {
            tracing::warn!(path = %path.display(), "the local CA now covers more names; clients of those need the new file");
        }
    }

    let issuer = Issuer::new(authority, key);
    let leaf = |names| leaf(names, &issuer, today);
    // A client that connects by IP address sends no server name, so all the addresses go in the
    // default certificate, with `localhost`.
    let is_default = |name: &String| name == "localhost" || name.parse::<IpAddr>().is_ok();
    let (default, named): (Vec<String>, Vec<String>) = names.iter().cloned().partition(is_default);
    let by_name = named.into_iter().map(|name| Ok((name.clone(), leaf(vec![name])?)));
    Ok(Certificates { by_name: by_name.collect::<CaResult<_>>()?, default: leaf(default)? })
}

/// A CA that can sign only for `names` and their subdomains.
fn authority(
    title: &str,
    names: &BTreeSet<String>,
    today: OffsetDateTime,
) -> CaResult<CertificateParams> {
    let mut authority = parameters(Vec::new(), title, today, 7300)?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let subtree = |name: &String| match name.parse::<IpAddr>() {
        Ok(IpAddr::V4(ip)) => GeneralSubtree::IpAddress(CidrSubnet::V4(ip.octets(), [0xFF; 4])),
        Ok(IpAddr::V6(ip)) => GeneralSubtree::IpAddress(CidrSubnet::V6(ip.octets(), [0xFF; 16])),
        Err(_) => GeneralSubtree::DnsName(name.clone()),
    };
    authority.name_constraints = Some(NameConstraints {
        permitted_subtrees: names.iter().map(subtree).collect(),
        excluded_subtrees: Vec::new(),
    });
    Ok(authority)
}

fn leaf(
    names: Vec<String>,
    issuer: &Issuer<'_, KeyPair>,
    today: OffsetDateTime,
) -> CaResult<Arc<CertifiedKey>> {
    let key = KeyPair::generate()?;
    let mut leaf = parameters(names, "plugmirror server", today, 365)?;
    leaf.use_authority_key_identifier_extension = true;
    leaf.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let chain = vec![leaf.signed_by(&key, issuer)?.into()];
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    Ok(Arc::new(CertifiedKey::from_der(chain, key.into(), &provider)?))
}

fn parameters(
    names: Vec<String>,
    title: &str,
    today: OffsetDateTime,
    days: i64,
) -> CaResult<CertificateParams> {
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name.push(DnType::CommonName, title);
    parameters.not_before = today.saturating_sub(Duration::days(1));
    parameters.not_after = today.saturating_add(Duration::days(days));
    Ok(parameters)
}

/// Writes `contents` to a temporary file beside `path`, ready to be renamed over it.
fn staged(path: &Path, contents: &str, mode: u32) -> CaResult<tempfile::NamedTempFile> {
    let folder = path.parent().ok_or("it has no folder")?;
    create_folders(folder, Inherit::Owner)?;
    let permissions = std::fs::Permissions::from_mode(mode);
    let mut file = tempfile::Builder::new().permissions(permissions).tempfile_in(folder)?;
    inherit(file.path(), Inherit::Owner)?;
    file.write_all(contents.as_bytes())?;
    file.as_file().sync_all()?;
    Ok(file)
}
